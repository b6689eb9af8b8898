"""Guessing what a column is, when the user has not said."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from ..errors import InputError, listing, mention
from .notation import CODE, SPREADSHEET_ERROR, is_number, is_word
from .table import Table

_FEWEST_FOR_IDENTIFIER = 8
_DAWN = 5 * 3600  # seconds
_IDENTIFIER_NAME = re.compile(
    r"(?i:((run|row|case|sample|trial|test|sim|simulation|exp|expt|experiment|obs|observation|std|design|eval"
    r"|evaluation|iter|job|record|entry|serial|seq|versuch|lauf|essai)[ _.-]?)?"
    r"(id|no\.?|nr\.?|num|number|index|idx|order|count|counter|#)?(?<!^count)|.+[ _.-](id|idx|#))|.*[a-z](ID|Id)"
)
_WITH_UNIT = re.compile(r"[$€£¥] ?[-+]?\d[\d.,]*|[-+]?\d[\d.,]* ?(?:[^\W\d]|[°$€£¥/])++[23]?")


def holds_labels(table: Table, name: str) -> bool:
    """Whether a column that the user said nothing about is a factor. Numbers with a stray word are not."""
    numerals = table.numerals(name)
    if name in table.categories:
        return True
    if numerals.has_durations:
        return _is_clock(numerals.values(numerals.marks[0])) if numerals.marks else True
    if numerals.marks:
        return numerals.find(r"[^0-9\n]") is None and numerals.find(r"(?m)^0[0-9]") is not None
    counts = Counter(table.cells[name].tolist())
    counts.pop("", None)
    numeric = [n for cell, n in counts.items() if is_number(cell) and not CODE.fullmatch(cell)]
    if 2 * sum(numeric) >= counts.total() or 2 * len(numeric) > len(counts):
        return False
    if numeric and not any(is_word(cell) or CODE.fullmatch(cell) for cell in counts):
        return False
    if len(counts) > min(20, max(counts.total() - 1, _FEWEST_FOR_IDENTIFIER)) and _have_units(counts):
        return False
    if broken := next(filter(SPREADSHEET_ERROR.fullmatch, counts), None):
        raise InputError(
            f"Column {name!r} has the spreadsheet error {table.find(name, broken)}. Correct it, or give "
            f"{mention('qualitative', name)} if it is a level.",
            option="qualitative",
        )
    return True


def _is_clock(seconds: np.ndarray) -> bool:
    """Whether times rise through one working day, as those at which the runs were made do."""
    rising = len(seconds) >= _FEWEST_FOR_IDENTIFIER and (np.diff(seconds) > 0).all()
    return bool(rising and seconds[0] >= _DAWN and seconds[-1] < 24 * 3600)


def _have_units(labels: Collection[object]) -> bool:
    return sum(bool(_WITH_UNIT.fullmatch(str(label))) for label in labels) > 0.8 * len(labels)


def is_identifier_name(name: str) -> bool:
    """Whether a column of this name may count the runs."""
    return _IDENTIFIER_NAME.fullmatch(name.lstrip("%!/ ")) is not None


def is_identifier(column: pd.Series) -> bool:
    """Whether a column only tells the runs apart: text that never repeats, or a count under a name such as `run`."""
    numeric = column.dtype.kind == "f"
    if numeric and not (is_identifier_name(str(column.name)) and _is_whole(column.to_numpy())):
        return False
    return len(column) >= _FEWEST_FOR_IDENTIFIER and column.head(1000).is_unique and column.is_unique


def _is_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def hints(column: pd.Series) -> list[str]:
    """Point out a column that may not be what it was read as."""
    if column.dtype.kind == "f" and not _is_whole(column.to_numpy()) and column.min() < column.max():
        return []
    distinct = column.unique()
    if len(distinct) == 1:
        return ["the same in every run"]
    if column.dtype.kind != "f":
        if _have_units(distinct):
            return ["if these are numbers, take the unit out of the cells"]
        if len(distinct) == len(column):
            return ["different in every row, so likely an identifier"]
        for level in distinct:
            if (bare := str(level).strip("#.,;*'\" ")) != level and bare in column.cat.categories:
                return [f"{level!r} and {bare!r} are two levels: correct one if that is a slip"]
        counts = column.value_counts(sort=False)
        lone = counts.index[counts == 1]
        return [f"only one run at {listing(lone, 3)}"] if len(lone) and counts.max() >= 5 else []
    if len(distinct) <= min(20, len(column) / 2):
        return [f"only {len(distinct)} whole numbers: if they are codes, give {mention('qualitative', column.name)}"]
    if len(column) >= _FEWEST_FOR_IDENTIFIER and (np.diff(column) == 1).all():
        return [f"it counts the rows: if it is no input, give {mention('ignore', column.name)}"]
    return []
