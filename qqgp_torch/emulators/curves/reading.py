"""Checking the curves and times that a user gives, and laying them out in one table."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing, mention
from ...gp.options import FitOptions
from ...space.columns import numbers, to_pandas
from ...space.labels import Matcher
from ..responses import bounds_mention
from .layout import CurveLayout, own_table


def read_curves(Y: Any, t: Any, rows: pd.Index) -> tuple[CurveLayout, pd.DataFrame]:
    """Those of a fit. Curves with their own times are put on a grid if a small one holds all those times."""
    named = isinstance(Y, Mapping)
    given = _variables(Y)
    if has_own_times(t):
        table = _with_own_times(given, t, rows)
        variables = tuple(given) if named else (_shared_name(Y),)
        layout = CurveLayout(variables, named, np.zeros(0), own=True).regridded(table)
        times = layout.points(table, 0)[0]
        if (times == times[0]).all():  # also if they repeat
            layout = replace(layout, times=times[0])
        if (on_grid := exactly_on_grid(layout, table, layout.names())) is not None:
            return replace(layout, own=False), on_grid
        return layout, table
    first = curve_table(next(iter(given.values())), rows, _called(next(iter(given)), named))
    times = _grid_times(t, first)
    labels = [label if isinstance(label, str) else f"y_{label}" for label in first.columns]
    names = [f"{name}_{label}" for name in given for label in first.columns] if named else labels
    values = [_whole_curves(y, _called(name, named), labels, times, rows) for name, y in given.items()]
    layout = CurveLayout(tuple(given) if named else (stem(labels),), named, times)
    return layout, _with_results(pd.DataFrame(np.hstack(values), rows, names))


def read_more_curves(
    Y: Any, t: Any, rows: pd.Index, layout: CurveLayout, names: list[str]
) -> tuple[bool, pd.DataFrame]:
    """Those of an update, in the model's `layout` where they suit it, and whether they have their own times."""
    if isinstance(Y, Mapping) != layout.named or (layout.named and not set(_variables(Y)) <= set(layout.variables)):
        wanted = f"a dict with the keys {listing(layout.variables)}" if layout.named else "curves, not a dict"
        raise InputError(f"As in the fit, Y must be {wanted}.")
    given = _variables(Y)
    if t is None and not (layout.own and _has_time_labels(next(iter(given.values())))):
        values = np.full((len(rows), len(names)), np.nan)
        for name, y in given.items():
            own = layout.columns(layout.variables.index(name) if layout.named else 0)
            labels = [label.removeprefix(f"{name}_") for label in names[own]] if layout.named else names[own]
            values[:, own] = _whole_curves(y, _called(name, layout.named), labels, layout.times, rows)
        table = _with_results(pd.DataFrame(values, rows, names))
        return layout.own, replace(layout, own=False).with_own_times(table) if layout.own else table
    if not has_own_times(t):
        first = curve_table(next(iter(given.values())), rows)
        t = [_grid_times(t, first)] * len(rows)
    table = _with_own_times({name: given.get(name) for name in layout.variables} if layout.named else given, t, rows)
    on_grid = None if layout.own else exactly_on_grid(replace(layout, own=True), table, names)
    return (True, table) if on_grid is None else (False, on_grid)


def exactly_on_grid(layout: CurveLayout, table: pd.DataFrame, names: list[str]) -> pd.DataFrame | None:
    """Curves with their own times as a table with these columns, if each of their points has a cell there."""
    times, grid = layout.points(table, 0)[0], layout.times[layout.order]
    present = ~np.isnan(times)
    # A run's second point at one time goes to the grid's second such time.
    starts = np.where(np.diff(times, prepend=np.nan) == 0, 0, np.arange(times.shape[1]))
    repeats = np.arange(times.shape[1]) - np.maximum.accumulate(starts, axis=1)
    places = np.searchsorted(grid, times[present]) + repeats[present]
    if places.max() >= len(grid) or not np.array_equal(grid[places], times[present]):
        return None
    values = np.full((len(table), len(layout.variables), len(grid)), np.nan)
    for index in range(len(layout.variables)):
        values[np.nonzero(present)[0], index, layout.order[places]] = layout.points(table, index)[1][present]
    return pd.DataFrame(values.reshape(len(table), -1), table.index, names)


