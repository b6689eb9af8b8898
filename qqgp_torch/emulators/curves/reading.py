"""Checking the curves and times that a user gives."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, listing, mention
from ...gp.options import FitOptions
from ...space.columns import numbers, to_pandas
from ...space.labels import Matcher
from ..responses import bounds_mention


def curve_table(y: Any, rows: pd.Index, name: str = "Y") -> pd.DataFrame:
    """`y` as a table with a row for each run and a column for each time. Its cells are not checked yet."""
    if y is None:
        raise InputError(f"CurveEmulator requires y to be passed, but the target {name} is None.")
    y = to_pandas(y)
    if isinstance(y, list | tuple | pd.Series) or (isinstance(y, np.ndarray) and y.dtype == object and y.ndim == 1):
        y = list(y)
        _check_lengths(y, rows)
    values = y if isinstance(y, pd.DataFrame) else np.asarray(y)
    if values.ndim != 2 or not values.shape[1]:
        hint = " For one number per run, use qq.Emulator." if values.ndim == 1 else ""
        raise InputError(f"{name} must have shape (runs, times), not {values.shape}.{hint}")
    if len(values) != len(rows):
        hint = " Transpose it." if values.shape[1] == len(rows) else ""
        raise InputError(f"X has {len(rows):,} rows but {name} has {len(values):,}: it needs one for each run.{hint}")
    return pd.DataFrame(values).set_axis(rows)


def _check_lengths(curves: Sequence[Any], rows: pd.Index) -> None:
    lengths = [len(curve) if hasattr(curve, "__len__") else 1 for curve in curves]
    for position, length in enumerate(lengths if len(set(lengths)) > 1 else ()):
        if length != (usual := Counter(lengths).most_common(1)[0][0]):
            run = rows[position] if len(rows) == len(curves) else position
            raise InputError(
                f"The curve of run {run} ends after {length:,} times, but most have {usual:,}. "
                "Put all curves on one grid of times, for instance with numpy.interp."
            )


def read_times(t: Any, table: pd.DataFrame) -> np.ndarray:
    """(T,) `t`, or else the table's column labels if they are numbers, or else 0, 1, ..."""
    count = table.shape[1]
    if t is None:
        if table.columns.dtype.kind not in "fiu":
            return np.arange(count, dtype=np.float64)
        t = table.columns
    t = to_pandas(t)
    if np.ndim(t) != 1:
        raise InputError(f"t must be one list of times that all runs share, not an array of shape {np.shape(t)}.")
    if len(t) != count:
        raise InputError(f"t has {len(t):,} times but each curve has {count:,} values.")
    times = numbers(pd.Series(np.asarray(t), name="t"))
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        k = back[0] + 1
        raise InputError(
            f"Times must not decrease, but time {times[k]:g} (position {k}) follows {times[k - 1]:g}. "
            "Sort t and the columns of Y together."
        )
    return times.copy()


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
        order = np.argsort(given, kind="stable")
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
        f"Y has the columns {listing(y.columns, 6)}, but the model's are {wanted}. Put the curves on its grid."
    )


def curve_values(table: pd.DataFrame, times: np.ndarray, options: FitOptions) -> np.ndarray:
    """(n, T) the cells of the table, which must be finite numbers."""
    if any(dtype.kind in "cmM" for dtype in table.dtypes):
        raise InputError("Curves must hold real numbers, not dates or complex numbers.")
    numeric = table if all(dtype.kind in "fiub" for dtype in table.dtypes) else table.map(_number)
    values = np.array(numeric.to_numpy(np.float64, na_value=np.nan), order="C")
    if len(bad := np.argwhere(~np.isfinite(values))):
        cell = table.iat[*bad[0]]
        what = "a missing value (NaN)" if pd.isna(cell) is True else repr(cell) if isinstance(cell, str) else cell
        more = f", and {len(bad) - 1:,} more values are not finite numbers" if len(bad) > 1 else ""
        raise InputError(
            f"The curve of {_place(table, times, bad[0], what)}{more}. Fill the gap, or leave out that run or time."
        )
    low, high = options.bounds
    if len(bad := np.argwhere((values < low) | (values > high))):
        place = _place(table, times, bad[0], f"{values[*bad[0]]:g}")
        raise InputError(f"{bounds_mention(options)} must hold every curve, but that of {place}.", option="bounds")
    if options.transform == "log" and len(bad := np.argwhere(values <= 0)):
        place = _place(table, times, bad[0], f"{values[*bad[0]]:g}")
        message = f"{mention('transform', 'log')} needs positive curves, but that of {place}."
        raise InputError(message, option="transform")
    return values


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _place(table: pd.DataFrame, times: np.ndarray, cell: np.ndarray, what: object) -> str:
    row, column = cell
    label = table.columns[column]
    where = f"column {label!r}" if isinstance(label, str) else f"position {column}"
    return f"run {table.index[row]} has {what} at time {times[column]:g} ({where})"
