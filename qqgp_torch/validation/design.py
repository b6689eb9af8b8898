"""How a new row would differ from the runs: the folds that imitate that, and the rows for which none can."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..gp.sampling import level_first_order
from ..tuning import CALIBRATED_RUNS, FLAGGED_FLOOR, LEAST_SHARING, MOST_SHARED_VALUES
from .folds import Folds, Scheme
from .groups import nominal_values, same_rows, shared_settings
from .leverage import Leverage

FEW_VALUES = 3  # with no more than these, holding one out cannot show how a response bends
_GRID_VALUES = 12  # an input with no more is a grid's, even if its values share no setting
_MOST_PAIRINGS = 1.25  # for each value, between two inputs that change together
_TRIAL_RUNS = 400  # of a larger table, among which values and levels are held out
_VALUE_BLOCKS, _OTHER_BLOCKS = 3, 24  # that are held out in turn
_LEVERAGE_RUNS = 3_000
_PROBES, _UNTESTED_SHARE = 4_000, 0.15


@dataclass(frozen=True, eq=False)
class Design:
    """The encoded inputs x (n, p + q) of the runs. It is built once for a fit, and works out each part on first use.

    Attributes:
        groups: (n,) a number that the runs of one specimen or batch share, if the user gave any.
        most_rows: How many runs each set of folds may predict.
        saved_leverage: To use in place of working it out.
        support: That of other runs which inform these. A row that is like those is not `outside`.
    """

    x: np.ndarray
    level_counts: tuple[int, ...]
    groups: np.ndarray | None = None
    seed: int = 0
    most_rows: int = CALIBRATED_RUNS
    saved_leverage: Leverage | None = None
    support: Design | None = None

    def supported_by(self, support: Design) -> Design:
        """With that `support`, and with the parts that have been worked out."""
        design = copy.copy(self)
        design.__dict__["support"] = support
        return design

    @property
    def p(self) -> int:
        """The number of quantitative inputs."""
        return self.x.shape[1] - len(self.level_counts)

    @cached_property
    def nominal(self) -> np.ndarray:
        """(n, d) the runs as they were set, without the scatter of measuring them."""
        columns = [nominal_values(column) for column in self.x[:, : self.p].T]
        return np.column_stack([*columns, self.x[:, self.p :]])

    @cached_property
    def distinct(self) -> np.ndarray:
        """The `nominal` runs without their replicates."""
        return self.nominal[np.unique(same_rows(self.nominal), return_index=True)[1]]

    @cached_property
    def settings(self) -> np.ndarray:
        """(s, p) the distinct choices of all the quantitative inputs."""
        points = self.distinct[:, : self.p]
        return points[np.unique(same_rows(points), return_index=True)[1]] if self.p else points[:1]

    @cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """(p,) the least and the greatest value of each quantitative input."""
        return self.x[:, : self.p].min(0), self.x[:, : self.p].max(0)

    @property
    def constant(self) -> list[int]:
        """The quantitative inputs that never varied."""
        return np.flatnonzero(np.equal(*self.ranges)).tolist()

    @cached_property
    def unrun(self) -> dict[int, np.ndarray]:
        """The codes of the levels with no run, for each factor's column that has any."""
        columns = enumerate(self.level_counts, start=self.p)
        counts = {column: np.bincount(self.x[:, column].astype(int), minlength=m) for column, m in columns}
        return {column: np.flatnonzero(runs == 0) for column, runs in counts.items() if not runs.all()}

    @property
    def complete(self) -> bool:
        """Whether every possible row was run, which takes a space of factors alone."""
        return self.p == len(self.constant) and len(self.distinct) == math.prod(self.level_counts)

    @cached_property
    def shared_values(self) -> dict[int, np.ndarray]:
        """The values of each input that took few enough for a new row to fall well between them."""
        shared = {}
        for column in range(self.p):
            values, runs = np.unique(self.distinct[:, column], return_counts=True)
            if not 1 < len(values) <= MOST_SHARED_VALUES:
                continue
            settings = np.unique(self.settings[:, column], return_counts=True)[1]
            on_a_grid = len(values) <= _GRID_VALUES and np.median(runs) > 1
            if len(values) <= FEW_VALUES or on_a_grid or np.median(settings) >= LEAST_SHARING:
                shared[column] = values
        return shared

    @cached_property
    def partitions(self) -> list[tuple[int, ...]]:
        """The inputs with `shared_values`, in sets that only change together, as the sizes of a stock part do."""
        codes = {k: np.searchsorted(values, self.settings[:, k]) for k, values in self.shared_values.items()}
        counts = {column: len(values) for column, values in self.shared_values.items()}
        sets: list[list[int]] = []
        for column in sorted(counts, key=lambda k: -counts[k]):
            for columns in sets:
                pairings = len(np.unique(codes[columns[0]] * counts[column] + codes[column]))
                if counts[column] > FEW_VALUES and pairings <= _MOST_PAIRINGS * counts[column]:
                    columns.append(column)
                    break
            else:
                sets.append([column])
        return sorted(tuple(sorted(columns)) for columns in sets)

    @cached_property
    def folds(self) -> list[Folds]:
        """Those that speak of every new row, the strictest last."""
        if self.groups is not None:
            return [self._sampled("groups", self.groups)]
        folds = [self._sampled("runs", np.arange(len(self.x)))]
        settings = None if self.complete else shared_settings(self.nominal, self.p, self.seed)
        if settings is not None:
            folds.append(self._sampled("settings", settings))
        return folds

    @cached_property
    def column_folds(self) -> list[Folds]:
        """Those that speak of a new value of some inputs, or of a level that was never run."""
        folds = []
        for columns in self.partitions:
            values = self.shared_values[columns[0]]
            blocks = np.searchsorted(values, self.nominal[:, columns[0]])
            if len(values) > FEW_VALUES and self._covered(blocks):
                continue
            # A new value of one input lies between two others. New values of several have no such order.
            wanted = np.arange(1, len(values) - 1) if len(columns) == 1 else np.arange(len(values))
            most = _VALUE_BLOCKS if len(columns) == 1 else _OTHER_BLOCKS
            folds.append(self._column_folds("values", columns, blocks, _evenly(wanted, most)))
        for column in self.unrun:
            blocks = self.x[:, column].astype(int)
            folds.append(self._column_folds("levels", (column,), blocks, _evenly(np.unique(blocks), _OTHER_BLOCKS)))
        return folds

    def _sampled(self, scheme: Scheme, blocks: np.ndarray) -> Folds:
        return Folds.sampled(scheme, blocks, self.most_rows, self.seed)

    def _covered(self, blocks: np.ndarray) -> bool:
        """Whether the strictest `folds` already hold each of these blocks (n,) out whole."""
        pairs = np.column_stack([blocks, self.folds[-1].blocks])
        return same_rows(pairs).max() + 1 == len(np.unique(blocks))

    def _column_folds(self, scheme: Scheme, columns: tuple[int, ...], blocks: np.ndarray, wanted: np.ndarray) -> Folds:
        """They have no rows if too few runs would be left to predict them."""
        among = np.sort(level_first_order(self.x, len(self.level_counts), self.seed)[:_TRIAL_RUNS])
        others = len(among) - np.bincount(blocks[among])[blocks[among]]
        return Folds(scheme, blocks, among[np.isin(blocks[among], wanted) & (others > 1)], columns, among)

    @cached_property
    def leverage(self) -> Leverage:
        """How far any row is from the runs."""
        if self.saved_leverage is not None:
            return self.saved_leverage
        some = level_first_order(self.x, len(self.level_counts), self.seed)[:_LEVERAGE_RUNS]
        some = some[np.unique(same_rows(self.x[some]), return_index=True)[1]]
        return Leverage.of(self.x[some], self.level_counts, self.folds[-1].blocks[some])

    def outside(self, x: np.ndarray) -> np.ndarray:
        """(m,) whether each row of x (m, d) leaves the runs' ranges or levels, or combines them as no run did."""
        return self.flags(torch.from_numpy(x)).numpy()

    def flags(self, x: Tensor) -> Tensor:
        """`outside` in torch alone, so that an export can follow."""
        (low, high), numbers = self.ranges, x[:, : self.p]
        outside = ((numbers < x.new_tensor(low - 1e-9)) | (numbers > x.new_tensor(high + 1e-9))).sum(1) > 0
        for column, codes in self.unrun.items():
            outside = outside | torch.isin(x[:, column], x.new_tensor(codes))
        outside = outside | (self.extrapolation(x) > FLAGGED_FLOOR)
        return outside if self.support is None else outside & self.support.flags(x)

    def extrapolation(self, x: Tensor) -> Tensor:
        """(...) the variance at rows (..., d) that no fold can speak for, as a share of the response's."""
        return self.leverage.floor(x)

    def untested(self, feasible: Callable[[np.ndarray], np.ndarray]) -> list[int]:
        """The inputs that cannot be changed alone, among their own values, without making a run unlike all runs.

        Args:
            feasible: Takes rows (m, d), and returns those that could be run.
        """
        generator = np.random.default_rng(self.seed)
        count = max(_PROBES // self.x.shape[1], 20)
        untested = []
        for column in range(self.x.shape[1]):
            probes = self.x[generator.integers(len(self.x), size=count)]
            probes[:, column] = generator.choice(np.unique(self.x[:, column]), count)
            probes = feasible(probes)
            if (self.extrapolation(torch.from_numpy(probes)) > FLAGGED_FLOOR).sum() > _UNTESTED_SHARE * count:
                untested.append(column)
        return untested


def _evenly(values: np.ndarray, most: int) -> np.ndarray:
    """At most that many of the values, spread over them all."""
    if len(values) <= most:
        return values
    return values[np.linspace(0, len(values) - 1, most).round().astype(int)]