def stem(names: list[str]) -> str:
    """What columns such as "depth_10" and "depth_15" have in common."""
    shared = os.path.commonprefix(names)  # noqa: RUF071  (these are not paths)
    return shared.rstrip("0123456789_-.=@ ") or "y"


def _variables(Y: Any) -> dict[str, Any]:
    if Y is None:
        raise InputError("CurveEmulator requires y to be passed, but the target Y is None.")
    if not isinstance(Y, Mapping):
        return {"": Y}
    if not Y or not all(isinstance(name, str) and name for name in Y):
        raise InputError(f"Y must have a name as the key of each variable, and its keys are {listing(Y) or 'none'}.")
    return dict(Y)


def _called(name: str, named: bool) -> str:
    return f"Y[{name!r}]" if named else "Y"


def _shared_name(curves: Any) -> str:
    """That of a list of Series, as the columns of a long table give."""
    name = getattr(curves[0], "name", None) if isinstance(curves, list | tuple) else None
    return name if isinstance(name, str) else "y"


def _with_results(table: pd.DataFrame) -> pd.DataFrame:
    if (empty := table.isna().all(axis=1).to_numpy()).any():
        raise InputError(
            f"The curve of run {table.index[empty][0]} has no value. Give the inputs of runs with no result as "
            "failed=, and leave them out of X and Y."
        )
    return table


# One grid


def curve_table(y: Any, rows: pd.Index, name: str = "Y") -> pd.DataFrame:
    """`y` as a table with a row for each run and a column for each time. Its cells are not checked yet."""
    if y is None:
        raise InputError(f"CurveEmulator requires y to be passed, but the target {name} is None.")
    y = _unmasked(to_pandas(y))
    if isinstance(y, list | tuple | pd.Series) or (isinstance(y, np.ndarray) and y.dtype == object and y.ndim == 1):
        y = list(map(_unmasked, y))
        _check_lengths(y, rows)
    values = y if isinstance(y, pd.DataFrame) else np.asarray(y)
    if values.ndim != 2 or not values.shape[1]:
        hint = " For one number per run, use qq.Emulator, and for a long table give run=." if values.ndim == 1 else ""
        raise InputError(f"{name} must have shape (runs, times), not {values.shape}.{hint}")
    if len(values) != len(rows):
        hint = " Transpose it." if values.shape[1] == len(rows) else ""
        raise InputError(f"X has {len(rows):,} rows but {name} has {len(values):,}: it needs one for each run.{hint}")
    return pd.DataFrame(values).set_axis(rows)


def _unmasked(values: Any) -> Any:
    return np.ma.filled(values.astype(np.float64), np.nan) if np.ma.isMaskedArray(values) else values


def _check_lengths(curves: Sequence[Any], rows: pd.Index) -> None:
    lengths = [len(curve) if hasattr(curve, "__len__") else 1 for curve in curves]
    for position, length in enumerate(lengths if len(set(lengths)) > 1 else ()):
        if length != (usual := Counter(lengths).most_common(1)[0][0]):
            run = rows[position] if len(rows) == len(curves) else position
            raise InputError(
                f"The curve of run {run} ends after {length:,} times, but most have {usual:,}. "
                "Give each run its own times, as in t=[t1, t2, ...]."
            )


def _has_time_labels(y: Any) -> bool:
    y = to_pandas(y)
    return isinstance(y, pd.DataFrame) and y.columns.dtype.kind in "fiu" and list(y.columns) != list(range(y.shape[1]))


