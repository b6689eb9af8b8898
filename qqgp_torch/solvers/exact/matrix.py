"""The covariance matrix of fixed runs as a differentiable function of the parameters, for half the pairs' work."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...gp.process import Process
from ...kernels.pairs import FusedPairs, Pairs, by_column
from ...linalg.memory import at_once

# Limits on the matrix's entries times the number of inputs.
_MOST_FOLDED = 2**21  # beyond this, blocks that stay in cache are quicker than one pass
_MOST_KEPT = 2**25  # beyond this, the blocks' graphs (a few hundred MB) are not kept for the gradient
_CACHE_BYTES = 2**29


def _within(on_cpu: int, entries: int, process: Process) -> bool:
    """Whether the graph of a matrix with that many entries, of which half are worked out, may be held at once."""
    return entries <= at_once(process.vector.device, on_cpu, process.template.pair_bytes // 2)


def folded_pairs(x: Tensor, level_counts: tuple[int, ...], kind: type[Pairs] = Pairs) -> Pairs:
    """Each run of x (..., n, d) with itself and the n // 2 after it, wrapping round: one rectangle holds every pair."""
    half = x.shape[-2] // 2
    wrapped = torch.cat([x, x[..., :half, :]], dim=-2).mT.contiguous()
    right = wrapped.unfold(-1, half + 1, 1).movedim(-3, -1)
    return kind(right[..., :1, :], right, level_counts)


class _MovedPairs(FusedPairs):
    """Folded pairs with other quantitative inputs x (..., n, p). What depends on the levels alone is kept."""

    def __init__(self, pairs: Pairs, x: Tensor, folding: Tensor) -> None:
        self.__dict__.update(vars(pairs), matches=pairs.matches, mismatches=pairs.mismatches)
        self.__dict__.pop("squares", None)
        self.x, self.folding = x, folding

    @cached_property
    def squares(self) -> Tensor:
        return folded_pairs(self.x, ()).squares

    def exponent(self, theta: Tensor) -> Tensor:
        """By the expanded square, whose gradient for x is a matrix product. Only a pilot can spare those digits."""
        if "squares" in vars(self):
            return super().exponent(theta)
        centred = self.x - 0.5
        scaled = centred * theta.unsqueeze(-2)
        own = -(scaled * centred).sum(-1, keepdim=True)
        ones = torch.ones_like(own)
        whole = torch.cat([2 * scaled, own, ones], -1) @ torch.cat([centred.expand_as(scaled), ones, own], -1).mT
        exponent = whole.gather(-1, self.folding.expand(*whole.shape[:-2], -1, -1))
        exponent.data.clamp_(max=0)  # only rounding makes it positive
        return exponent.unsqueeze(-3)


