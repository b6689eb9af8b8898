"""The exact likelihood and posterior on a cross array of a x b runs, in a³ + b³ time and a² + b² memory."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...gp.posterior import Posterior
from ...gp.process import Process
from ...gp.runs import Runs
from ...likelihoods.gaussian import Evidence
from ...linalg.cholesky import check_solved
from ...linalg.kronecker import KroneckerFactor, kronecker_nugget, kronecker_terms
from .cross_array import CrossArray
from .matrix import covariance_matrix

_HELD_VALUES = 2**22


def _noise(process: Process, runs: Runs, variance: Tensor) -> Tensor:
    """(..., 1), the same for every run."""
    return process.noise_diagonal(variance, runs[:1])


class KroneckerObjective:
    """The exact `Evidence`. The responses may have batch axes."""

    def __init__(self, process: Process, runs: Runs, cross: CrossArray) -> None:
        self.runs, self.targets = runs, cross.grids(process.targets(runs))
        self.sides = [covariance_matrix(edge, process) for edge in cross.edges(runs.x)]

    def __call__(self, process: Process) -> Evidence:
        (left, left_variance), (right, right_variance) = (side(process) for side in self.sides)
        # Both factors hold the anchor's variance, so A ⊗ B is that many times the kernel's matrix.
        excess, n = right[..., 0, :1], len(self.runs)
        variance = left_variance * right_variance / excess
        noise = _noise(process, self.runs, variance) + kronecker_nugget(n) * variance
        log_det, gram = kronecker_terms(left, right, noise * excess, self.targets)
        return Evidence(log_det - n * excess.squeeze(-1).log(), gram * excess.unsqueeze(-1), n)


class KroneckerPosterior(Posterior):
    """Universal kriging, as in `ExactPosterior`. The process, the responses and x may have batch axes."""

    @torch.no_grad()
    def __init__(self, process: Process, runs: Runs, cross: CrossArray) -> None:
        self.process, self.runs, self.cross, self.edges = process, runs, cross, cross.edges(runs.x)
        left, right = (process.kernel.dense(edge, edge) for edge in self.edges)
        self._excess = right[..., :1, :1].clone()
        variance = process.kernel.diagonal(runs.x).mean(-1, keepdim=True)
        noise, nugget = _noise(process, runs, variance), kronecker_nugget(len(runs))
        self._floor = nugget * variance
        self.factor = KroneckerFactor(left, right / self._excess, noise + self._floor)
        solved, gram = self.factor.solve(cross.grids(process.targets(runs)))
        self.evidence = Evidence(self.factor.log_determinant(), gram, len(runs))
        self.scale = process.scale(self.evidence)
        self.trend_root, self.coefficients = self.evidence.trend_root(), self.evidence.coefficients()
        self._basis = solved[..., :-1, :, :]  # K⁻¹ F and K⁻¹ (y - Fβ), in the eigenbasis
        self._weights = solved[..., -1:, :, :] - (self._basis * self.coefficients.unsqueeze(-1)).sum(-3, keepdim=True)
        check_solved(self._weights)
        self.noise = self.scale * noise.squeeze(-1)
        self.nugget = torch.full_like(self.scale, nugget)

    def _parts(self, x: Tensor) -> tuple[Tensor, ...]:
        batch = math.prod(np.broadcast_shapes(self._weights.shape[:-3], x.shape[:-2]))
        return x.split(max(16, _HELD_VALUES // (batch * sum(self.cross.shape) * (self.evidence.rank + 2))), dim=-2)

    def _rotated(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(..., m, a) and (..., m, b), whose outer products are the covariances with the runs in the eigenbasis."""
        left, right = map(self.process.kernel.dense, self.cross.sides(x, self.edges[0][0]), self.edges)
        return left @ self.factor.left_vectors, right @ self.factor.right_vectors / self._excess

    def _mean(self, x: Tensor, left: Tensor, right: Tensor) -> Tensor:
        trend = self.process.trend.basis(x) @ self.coefficients
        return _between(left, self._weights, right).squeeze(-2) + trend.squeeze(-1)

    def _added(self, x: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """(..., r, m) a root of the variance that the trend adds."""
        gap = self.process.trend.basis(x).mT - _between(left, self._basis, right)
        return torch.linalg.solve_triangular(self.trend_root, gap, upper=False)

    def mean(self, x: Tensor) -> Tensor:
        return torch.cat([self._mean(part, *self._rotated(part)) for part in self._parts(x)], dim=-1)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = [], []
        for part in self._parts(x):
            left, right = self._rotated(part)
            removed = _between(left.square(), self.factor.inverse_values.unsqueeze(-3), right.square()).squeeze(-2)
            remaining = (self.process.kernel.diagonal(part) - removed).clamp(min=0)
            added = self._added(part, left, right).square().sum(-2)
            means.append(self._mean(part, left, right))
            variances.append(self.scale.unsqueeze(-1) * (remaining + added + self._floor))
        return torch.cat(means, dim=-1), torch.cat(variances, dim=-1)

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        left, right = self._rotated(x)
        added = self._added(x, left, right)
        covariance = self.process.kernel.dense(x, x) + added.mT @ added
        rows = max(1, _HELD_VALUES // max(1, right.numel()))
        for some, inverse in zip(left.split(rows, dim=-1), self.factor.inverse_values.split(rows, dim=-2), strict=True):
            removed = (some.unsqueeze(-1) * right.unsqueeze(-2) * inverse.sqrt().unsqueeze(-3)).flatten(-2)
            covariance = covariance - removed @ removed.mT
        covariance.diagonal(dim1=-2, dim2=-1).add_(self._floor)
        return self._mean(x, left, right), self.scale[..., None, None] * covariance

    def _along_trend(self) -> Tensor:
        """(..., r, n) a root of the part of K⁻¹ that lies along the trend."""
        basis = self.cross.in_run_order(self.factor.restore(self._basis))
        return torch.linalg.solve_triangular(self.trend_root, basis, upper=False)

    @property
    def weights(self) -> Tensor:
        """(..., n, 1) K⁻¹ (y - Fβ)."""
        return self.cross.in_run_order(self.factor.restore(self._weights)).mT

    def precision(self) -> Tensor:
        """(..., n, n) K⁻¹ less its part along the trend. This alone needs n² memory."""
        x, along = self.runs.x, self._along_trend()
        solved, _ = self.factor.solve(self.cross.grids(torch.eye(len(x), dtype=x.dtype, device=x.device)))
        return self.cross.in_run_order(self.factor.restore(solved)) - along.mT @ along

    def loo(self) -> tuple[Tensor, Tensor]:
        diagonal = self.cross.in_run_order(self.factor.inverse_diagonal())
        precision = (diagonal - self._along_trend().square().sum(-2)).clamp(min=1e-12)
        return self.runs.y - self.weights.squeeze(-1) / precision, self.scale.unsqueeze(-1) / precision


def _between(left: Tensor, grids: Tensor, right: Tensor) -> Tensor:
    """leftᵢᵀ G rightᵢ (..., t, m), for left (..., m, a), each G of grids (..., t, a, b), and right (..., m, b)."""
    return ((left.unsqueeze(-3) @ grids) * right.unsqueeze(-3)).sum(-1)
