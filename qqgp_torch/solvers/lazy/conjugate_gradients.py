"""Solves and log determinants of k + noise from products alone: preconditioned conjugate gradients."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .operator import KernelOperator

from linear_operator.utils import StochasticLQ, lanczos  # isort: skip (after the quiet import)

_PIVOT_BLOCK = 64
_ENOUGH = 1e-3  # the trace of what the preconditioner leaves, in units of the noise
_LANCZOS_STEPS = 100
_CHECKED_EVERY = 4  # iterations on a card, where each look at the residuals waits for it


def low_rank_root(operator: KernelOperator, noise: Tensor, rank: int, seed: int) -> Tensor:
    """B (n, at most rank) with B Bᵀ near D^-½ k D^-½, for D = diag(noise (n,)).

    Blocked, randomly pivoted Cholesky (Chen et al. 2022): pivots are drawn in proportion to the variance still left.
    """
    x, kernel, weights = operator.x1, operator.kernel, noise.rsqrt()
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


def _tridiagonal(steps: Tensor, turns: Tensor) -> Tensor:
    """(t, k, k) the Lanczos matrices of solves with these α and β (t, k), continued by the identity once done."""
    going = steps != 0
    inverse = torch.where(going, 1 / steps, 1)
    diagonal = inverse + going * torch.nn.functional.pad((turns * inverse)[:, :-1], (1, 0))
    beside = (turns.sqrt() * inverse)[:, :-1] * going[:, 1:]
    return torch.diag_embed(diagonal) + torch.diag_embed(beside, 1) + torch.diag_embed(beside, -1)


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
        """A columns, (n, t)."""
        coloured = self.colour(columns)
        return self.whiten(self.operator.matmul(coloured) + self.noise * coloured)

    def approximate_diagonal(self) -> Tensor:
        """(n,) the diagonal of W Wᵀ."""
        return (1 - self.basis.square() @ self.captured) / self.noise.squeeze(-1)

    @torch.no_grad()
    def solve(self, rhs: Tensor, tolerance: float, iterations: int, probes: int = 0) -> Solution:
        """Solve for each column of rhs (n, t) on its own. The first `probes` columns must be random signs."""
        values, worst, steps, turns = self._iterate(rhs, tolerance, iterations)
        if not probes:
            return Solution(values, worst)
        tridiagonal = _tridiagonal(steps[:_LANCZOS_STEPS, :probes].mT, turns[:_LANCZOS_STEPS, :probes].mT)
        if not tridiagonal.isfinite().all():
            return Solution(values, math.inf)
        # A derivative of A is about 1 in size along the basis, and about λ - 1 along the other eigenvectors.
        functions = [torch.log, lambda value: (value - 1).square(), lambda value: (value - 1).square() / value]
        traces = StochasticLQ().to_dense(self.operator.shape, *lanczos.lanczos_tridiag_to_diag(tridiagonal), functions)
        log_det, missed, damped = torch.stack(traces).tolist()
        rank = self.basis.shape[-1] + 1
        return Solution(values, worst, log_det, (rank + damped) / (rank + missed))

    def _iterate(self, rhs: Tensor, tolerance: float, iterations: int) -> tuple[Tensor, float, Tensor, Tensor]:
        """The solutions (n, t), the worst relative residual, and each iteration's α and β (k, t), or 0 once done.

        linear_operator's own loop obeys process-wide settings, runs on for its Lanczos steps, and stops on the mean
        residual. Here each column stops by itself, and then costs nothing.
        """
        size = torch.linalg.vector_norm(rhs, dim=0).clamp(min=1e-300)
        residual = rhs / size
        values, direction, squares = torch.zeros_like(rhs), residual.clone(), residual.square().sum(0)
        steps, turns, every = [], [], 1 if rhs.device.type == "cpu" else _CHECKED_EVERY
        for k in range(iterations):
            going = squares > tolerance**2
            if k % every == 0 and not len(live := going.nonzero().squeeze(-1)) and k:
                break
            product = torch.zeros_like(rhs).index_copy_(1, live, self.product(direction.index_select(1, live)))
            steps.append(torch.where(going, squares / (direction * product).sum(0), 0))
            values, residual = values.addcmul_(direction, steps[-1]), residual.addcmul_(product, steps[-1], value=-1)
            before, squares = squares, residual.square().sum(0)
            turns.append(torch.where(going, squares / before, 0))
            direction = torch.addcmul(residual, direction, turns[-1])
        worst = float(squares.nan_to_num(nan=math.inf, posinf=math.inf).max().sqrt())
        return values * size, worst, torch.stack(steps), torch.stack(turns)

    def signs(self, count: int, seed: int) -> Tensor:
        """(n, count) random probes."""
        draws = np.random.default_rng([seed, 1]).integers(2, size=(len(self.noise), count))
        return self.noise.new_tensor(2.0 * draws - 1)
