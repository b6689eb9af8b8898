"""How the user's curves stand in one table with a row for each run, and the part that each output is fitted to."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch

from ...gp.runs import Runs
from ...outputs.curves.ragged_runs import RaggedRuns, working_grid
from ..labelled_runs import LabelledRuns

_TIME = "t"


@dataclass(frozen=True, eq=False)
class CurveLayout:
    """On a grid, the table has a column for each variable and time, with NaN for gaps.

    Where runs have their own times, its columns "t 0", "t 1", ... hold those in rising order, and "0 0", "0 1", ... the
    values of the first variable. A shorter run ends in NaN.

    Attributes:
        variables: Their names.
        named: Whether the user gave the variables by name, and so gets results by name.
        times: (T,) the user's grid, in their order, or the one on which curves with their own times are modelled.
        own: Whether the runs have their own times.
    """

    variables: tuple[str, ...]
    named: bool
    times: np.ndarray
    own: bool = False

    @property
    def order(self) -> np.ndarray:
        """(T,) the places of the times, from the earliest to the latest."""
        return np.argsort(self.times, kind="stable")

    def columns(self, index: int) -> slice:
        """Those of one variable, on the grid."""
        return slice(index * len(self.times), (index + 1) * len(self.times))

    def names(self) -> list[str]:
        """A name for each variable at each time. It has the time's place, where six digits do not tell times apart."""
        brief = len({f"{time:.6g}" for time in self.times}) == len(self.times)
        labels = [f"{time:.6g}" for time in self.times] if brief else range(len(self.times))
        return [f"{variable}_{label}" for variable in self.variables for label in labels]

    def points(self, table: pd.DataFrame, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The times and the values (n, L) of one variable, with NaN for a value that a run does not have."""
        if not self.own:
            values = table.iloc[:, self.columns(index)].to_numpy()
            return np.broadcast_to(self.times, values.shape), values
        length = table.shape[1] // (len(self.variables) + 1)
        return table[_own_columns(_TIME, length)].to_numpy(), table[_own_columns(index, length)].to_numpy()

    def curves(self, table: pd.DataFrame, index: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Each run's times, in rising order, and its values of one variable there."""
        times, values = self.points(table, index)
        if not self.own:
            times, values = times[:, self.order], values[:, self.order]
        present = ~np.isnan(values)
        ends = np.cumsum(present.sum(1))[:-1]
        return np.split(times[present], ends), np.split(values[present], ends)

    def on_grid(self, table: pd.DataFrame) -> np.ndarray:
        """(n, V T) the table, or the broken line through each run's points, which is NaN beyond them."""
        if not self.own:
            return table.to_numpy()
        values = np.full((len(table), len(self.variables), len(self.times)), np.nan)
        for index in range(len(self.variables)):
            for run, (times, y) in enumerate(zip(*self.curves(table, index), strict=True)):
                if len(y):
                    values[run, index] = np.interp(self.times, times, y, left=np.nan, right=np.nan)
        return values.reshape(len(table), -1)

    def with_own_times(self, table: pd.DataFrame) -> pd.DataFrame:
        """The same curves in the form for runs with their own times."""
        if self.own:
            return table
        values = np.stack([self.points(table, index)[1] for index in range(len(self.variables))], axis=1)
        return own_table([self.times] * len(table), list(values), table.index)

    def regridded(self, table: pd.DataFrame) -> CurveLayout:
        """For curves with their own times, on a grid that suits them."""
        times = self.points(table, 0)[0]
        return replace(self, times=working_grid([own[~np.isnan(own)] for own in times]))


def own_table(times: list[np.ndarray], values: list[np.ndarray], rows: pd.Index) -> pd.DataFrame:
    """From each run's times (L,) and values (V, L), in any order. A time with no value is left out."""
    kept = [np.flatnonzero(~np.isnan(own).all(0)) for own in values]
    length, count = max(map(len, kept)), len(values[0])
    cells = np.full((len(rows), 1 + count, length), np.nan)
    for run, places in enumerate(kept):
        # Shuffled points at one time are sorted by value, so that any shuffle is the same run. A jump keeps its order.
        if (np.diff(times[run][places]) < 0).any():
            places = places[np.lexsort([*values[run][:, places], times[run][places]])]
        cells[run, :, : len(places)] = np.vstack([times[run], values[run]])[:, places]
    labels = [label for part in (_TIME, *range(count)) for label in _own_columns(part, length)]
    return pd.DataFrame(cells.reshape(len(rows), -1), rows, labels)


def _own_columns(part: int | str, length: int) -> list[str]:
    return [f"{part} {place}" for place in range(length)]


@dataclass(frozen=True, eq=False)
class LabelledCurves(LabelledRuns):
    """Runs whose y has this `layout`. Each variable is an output."""

    layout: CurveLayout = field(kw_only=True)

    def measured(self, index: int) -> np.ndarray:
        return ~np.isnan(self.layout.points(self.y, index)[1]).all(1)

    def ragged(self, index: int) -> bool:
        """Whether some run has values of one variable, but not one at each time of the grid."""
        return self.layout.own or bool(np.isnan(self.layout.points(self.y, index)[1][self.measured(index)]).any())

    def extends(self, earlier: LabelledRuns, index: int) -> bool:
        assert isinstance(earlier, LabelledCurves)
        if self.ragged(index) != earlier.ragged(index) or not earlier.y.columns.isin(self.y.columns).all():
            return False
        return super().extends(replace(earlier, y=earlier.y.reindex(columns=self.y.columns)), index)

    def _values(self, index: int) -> np.ndarray:
        return self.y.to_numpy()

    def of_output(self, index: int, device: torch.device) -> Runs:
        measured = self.measured(index)
        runs = super().of_output(index, device)
        if self.ragged(index):
            return RaggedRuns.of(runs, *self.layout.curves(self.y[measured], index))
        values = self.layout.points(self.y, index)[1][np.ix_(measured, self.layout.order)]
        return replace(runs, y=torch.tensor(values.T, device=device))
