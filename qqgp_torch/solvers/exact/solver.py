"""The exact solver: one float64 Cholesky factor, at every size."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...context import Context
from ...likelihoods.gaussian import Evidence
from ...likelihoods.process import Process, Runs
from ...linalg.cholesky import check_solved, factorise, gaussian_terms, inverse_columns, invert, log_determinant
from ...linalg.memory import at_once, check_memory, dense_bytes
from ..base import Objective, Posterior, Search, Solver
from .cross_array import find_cross_array
from .kronecker import KroneckerObjective, KroneckerPosterior
from .matrix import BlockedMatrix, covariance_matrix

_CROSS_VALUES = 2**21  # covariances between new and training runs that are held at once
_FIT_MATRICES = 3.5  # the matrix, its factor, its inverse, and working space
_EIGEN_MATRICES = 6


@dataclass(frozen=True, kw_only=True)
class Exact(Solver):
    """Dense linear algebra: n³ time and n² memory."""

    name: ClassVar[str] = "exact"
    has_likelihood: ClassVar[bool] = True
    exact: ClassVar[bool] = True

    def memory(self, process: Process, n: int) -> float:
        return dense_bytes(n, process.vector.device, _FIT_MATRICES)

    def objective(self, process: Process, runs: Runs, context: Context) -> Objective:
        if cross := find_cross_array(process, runs):
            check_memory(max(cross.shape), runs.x.device, _EIGEN_MATRICES)
            return KroneckerObjective(process, runs, cross)
        check_memory(len(runs), runs.x.device, _FIT_MATRICES)
        return ExactObjective(process, runs)

    def condition(self, process: Process, runs: Runs, search: Search, context: Context) -> Posterior:
        if cross := find_cross_array(process, runs):
            check_memory(max(cross.shape), runs.x.device, _EIGEN_MATRICES)
            return KroneckerPosterior(process, runs, cross)
        check_memory(len(runs), runs.x.device, 2)
        return ExactPosterior(process, runs)


class ExactObjective:
    """The exact `Evidence`. The runs may have batch axes."""

    def __init__(self, process: Process, runs: Runs) -> None:
        self.runs, self.targets = runs, process.targets(runs)
        self.matrix = covariance_matrix(runs.x, process)

    def __call__(self, process: Process) -> Evidence:
        matrix, variance = self.matrix(process)
        noise = process.noise_diagonal(variance, self.runs)
        matrix = process.with_shared_noise(matrix, variance, self.runs)
        return Evidence(*gaussian_terms(matrix, noise, variance, self.targets), len(self.runs))


class ExactPosterior(Posterior):
    """Universal kriging. The process and the runs may have batch axes, and x may have them too."""

    @torch.no_grad()
    def __init__(self, process: Process, runs: Runs) -> None:
        self.process, self.runs = process, runs
        matrix = BlockedMatrix(runs.x, process, cached=False).fill(process)
        variance = matrix.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
        noise, matrix = process.noise_diagonal(variance, runs), process.with_shared_noise(matrix, variance, runs)
        batch = np.broadcast_shapes(matrix.shape[:-2], noise.shape[:-1])
        self.root, nugget = factorise(matrix.expand(*batch, -1, -1).contiguous(), noise, variance)
        white = torch.linalg.solve_triangular(self.root, process.targets(runs), upper=False)
        self.evidence = Evidence(log_determinant(self.root), white.mT @ white, len(runs))
        self.scale = process.scale(self.evidence)
        self.trend_root, self.coefficients = self.evidence.trend_root(), self.evidence.coefficients()
        self.white_basis = white[..., :-1]
        residual = white[..., -1:] - self.white_basis @ self.coefficients
        self.weights = torch.linalg.solve_triangular(self.root.mT, residual, upper=True)  # K⁻¹ (y - Fβ)
        check_solved(self.weights)
        self.noise = self.scale * noise.mean(-1)
        self.nugget = nugget.squeeze(-1)
        self._floor = nugget * variance

    def _parts(self, x: Tensor) -> tuple[Tensor, ...]:
        batch = math.prod(np.broadcast_shapes(self.weights.shape[:-2], x.shape[:-2]))
        values = at_once(x.device, max(_CROSS_VALUES, max(64 * batch, 512) * len(self.runs)), 48)
        return x.split(max(1, values // (batch * len(self.runs))), dim=-2)

    def _whitened(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, and roots of the variance that the runs remove (..., n, m) and the trend adds (..., r, m)."""
        cross, basis = self.process.kernel.dense(x, self.runs.x), self.process.trend.basis(x)
        removed = torch.linalg.solve_triangular(self.root, cross.mT, upper=False)
        added = torch.linalg.solve_triangular(self.trend_root, basis.mT - self.white_basis.mT @ removed, upper=False)
        return (cross @ self.weights + basis @ self.coefficients).squeeze(-1), removed, added

    def mean(self, x: Tensor) -> Tensor:
        kernel, trend = self.process.kernel, self.process.trend
        return torch.cat(
            [
                (kernel.times(part, self.runs.x, self.weights) + trend.basis(part) @ self.coefficients).squeeze(-1)
                for part in self._parts(x)
            ],
            dim=-1,
        )

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = [], []
        for part in self._parts(x):
            mean, removed, added = self._whitened(part)
            left = self.process.kernel.diagonal(part) - torch.linalg.vector_norm(removed, dim=-2).square()
            means.append(mean)
            variances.append(self.scale.unsqueeze(-1) * (left.clamp(min=0) + added.square().sum(-2) + self._floor))
        return torch.cat(means, dim=-1), torch.cat(variances, dim=-1)

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, removed, added = self._whitened(x)
        covariance = self.process.kernel.dense(x, x) - removed.mT @ removed + added.mT @ added
        covariance.diagonal(dim1=-2, dim2=-1).add_(self._floor)
        return mean, self.scale[..., None, None] * covariance

    def precision(self) -> Tensor:
        """(..., n, n) K⁻¹ less its part along the trend. Its blocks give cross-validation in closed form."""
        along = torch.linalg.solve_triangular(self.trend_root, self.white_basis.mT, upper=False)
        along = torch.linalg.solve_triangular(self.root.mT, along.mT, upper=True)
        return invert(self.root) - along @ along.mT

    def loo(self) -> tuple[Tensor, Tensor]:
        return self._left_out(slice(None), self.precision().diagonal(dim1=-2, dim2=-1))

    def loo_at(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        if 2 * len(rows) > len(self.runs):  # the whole inverse is then quicker
            return super().loo_at(rows)
        white = inverse_columns(self.root, rows)
        along = torch.linalg.solve_triangular(self.trend_root, self.white_basis.mT @ white, upper=False)
        return self._left_out(rows, white.square().sum(-2) - along.square().sum(-2))

    def _left_out(self, rows: Tensor | slice, precision: Tensor) -> tuple[Tensor, Tensor]:
        # Dubrule (1983), with the trend estimated again for each run left out. A run that alone fixes a
        # coefficient has no precision left, and gets a huge variance.
        precision = precision.clamp(min=1e-12)
        return self.runs.y[..., rows] - self.weights[..., rows, 0] / precision, self.scale.unsqueeze(-1) / precision
