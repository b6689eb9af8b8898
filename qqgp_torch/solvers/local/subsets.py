"""Fitting and kriging on many small subsets of the runs at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.solver import Search
from ...gp.trend import Trend
from ...likelihoods.gaussian import Evidence
from ...linalg.memory import at_once
from ..exact.solver import ExactObjective, ExactPosterior

_CPU_ENTRIES = 2**17  # of the matrices in one batch
_ENTRY_BYTES = 640  # with the gradient of a typical kernel
_HESSIAN_VALUES = 2**24  # each search holds a D x D matrix
_LOCAL_SPREAD = 0.5
_GRID = 2.0**16


def subsets_at_once(entries: int, device: torch.device) -> int:
    """How many problems of that many matrix entries to take at once."""
    return max(1, at_once(device, _CPU_ENTRIES, _ENTRY_BYTES) // max(entries, 1))


def batches(shapes: Sequence[tuple[int, ...]], device: torch.device) -> list[list[int]]:
    """Gather the positions of equal shapes, each of which starts with the size of its subset, into batches."""
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for position, shape in enumerate(shapes):
        groups[shape].append(position)
    sizes = [subsets_at_once(shapes[group[0]][0] ** 2, device) for group in groups.values()]
    return [
        group[start : start + size]
        for group, size in zip(groups.values(), sizes, strict=True)
        for start in range(0, len(group), size)
    ]


def _snapped(vector: Tensor) -> Tensor:
    """Rounded to a fine grid, with the gradient of the identity.

    A search rounds differently in batches of different sizes, and a nearly singular matrix would magnify that.
    """
    return (vector.detach() * _GRID).round() / _GRID + (vector - vector.detach())


class Detrended:
    """Runs from which any trend beyond a constant has been taken, by least squares on all of them.

    A subset seldom holds every level, so it could not estimate such a trend. Each then keeps a constant of its own.
    """

    def __init__(self, process: Process, runs: Runs) -> None:
        self._trend, self._coefficients, self.runs = process.trend, None, runs
        if process.trend.kind == "linear" or process.trend.combinations is not None:
            columns = (process.targets(runs[start : start + 2048]) for start in range(0, len(runs), 2048))
            gram = sum((part.mT @ part for part in columns), runs.y.new_zeros(()))
            self._coefficients = Evidence(gram.new_zeros(()), gram, len(runs)).coefficients().squeeze(-1)
            self.runs = replace(runs, y=runs.y - self.offset(runs.x))

    def process(self, process: Process) -> Process:
        """`process` with the trend that is left."""
        return process if self._coefficients is None else replace(process, trend=Trend("constant"))

    def offset(self, x: Tensor) -> Tensor:
        """(m,) what was taken, at x (m, d)."""
        if self._coefficients is None:
            return x.new_zeros(len(x))
        return torch.cat([self._trend.basis(part) @ self._coefficients for part in x.split(2048)])


class PooledObjective:
    """The composite likelihood of some subsets (k,) that share all parameters. A run counts once on average."""

    def __init__(self, process: Process, runs: Runs, subsets: Sequence[Tensor]) -> None:
        self.data = Detrended(process, runs)
        distinct = list({tuple(sorted(subset.tolist())): subset for subset in subsets}.values())
        every = torch.cat(distinct)
        self.count = len(every.unique())
        self.weight = self.count / len(every)
        single = self.data.process(process).at(process.vector.new_zeros(process.vector.shape[-1]))
        self.parts = [
            ExactObjective(single, self.data.runs[torch.stack([distinct[k] for k in batch])])
            for batch in batches([(len(subset),) for subset in distinct], runs.x.device)
        ]

    def __call__(self, process: Process) -> Evidence:
        shared = process.at(process.vector.unsqueeze(-2)) if process.batch_shape else process
        scores = [part(shared) for part in self.parts]
        log_det = torch.cat([score.log_det for score in scores], dim=-1).sum(-1)
        gram = torch.cat([score.gram for score in scores], dim=-3).sum(-3)
        return Evidence(self.weight * log_det, self.weight * gram, self.count)


@dataclass(frozen=True)
class SubsetModel:
    """All that a worker needs to fit and krige on subsets, each given as a row of `index` (B, k)."""

    process: Process
    runs: Runs
    search: Search
    steps: int

    def refit(self, index: Tensor) -> Tensor:
        """(B, D) parameters for each subset, searched from the pooled ones."""
        pooled = self.process.vector
        size = max(1, _HESSIAN_VALUES // max(1, len(pooled)) ** 2)
        if len(index) > size:
            return torch.cat([self.refit(part) for part in index.split(size)])
        current: dict[tuple[int, ...], ExactObjective] = {}

        def objective(process: Process, rows: Tensor) -> Evidence:
            if (key := tuple(rows.tolist())) not in current:  # the subsets that are still searching
                current.clear()
                current[key] = ExactObjective(self.process, self.runs[index[rows]])
            evidence = current[key](process.at(_snapped(process.vector)))
            if not process.restricted:  # maximum likelihood, as in the papers
                return evidence
            # A few dozen runs cannot place a dozen parameters, so a fit with priors gets one around the pooled values.
            penalty = ((process.vector - pooled) / _LOCAL_SPREAD).square().sum(-1)
            return replace(evidence, log_det=evidence.log_det + penalty)

        start = self.process.at(pooled.expand(len(index), -1))
        if not len(pooled):
            return start.vector
        if not start.restricted:
            # With no prior, pooled values can end at bounds that suit a few subsets, and no gradient leads back.
            fresh = start.at(pooled.new_tensor(start.table("centre")).expand(len(index), -1))
            rows = torch.arange(len(index), device=index.device)
            with torch.no_grad():
                kept, other = (process.log_likelihood(objective(process, rows)) for process in (start, fresh))
            start = start.at(torch.where((other > kept).unsqueeze(-1), fresh.vector, start.vector))
        return _snapped(self.search.each(start, objective, steps=self.steps).vector)

    @torch.no_grad()
    def posterior(self, index: Tensor, vectors: Tensor | None = None) -> ExactPosterior:
        """A batch (B,), with the parameters `vectors` (B, D) or else the pooled ones."""
        return ExactPosterior(self.process if vectors is None else self.process.at(vectors), self.runs[index])

    @torch.no_grad()
    def kriging_weights(self, index: Tensor, x: Tensor) -> Tensor:
        """(B, k) what the mean at each row of x (B, d) gives to each response of its subset."""
        local, solve, x = self.posterior(index), torch.linalg.solve_triangular, x.unsqueeze(-2)
        white = solve(local.root, self.process.kernel.dense(local.runs.x, x), upper=False)
        gap = self.process.trend.basis(x).mT - local.white_basis.mT @ white
        white = white + local.white_basis @ torch.cholesky_solve(gap, local.trend_root)
        return solve(local.root.mT, white, upper=True).squeeze(-1)

    def added_diagonal(self) -> tuple[Tensor, Tensor]:
        """The kernel's mean variance (1,), and the noise (n,) in its units."""
        variance = self.process.kernel.diagonal(self.runs.x[:: 1 + len(self.runs) // 10_000]).mean(-1, keepdim=True)
        return variance, self.process.noise_diagonal(variance, self.runs).expand(len(self.runs))
