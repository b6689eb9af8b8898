"""Reading a factor whose levels were not declared."""

import re
import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, QQGPWarning, mention
from ..space.factors import MAX_LEVELS
from ..space.labels import Label, Matcher, label_key, letter_cases
from .table import Table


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


def as_levels(labels: pd.Series, known: Sequence[Label]) -> pd.Series:
    """Typed labels as the `known` ones that they mean. Others become numbers if all the known ones are."""
    matcher, numeric = Matcher(known), not any(isinstance(level, str) for level in known)
    levels = {}
    for label in labels.unique():
        position = matcher.find(label)
        levels[label] = known[position] if position is not None else _as_values([label])[0] if numeric else label
    return pd.Series([levels[label] for label in labels], labels.index, dtype=object, name=labels.name)


def _too_many(name: str, count: int) -> InputError:
    return InputError(
        f"Column {name!r} has {count:,} different labels, and a factor can have {MAX_LEVELS:,} levels. "
        f"If it is no input, give {mention('ignore', name)}.",
        option="ignore",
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
            raise InputError(
                f"{both}. Give {mention('level_case', 'keep')} if they are two levels, "
                f"or {mention('level_case', 'merge')} if one.",
                option="level_case",
            )
        warnings.warn(
            f"{both}, read as one level. Give {mention('level_case', 'keep')} if they are two.",
            QQGPWarning,
            stacklevel=2,
        )
    return [spellings[0]] * len(spellings)


def _as_values(levels: Sequence[str]) -> list[Label]:
    """Make levels that are all plain numbers into numbers, so that they sort as they would from Python."""
    keys = [label_key(level) for level in levels]
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", key) for key in keys):
        return [int(key) for key in keys]
    if all(re.fullmatch(r"-?[0-9]{1,15}(\.[0-9]+)?", key) and label_key(float(key)) == key for key in keys):
        return [float(key) for key in keys]
    return list(levels)
