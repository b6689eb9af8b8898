"""Which rows of a table are runs that a model already holds, as they were or after an edit."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd

from .sheet import Sheet

_ROUND_TRIP = 1e-7  # the relative change that saving and reading a spreadsheet may make to a number
_GAP = -1  # the code of an empty cell


class Change(IntEnum):
    """What a table makes of a run. In all but the first two, it has a row with the run's inputs."""

    ABSENT = 0
    MOVED = 1  # a row has the run's results, and all its inputs but one
    UNCHANGED = 2
    FILLED = 3  # it has the run's results, and more
    EMPTIED = 4  # it has some of the run's results, and no others
    DIFFERENT = 5


@dataclass(frozen=True, eq=False)
class RowPairs:
    """Each row stands for one run at most, so replicates are counted.

    Attributes:
        row: (n,) for each run, the position of its row in the table, or -1 if none has its inputs.
        change: (n,) each run's `Change`.
        agrees: (n, k) the results that a run and its row have in common.
    """

    row: np.ndarray
    change: np.ndarray
    agrees: np.ndarray


def pair_rows(held: Sheet, table: Sheet) -> RowPairs:
    """Pair runs and rows that have the same inputs: first those that are the same, and last those that conflict."""
    both, count = held.followed_by(table), len(held)
    inputs = np.column_stack([_input_codes(column) for _, column in both.inputs.items()])
    setting, cells = _row_codes(inputs), _result_codes(both)
    measured = cells != _GAP
    has_result = measured.any(axis=1)
    is_run = np.arange(len(both)) < count
    partner = np.full(len(both), -1)
    change = np.full(len(both), Change.ABSENT)

    def pair(first: np.ndarray, second: np.ndarray, columns: np.ndarray, kind: Change) -> None:
        """Those of two sets (n + m,) that are still single, and agree in their inputs and these columns (k,)."""
        one, other = (np.flatnonzero(side & (partner < 0)) for side in (first, second))
        rows = np.r_[one, other]
        keys = _row_codes(np.column_stack([setting[rows], cells[rows][:, columns]]))
        left, right = _equal_keys(keys[: len(one)], keys[len(one) :])
        partner[one[left]], partner[other[right]] = other[right], one[left]
        change[one[left]] = change[other[right]] = kind

    every, none = np.ones(cells.shape[1], bool), np.zeros(cells.shape[1], bool)
    pair(is_run, ~is_run, every, Change.UNCHANGED)
    sizes, pattern = measured.sum(axis=1), _row_codes(measured)
    for fewer, kind in ((is_run, Change.FILLED), (~is_run, Change.EMPTIED)):
        single = partner < 0
        partial = fewer & single & has_result & ~measured.all(axis=1) & np.isin(setting, setting[~fewer & single])
        for code in np.unique(pattern[partial]):
            alike = partial & (pattern == code)
            columns = measured[alike.argmax()]
            pair(alike, ~fewer & (sizes > columns.sum()) & np.isin(setting, setting[alike]), columns, kind)
    pair(is_run & ~has_result, ~is_run & has_result, none, Change.FILLED)
    pair(is_run, ~is_run, none, Change.DIFFERENT)

    runs, rows = (np.flatnonzero(side & has_result & (partner < 0)) for side in (is_run, ~is_run))
    if inputs.shape[1] > 1 and np.isin(cells[runs, 0], cells[rows, 0]).any():
        results = _row_codes(cells)
        for column in range(inputs.shape[1]):
            keys = _row_codes(np.column_stack([np.delete(inputs, column, axis=1), results]))
            change[runs[np.isin(keys[runs], keys[rows])]] = Change.MOVED

    partner = partner[:count]
    agrees = (cells[:count] == cells[partner]) & measured[:count] & (partner >= 0)[:, None]
    return RowPairs(np.where(partner < 0, -1, partner - count), change[:count], agrees)


def _input_codes(column: pd.Series) -> np.ndarray:
    if column.dtype.kind != "f":
        return pd.factorize(column)[0]
    values = column.to_numpy()
    # A model keeps its inputs as shares of their ranges, which costs the small ones some digits.
    return _number_codes(values, slack=1e-15 * np.nanmax(np.abs(values), initial=0))


def _result_codes(sheet: Sheet) -> np.ndarray:
    """(n, k) codes for the results, which tell 1 of 2 from 2 of 4, and 5 from >5."""
    codes = np.column_stack([_number_codes(column) for column in sheet.results.to_numpy().T])
    for index, form in enumerate(sheet.forms):
        if (detail := form.censored if form.trials is None else form.trials) is not None:
            detailed = _row_codes(np.column_stack([codes[:, index], detail]))
            codes[:, index] = np.where(codes[:, index] == _GAP, _GAP, detailed)
    return codes


def _number_codes(values: np.ndarray, slack: float = 0.0) -> np.ndarray:
    """(n,) a code that numbers share if a spreadsheet's rounding is all that parts them."""
    codes = np.full(len(values), _GAP)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    if len(order):
        rising = values[order] / 2  # so that no difference overflows
        sizes = np.abs(rising[1:])
        tolerance = _ROUND_TRIP * np.minimum(sizes, np.ptp(rising)) + 1e-11 * sizes + slack
        codes[order] = np.r_[0, np.cumsum(np.diff(rising) > tolerance)]
    return codes


def _row_codes(rows: np.ndarray) -> np.ndarray:
    """(n,) a code that equal rows (n, c) share."""
    whole_rows = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}")
    return np.unique(whole_rows.ravel(), return_inverse=True)[1]


def _equal_keys(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions in two lists of keys at which they are equal. A key's j-th use in one goes with that in the other."""
    span = len(first) + len(second)
    one, other = (keys * span + pd.Series(keys).groupby(keys).cumcount().to_numpy() for keys in (first, second))
    _, left, right = np.intersect1d(one, other, assume_unique=True, return_indices=True)
    return left, right
