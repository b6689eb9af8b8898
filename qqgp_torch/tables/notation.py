"""How numbers are written. Columns are matched as one string, a cell to a line, which keeps long ones quick."""

import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np

MISSING = re.compile(r"(?i)|na|n/a|[+-]?nan|<na>|null|none|missing|\.")
SPREADSHEET_ERROR = re.compile(r"#[A-ZÀ-Ü/0_¡¿]+[!?]|#N/?[AVD]|#{3,}|Err:\d{3}")
CODE = re.compile(r"0[0-9]+")
# Each has the days, hours, minutes and seconds. Two parts, as in 1:20, could be minutes or hours, or a dilution.
_SECONDS = r"(?:[.,][0-9]{1,9})?"
_CLOCK = re.compile(rf"(?:([0-9]{{1,6}})(?: days?,? |-))?([0-9]{{1,6}}):([0-5][0-9]):([0-5][0-9]{_SECONDS})")
_ISO_DURATION = re.compile(
    rf"P(?:([0-9]{{1,6}})D)?T(?=[0-9])(?:([0-9]{{1,6}})H)?(?:([0-9]{{1,6}})M)?(?:([0-9]{{1,9}}{_SECONDS})S)?"
)

# Not NFKC, which would turn 10² into 102.
_TO_ASCII = str.maketrans("０１２３４５６７８９．，＋－％−–’\xa0\u2009\u202f", "0123456789.,+-%--'   ")
_TO_PLAIN = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}


def _grammar(mark: str, other: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:(?:[{other}][0-9]{{3}})+|(?: [0-9]{{3}})+|(?:'[0-9]{{3}})+)"
    if other == ",":
        grouped += r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs
    fraction = rf"[{mark}][0-9]*+"
    # Fortran's D needs a mark or a sign beside it, because 2D3 is a label.
    exponent = r"(?:[eE][+-]?[0-9]++|[dD][+-][0-9]++)"
    return (
        rf"[+-]?(?:(?:[0-9]++{fraction}|[{mark}][0-9]++)(?:[eEdD][+-]?[0-9]++| ?%)?"
        rf"|[0-9]++(?:{exponent}| ?%)?|(?:{grouped})(?:{fraction})?(?: ?%)?)"
    )


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_NUMBER = re.compile("|".join(_GRAMMAR.values()))
_NOT_NUMBER = {mark: re.compile(rf"(?m)^(?!(?:{grammar})?$)") for mark, grammar in _GRAMMAR.items()}


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return _NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_TO_ASCII)) is not None


def is_word(cell: str) -> bool:
    """Whether a cell is text that stands neither for a number nor for the lack of one."""
    return not (is_number(cell) or MISSING.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell))


def spell(value: float) -> str:
    """Write a number with all of its digits, and a whole one without a point."""
    return repr(float(value)).removesuffix(".0")


class Numerals:
    """A column of cells that may be numbers. An empty cell fits every notation, and a duration is its seconds."""

    def __init__(self, cells: Sequence[str]) -> None:
        text = "\n".join(cells)
        seconds = _in_seconds(cells) if ":" in text or "PT" in text or "DT" in text else None
        self.has_durations = seconds is not None
        if seconds is not None:
            cells, text = seconds, "\n".join(seconds)
        if text.count("\n") >= len(cells):
            text = "\n".join(cell.replace("\n", "?") for cell in cells)
        self.text = text if text.isascii() else text.translate(_TO_ASCII)
        self._plain_values = None
        # Over these characters `float` accepts just what the grammar does, and is much quicker.
        if text.isascii() and not text.encode().translate(None, b"0123456789.eE+-\n"):
            with suppress(ValueError):
                self._plain_values = _floats(cells)
        self.misfits = {
            ".": None if self._plain_values is not None else self.find(_NOT_NUMBER["."]),
            ",": None if self._plain_values is not None and "." not in text else self.find(_NOT_NUMBER[","]),
        }

    @property
    def marks(self) -> list[str]:
        """The decimal marks with which every cell is a number."""
        return [mark for mark, misfit in self.misfits.items() if misfit is None]

    def find(self, pattern: str | re.Pattern[str]) -> int | None:
        """Return the position of the first cell in which `pattern` occurs."""
        match = re.search(pattern, self.text)
        return None if match is None else self.text.count("\n", 0, match.start())

    def plain(self, mark: str) -> list[str]:
        """Return the cells as Python writes numbers. Percentages become fractions, as in a spreadsheet."""
        return self.text.translate(_TO_PLAIN[mark]).replace("%", "e-2").split("\n")

    def values(self, mark: str) -> np.ndarray:
        """Return (n,) float64 values, with NaN for an empty cell."""
        if self._plain_values is not None and (mark == "." or "." not in self.text):
            return self._plain_values
        return _floats(self.plain(mark))


def _in_seconds(cells: Sequence[str]) -> list[str] | None:
    """The cells with each duration as a number in either notation, or None if they are not a column of durations."""
    converted, totals = {}, set()
    for cell in dict.fromkeys(cells):
        if match := _CLOCK.fullmatch(cell) or _ISO_DURATION.fullmatch(cell):
            parts = [Decimal((part or "0").replace(",", ".")) for part in match.groups()]
            seconds = sum(part * size for part, size in zip(parts, (86_400, 3_600, 60, 1), strict=True))
            converted[cell] = f"{round(seconds * 10**6)}e-6"
            totals.add(sum(parts) if match[1] is None and match.re is _CLOCK else None)
        elif not (is_number(cell) or MISSING.fullmatch(cell)):
            return None
    if not converted or totals == {100}:  # 70:20:10 is a blend
        return None
    return [converted.get(cell, cell) for cell in cells]


def _floats(cells: Sequence[str]) -> np.ndarray:
    return np.array([float(cell) if cell else np.nan for cell in cells], dtype=np.float64)
