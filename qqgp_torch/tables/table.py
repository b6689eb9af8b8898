"""A table as it was typed, and the reading of its columns as numbers or labels."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from ..errors import InputError, QQGPWarning, mention
from ..space.columns import find_column
from ..space.labels import Label, Matcher, label_key
from .notation import CODE, MISSING, Numerals, is_number, spell

_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass
class Table:
    """The cells of a file as text. Nothing is converted until a caller says what a column is.

    Attributes:
        cells: Text, with "" for an empty cell. The index holds the row numbers of the file.
        separator: What the text was split at; None for a format that stores numbers as numbers.
        decimal: The decimal mark, if the user gave one.
        notes: What was passed over in reading.
        unnamed: For each column that had no name of its own, the header cell as it was.
        categories: The columns that the file itself calls categories, with their levels if those are ordered.
        compound: The columns whose cells hold several values each, with a word for them, such as "lists".
        formulas: Whether an empty cell could be a formula whose value was never saved.
    """

    cells: pd.DataFrame
    separator: str | None = None
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    unnamed: dict[str, str] = field(default_factory=dict)
    categories: dict[str, list[str] | None] = field(default_factory=dict)
    compound: dict[str, str] = field(default_factory=dict)
    formulas: bool = False
    _numerals: dict[str, Numerals] = field(default_factory=dict, init=False, repr=False)
    _numbers: dict[str, pd.Series] = field(default_factory=dict, init=False, repr=False)

    def column(self, name: str, role: str) -> str:
        """Return the file's spelling of a column's name."""
        return str(self.cells.columns[find_column(self.cells, name, role)])

    def matching(self, pattern: str, role: str) -> list[str]:
        """Return the column with this name, or else all that match it with the wildcards * and ?."""
        if is_pattern(pattern) and not Matcher(self.cells.columns).candidates(pattern):
            # Brackets are more often a unit, as in "y* [mm]", than a set of characters, as in "[0-9]*".
            keys: list[Callable[[str], str]] = [str, label_key]
            for glob, key in product((pattern.replace("[", "[[]"), pattern), keys):
                if found := [name for name in self.cells.columns if fnmatchcase(key(name), key(glob))]:
                    return found
        return [self.column(pattern, role)]

    def only(self, keep: np.ndarray) -> Table:
        """Return the rows for which `keep` (n,) is true."""
        return self if keep.all() else replace(self, cells=self.cells[keep])

    def place(self, name: str, position: int) -> str:
        """Word a cell for a message."""
        cell = self.cells[name].iloc[position]
        return f"{repr(cell[:60]) if cell else 'an empty cell'} in row {self.cells.index[position]}"

    def find(self, name: str, cell: str) -> str:
        """Word the first cell of a column that has this text."""
        return self.place(name, int(np.argmax(self.cells[name].to_numpy() == cell)))

    def numerals(self, name: str) -> Numerals:
        """Return a column for matching against the notations of numbers."""
        if name not in self._numerals:
            self._numerals[name] = Numerals(self.cells[name].tolist())
        return self._numerals[name]

    def missing(self, name: str) -> np.ndarray:
        """Return (n,) whether each cell is empty, or says so as R, MATLAB and databases do."""
        cells = self.cells[name]
        if self.numerals(name).marks:
            return (cells == "").to_numpy()
        return np.array([MISSING.fullmatch(cell) is not None for cell in cells])

    def numbers(self, name: str, remedy: str = "") -> pd.Series:
        """Read a column as finite float64 values. `remedy` ends the message about a cell that is no number."""
        if name not in self._numbers:
            self._numbers[name] = self._parse(name, remedy)
        return self._numbers[name]

    def numbers_with_gaps(self, name: str, remedy: str = "") -> pd.Series:
        """Read a column as `numbers` does, but with NaN for the cells that are `missing`."""
        present = ~self.missing(name)
        if not present.any():
            return pd.Series(np.nan, self.cells.index, name=name)
        rows = self if present.all() else replace(self.only(present), decimal=self.decimal_mark)
        return rows.numbers(name, remedy).reindex(self.cells.index)

    def check_single(self, name: str, remedy: str = "") -> None:
        """Raise if the cells of a column hold several values each."""
        if name in self.compound:
            raise InputError(
                f"Column {name!r} holds {self.compound[name]}. Give each of their values a column of its own.{remedy}"
            )

    def _parse(self, name: str, remedy: str) -> pd.Series:
        self.check_single(name)
        numerals = self.numerals(name)
        values = numerals.values(self._mark(name, remedy))
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            more = f", and {len(bad) - 1} more like it" if len(bad) > 1 else ""
            raise InputError(f"Column {name!r} must hold finite numbers, but has {self.place(name, bad[0])}{more}.")
        if (percent := numerals.find("%")) is not None:
            bare = numerals.find(r"(?m)^(?=.*[1-9])[^%\n]*$")
            if bare is not None:
                raise InputError(
                    f"Column {name!r} has {self.place(name, percent)} but {self.place(name, bare)}. "
                    "Write all of its cells with a percent sign, or none."
                )
        return pd.Series(values, self.cells.index, name=name)

    def notation(self, name: str) -> list[str]:
        """Describe what is unusual in the way that a column of numbers is written."""
        text, mark = self.numerals(name).text, self._mark(name, quiet=True)
        signs = {
            "decimal commas": "," if mark == "," else "",
            "thousands separators": ". '" if mark == "," else ", '",
            "percentages (50% is 0.5)": "%",
        }
        found = [words for words, characters in signs.items() if any(c in text for c in characters)]
        return [*found, "durations, in seconds"] if self.numerals(name).has_durations else found

    def _mark(self, name: str, remedy: str = "", quiet: bool = False) -> str:
        """Return the decimal mark of a column: from its own cells, else from the rest of the file."""
        numerals = self.numerals(name)
        # Where numbers are stored as numbers, a point is most likely our own and so a decimal point.
        stored = self.separator is None and "." in numerals.text
        allowed = [self.decimal] if self.decimal else ["."] if stored else [".", ","]
        marks = [mark for mark in numerals.marks if mark in allowed]
        if not marks:
            raise InputError(self._why_not_numbers(name, allowed, remedy))
        doubtful = None if self.decimal else numerals.find(r"[.,]")
        if doubtful is None:
            return marks[0]
        if len(numerals.marks) == 2:
            shown = self._marks_shown if self.separator else set()
            plain = "," not in numerals.text and self.separator != ";" and "," not in shown
            if not plain and len(shown) != 1:
                raise InputError(
                    f"Column {name!r} has {self.place(name, doubtful)}, where the mark could be a decimal mark or "
                    f"a thousands separator. Give {mention('decimal', 'point')} or {mention('decimal', 'comma')}.",
                    option="decimal",
                )
            marks = ["."] if plain else list(shown)
        other = "," if marks[0] == "." else "."
        grouped = numerals.find(rf"(?m)^[+-]?\d+[{other}]\d+$") if other in numerals.text else None
        if grouped is not None and not quiet:
            warnings.warn(
                f"Column {name!r} has {self.place(name, grouped)}, read as {numerals.plain(marks[0])[grouped]} because "
                f"other cells have a decimal {_MARK_NAMES[marks[0]]}. Give {mention('decimal')} to settle it.",
                QQGPWarning,
                stacklevel=3,
            )
        return marks[0]

    @property
    def decimal_mark(self) -> str | None:
        """The one that the user gave or that the whole table shows, for reading a few rows as the rest are read."""
        return self.decimal or (
            next(iter(self._marks_shown)) if self.separator and len(self._marks_shown) == 1 else None
        )

    @cached_property
    def _marks_shown(self) -> set[str]:
        each = (self.numerals(name).marks for name in self.cells.columns)
        return {marks[0] for marks in each if len(marks) == 1}

    def _why_not_numbers(self, name: str, allowed: list[str], remedy: str) -> str:
        misfits = {mark: at for mark, at in self.numerals(name).misfits.items() if at is not None}
        word = next((k for k, cell in enumerate(self.cells[name]) if cell and not is_number(cell)), None)
        if word is not None:
            if word == 0 and len(self.cells) > 1:
                remedy += f" If that row is not a run, give {mention('data_row', self.cells.index[1])}."
            return f"Column {name!r} must hold numbers, but has {self.place(name, word)}.{remedy}"
        if len(misfits) == 2:
            return (
                f"Column {name!r} mixes decimal marks: it has {self.place(name, misfits[','])} and "
                f"{self.place(name, misfits['.'])}. Write them one way.{remedy}"
            )
        return (
            f"Column {name!r} has {self.place(name, misfits[allowed[0]])}, which is no number with a decimal "
            f"{_MARK_NAMES[allowed[0]]}. Correct it, "
            f"or give {mention('decimal', _MARK_NAMES[self.numerals(name).marks[0]])}."
        )

    def labels(self, name: str, known: Sequence[Label] | None = None) -> pd.Series:
        """Read a column as labels, which stay as typed unless they are numbers in a notation other than the plain one.

        With `known`, such a number is respelled only if that makes it a known level.
        """
        cells = self.cells[name]
        codes, distinct = pd.factorize(cells.to_numpy())
        if "" in distinct:
            raise InputError(f"Column {name!r} needs a level in every row, but has {self.find(name, '')}.")
        numerals = Numerals(list(distinct))
        marks = [mark for mark in numerals.marks if self.decimal in (mark, None)]
        if len(marks) == 2:
            marks = ["," if "," in numerals.text and self._marks_shown == {","} else "."]
        if not marks or numerals.has_durations:
            return cells
        values = list(map(spell, numerals.values(marks[0])))
        if known is None:
            foreign = re.compile(r"[eEdD][+-]|," if marks == [","] and self.separator != "," else r"[eEdD][+-]")
            better = [foreign.search(label) is not None for label in distinct]
        else:
            levels = Matcher(known)
            better = [
                not (levels.candidates(label) or CODE.fullmatch(label)) and bool(levels.candidates(value))
                for label, value in zip(distinct, values, strict=True)
            ]
        spelled = np.where(better, np.array(values, dtype=object), distinct)
        return pd.Series(spelled[codes], cells.index, dtype=object, name=name)

    def standard(self, name: str) -> pd.Series:
        """Return a column for writing out: as typed, except that numbers lose a notation that CSV readers lack."""
        cells, numerals = self.cells[name], self.numerals(name)
        if numerals.marks and (self.separator != "," or "," not in numerals.text):
            try:
                mark = self._mark(name, quiet=True)
            except InputError:
                return cells
            if not any(c in numerals.text for c in "% ") and (mark == "," or any(c in numerals.text for c in ",'dD")):
                return pd.Series(numerals.plain(mark), cells.index, dtype=object, name=name)
        return cells


def is_pattern(name: str) -> bool:
    """Whether a name has wildcards."""
    return "*" in name or "?" in name
