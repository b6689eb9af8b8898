"""Working the explorer page in a real browser, through its fields and buttons alone."""

from __future__ import annotations

import io
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from qqgp_torch import Space

_FLAGS = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-sync"]
_FLAGS += ["--disable-component-update"]
_ENTER = """(entries) => {
    for (const [id, value] of entries) {
        document.getElementById(id).value = value;
        document.getElementById(id).dispatchEvent(new Event("change"));
    }
}"""


def missing_browser() -> str | None:
    """Why the page cannot be opened here, if it cannot."""
    if find_spec("playwright") is None:
        return "the page is tested through Playwright, which the dev extra installs"
    return None if shutil.which("chromium") else "the page is tested in a browser, and no chromium is on the PATH"


@contextmanager
def chromium() -> Iterator[Any]:
    """The one on the PATH, without a window."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_FLAGS)
        yield browser
        browser.close()


class Reader:
    """One open page.

    Attributes:
        page: Playwright's.
        faults: The errors that it has raised or logged, the dialogs that it has opened, and what it has requested.
    """

    def __init__(self, browser: Any, path: Path, space: Space, width: int = 1280) -> None:
        self.path, self.space, self.faults = path, space, list[str]()
        options = {"viewport": {"width": width, "height": 900}, "permissions": ["clipboard-read", "clipboard-write"]}
        self.page = page = browser.new_page(offline=True, **options)
        page.set_default_timeout(120_000)
        address = path.resolve().as_uri()
        page.on("pageerror", lambda error: self.faults.append(error.stack))
        page.on("console", lambda message: self.faults.append(message.text))
        page.on("dialog", self._dismiss)
        page.on("request", lambda request: self.faults.extend({request.url} - {address}))
        page.goto(address)
        page.wait_for_selector("main:visible, #loading:has-text('could not')")

    def _dismiss(self, dialog: Any) -> None:
        self.faults.append(dialog.message)
        dialog.dismiss()

    def close(self) -> None:
        """Close the page."""
        self.page.context.close()

    def settle(self) -> None:
        """Wait until everything is drawn."""
        self.page.wait_for_selector("body[aria-busy=false]")

    def text(self, selector: str) -> str:
        """That of the first such element, once everything is drawn."""
        self.settle()
        return str(self.page.locator(selector).first.text_content())

    def field(self, name: str) -> str:
        """The id of an input's box or menu."""
        return f"input-{self.space.columns.index(name)}"

    def enter(self, setting: Mapping[str, Any] | pd.Series, **fields: Any) -> None:
        """Give values to some inputs, but for those that are NaN, and to other fields by their ids, with _ for -."""
        entries = [(name.replace("_", "-"), str(value)) for name, value in fields.items()]
        for name, value in setting.items():
            if not pd.isna(value):
                factor = self.space.factors.get(str(name))
                entries.append((self.field(str(name)), str(factor.levels.index(value) if factor else float(value))))
        self.page.evaluate(_ENTER, entries)

    def copied(self, button: str = "#copy") -> str:
        """Press a button, and give what it puts on the clipboard."""
        self.page.locator(button).first.dispatch_event("click")
        return str(self.page.evaluate("() => navigator.clipboard.readText()"))

    def table(self, button: str = "#copy") -> pd.DataFrame:
        """Likewise as a table."""
        return pd.read_csv(io.StringIO(self.copied(button)))

    def redraw_milliseconds(self, name: str, values: Iterable[Any]) -> list[float]:
        """For each new value of an input, how long it takes until the numbers and all the plots are on the screen."""
        durations = []
        for value in values:
            self.enter({name: value})
            self.settle()
            durations.append(self.page.evaluate("() => performance.getEntriesByName('redraw')[0].duration"))
        return durations

    def answers(self, X: pd.DataFrame, button: str = "#copy") -> pd.DataFrame:
        """What is copied for each row of X, one below the other."""
        tables = []
        for row in X.to_dict("records"):
            self.enter(row)
            tables.append(self.table(button))
        return pd.concat(tables, ignore_index=True)