class FoldedMatrix:
    """Evaluates the `folded_pairs` in one pass, and unfolds them."""

    def __init__(self, x: Tensor, level_counts: tuple[int, ...]) -> None:
        n = x.shape[-2]
        width = n // 2 + 1
        self.pairs = folded_pairs(x, level_counts, FusedPairs)
        row = torch.arange(n, device=x.device).unsqueeze(-1)
        ahead = (row.mT - row) % n
        self.cells = torch.where(ahead < width, row * width + ahead, row.mT * width + n - ahead).flatten()
        self.n = n

    @cached_property
    def _folding(self) -> Tensor:
        """(n, n // 2 + 1) the column of the matrix that each folded pair stands in."""
        row = torch.arange(self.n, device=self.cells.device)
        return (row.unsqueeze(-1) + row[: self.n // 2 + 1]) % self.n

    def at(self, x: Tensor) -> FoldedMatrix:
        """With the quantitative inputs at x (..., n, p), to which gradients then flow."""
        moved = copy.copy(self)
        moved.pairs = _MovedPairs(self.pairs, x, self._folding)
        return moved

    def __call__(self, process: Process) -> tuple[Tensor, Tensor]:
        """The matrix (..., n, n) and the mean of its diagonal (..., 1)."""
        values = process.kernel.evaluate(self.pairs)
        flat = values.flatten(-2)
        matrix = flat.gather(-1, self.cells.expand(*flat.shape[:-1], -1)).unflatten(-1, (self.n, self.n))
        return matrix, values[..., 0].mean(-1, keepdim=True)


class BlockedMatrix:
    """Fills the lower triangle in blocks of rows.

    A large matrix evaluates each block again for the gradient. No graph then outlives its block, so memory is
    that of the matrix whatever the kernel.
    """

    def __init__(self, x: Tensor, process: Process, cached: bool = True) -> None:
        self.x, self.level_counts = by_column(x), process.template.level_counts
        n, batch = x.shape[-2], math.prod(x.shape[:-2])
        self.edges, pairs = [0], process.template.block_rows(batch, x.device)
        while (start := self.edges[-1]) < n:
            rows = (math.isqrt(start**2 + 4 * pairs) - start) // 2  # which are `start + rows` wide
            self.edges.append(min(n, start + max(rows, 8)))
        small = 8 * batch * n * n * x.shape[-1] <= at_once(x.device, _CACHE_BYTES, 1)
        self.cache: dict[int, Pairs] | None = {} if cached and small else None

    def blocks(self) -> Iterator[tuple[int, int, Pairs]]:
        """Rows start:stop against columns :stop."""
        cache = {} if self.cache is None else self.cache
        for start, stop in zip(self.edges, self.edges[1:], strict=False):
            pairs = cache.get(start) or FusedPairs.block(
                self.x[..., start:stop, :], self.x[..., :stop, :], self.level_counts
            )
            if self.cache is not None:
                self.cache[start] = pairs
            yield start, stop, pairs

    def fill(self, process: Process, kept: list[Tensor] | None = None) -> Tensor:
        """(..., n, n), valid on and below the diagonal. `kept` collects the blocks, each with its own graph."""
        batch = np.broadcast_shapes(process.kernel.batch_shape, self.x.shape[:-2])
        matrix = self.x.new_empty(*batch, self.edges[-1], self.edges[-1])
        for start, stop, pairs in self.blocks():
            if kept is None:
                values = process.kernel.evaluate(pairs)
            else:
                with torch.enable_grad():
                    kept.append(values := process.at(process.vector).kernel.evaluate(pairs))
            matrix[..., start:stop, :stop] = values
        return matrix

    def __call__(self, process: Process) -> tuple[Tensor, Tensor]:
        """As `fill`, and the mean of the diagonal (..., 1). The gradient that comes back must be symmetric."""
        batch = math.prod(np.broadcast_shapes(process.batch_shape, self.x.shape[:-2]))
        small = _within(_MOST_KEPT // self.x.shape[-1], batch * self.x.shape[-2] ** 2, process)
        return _Blocks.apply(process.vector, process, self, small and torch.is_grad_enabled())


class _Blocks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vector: Tensor, process: Process, source: BlockedMatrix, keep: bool) -> tuple[Tensor, Tensor]:
        ctx.process, ctx.source = process.at(vector.detach().requires_grad_()), source
        ctx.kept = [] if keep and ctx.needs_input_grad[0] else None
        matrix = source.fill(process.at(vector.detach()) if ctx.kept is None else ctx.process, ctx.kept)
        return matrix, matrix.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, adjoint: Tensor, d_variance: Tensor) -> tuple[Tensor | None, ...]:
        vector, kept, ctx.kept = ctx.process.vector, ctx.kept, None
        total = torch.zeros_like(vector)
        for index, (start, stop, pairs) in enumerate(ctx.source.blocks()):
            with torch.enable_grad():
                values = kept[index] if kept else ctx.process.at(vector).kernel.evaluate(pairs)
            if values.requires_grad:
                weights = 2 * adjoint[..., start:stop, :stop]  # each entry stands for its mirror image too
                weights[..., start:].mul_(0.5).diagonal(dim1=-2, dim2=-1).add_(d_variance / adjoint.shape[-1])
                total += _pulled_back(values, weights, vector)
        return total, None, None, None


@torch.enable_grad()
def _pulled_back(values: Tensor, weights: Tensor, vector: Tensor) -> Tensor:
    """The gradient of (weights * values).sum(). Passing `grad_outputs` would spend a second importing SymPy."""
    values.register_hook(lambda _: weights)
    return torch.autograd.grad(values.sum(), vector)[0]


def covariance_matrix(x: Tensor, process: Process) -> FoldedMatrix | BlockedMatrix:
    """The quicker of the two for the runs x (..., n, d)."""
    if _within(_MOST_FOLDED // max(x.shape[-1], 8), x.shape[-2] ** 2, process):
        return FoldedMatrix(x, process.template.level_counts)
    return BlockedMatrix(x, process)