def _grid_times(t: Any, table: pd.DataFrame) -> np.ndarray:
    """(T,) `t`, or else the table's column labels if they are numbers, or else 0, 1, ..."""
    count = table.shape[1]
    if t is None and table.columns.dtype.kind not in "fiu":
        return np.arange(count, dtype=np.float64)
    times = shared_times(table.columns if t is None else t)
    if len(times) != count:
        raise InputError(f"t has {len(times):,} times but each curve has {count:,} values.")
    return times


def shared_times(t: Any) -> np.ndarray:
    """(T,) one list of finite times."""
    t = to_pandas(t)
    if isinstance(t, Mapping):
        raise InputError("All the variables have the times t. Give one NaN where only the others have a value.")
    if has_own_times(t) or np.ndim(t) != 1 or not len(t):
        raise InputError("t must be one list of times here, with at least one time.", option="t")
    return numbers(pd.Series(np.asarray(t), name="t")).copy()


def _whole_curves(y: Any, name: str, labels: Sequence[str], times: np.ndarray, rows: pd.Index) -> np.ndarray:
    """(n, T) at these times, whose columns have these labels."""
    table = curve_table(on_grid(y, labels, times, whole=True), rows, name)
    if table.shape[1] != len(times):
        raise InputError(
            f"Each curve of {name} has {table.shape[1]:,} values, but must have the model's {len(times):,} times. "
            "For other times, give t."
        )
    return curve_values(table, times)


def on_grid(y: Any, names: Sequence[str], times: np.ndarray, whole: bool) -> Any:
    """A table with labelled columns in the order of a model's `times`: all of them, or else the first few."""
    y = to_pandas(y)
    if not isinstance(y, pd.DataFrame) or list(y.columns) == list(range(y.shape[1])):
        return y
    count = len(names) if whole else y.shape[1]
    labels = [label if isinstance(label, str) else f"y_{label}" for label in y.columns]
    given = np.array([_number(label) for label in y.columns])
    if labels == list(names[:count]):
        return y
    if np.isfinite(given).all() and len(given) == len(times[:count]):
        order = np.argsort(given, kind="stable")[np.argsort(times[:count], kind="stable").argsort()]
        if np.abs(given[order] - times[:count]).max() <= 1e-9 * np.abs(times).max():
            return y.iloc[:, order]
    unlabelled = list(names) == [f"y_{k}" for k in range(len(names))]
    found = [Matcher(labels).find(name) for name in names[:count]]
    if None not in found and len(set(found)) == len(found) and not (unlabelled and np.isfinite(given).all()):
        return y.iloc[:, found]
    timeless = np.array_equal(times, np.arange(len(times))) and (np.diff(given) >= 0).all()
    if y.shape[1] != len(times[:count]) or (unlabelled and (timeless or np.isnan(given).all())):
        return y  # the count will be refused, or there is no label to go by
    wanted = listing(times[:count].tolist() if np.isfinite(given).all() else names[:count], 6)
    raise InputError(
        f"Y has the columns {listing(y.columns, 6)}, but the model's are {wanted}. Use its grid, or give t."
    )


