"""How a summary reads: a few plain sentences first, and its tables on request."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ..validation.verdict import Verdict, percent

_WIDTH = 100
_NAMED_INPUTS = 4
_NOTABLE_SHARE = 0.005

#: A title, with a table or with nothing more.
Section = tuple[str, pd.DataFrame | None]


class Readable:
    """A subclass has the attributes below, and writes `_title`, `_chosen` and `_sections`."""

    verdict: Verdict
    inputs: pd.DataFrame
    typical_error: float
    spread: float
    transform: str | None
    validation: dict[str, Any]

    def _title(self) -> str:
        raise NotImplementedError

    def _chosen(self) -> Iterable[str]:
        raise NotImplementedError

    def _sections(self) -> Iterable[Section]:
        raise NotImplementedError

    def _opening(self) -> dict[str, str]:
        verdict, size = self.verdict, f"{self.typical_error:.3g}, against a spread of {self.spread:.3g} in the runs"
        error = [f"The typical error is {size}."] if math.isfinite(verdict.r2) else []
        if "log loss" in self.validation:  # the verdict gives the scores of probabilities
            error = []
        elif (weakest := self.spread * math.sqrt(max(1 - verdict.r2, 0))) > 2 * self.typical_error:
            error.append(f"In the hardest of the following checks it is about {weakest:.2g}.")
        onward = "Predict new rows, or write a report to see how each input acts."
        parts = {
            "How good": " ".join([f"{verdict.headline}.", *error, verdict.evidence, *verdict.untested]),
            "What matters": self._leaders(),
            "What was chosen": " ".join(self._chosen()),
            "What next": verdict.remedy or onward * verdict.accurate,
        }
        return {label: text for label, text in parts.items() if text}

    def _leaders(self) -> str:
        shares = self.inputs["share"].sort_values(ascending=False, kind="stable")
        if self.verdict.grade == "poor" or len(shares) < 2 or not shares.iloc[0] > _NOTABLE_SHARE:
            return ""
        notable, curved = shares[shares > _NOTABLE_SHARE], bool(self.transform)
        first, *others = ((name, percent(min(share, 1))) for name, share in notable[:_NAMED_INPUTS].items())
        text = f"{first[0]!r} has a part in {first[1]} of the variation" + " on the model's scale" * curved
        text += "".join(f", {name!r} in {share}" for name, share in others) + "."
        idle = shares.index[len(notable) :]
        which = ", ".join(map(repr, idle)) if len(idle) <= _NAMED_INPUTS else f"{len(idle)} other inputs"
        return text + f" {which} hardly matter{'s' * (len(idle) == 1)}." * bool(len(idle))

    def __repr__(self) -> str:
        wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        return "\n\n".join(
            [self._title(), *(wrapper.fill(f"{label}: {text}") for label, text in self._opening().items())]
        )

    def details(self) -> str:
        """The sentences, and then every score and table, as text to print."""
        parts = [repr(self)]
        for title, table in self._sections():
            parts.append(title if table is None else f"{title}\n{table.to_string(float_format=number, na_rep='')}")
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        parts = [f"<h4>{escape(self._title())}</h4>"]
        parts += [f"<p><b>{label}:</b> {escape(text)}</p>" for label, text in self._opening().items()]
        parts.append("<details><summary>Scores and tables</summary>")
        for title, table in self._sections():
            parts.append(f"<p>{escape(title)}</p>".replace("\n", "<br>"))
            parts += [] if table is None else [table.to_html(float_format=number, na_rep="")]
        return "".join(parts) + "</details>"


def number(value: Any) -> str:
    """A float in four digits, and anything else as it is."""
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def pairs(values: dict[str, Any]) -> str:
    """Names and their values on one line."""
    return ", ".join(f"{name} {number(value)}" for name, value in values.items())


def note_lines(notes: dict[str, Any]) -> list[str]:
    """A line for each note that is one value."""
    return [f"{name}: {number(value)}" for name, value in notes.items() if np.isscalar(value)]
