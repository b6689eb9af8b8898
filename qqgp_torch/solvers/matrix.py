"""The covariance matrix of fixed runs as a differentiable function of the parameters, for half the pairs' work."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..kernels.pairs import Pairs
from ..likelihoods.process import Process

_MOST_FOLDED = 320  # runs; beyond this, blocks that stay in cache are quicker than one pass
_CACHE_BYTES = 2**29


class FoldedMatrix:
    """Pairs run i with the n // 2 runs after it, wrapping round: one rectangle then holds every pair."""

    def __init__(self, x: Tensor, level_counts: tuple[int, ...]) -> None:
        n = x.shape[-2]
        width = n // 2 + 1
        wrapped = torch.cat([x, x[..., : width - 1, :]], dim=-2).mT.contiguous()
        right = wrapped.unfold(-1, width, 1).movedim(-3, -1)
        self.pairs = Pairs(right[..., :1, :], right, level_counts)
        row = torch.arange(n, device=x.device).unsqueeze(-1)
        ahead = (row.mT - row) % n
        self.cells = torch.where(ahead < width, row * width + ahead, row.mT * width + n - ahead).flatten()
        self.n = n

    def __call__(self, process: Process) -> tuple[Tensor, Tensor]:
        """The matrix (..., n, n) and the mean of its diagonal (..., 1)."""
        values = process.kernel.evaluate(self.pairs)
        flat = values.flatten(-2)
        matrix = flat.gather(-1, self.cells.expand(*flat.shape[:-1], -1)).unflatten(-1, (self.n, self.n))
        return matrix, values[..., 0].mean(-1, keepdim=True)


class BlockedMatrix:
    """Fills the lower triangle in blocks of rows and evaluates each again for the gradient.

    No graph outlives its block, so memory is that of the matrix whatever the kernel.
    """

    def __init__(self, x: Tensor, process: Process, cached: bool = True) -> None:
        self.x, self.level_counts = x.mT.contiguous().mT, process.template.level_counts
        n, batch = x.shape[-2], math.prod(x.shape[:-2])
        self.edges = [0]
        while (start := self.edges[-1]) < n:
            rows = process.template.block_rows(batch * max(start, 256), x.device)
            self.edges.append(min(n, start + max(rows, 8)))
        small = 8 * batch * n * n * x.shape[-1] <= _CACHE_BYTES
        self.cache: dict[int, Pairs] | None = {} if cached and small else None
        self.diagonal = Pairs.zipped(x, x, self.level_counts)

    def blocks(self) -> Iterator[tuple[int, int, Pairs]]:
        """Rows start:stop against columns :stop."""
        cache = {} if self.cache is None else self.cache
        for start, stop in zip(self.edges, self.edges[1:], strict=False):
            pairs = cache.get(start) or Pairs.block(
                self.x[..., start:stop, :], self.x[..., :stop, :], self.level_counts
            )
            if self.cache is not None:
                self.cache[start] = pairs
            yield start, stop, pairs

    def fill(self, process: Process) -> Tensor:
        """(..., n, n), valid on and below the diagonal."""
        batch = torch.broadcast_shapes(process.kernel.batch_shape, self.x.shape[:-2])
        matrix = self.x.new_empty(*batch, self.edges[-1], self.edges[-1])
        for start, stop, pairs in self.blocks():
            matrix[..., start:stop, :stop] = process.kernel.evaluate(pairs)
        return matrix

    def __call__(self, process: Process) -> tuple[Tensor, Tensor]:
        """As `fill`, and the mean of the diagonal (..., 1). The gradient that comes back must be symmetric."""
        return _Blocks.apply(process.vector, process, self), process.kernel.evaluate(self.diagonal).mean(-2)


class _Blocks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vector: Tensor, process: Process, matrix: BlockedMatrix) -> Tensor:
        ctx.process, ctx.matrix = process.at(vector.detach()), matrix
        return matrix.fill(ctx.process)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor | None, ...]:
        vector = ctx.process.vector.clone().requires_grad_()
        total = torch.zeros_like(vector)
        for start, stop, pairs in ctx.matrix.blocks():
            with torch.enable_grad():
                values = ctx.process.at(vector).kernel.evaluate(pairs)
            if values.requires_grad:
                weights = 2 * adjoint[..., start:stop, :stop]  # each entry stands for its mirror image too
                weights[..., start:] /= 2
                total += torch.autograd.grad(values, vector, weights)[0]
        return total, None, None


def covariance_matrix(x: Tensor, process: Process) -> FoldedMatrix | BlockedMatrix:
    """The quicker of the two for the runs x (..., n, d)."""
    if x.shape[-2] <= _MOST_FOLDED:
        return FoldedMatrix(x, process.template.level_counts)
    return BlockedMatrix(x, process)