def curve_values(table: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """(n, T) the cells of the table, which must be finite numbers or gaps."""
    if any(dtype.kind in "cmM" for dtype in table.dtypes):
        raise InputError("Curves must hold real numbers, not dates or complex numbers.")
    numeric = table if all(dtype.kind in "fiub" for dtype in table.dtypes) else table.map(_number)
    values = np.array(numeric.to_numpy(np.float64, na_value=np.nan), order="C")
    if len(bad := np.argwhere(~np.isfinite(values) & table.notna().to_numpy())):
        row, column = bad[0]
        cell, label = table.iat[row, column], table.columns[column]
        where = f"column {label!r}" if isinstance(label, str) else f"position {column}"
        more = f", and {len(bad) - 1:,} more values are not finite numbers" if len(bad) > 1 else ""
        raise InputError(
            f"The curve of run {table.index[row]} has {_shown(cell)} at time {times[column]:g} ({where}){more}. "
            "A gap is NaN."
        )
    return values


def check_limits(times: np.ndarray, y: np.ndarray, rows: pd.Index, options: FitOptions, name: str | None) -> None:
    """Raise if one of the values y (n, L), at these times (n, L), is beyond the bounds or the transform."""
    low, high = options.bounds
    rules = [("bounds", f"{bounds_mention(options)} must hold every curve", (y < low) | (y > high))]
    if options.transform == "log":
        rules.append(("transform", f"{mention('transform', 'log')} needs positive curves", y <= 0))
    for option, rule, broken in rules:
        if broken.any():
            run, place = np.argwhere(broken)[0]
            value = f"{y[run, place]:g}" if name is None else f"{y[run, place]:g} for {name!r}"
            message = f"{rule}, but that of run {rows[run]} has {value} at time {times[run, place]:g}."
            raise InputError(message, option=option)


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _shown(cell: Any) -> str:
    return repr(str(cell)) if isinstance(cell, str) else str(cell)


# Each run's own times


def has_own_times(t: Any) -> bool:
    """Whether `t` holds a list for each run."""
    t = to_pandas(t)
    if isinstance(t, pd.DataFrame):
        return True
    return isinstance(t, list | tuple | pd.Series | np.ndarray) and _is_list(t) and any(map(_is_list, t))


def _is_list(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def _with_own_times(given: dict[str, Any], t: Any, rows: pd.Index) -> pd.DataFrame:
    """The table of some variables. One that is None was not measured."""
    times = _each_run(t, "t", rows)
    variables = {
        name: None if y is None else _each_run(y, _called(name, bool(name)), rows) for name, y in given.items()
    }
    values = []
    for run, (label, own) in enumerate(zip(rows, times, strict=True)):
        curves = {name: np.full(len(own), np.nan) if y is None else y[run] for name, y in variables.items()}
        for name, curve in curves.items():
            if len(curve) != len(own):
                of = f" of {name!r}" if name else ""
                raise InputError(f"Run {label} has {len(own):,} times but {len(curve):,} values{of}.")
        values.append(np.array(list(curves.values())))
        if len(timeless := np.flatnonzero(np.isnan(own) & ~np.isnan(values[-1]).all(0))):
            raise InputError(f"Run {label} has a value with no time, at position {timeless[0]}.")
    if not any(np.isfinite(own).any() for own in values):
        raise InputError("The curves have no values.")
    return _with_results(own_table(times, values, rows))


def _each_run(lists: Any, name: str, rows: pd.Index) -> list[np.ndarray]:
    """Each run's numbers, which are finite or NaN."""
    lists = _unmasked(to_pandas(lists))
    if not _is_list(lists):
        raise InputError(f"{name} must hold a list for each run, and is a {type(lists).__name__}.")
    lists = list(lists.to_numpy() if isinstance(lists, pd.DataFrame) else lists)
    if len(lists) != len(rows):
        raise InputError(f"X has {len(rows):,} rows but {name} has {len(lists):,}: it needs a list for each run.")
    return [_numbers_of(own, name, label) for own, label in zip(lists, rows, strict=True)]


def _numbers_of(cells: Any, name: str, run: object) -> np.ndarray:
    cells = _unmasked(to_pandas(cells))
    cells = np.asarray(cells, dtype=object if isinstance(cells, list | tuple) else None)
    if cells.ndim != 1 or cells.dtype.kind in "cmM":
        found = "dates or complex numbers" if cells.ndim == 1 else f"the shape {cells.shape}"
        raise InputError(f"{name} must hold a list of real numbers for each run, but run {run} has {found}.")
    values = cells.astype(np.float64) if cells.dtype.kind in "fiub" else np.array(list(map(_number, cells)), float)
    if len(bad := np.flatnonzero(~np.isfinite(values) & pd.notna(cells))):
        raise InputError(f"In {name}, run {run} has {_shown(cells[bad[0]])} at position {bad[0]}. A gap is NaN.")
    return values
