"""Inputs that were read off the runs, and follow them as runs come and go."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, mention
from .columns import level_codes, numbers, observed_levels, sorted_levels
from .combinations import find_condition
from .declarations import named_input
from .factors import Factor
from .labels import Label, Matcher
from .ranges import Range

Inputs = dict[str, Range | Factor]
Condition = dict[str, list[Label]]


def read_off(frame: pd.DataFrame, factor_names: Collection[str]) -> Inputs:
    """The smallest ranges and factors that hold a table."""
    inputs: Inputs = {}
    switches: dict[str, pd.Series] = {}
    gaps = frame.isna()
    for name in sorted(frame.columns, key=lambda name: gaps[name].any()):
        empty = gaps[name].to_numpy()
        when = find_condition(empty, switches) if empty.any() else None
        column = frame[name][~empty] if when else frame[name]
        with remedy_for_gaps(name, empty, when):
            inputs[name] = _observed_factor(column, when) if name in factor_names else _observed_range(column, when)
        if gaps.any(axis=None) and not when:
            switches[name] = _values(column, inputs[name])
    return with_counts({name: inputs[name] for name in frame.columns})


def _observed_factor(column: pd.Series, when: Condition | None) -> Factor:
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)
    return named_input(str(column.name), Factor, observed_levels(column), ordered=ordered, when=when)


def _observed_range(column: pd.Series, when: Condition | None) -> Range:
    values = numbers(column)
    return named_input(str(column.name), Range, float(values.min()), float(values.max()), when=when)


@contextmanager
def remedy_for_gaps(name: str, empty: np.ndarray, when: Condition | None) -> Iterator[None]:
    """Add to an error in reading an input what to do about its `empty` cells (n,), if no `when` explains several."""
    try:
        yield
    except InputError as error:
        if when or not 1 < empty.sum() < len(empty):
            raise
        raise InputError(
            f"{error} If {name!r} does not apply where it is empty, declare where it does with `when` in the space, or "
            f"fill the cells with a value that stands for its absence, such as 0. If it was not recorded, leave out "
            f"those runs or {mention('ignore', name, python='the column')}.",
            option=error.option,
        ) from None


def with_counts(inputs: Inputs) -> Inputs:
    """With whole steps for each plain range on which a condition depends."""
    switches = {switch for own in inputs.values() for switch in own.when or ()}
    return {
        name: own.changed(step=1) if name in switches and isinstance(own, Range) and not own.discrete else own
        for name, own in inputs.items()
    }


def tidy_rows(frame: pd.DataFrame, inputs: Inputs, growing: Collection[str]) -> pd.DataFrame:
    """The inputs as floats and as the factors spell their levels, with NaN where an input does not apply.

    Args:
        growing: The inputs that may have new levels.
    """
    columns: dict[str, pd.Series] = {}
    for name in sorted(inputs, key=lambda name: bool(inputs[name].when)):
        own, cells = inputs[name], frame[name].reset_index(drop=True)
        used = cells.notna().to_numpy() & ~ruled_out(name, inputs, columns)
        values = _values(frame[name][used], own, name in growing).set_axis(cells.index[used])
        columns[name] = values.reindex(cells.index)
    return pd.DataFrame({name: columns[name] for name in inputs}).set_axis(frame.index)


def ruled_out(name: str, inputs: Inputs, switches: Mapping[str, pd.Series]) -> np.ndarray:
    """(n,) or () the rows to which an input is known not to apply. A new level or count of a switch says nothing."""
    out = np.zeros((), bool)
    for switch, levels in (inputs[name].when or {}).items():
        out = out | (switches[switch].isin(_choices(inputs[switch])) & ~switches[switch].isin(levels)).to_numpy()
    return out


def _choices(switch: Range | Factor) -> list[Label]:
    return list(switch.levels) if isinstance(switch, Factor) else switch.grid.tolist()


def _values(column: pd.Series, own: Range | Factor, growing: bool = False) -> pd.Series:
    """A column with no gaps, as floats or as levels."""
    if isinstance(own, Range):
        values = numbers(column)
        return pd.Series(own.tidy(values), column.index)
    levels: list[Any] = list(own.levels)
    if growing:
        known = Matcher(levels)
        levels += [level for level in observed_levels(column.astype(object)) if not known.candidates(level)]
    codes = level_codes(column, levels).astype(int)
    return pd.Series(np.array(levels, dtype=object)[codes], column.index, dtype=object)


def following(inputs: Inputs, observed: Collection[str], rows: pd.DataFrame, earlier: pd.DataFrame) -> Inputs:
    """The inputs, with the `observed` ones read off the `rows` that now stand in place of the `earlier` ones.

    Both tables are as `tidy_rows` gives them. An end or a level that no earlier row had was not read off these, and
    stays.
    """
    moved = dict(inputs)
    for name in observed:
        own, now, before = inputs[name], rows[name].dropna(), earlier[name].dropna()
        if len(now):
            moved[name] = _moved_factor(own, now, before) if isinstance(own, Factor) else _moved_range(own, now, before)
    for name in observed:
        empty = rows[name].isna().to_numpy()
        if inputs[name].when or (empty.any() and len(earlier)):
            moved[name] = moved[name].changed(when=_moved_condition(name, empty, moved, rows))
    return with_counts(moved)


def _moved_range(scale: Range, now: pd.Series, before: pd.Series) -> Range:
    if scale.discrete and not (scale.step == 1 and scale.whole and (now % 1 == 0).all()):
        return scale
    ends = [end for end in (scale.low, scale.high) if not (before == end).any()]
    ends += [float(now.min()), float(now.max())]
    return scale.changed(low=min(ends), high=max(ends))


def _moved_factor(factor: Factor, now: pd.Series, before: pd.Series) -> Factor:
    if factor.groups or factor.descriptors:
        return factor
    present = dict.fromkeys(now.unique())
    gone = set(before.unique()) - present.keys()
    levels = [level for level in factor.levels if level not in gone]
    levels += [level for level in present if level not in factor.levels]
    in_order = not factor.ordered and list(factor.levels) == sorted_levels(factor.levels)
    return factor.changed(levels=sorted_levels(levels) if in_order else levels)


def _moved_condition(name: str, empty: np.ndarray, inputs: Inputs, rows: pd.DataFrame) -> Condition | None:
    """The input's own condition with the levels at which it now has values, or another if that cannot explain it."""
    when = {}
    applies = np.ones(len(rows), bool)
    for switch, levels in (inputs[name].when or {}).items():
        wanted = {*levels, *rows[switch][~empty]}
        choices = _choices(inputs[switch])
        when[switch] = [level for level in choices if level in wanted]
        if isinstance(inputs[switch], Range) and when[switch]:
            when[switch] = choices[choices.index(when[switch][0]) : choices.index(when[switch][-1]) + 1]
        applies &= rows[switch].isin(when[switch]).to_numpy()
    if not all(when.values()):
        raise InputError(f"No run is left in which {name!r} applies. Fit the table again, without that column.")
    if not (applies & empty).any():
        return when
    switches: Mapping[str, pd.Series] = {
        other: column for other, column in rows.items() if not inputs[str(other)].when and column.notna().all()
    }
    return find_condition(empty, switches) or when or None
