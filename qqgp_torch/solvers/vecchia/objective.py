"""The Vecchia `Evidence`: which runs each run is conditioned on, and the sum over their blocks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.sampling import ordered_runs
from ...kernels.pairs import Pairs
from ...likelihoods.gaussian import Evidence
from ...linalg.memory import at_once
from ...linalg.neighbours import earlier_neighbours, grouped_order, maximin_order
from ...parallel.cluster import Spread
from .blocks import BlockGroup

_GROUP_CELLS = 2**21
_GROUP_BLOCKS = 2**13
_ROOM = 2**29  # bytes that each kind of cache may take in each worker thread
_VARIANCE_RUNS = 1024
_BASIS_ROWS = 10_000


def conditioning_sets(points: Tensor, conditioned: Tensor, neighbours: int, seed: int) -> Tensor:
    """(B, k) some runs, each after its nearest predecessors in maximin order, with -1 for none.

    Args:
        points: (n, D) the coordinates of all the runs. Any of them can be a neighbour.
        conditioned: (B,) the runs to condition. They are rearranged so that near ones lie together.
    """
    order = maximin_order(points, seed)
    conditioned = conditioned[grouped_order(points[conditioned])]
    earlier = earlier_neighbours(points[order], order.argsort()[conditioned], min(neighbours, len(points) - 1))
    return torch.cat([order[earlier].masked_fill_(earlier < 0, -1), conditioned.unsqueeze(-1)], dim=-1)


def conditioned_runs(process: Process, runs: Runs, most: int | None, seed: int) -> Tensor:
    """All the runs, or about `most` of them at random, among which the trend can still be estimated."""
    basis = process.trend.basis
    rank = basis(runs.x[:1]).shape[-1]
    rows = ordered_runs(len(runs) if most is None else max(most, 2 * rank), runs, seed + 1)
    for _ in range(rank if rank > 1 and len(rows) < len(runs) else 0):
        sampled = basis(runs.x[rows])
        values, vectors = torch.linalg.eigh(sampled.mT @ sampled)
        unseen = vectors[:, values < 1e-12 * values[-1]]
        if not unseen.numel():
            break
        # A rare level was missed, say: add the run that says most about each coefficient that is left open.
        peaks = [(basis(part) @ unseen).abs().max(0) for part in runs.x.split(_BASIS_ROWS)]
        part = torch.stack([peak.values for peak in peaks]).argmax(0, keepdim=True)
        added = part * _BASIS_ROWS + torch.stack([peak.indices for peak in peaks]).gather(0, part)
        rows = torch.cat([rows, added[0]]).unique()
    return rows


def variance_pairs(process: Process, runs: Runs) -> Pairs:
    """The diagonal pairs over which the kernel's mean variance is taken."""
    x = runs.x[ordered_runs(_VARIANCE_RUNS, runs, 0)]
    return Pairs.zipped(x, x, process.template.level_counts)


class VecchiaObjective:
    """Scores processes on fixed conditioning `sets` (B, k), in this process or wherever `spread` puts them."""

    def __init__(self, process: Process, runs: Runs, sets: Tensor, spread: Spread) -> None:
        self.count, self.diagonal, self.spread = len(sets), variance_pairs(process, runs), spread
        # The groups do not depend on the cluster, so neither does the rounding of their sum.
        parts = sets.chunk(max(-(-len(sets) // _GROUP_BLOCKS), -(-sets.numel() * sets.shape[1] // _GROUP_CELLS)))
        shares = np.array_split(np.arange(len(parts)), min(spread.width, len(parts)))
        groups = [
            [BlockGroup(runs, parts[k], at_once(sets.device, _ROOM, 1) // len(share)) for k in share]
            for share in shares
        ]
        spread.place(process.at(process.vector.detach()), groups)

    def __call__(self, process: Process) -> Evidence:
        batch = process.batch_shape
        variance = process.kernel.evaluate(self.diagonal).mean(-2).expand(*batch, 1)
        points = torch.cat([process.vector, variance], dim=-1).reshape(batch.numel(), -1)
        terms = _Terms.apply(points, self.spread, points.requires_grad).reshape(*batch, -1)
        size = round((terms.shape[-1] - 1) ** 0.5)
        return Evidence(terms[..., 0], terms[..., 1:].unflatten(-1, (size, size)), self.count)


class _Terms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, spread: Spread, differentiable: bool) -> Tensor:
        ctx.points, ctx.spread = points.detach().clone(), spread
        return torch.cat(spread.map(_each_group, BlockGroup.terms, ctx.points, differentiable)).sum(0)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_terms: Tensor) -> tuple[Tensor | None, ...]:
        return torch.cat(ctx.spread.map(_each_group, BlockGroup.gradient, ctx.points, d_terms)).sum(0), None, None


def _each_group(process: Process, groups: list[BlockGroup], method: Callable[..., Tensor], *arguments: Any) -> Tensor:
    return torch.stack([method(group, process, *arguments) for group in groups])
