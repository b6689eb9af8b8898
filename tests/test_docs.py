"""Every ```python block of the README and the manual runs, in order, in an empty directory.

So do those of each release's manual, which are kept under fixtures/ and are never rewritten.
"""

import re
import runpy
import sys
import types
from pathlib import Path

import pytest

import qqgp_torch
from qqgp_torch.cli.program import main

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", ROOT / "examples" / "README.md", *ROOT.glob("docs/**/*.md")])
RELEASED = sorted(ROOT.glob("tests/fixtures/manual*/*.md"))
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!\w+:|#)([^)#\s]+)")


def with_examples(pages):
    """One page for each set of examples, so that a release's run only once the manual has moved on from them."""
    examples = {tuple(BLOCK.findall(page.read_text("utf-8"))): page for page in reversed(pages)}
    return sorted(page for blocks, page in examples.items() if blocks)


@pytest.mark.parametrize("page", with_examples(PAGES + RELEASED), ids=lambda p: f"{p.parent.name}/{p.name}")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A real module, so that classes defined in an example can be pickled.
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    text = page.read_text("utf-8")
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # tracebacks then name the page's own lines
        exec(compile(padding + block[1], str(page), "exec"), module.__dict__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    assert [target for target in LINK.findall(prose) if not (page.parent / target).exists()] == []


def test_troubleshooting_quotes_messages_that_exist():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "qqgp_torch").rglob("*.py"))
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8").partition("## With no message")[0]
    quotes = set(re.findall(r"^\| (.+?) \|", page, re.MULTILINE)) - {"The message says"}
    missing = {quote for quote in quotes if quote not in source and quote.removeprefix("has ") not in source}
    assert len(quotes) > 20 and missing == set()


def test_reference_has_every_command_flag_and_public_name():
    fill = runpy.run_path(str(ROOT / "docs" / "generated_reference.py"))["on_page_markdown"]
    pages = {page.stem: fill(page.read_text("utf-8")) for page in ROOT.glob("docs/reference/*.md")}
    sections = dict(re.findall(r"^## ([^\n]+)\n(.*?)(?=^## |\Z)", pages["commands"], re.MULTILINE | re.DOTALL))

    for name, command in main.commands.items():
        text = sections[f"qqgp {name}"] + sections["Flags for an ambiguous file"]
        flags = [flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")]
        assert [flag for flag in flags if flag not in text] == []
    assert '| `model.effort` | `"normal"` |' in sections["Keys and their defaults"]

    entries = re.findall(r"^::: qqgp_torch\.(\w+)$", "\n".join(pages.values()), re.MULTILINE)
    assert sorted(entries) == sorted(name for name in qqgp_torch.__all__ if not name.startswith("_"))
