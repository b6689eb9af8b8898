"""Solves and log determinants of k + noise from products alone: preconditioned conjugate gradients."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .operator import KernelOperator

from linear_operator.utils import StochasticLQ, lanczos, linear_cg  # isort: skip (after the quiet import)

_PIVOT_BLOCK = 64
_ENOUGH = 1e-3  # the trace of what the preconditioner leaves, in units of the noise
_LANCZOS_STEPS = 100
_TINY = 1e-100  # linear_operator's own guards against zero would stall an accurate solve


def low_rank_root(operator: KernelOperator, noise: Tensor, rank: int, seed: int) -> Tensor:
    """B (n, at most rank) with B Bᵀ near D^-½ k D^-½, for D = diag(noise (n,)).

    Blocked, randomly pivoted Cholesky (Chen et al. 2022): pivots are drawn in proportion to the variance still left.
    """
    x, kernel, weights = operator.x, operator.process.kernel, noise.rsqrt()
    whole = operator.diagonal() / noise
    left, root, used = whole.clone(), x.new_empty(rank, len(x)), 0
    # One lottery for all rounds and all parameters keeps the pivots, and so the estimates, steady during a fit.
    tickets = x.new_tensor(np.random.default_rng(seed).exponential(size=len(x)))
    while used < rank and left.sum() > _ENOUGH:
        pivots = (left / tickets).topk(min(_PIVOT_BLOCK, rank - used)).indices
        rows = kernel.dense(x[pivots], x).mul_(weights).mul_(weights[pivots, None])
        rows.addmm_(root[:used, pivots].mT, root[:used], alpha=-1)
        values, vectors = torch.linalg.eigh(rows[:, pivots])
        kept = values > 1e-13 * whole[pivots].sum()  # the rest is rounding
        if not kept.any():
            break
        new = (vectors[:, kept] * values[kept].rsqrt()).mT @ rows
        root[used : used + len(new)] = new
        used += len(new)
        left = (left - new.square().sum(0)).clamp(min=0)
    return root[:used].mT


@dataclass(frozen=True)
class Solution:
    """The result of a solve. The last two are estimated only if there were probes.

    Attributes:
        values: (n, t) A⁻¹ rhs.
        residual: The largest among the columns, relative to its right-hand side.
        log_det: log |A|.
        trust: The multiple of I which, taken from A⁻¹, leaves probes the least variance in a gradient.
    """

    values: Tensor
    residual: float
    log_det: float = math.nan
    trust: float = math.nan


class WhitenedSystem:
    """A = Wᵀ K W for K = k + diag(noise), where W Wᵀ inverts a low-rank approximation of K. So A is near I.

    Then K⁻¹ = W A⁻¹ Wᵀ and log |K| = log |A| + `log_det`, and a residual measures the error in units of K itself.

    Attributes:
        basis, captured: U (n, rank) and c (rank,) in W Wᵀ = D^-½ (I - U diag(c) Uᵀ) D^-½.
    """

    @torch.no_grad()
    def __init__(self, operator: KernelOperator, noise: Tensor, rank: int, seed: int) -> None:
        self.operator, self.noise, self.weights = operator, noise.unsqueeze(-1), noise.rsqrt().unsqueeze(-1)
        # The normal equations would lose the small singular values.
        basis, triangle = torch.linalg.qr(low_rank_root(operator, noise, rank, seed))
        values, vectors = torch.linalg.eigh(triangle @ triangle.mT)
        self.basis, values = basis @ vectors, values.clamp(min=0)
        self.captured, self._shrink = values / (1 + values), 1 - (1 + values).rsqrt()
        self.log_det = noise.log().sum() + values.log1p().sum()

    def _shrunk(self, columns: Tensor) -> Tensor:
        return torch.addmm(columns, self.basis, self._shrink.unsqueeze(-1) * (self.basis.mT @ columns), alpha=-1)

    def whiten(self, columns: Tensor) -> Tensor:
        """Wᵀ columns, (n, t)."""
        return self._shrunk(self.weights * columns)

    def colour(self, columns: Tensor) -> Tensor:
        """W columns, (n, t)."""
        return self.weights * self._shrunk(columns)

    def product(self, columns: Tensor) -> Tensor:
        """A columns, (n, t). Columns of zeros cost nothing."""
        product, live = torch.zeros_like(columns), columns.any(0)
        if live.any():
            coloured = self.colour(columns[:, live])
            product[:, live] = self.whiten(self.operator.matmul(coloured) + self.noise * coloured)
        return product

    def approximate_diagonal(self) -> Tensor:
        """(n,) the diagonal of W Wᵀ."""
        return (1 - self.basis.square() @ self.captured) / self.noise.squeeze(-1)

    @torch.no_grad()
    def solve(self, rhs: Tensor, tolerance: float, iterations: int, probes: int = 0) -> Solution:
        """Solve for each column of rhs (n, t) on its own. The first `probes` columns must be random signs."""
        rounds, worst = 0, 0.0

        def retire(residual: Tensor) -> Tensor:
            # linear_cg watches the mean residual, for ten rounds at least. Clearing a column's residual, which it
            # hands to its preconditioner, ends that column when we choose, and spares its products.
            nonlocal rounds, worst
            norms = torch.linalg.vector_norm(residual, dim=0).nan_to_num(nan=math.inf, posinf=math.inf)
            done = (norms <= tolerance) | norms.isinf() | (rounds >= iterations)
            rounds, worst = rounds + 1, max(worst, float(norms.masked_fill(~done, 0).max()))
            return residual.masked_fill_(done, 0).clone()

        result = linear_cg(
            self.product,
            rhs,
            n_tridiag=probes,
            tolerance=_TINY,
            eps=_TINY,
            stop_updating_after=_TINY,
            max_iter=iterations + 12,
            max_tridiag_iter=min(iterations + 1, _LANCZOS_STEPS),
            preconditioner=retire,
        )
        if not probes:
            return Solution(result, worst)
        values, tridiagonal = result
        if not tridiagonal.isfinite().all():
            return Solution(values, math.inf)
        # A derivative of A is about 1 in size along the basis, and about λ - 1 along the other eigenvectors.
        functions = [torch.log, lambda value: (value - 1).square(), lambda value: (value - 1).square() / value]
        traces = StochasticLQ().to_dense(self.operator.shape, *lanczos.lanczos_tridiag_to_diag(tridiagonal), functions)
        log_det, missed, damped = map(float, traces)
        rank = self.basis.shape[-1] + 1
        return Solution(values, worst, log_det, (rank + damped) / (rank + missed))

    def signs(self, count: int, seed: int) -> Tensor:
        """(n, count) random probes."""
        draws = np.random.default_rng([seed, 1]).integers(2, size=(len(self.noise), count))
        return self.noise.new_tensor(2.0 * draws - 1)
