"""Local approximate GP (La): nearest runs, and then those that most reduce the variance at the new row."""

from __future__ import annotations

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
from ...gp.solver import Search
from ...kernels.pairs import by_column
from ...linalg.cholesky import factorise
from .base import LocalPosterior
from .nearest import NearestRule, Neighbourhoods, NeighbourPosterior, NeighbourSolver, local_size
from .subsets import SubsetModel


@dataclass(frozen=True, kw_only=True)
class LaGP(NeighbourSolver):
    """Grow each new row's subset by active learning Cohn (ALC) at the pooled parameters, then fit and krige on it.

    Args:
        neighbours: The nearest runs to start from. By default max(25, 3 (p + q)).
        added: How many runs ALC adds.
        candidates: How many of the next nearest runs it chooses from.
        scaled, refit, steps, calibrate: As for every local method.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(40)
        >>> model = qq.Emulator(kernel="ec", method=qq.LaGP(neighbours=8, added=4, refit=False)).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    name: ClassVar[str] = "lagp"
    neighbours: int | None = None
    added: int = 10
    candidates: int = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.neighbours is not None:
            check_count("neighbours", self.neighbours, least=2)
        check_count("added", self.added, least=0)
        check_count("candidates", self.candidates, least=self.added)

    def _first(self, runs: Runs) -> int:
        return self.neighbours or local_size(runs)

    def takes_all(self, process: Process, runs: Runs) -> bool:
        return self._first(runs) + self.added >= len(runs)

    def subsets(self, process: Process, runs: Runs, context: Context, x: Tensor) -> Sequence[Tensor]:
        return Neighbourhoods(process, runs, self.scaled).nearest(x, self._first(runs) + self.added).unbind()

    def posterior(self, process: Process, runs: Runs, search: Search, context: Context) -> LocalPosterior:
        near, first = Neighbourhoods(process, runs, self.scaled), self._first(runs)
        rule = partial(CohnRule, first=first, added=self.added)
        return NeighbourPosterior(self, process, runs, search, context, near, first + self.candidates, rule)


class CohnRule(NearestRule):
    """Keeps the `first` nearest runs and adds, one at a time, the best of the others."""

    def __init__(self, model: SubsetModel, first: int, added: int) -> None:
        super().__init__(model)
        self.first, self.added = first, added
        self.variance, self.noise = model.added_diagonal()

    def entries(self, candidates: int) -> int:
        size = self.first + self.added
        return size * max(size, candidates // 16)  # the candidates' block is used once, not at each step of a fit

    def choose(self, x: Tensor, nearest: Tensor) -> Tensor:
        # Equation 16 is cov(x, c)² / var(c) given the subset so far. Its partitioned-inverse update is made on
        # the Cholesky factor, one new row for each run, which keeps its accuracy when there is no noise.
        kernel, runs, first = self.model.process.kernel, self.model.runs, self.first
        start, others = nearest[:, :first], nearest[:, first:]
        points = by_column(torch.cat([runs.x[others], x.unsqueeze(-2)], dim=-2))  # the new row comes last
        root, nugget = factorise(kernel.dense(runs.x[start], runs.x[start]), self.noise[start], self.variance)
        white = x.new_zeros(len(x), first + self.added, points.shape[-2])
        white[:, :first] = torch.linalg.solve_triangular(root, kernel.dense(runs.x[start], points), upper=False)
        floor = self.noise[others] + nugget * self.variance

        def covariance(column: Tensor) -> Tensor:
            """(B, c + 1) between the point in `column` (B,) and each point, given the subset."""
            prior = kernel.dense(points[members, column].unsqueeze(-2), points)
            return (prior - white[members, :, column].unsqueeze(-2) @ white).squeeze(-2)

        members, chosen = torch.arange(len(x), device=x.device), [start]
        shared = covariance(torch.full_like(members, -1))
        variance = kernel.diagonal(points) - white.square().sum(-2)
        taken = torch.zeros_like(others, dtype=torch.bool)
        for row in range(first, first + self.added):
            observed = variance[:, :-1].clamp(min=0) + floor
            best = (shared[:, :-1].square() / observed).masked_fill(taken, -1).argmax(-1)
            new = covariance(best) / observed[members, best].sqrt().unsqueeze(-1)
            white[:, row], taken[members, best] = new, True
            shared, variance = shared - new * new[:, -1:], variance - new.square()
            chosen.append(others[members, best].unsqueeze(-1))
        return torch.cat(chosen, dim=-1)
