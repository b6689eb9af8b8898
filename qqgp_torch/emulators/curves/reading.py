"""Checking the curves and times that a user gives."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...space.columns import from_tensor, numbers


def curve_table(y: Any, rows: pd.Index, name: str = "Y") -> pd.DataFrame:
    """`y` as a table with a row for each run and a column for each time. Its cells are not checked yet."""
    if y is None:
        raise InputError(f"CurveEmulator requires y to be passed, but the target {name} is None.")
    y = from_tensor(y)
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
    t = from_tensor(t)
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


def curve_values(table: pd.DataFrame, times: np.ndarray, *, positive: bool = False) -> np.ndarray:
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
    if positive and len(bad := np.argwhere(values <= 0)):
        place = _place(table, times, bad[0], f"{values[*bad[0]]:g}")
        raise InputError(f"transform='log' needs positive curves, but that of {place}.")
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
