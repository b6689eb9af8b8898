"""The Twin method: a few global runs that resemble the whole table, and the other runs nearest to each new row."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from ...context import Context
from ...errors import check_count
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.sampling import ordered_runs
from ...gp.solver import Search
from ...kernels.coordinates import unscaled_coordinates
from ...likelihoods.gaussian import Evidence
from ...linalg.cholesky import factorise
from .base import LocalPosterior
from .nearest import NearestRule, Neighbourhoods, NeighbourPosterior, NeighbourSolver, local_size
from .subsets import SubsetModel

_MOST_TWINNED = 20_000  # a larger table is first thinned at random


@dataclass(frozen=True, kw_only=True)
class Twin(NeighbourSolver):
    """Krige each new row from the global runs and its own nearest runs.

    Args:
        global_runs: How many twinning picks. By default min(50 (p + q), max(sqrt(n), 10 (p + q))).
        neighbours: How many of the other runs each row adds. By default max(25, 3 (p + q)).
        refit: Off by default, so that the global block is factorised once.
        scaled, steps, calibrate: As for every local method.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(40)
        >>> model = qq.Emulator(kernel="ec", method=qq.Twin(global_runs=10, neighbours=8)).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    name: ClassVar[str] = "twin"
    global_runs: int | None = None
    neighbours: int | None = None
    refit: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("global_runs", "neighbours"):
            if getattr(self, option) is not None:
                check_count(option, getattr(self, option))

    def sizes(self, runs: Runs) -> tuple[int, int]:
        """The paper's g and l."""
        d = runs.x.shape[-1]
        usual = min(50 * d, max(round(math.sqrt(len(runs))), 10 * d))
        return self.global_runs or usual, self.neighbours or local_size(runs)

    def takes_all(self, process: Process, runs: Runs) -> bool:
        return sum(self.sizes(runs)) >= len(runs)

    def _split(self, process: Process, runs: Runs, context: Context) -> tuple[Tensor, Neighbourhoods]:
        count = self.sizes(runs)[0]
        some = ordered_runs(max(_MOST_TWINNED, count), runs, [context.seed, 2])
        place = unscaled_coordinates(process.template, runs.x)
        table = torch.cat([place(runs.x[some]), runs.y[some, None]], dim=-1)
        chosen, every = some[twinning(table, count)], torch.arange(len(runs), device=some.device)
        return chosen, Neighbourhoods(process, runs, self.scaled, every[~torch.isin(every, chosen)])

    def subsets(self, process: Process, runs: Runs, context: Context, x: Tensor) -> Sequence[Tensor]:
        chosen, near = self._split(process, runs, context)
        return [torch.cat([chosen, row]) for row in near.nearest(x, self.sizes(runs)[1])]

    def posterior(self, process: Process, runs: Runs, search: Search, context: Context) -> LocalPosterior:
        chosen, near = self._split(process, runs, context)
        rule = partial(TwinRule, chosen=chosen)
        return NeighbourPosterior(self, process, runs, search, context, near, self.sizes(runs)[1], rule)


def twinning(table: Tensor, count: int) -> Tensor:
    """The positions of `count` rows of `table` (n, D) that are distributed like all of them (Vakayil and Joseph 2022).

    Each pick stands for its n / count nearest rows, which leave with it. The next is nearest to the farthest of those.
    """
    spread = table.std(0)
    table = (table - table.mean(0)) / spread.masked_fill(spread == 0, 1)
    squares = table.square().sum(-1)  # infinite once a row has left
    pick, chosen = squares.argmax(), []
    for step in range(count):
        chosen.append(pick)
        distances = squares - 2 * table @ table[pick]
        distances[pick] = -math.inf
        share = (step + 1) * len(table) // count - step * len(table) // count
        group = distances.topk(share, largest=False).indices
        squares[group] = math.inf
        pick = (squares - 2 * table @ table[group[-1]]).argmin()
    return torch.stack(chosen)


class TwinRule(NearestRule):
    """Extends one factor of the global block by each row's own runs (equations 20 to 23)."""

    @torch.no_grad()
    def __init__(self, model: SubsetModel, chosen: Tensor) -> None:
        super().__init__(model)
        process, self.chosen, self.runs = model.process, chosen, model.runs[chosen]
        self.variance, self.noise = model.added_diagonal()
        self.root, self.nugget = factorise(
            process.kernel.dense(self.runs.x, self.runs.x), self.noise[chosen], self.variance
        )
        self.white = torch.linalg.solve_triangular(self.root, process.targets(self.runs), upper=False)

    def entries(self, candidates: int) -> int:
        return candidates * (candidates + len(self.chosen))

    def choose(self, x: Tensor, nearest: Tensor) -> Tensor:
        return torch.cat([self.chosen.expand(len(x), -1), nearest], dim=-1)

    def krige(self, x: Tensor, nearest: Tensor, refit: bool, without: Tensor | None) -> tuple[Tensor, Tensor]:
        if refit:
            mean, variance = x.new_empty(2, len(x))
            ordinary = torch.ones_like(mean, dtype=torch.bool) if without is None else ~torch.isin(without, self.chosen)
            if ordinary.any():
                mean[ordinary], variance[ordinary] = super().krige(x[ordinary], nearest[ordinary], True, None)
        else:
            mean, variance = self._extended(x, nearest)
        if without is not None and (own := torch.isin(without, self.chosen)).any():  # a global run is left out
            index = self.choose(x[own], nearest[own])
            index = index[index != without[own, None]].reshape(len(index), -1)
            mean[own], variance[own] = self.krige_from(x[own], index, refit)
        return mean, variance

    def _extended(self, x: Tensor, nearest: Tensor) -> tuple[Tensor, Tensor]:
        process, local, solve = self.model.process, self.model.runs[nearest], torch.linalg.solve_triangular
        # The new row joins as a last run whose response is 0. Its whitened targets are then [trend gap, -mean].
        points = torch.cat([local.x, x.unsqueeze(-2)], dim=-2)
        cross = solve(self.root, process.kernel.dense(points.flatten(0, 1), self.runs.x).mT, upper=False)
        cross = cross.mT.unflatten(0, points.shape[:2])
        schur = process.kernel.dense(points, points) - cross @ cross.mT
        targets = process.targets(Runs(points, torch.nn.functional.pad(local.y, (0, 1)))) - cross @ self.white
        root, nugget = factorise(schur[:, :-1, :-1].contiguous(), self.noise[nearest], self.variance)
        white, link = solve(root, targets[:, :-1], upper=False), solve(root, schur[:, :-1, -1:], upper=False)
        gram = self.white.mT @ self.white + white.mT @ white
        evidence = Evidence(gram.new_full((len(x),), math.nan), gram, len(self.chosen) + nearest.shape[-1])
        gap = targets[:, -1:] - link.mT @ white
        mean = gap[..., :-1] @ evidence.coefficients() - gap[..., -1:]
        added = solve(evidence.trend_root(), gap[..., :-1].mT, upper=False).square().sum((-2, -1))
        left = (schur[:, -1, -1] - link.square().sum((-2, -1))).clamp(min=0)
        return mean.flatten(), process.scale(evidence) * (left + added + nugget.squeeze(-1) * self.variance)
