"""Deciding what each input column is, and reading it as that."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, QQGPWarning, listing
from ..labels import Label, label_key, letter_cases
from ..space import MAX_LEVELS, Space
from .tables import Table
from .tables.notation import CODE, SPREADSHEET_ERROR, is_number, is_word, spell

_FEWEST_FOR_IDENTIFIER = 8
_IDENTIFIER_NAME = re.compile(
    r"(?i)((run|row|case|sample|trial|test|sim|exp|experiment|obs|std|design)[ _.]?)?"
    r"(id|no\.?|nr\.?|num|number|index|idx|order|#)?"
)
_WITH_UNIT = re.compile(r"[$€£¥] ?[-+]?\d[\d.,]*|[-+]?\d[\d.,]* ?(?:[^\W\d]|[°$€£¥/])++[23]?")


def read_inputs(table: Table, space: Space) -> pd.DataFrame:
    """Read the inputs of a fitted model from a table, under the model's names."""
    columns = {}
    for name, column in input_columns(table, space).items():
        factor = space.factors.get(name)
        columns[name] = table.numbers(column) if factor is None else table.labels(column, factor.levels)
    return pd.DataFrame(columns)


def input_columns(table: Table, space: Space) -> dict[str, str]:
    """Return the file's spelling of the name of each input."""
    spellings = {name: table.column(name, "input") for name in space.names}
    for column, count in Counter(spellings.values()).items():
        if count > 1:
            names = [name for name in spellings if spellings[name] == column]
            raise InputError(f"The inputs {listing(names)} each need a column, but the table has only {column!r}.")
    return spellings


def echo(table: Table, space: Space) -> pd.DataFrame:
    """Return the columns of `table` for writing out, in order and under the names that they came with."""
    inputs = {column: name for name, column in input_columns(table, space).items()}
    columns = []
    for column in table.cells.columns:
        if inputs.get(column) in space.factors:
            columns.append(table.labels(column, space.factors[inputs[column]].levels).astype("category"))
        elif column in inputs and table.notation(column):
            columns.append(table.numbers(column).map(spell).astype(object))
        else:
            columns.append(table.standard(column))
    return pd.concat(columns, axis=1).set_axis([table.unnamed.get(name, name) for name in table.cells.columns], axis=1)


def holds_labels(table: Table, name: str) -> bool:
    """Whether a column that the user said nothing about is a factor. Numbers with a stray word are not."""
    numerals = table.numerals(name)
    if name in table.categories:
        return True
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
            f"--qualitative {name!r} if it is a level."
        )
    return True


def _have_units(labels: Collection[object]) -> bool:
    return sum(bool(_WITH_UNIT.fullmatch(str(label))) for label in labels) > 0.8 * len(labels)


def is_identifier(column: pd.Series) -> bool:
    """Whether a column only tells the runs apart: text that never repeats, or a count under a name such as `run`."""
    numeric = column.dtype.kind == "f"
    if numeric and not (_IDENTIFIER_NAME.fullmatch(str(column.name)) and _is_whole(column.to_numpy())):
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
        return [f"only {len(distinct)} whole numbers: if they are codes, give --qualitative {column.name}"]
    if len(column) >= _FEWEST_FOR_IDENTIFIER and (np.diff(column) == 1).all():
        return [f"it counts the rows: if it is no input, give --ignore {column.name}"]
    return []


def observed_factor(table: Table, name: str, level_case: str | None) -> pd.Series:
    """Read a factor whose levels were not declared, as a category column with one spelling for each level."""
    labels = table.labels(name)
    codes, typed = pd.factorize(labels.to_numpy())
    if len(typed) > 10 * MAX_LEVELS:
        raise _too_many(name, len(typed))
    distinct = np.array([unicodedata.normalize("NFC", label) for label in typed], dtype=object)
    alike: dict[str, list[int]] = {}
    for position in np.argsort(-np.bincount(codes), kind="stable"):
        alike.setdefault(label_key(distinct[position]), []).append(position)
    spelled = np.empty(len(distinct), dtype=object)
    for positions in alike.values():
        rows = [labels.index[int(np.argmax(codes == k))] for k in positions] if len(positions) > 1 else []
        spelled[positions] = _one_spelling(name, list(distinct[positions]), rows, level_case)
    order = table.categories.get(name)
    levels = [level for level in order if level in set(spelled)] if order else sorted(set(spelled))
    if len(levels) > MAX_LEVELS:
        raise _too_many(name, len(levels))
    values = dict(zip(levels, _as_values(levels), strict=True))
    ordered = list(values.values()) if order else sorted(values.values())
    column = pd.Categorical([values[level] for level in spelled], ordered, ordered=bool(order))[codes]
    return pd.Series(column, labels.index, name=name)


def _too_many(name: str, count: int) -> InputError:
    return InputError(
        f"Column {name!r} has {count:,} different labels, and a factor can have {MAX_LEVELS:,} levels. "
        f"If it is no input, give --ignore {name!r}."
    )


def _one_spelling(name: str, spellings: list[str], rows: list[int], level_case: str | None) -> list[str]:
    """Map spellings of one label, commonest first, to the commonest; with `keep`, to the commonest in its case."""
    cases = [letter_cases(spelling) for spelling in spellings]
    if level_case == "keep" or len(set(cases)) == 1:
        return [spellings[cases.index(case)] for case in cases]
    other = next(k for k, case in enumerate(cases) if case != cases[0])
    both = f"Column {name!r} has {spellings[0]!r} in row {rows[0]} and {spellings[other]!r} in row {rows[other]}"
    if level_case is None:
        if len(spellings[0]) <= 2:  # Co and CO, mM and MM
            raise InputError(f"{both}. Give --level-case keep if they are two levels, or --level-case merge if one.")
        warnings.warn(f"{both}, read as one level. Give --level-case keep if they are two.", QQGPWarning, stacklevel=2)
    return [spellings[0]] * len(spellings)


def _as_values(levels: Sequence[str]) -> list[Label]:
    """Make levels that are all plain numbers into numbers, so that they sort as they would from Python."""
    keys = [label_key(level) for level in levels]
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", key) for key in keys):
        return [int(key) for key in keys]
    if all(re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?", key) and label_key(float(key)) == key for key in keys):
        return [float(key) for key in keys]
    return list(levels)
