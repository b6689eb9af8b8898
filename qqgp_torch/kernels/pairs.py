"""Pairs of runs, and the few operations in which every kernel's formula is written."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor

from .correlation_functions import CORRELATIONS
from .fused import Blend, Gaussian, Matern

_NARROW = 16  # columns below which a matrix product for each row does not pay


class Pairs:
    """An R x C grid of pairs of runs: each of R left runs with C right runs.

    The right runs may be the same for every row (a dense block) or differ (packed pairs). What depends on
    the runs alone is cached, so one `Pairs` serves every step of a fit.

    Operations take and return values of shape (..., V, R, C), where V is a vector axis: p for the quantitative
    inputs, q for the factors, 1 for a scalar. Leading axes broadcast against the kernel's batch. A formula may
    combine values by arithmetic, `**`, `.exp()` and `.sqrt()`, which symbolic (KeOps) values support too.

    Args:
        left: (..., R, 1, p + q)
        right: (..., 1, C, p + q) or (..., R, C, p + q)
        level_counts: The number of levels of each of the q factors.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> x = torch.tensor([[0.0, 0.0], [0.5, 1.0]])
        >>> qq.kernels.Pairs.block(x, x, level_counts=(2,)).squares.tolist()
        [[[0.0, 0.25], [0.25, 0.0]]]
    """

    def __init__(self, left: Tensor, right: Tensor, level_counts: tuple[int, ...]) -> None:
        self.left, self.right, self.level_counts = left, right, level_counts
        self.p = left.shape[-1] - len(level_counts)
        # Keeps the gradient of a root finite where two runs coincide.
        self.tiny = math.sqrt(torch.finfo(left.dtype).tiny)
        self._cells: dict[int, Tensor] = {}
        self._splits: dict[int, tuple[Pairs, Pairs]] = {}

    @classmethod
    def block(cls, x1: Tensor, x2: Tensor, level_counts: tuple[int, ...]) -> Pairs:
        """Every row of x1 (..., R, d) with every row of x2 (..., C, d)."""
        return cls(by_column(x1).unsqueeze(-2), by_column(x2).unsqueeze(-3), level_counts)

    @classmethod
    def zipped(cls, x1: Tensor, x2: Tensor, level_counts: tuple[int, ...]) -> Pairs:
        """Row i of x1 (..., R, d) with row i of x2 (..., R, d), so C = 1."""
        return cls(by_column(x1).unsqueeze(-2), by_column(x2).unsqueeze(-2), level_counts)

    @cached_property
    def squares(self) -> Tensor:
        """(x_k - x'_k)², V = p. Exact differences: the expanded square would lose the digits that kriging needs."""
        difference = self.left[..., : self.p].movedim(-1, -3) - self.right[..., : self.p].movedim(-1, -3)
        return (difference.square() if difference.requires_grad else difference.square_()).contiguous()

    @cached_property
    def matches(self) -> Tensor:
        """1 where the two runs share a factor's level and 0 elsewhere, V = q."""
        left, right = torch.broadcast_tensors(
            *(side.detach()[..., self.p :].movedim(-1, -3) for side in (self.left, self.right))
        )
        return torch.eq(left, right, out=left.new_empty(left.shape))

    @cached_property
    def mismatches(self) -> Tensor:
        """1 - matches, V = q."""
        return 1 - self.matches

    @cached_property
    def combined(self) -> Pairs:
        """The same pairs with one factor, whose levels are the combinations (the last factor varies fastest)."""
        left, right = (
            torch.cat([side[..., : self.p], combination_codes(side, self.level_counts).unsqueeze(-1)], dim=-1)
            for side in (self.left, self.right)
        )
        return type(self)(left, right, (math.prod(self.level_counts),))

    def split(self, count: int) -> tuple[Pairs, Pairs]:
        """The same pairs without their last `count` quantitative inputs, and with those alone."""
        if count not in self._splits:
            sides, start = (self.left, self.right), self.p - count
            left, right = (torch.cat([side[..., :start], side[..., self.p :]], dim=-1) for side in sides)
            last = type(self)(self.left[..., start : self.p], self.right[..., start : self.p], ())
            self._splits[count] = type(self)(left, right, self.level_counts), last
        return self._splits[count]

    @cached_property
    def products(self) -> Tensor:
        """x_k x'_k, V = p."""
        return (self.left[..., : self.p].movedim(-1, -3) * self.right[..., : self.p].movedim(-1, -3)).contiguous()

    def constant(self, values: Tensor) -> Tensor:
        """Parameters (..., V) as a value that is the same for every pair."""
        return values[..., None, None]

    def dot(self, weights: Tensor, values: Tensor) -> Tensor:
        """Sum over v of weights[v] * values[v], for weights (..., V). The result has V = 1."""
        if values.shape[-3] == 1:
            return self.constant(weights) * values
        if values.stride(-2) > values.stride(-3):  # stored row by row, as `level_dot` leaves them
            rows = weights.contiguous()[..., None, None, :].expand(*weights.shape[:-1], values.shape[-2], 1, -1)
            return (rows @ values.transpose(-3, -2)).transpose(-3, -2)
        return (weights.unsqueeze(-2) @ values.flatten(-2)).unflatten(-1, values.shape[-2:])

    def dots(self, table: Tensor, values: Tensor) -> Tensor:
        """`dot` with each row of `table` (..., W, V). The result has V = W."""
        return (table @ values.flatten(-2)).unflatten(-1, values.shape[-2:])

    def exponent(self, theta: Tensor) -> Tensor:
        """-Σ θ_k (x_k - x'_k)² for `theta` (..., p). The result has V = 1."""
        return self.dot(-theta, self.squares)

    def product(self, values: Tensor) -> Tensor:
        """The product along V. The result has V = 1."""
        if values.shape[-3] == 0:
            return values.sum(-3, keepdim=True) + 1
        # Unlike `prod`, whose gradient divides and first searches for zeros.
        result, *others = values.split(1, dim=-3)
        for other in others:
            result = result * other
        return result

    def blend(self, weights: Tensor, drops: Tensor) -> Tensor:
        """The product along V of 1 + weights[v] * drops[v], for weights (..., V) in [0, 1]. The result has V = 1."""
        return self.product(self.constant(weights) * drops + 1.0)

    def correlation(self, name: str, exponent: Tensor) -> Tensor:
        """One of `CORRELATIONS` at each exponent."""
        return CORRELATIONS[name](exponent, self.tiny)

    def by_level(self, table: Tensor) -> Tensor:
        """For each factor, the entry of `table` (..., M) at the left run's level, V = q.

        M counts the levels of all factors, one factor after another.
        """
        return _take(table, self._left_levels.flatten(-2)).unflatten(-1, self._left_levels.shape[-2:]).unsqueeze(-1)

    def level_dot(self, table: Tensor, values: Tensor) -> Tensor:
        """For each factor, `dot` of `values` with the row of `table` (..., M, V) at the left run's level, V = q."""
        weights = _take(table.mT, self._left_levels.flatten(-2).unsqueeze(-2))
        weights = weights.unflatten(-1, self._left_levels.shape[-2:])  # (..., V, q, R)
        if values.shape[-1] < _NARROW:
            return (weights.unsqueeze(-1) * values.unsqueeze(-3)).sum(-4)
        # One small matrix product for each row. BLAS takes them as one batch only if both sides are contiguous.
        rows = self._squares_by_row if values is self.__dict__.get("squares") else values.transpose(-3, -2).contiguous()
        return (weights.transpose(-3, -1).contiguous() @ rows).transpose(-3, -2)

    def lookup(self, factor: int, table: Tensor) -> Tensor:
        """table[z, z'] for one factor, from `table` (..., m, m). The result has V = 1."""
        if factor not in self._cells:
            left, right = (side[..., self.p + factor].long() for side in (self.left, self.right))
            self._cells[factor] = (left * self.level_counts[factor] + right).contiguous()
        cells = self._cells[factor]
        return _take(table.flatten(-2), cells.flatten(-2)).unflatten(-1, (1, *cells.shape[-2:]))

    @cached_property
    def _squares_by_row(self) -> Tensor:
        """(..., R, p, C)"""
        return self.squares.transpose(-3, -2).contiguous()

    @cached_property
    def _left_levels(self) -> Tensor:
        """(..., q, R) positions among the levels of all factors."""
        offsets = torch.tensor([0, *accumulate(self.level_counts)][:-1], dtype=torch.long, device=self.left.device)
        return (self.left[..., 0, self.p :].long() + offsets).mT.contiguous()


class FusedPairs(Pairs):
    """Quicker pairs, for work that needs no second derivative."""

    def blend(self, weights: Tensor, drops: Tensor) -> Tensor:
        return Blend.apply(weights, drops)

    def correlation(self, name: str, exponent: Tensor) -> Tensor:
        return Matern.apply(exponent, name) if name.startswith("matern") else Gaussian.apply(exponent)


def combination_codes(x: Tensor, level_counts: tuple[int, ...]) -> Tensor:
    """Number the level combination of each row of x (..., p + q), with the last factor varying fastest."""
    code = x.new_zeros(x.shape[:-1])
    for column, count in enumerate(level_counts, start=x.shape[-1] - len(level_counts)):
        code = code * count + x[..., column].detach()
    return code


def by_column(x: Tensor) -> Tensor:
    """The same values with each column contiguous, which the vectorised loops need."""
    return x.mT.contiguous().mT


def _take(table: Tensor, index: Tensor) -> Tensor:
    """table (..., M) at index (..., N), broadcasting the leading axes."""
    batch = torch.broadcast_tensors(table[..., :0], index[..., :0])[0].shape[:-1]
    return table.expand(*batch, -1).gather(-1, index.expand(*batch, -1))
