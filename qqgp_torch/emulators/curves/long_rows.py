"""Curves that come with a row for each run and time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...space.columns import as_frame, to_pandas
from ...space.labels import plain


@dataclass(frozen=True)
class LongRows:
    """The run of each of N rows.

    Attributes:
        labels: (n,) of the runs, in the order in which they first come.
        members: For each run, the places of its rows.
    """

    labels: pd.Index
    members: list[np.ndarray]

    @classmethod
    def of(cls, run: Any) -> LongRows:
        """From a label for each row."""
        run = to_pandas(run)
        if np.ndim(run) != 1 or not len(run):
            raise InputError("run must hold a label for each row of X, as a table's column does.", option="run")
        codes, labels = pd.factorize(np.asarray(run, dtype=object))
        if (codes < 0).any():
            raise InputError(f"run has no label in row {pd.Series(run).index[codes < 0][0]}.", option="run")
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        return cls(pd.Index(list(map(plain, labels))), members)

    def inputs(self, X: Any) -> pd.DataFrame:
        """A row for each run, under its label."""
        frame = to_pandas(X)
        if not isinstance(frame, pd.DataFrame):
            frame = as_frame(X)
            if list(frame.columns) == [f"x{place}" for place in range(frame.shape[1])] and not isinstance(X, Mapping):
                frame.columns = pd.RangeIndex(frame.shape[1])  # an array's columns are still matched by position
        self._check_length(frame, "X")
        first = np.empty(len(frame), int)
        for rows in self.members:
            first[rows] = rows[0]
        for name, column in frame.items():
            codes = pd.factorize(column)[0]
            if len(changes := np.flatnonzero(codes != codes[first])):
                pair = [first[changes[0]], changes[0]]
                label = self.labels[[own[0] for own in self.members].index(pair[0])]
                before, after = (f"{plain(column.iloc[row])!r} in row {frame.index[row]}" for row in pair)
                raise InputError(f"{name!r} must stay the same within a run, but run {label} has {before} and {after}.")
        return frame.iloc[[rows[0] for rows in self.members]].set_axis(self.labels)

    def constant(self, values: Any, name: str) -> Any:
        """(n,) from values (N,) that each run keeps. None, or one number for all, stays as it is."""
        values = to_pandas(values)
        if np.ndim(values) == 0 and not isinstance(values, Mapping):
            return values
        table = pd.DataFrame(values)
        self._check_length(table, name)
        return self.inputs(table.set_axis([name], axis=1))[name] if table.shape[1] == 1 else self.inputs(table)

    def curves(self, values: Any, name: str) -> Any:
        """Each run's own, from values (N,), or by name from a dict or a table of several such."""
        values = to_pandas(values)
        if isinstance(values, Mapping | pd.DataFrame):
            return {label: self.curves(column, f"{name}[{label!r}]") for label, column in values.items()}
        if np.ndim(values) != 1:
            raise InputError(f"With run=, {name} must hold a value for each row of X.", option="run")
        column = pd.Series(values)
        self._check_length(column, name)
        return [column.iloc[rows] for rows in self.members]

    def _check_length(self, values: Any, name: str) -> None:
        if len(values) != (count := sum(map(len, self.members))):
            raise InputError(f"run has {count:,} labels but {name} has {len(values):,} rows.", option="run")


def by_run(run: Any, X: Any, Y: Any, t: Any, noise_var: Any, groups: Any) -> tuple[Any, Any, Any, Any, Any]:
    """The arguments of a fit, with those of a long table gathered into one entry for each run."""
    if run is None:
        return X, Y, t, noise_var, groups
    rows = LongRows.of(run)
    beside = rows.constant(noise_var, "noise_var"), rows.constant(groups, "groups")
    return rows.inputs(X), rows.curves(Y, "Y"), rows.curves(t, "t"), *beside
