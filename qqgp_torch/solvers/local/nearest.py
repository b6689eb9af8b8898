"""The nearest-neighbour method (NN) of Shahrokhian, Hwang and Lin, and the base of those that add to its subsets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...context import Context
from ...errors import check_count, check_switch
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.sampling import some_runs
from ...gp.solver import Search
from ...kernels.coordinates import unscaled_coordinates
from ...linalg.neighbours import NeighbourSearch
from ...parallel.cluster import map_parts
from .base import HELD_OUT, LocalPosterior, LocalSolver
from .subsets import SubsetModel, subsets_at_once

_MOST_LOO_FITS = 256  # beyond this many runs, `loo` keeps the pooled parameters
_SEARCHED_ROWS = 2**22  # neighbours held at once


def local_size(runs: Runs) -> int:
    """The paper's l."""
    return max(25, 3 * runs.x.shape[-1])


class Neighbourhoods:
    """Finds the nearest of some of the runs, the `pool` (u,), in one-hot coordinates or in the kernel's own."""

    def __init__(self, process: Process, runs: Runs, scaled: bool, pool: Tensor | None = None) -> None:
        self.pool = torch.arange(len(runs), device=runs.x.device) if pool is None else pool
        scaled = scaled and not process.batch_shape
        self.place = process.kernel.coordinates(runs.x) if scaled else unscaled_coordinates(process.template, runs.x)
        self.search = NeighbourSearch(self.place(runs.x[self.pool]))

    def nearest(self, x: Tensor, count: int, without: Tensor | None = None) -> Tensor:
        """(m, at most count) runs, nearest first, for x (m, d). Row i never gets run `without[i]`."""
        spare = without is not None
        index = self.pool[self.search.nearest(self.place(x), min(count + spare, len(self.pool)))]
        if without is None:
            return index
        last = (index == without.unsqueeze(-1)).byte().argsort(dim=-1, stable=True)
        return index.gather(-1, last[:, :-1])


@dataclass(frozen=True, kw_only=True)
class NeighbourSolver(LocalSolver):
    """A local method that starts from the nearest runs.

    Args:
        scaled: Measure distance in the fitted kernel's coordinates, not in the paper's one-hot ones.
    """

    scaled: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_switch("scaled", self.scaled)

    def fit(self, process: Process, runs: Runs, search: Search, context: Context) -> Process:
        if not self.scaled or self.takes_all(process, runs):
            return super().fit(process, runs, search, context)
        first = replace(self, scaled=False).fit(process, runs, search, context)  # the coordinates need parameters
        return search.best(first, self.objective(first, runs, context), runs=len(runs), starts=1)


@dataclass(frozen=True, kw_only=True)
class NN(NeighbourSolver):
    """Fit and krige on the runs nearest to each new row.

    Args:
        neighbours: How many. By default max(25, 3 (p + q)) + 10.
        scaled, refit, steps, calibrate: As for every local method.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(40)
        >>> model = qq.Emulator(kernel="ec", method=qq.NN(neighbours=12, refit=False)).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    name: ClassVar[str] = "nn"
    neighbours: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.neighbours is not None:
            check_count("neighbours", self.neighbours, least=2)

    def size(self, runs: Runs) -> int:
        """Of each subset."""
        return self.neighbours or local_size(runs) + 10

    def takes_all(self, process: Process, runs: Runs) -> bool:
        return self.size(runs) >= len(runs)

    def subsets(self, process: Process, runs: Runs, context: Context, x: Tensor) -> Sequence[Tensor]:
        return Neighbourhoods(process, runs, self.scaled).nearest(x, self.size(runs)).unbind()

    def posterior(self, process: Process, runs: Runs, search: Search, context: Context) -> LocalPosterior:
        near = Neighbourhoods(process, runs, self.scaled)
        return NeighbourPosterior(self, process, runs, search, context, near, self.size(runs), NearestRule)


class NearestRule:
    """How a worker turns rows x (B, d) and their nearest runs (B, c) into predictions. Here it takes them all."""

    def __init__(self, model: SubsetModel) -> None:
        self.model = model

    def entries(self, candidates: int) -> int:
        """The size of the matrices that one row needs."""
        return candidates**2

    def choose(self, x: Tensor, nearest: Tensor) -> Tensor:
        """(B, k) each row's subset."""
        return nearest

    def krige(self, x: Tensor, nearest: Tensor, refit: bool, without: Tensor | None) -> tuple[Tensor, Tensor]:
        """Mean and variance (B,). The runs `without` (B,), one for each row, must play no part."""
        return self.krige_from(x, self.choose(x, nearest), refit)

    def krige_from(self, x: Tensor, index: Tensor, refit: bool) -> tuple[Tensor, Tensor]:
        """Mean and variance (B,) from the subsets `index` (B, k)."""
        local = self.model.posterior(index, self.model.refit(index) if refit else None)
        mean, variance = local.moments(x.unsqueeze(-2))
        return mean.squeeze(-1), variance.squeeze(-1)


@torch.no_grad()
def _krige(rule: NearestRule, part: tuple[Any, ...]) -> tuple[Tensor, Tensor]:
    return rule.krige(*part)


class NeighbourPosterior(LocalPosterior):
    """Finds `candidates` runs near each row here, and leaves the rest to a rule, in batches that workers can take."""

    def __init__(
        self,
        options: LocalSolver,
        process: Process,
        runs: Runs,
        search: Search,
        context: Context,
        near: Neighbourhoods,
        candidates: int,
        rule: Callable[[SubsetModel], NearestRule],
    ) -> None:
        super().__init__(options, process, runs, search, context)
        self.near, self.candidates, self.rule = near, candidates, rule(self.model)
        self.batch = subsets_at_once(self.rule.entries(candidates), runs.x.device)

    def subsets(self, x: Tensor) -> Sequence[Tensor]:
        parts = x.split(self.batch)
        return [row for part in parts for row in self.rule.choose(part, self.near.nearest(part, self.candidates))]

    def _spread(self, x: Tensor, refit: bool, without: Tensor | None, label: str) -> tuple[Tensor, Tensor]:
        results, step = [], max(self.batch, _SEARCHED_ROWS // self.candidates)
        for start in range(0, len(x), step):
            rows, own = x[start : start + step], None if without is None else without[start : start + step]
            nearest = self.near.nearest(rows, self.candidates, own)
            cuts = [slice(k, k + self.batch) for k in range(0, len(rows), self.batch)]
            parts = [(rows[cut], nearest[cut], refit, None if own is None else own[cut]) for cut in cuts]
            results += map_parts(_krige, self.rule, parts, self.context, label)
        mean, variance = map(torch.cat, zip(*results, strict=True))
        return mean, variance

    def krige(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._spread(x, self.options.refit, None, "Predicting")

    def calibration_runs(self) -> tuple[Tensor, Tensor, Tensor]:
        rows = some_runs(HELD_OUT, self.runs, [self.context.seed, 1])
        return rows, *self._spread(self.runs.x[rows], self.options.refit, rows, "Calibrating")

    def left_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        refit = self.options.refit and len(self.runs) <= _MOST_LOO_FITS
        return self._spread(self.runs.x[rows], refit, rows, "Leaving out")
