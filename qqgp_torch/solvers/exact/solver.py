"""The exact solver: one float64 Cholesky factor, at every size."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ...context import Context
from ...errors import FitError
from ...gp.posterior import Posterior
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.solver import Objective, Search, Solver
from ...likelihoods.gaussian import Evidence
from ...linalg.cholesky import check_solved, factorise, inverse_columns, invert, log_determinant
from ...linalg.memory import at_once, check_memory, dense_bytes
from .cross_array import find_cross_array
from .kronecker import KroneckerObjective, KroneckerPosterior
from .matrix import BlockedMatrix, covariance_matrix
from .propagated import MatrixEvidence

_CROSS_VALUES = 2**18  # covariances between new and training runs held at once; larger arrays cost fresh pages
_FIT_MATRICES = 3.5  # the matrix, its factor, its inverse, and working space
_EIGEN_MATRICES = 6
_MOST_ADDED = 0.02  # of the runs; more would move the mean variance, of which the noise is a share


@dataclass(frozen=True, kw_only=True)
class Exact(Solver):
    """Dense linear algebra: n³ time and n² memory.

    It takes no options.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> qq.Emulator(kernel="ec", method=qq.Exact()).fit(X, y).summary().method
        'exact'
    """

    name: ClassVar[str] = "exact"
    has_likelihood: ClassVar[bool] = True
    exact: ClassVar[bool] = True
    differentiable: ClassVar[bool] = True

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
    """The exact `Evidence`. Runs with no `likelihood` may have batch axes."""

    def __init__(self, process: Process, runs: Runs) -> None:
        self.runs, self.matrix, self.evidence = runs, covariance_matrix(runs.x, process), MatrixEvidence()

    def __call__(self, process: Process) -> Evidence:
        return self.evidence(process, self.runs, *self.matrix(process))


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
        white = self._solve(process.targets(runs))
        self._krige(white, log_determinant(self.root), noise, nugget, variance)

    def _krige(self, white: Tensor, log_det: Tensor, noise: Tensor, nugget: Tensor, variance: Tensor) -> None:
        """All that follows from the whitened targets L⁻¹ [F y] (..., n, r + 1)."""
        self.evidence = Evidence(log_det, white.mT @ white, len(self.runs))
        self.scale = self.process.scale(self.evidence)
        self.trend_root, self.coefficients = self.evidence.trend_root(), self.evidence.coefficients()
        self._white, self.white_basis, self._variance = white, white[..., :-1], variance
        residual = white[..., -1:] - self.white_basis @ self.coefficients
        self.weights = self._solve(residual, transposed=True)  # K⁻¹ (y - Fβ)
        check_solved(self.weights)
        self.noise = self.scale * noise.mean(-1)
        self.nugget = nugget.squeeze(-1)
        self._floor = nugget * variance

    def _solve(self, values: Tensor, transposed: bool = False) -> Tensor:
        """L⁻¹ or L⁻ᵀ times values (..., n, k)."""
        return torch.linalg.solve_triangular(self.root.mT if transposed else self.root, values, upper=transposed)

    def extended(self, process: Process, runs: Runs) -> Posterior | None:
        own, count = self.runs, len(self.runs)
        if process.batch_shape or runs.groups is not None or not 0 < len(runs) - count <= _MOST_ADDED * count:
            return None
        first = runs[:count]
        pairs = (process.vector, self.process.vector), (first.x, own.x), (first.y, own.y), (first.known, own.known)
        if process.trend != self.process.trend or not all(new.equal(old) for new, old in pairs):
            return None
        with suppress(FitError):  # the new runs may need a larger nugget
            return _ExtendedPosterior(self, process, runs)
        return None

    def _parts(self, x: Tensor) -> tuple[Tensor, ...]:
        batch = math.prod(np.broadcast_shapes(self.weights.shape[:-2], x.shape[:-2]))
        values = at_once(x.device, max(_CROSS_VALUES, max(64 * batch, 512) * len(self.runs)), 48)
        return x.split(max(1, values // (batch * len(self.runs))), dim=-2)

    def _whitened(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The covariances (..., m, n) with the runs, and roots of the variance that those remove and the trend adds."""
        cross, basis = self.process.kernel.dense(x, self.runs.x), self.process.trend.basis(x)
        removed = self._solve(cross.mT)
        added = torch.linalg.solve_triangular(self.trend_root, basis.mT - self.white_basis.mT @ removed, upper=False)
        return cross, removed, added

    def _mean(self, x: Tensor, cross: Tensor) -> Tensor:
        return (cross @ self.weights + self.process.trend.basis(x) @ self.coefficients).squeeze(-1)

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
        return self.moments_of([self], x)[0]

    def covariance_key(self) -> Hashable | None:
        if self.process.known:
            return None
        return self.process.trend, self.process.noise, *self.process.vector.tolist()

    def means_of(self, alike: Sequence[Any], x: Tensor) -> list[Tensor]:
        weights = torch.cat([posterior.weights for posterior in alike], dim=-1)
        coefficients = torch.cat([posterior.coefficients for posterior in alike], dim=-1)
        kriged = self.process.kernel.times(x, self.runs.x, weights) + self.process.trend.basis(x) @ coefficients
        return list(kriged.unbind(-1))

    def moments_of(self, alike: Sequence[Any], x: Tensor) -> list[tuple[Tensor, Tensor]]:
        means, variances = [], []
        for part in self._parts(x):
            cross, removed, added = self._whitened(part)
            left = self.process.kernel.diagonal(part) - torch.linalg.vector_norm(removed, dim=-2).square()
            means.append([posterior._mean(part, cross) for posterior in alike])
            variances.append(left.clamp(min=0) + added.square().sum(-2) + self._floor)
        variance = torch.cat(variances, dim=-1)
        return [
            (torch.cat(parts, dim=-1), posterior.scale.unsqueeze(-1) * variance)
            for posterior, parts in zip(alike, zip(*means, strict=True), strict=True)
        ]

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        cross, removed, added = self._whitened(x)
        covariance = self.process.kernel.dense(x, x) - removed.mT @ removed + added.mT @ added
        covariance.diagonal(dim1=-2, dim2=-1).add_(self._floor)
        return self._mean(x, cross), self.scale[..., None, None] * covariance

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
        white, along = self._precision_roots(rows)
        return self._left_out(rows, white.square().sum(-2) - along.square().sum(-2))

    def held_out(self, rows: Tensor, blocks: Tensor | None = None) -> tuple[Tensor, Tensor] | None:
        if blocks is None:
            return self.loo_at(rows)
        # A block may alone fix a coefficient of a longer trend, and would then keep its own offset.
        if self.process.batch_shape or self.white_basis.shape[-1] > 1:
            return None
        labels = blocks.cpu().numpy()
        touched = np.flatnonzero(np.isin(labels, labels[rows.cpu().numpy()]))
        touched = touched[labels[touched].argsort(kind="stable")]
        sizes = np.bincount(labels)[labels[touched]]
        errors, variances = torch.zeros_like(self.runs.y), torch.zeros_like(self.runs.y)
        white, along = self._precision_roots(rows.new_tensor(touched))
        for size in np.unique(sizes).tolist():  # blocks of one size are a batch
            places = np.flatnonzero(sizes == size).reshape(-1, size)
            members = rows.new_tensor(touched[places])
            removed, added = white.mT[rows.new_tensor(places)], along.mT[rows.new_tensor(places)]
            # The inverse of a block of the precision is the covariance of that block's errors (Dubrule 1983).
            values, vectors = torch.linalg.eigh(removed @ removed.mT - added @ added.mT)
            covariance = vectors / values.clamp(min=1e-12).unsqueeze(-2) @ vectors.mT
            errors[members] = (covariance @ self.weights[members]).squeeze(-1)
            variances[members] = self.scale * covariance.diagonal(dim1=-2, dim2=-1)
        return (self.runs.y - errors)[rows], variances[rows]

    def _precision_roots(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """W (..., n, k) and A (..., r, k) such that Wᵀ W - Aᵀ A is the block of `precision` at the runs `rows` (k,)."""
        white = inverse_columns(self.root, rows)
        return white, torch.linalg.solve_triangular(self.trend_root, self.white_basis.mT @ white, upper=False)

    def _left_out(self, rows: Tensor | slice, precision: Tensor) -> tuple[Tensor, Tensor]:
        # Dubrule (1983), with the trend estimated again for each run left out. A run that alone fixes a
        # coefficient has no precision left, and gets a huge variance.
        precision = precision.clamp(min=1e-12)
        return self.runs.y[..., rows] - self.weights[..., rows, 0] / precision, self.scale.unsqueeze(-1) / precision


class _ExtendedPosterior(ExactPosterior):
    """With k more runs than `base`, for n² k work. Its factor is [[L, 0], [border, corner]], and L is not copied."""

    @torch.no_grad()
    def __init__(self, base: ExactPosterior, process: Process, runs: Runs) -> None:
        self.base, self.process, self.runs, new = base, process, runs, runs[len(base.runs) :]
        matrix, noise = process.kernel.dense(new.x, runs.x), process.noise_diagonal(base._variance, runs)
        self.border = base._solve(matrix[:, : -len(new)].mT).mT
        left = matrix[:, -len(new) :] - self.border @ self.border.mT
        left.diagonal().add_(noise[-len(new) :] + base._floor)
        self.corner, failed = torch.linalg.cholesky_ex(left)
        self.corner.masked_fill_(failed > 0, math.nan)
        rest = torch.linalg.solve_triangular(self.corner, process.targets(new) - self.border @ base._white, upper=False)
        log_det = base.evidence.log_det + log_determinant(self.corner)
        self._krige(torch.cat([base._white, rest]), log_det, noise, base.nugget.unsqueeze(-1), base._variance)

    def _solve(self, values: Tensor, transposed: bool = False) -> Tensor:
        old, new = values.split([len(self.base.runs), len(self.corner)], dim=-2)
        if transposed:
            new = torch.linalg.solve_triangular(self.corner.mT, new, upper=True)
            return torch.cat([self.base._solve(old - self.border.mT @ new, transposed=True), new], dim=-2)
        old = self.base._solve(old)
        return torch.cat([old, torch.linalg.solve_triangular(self.corner, new - self.border @ old, upper=False)], -2)

    @property
    def root(self) -> Tensor:  # type: ignore[override]
        padded = torch.nn.functional.pad(self.base.root, (0, len(self.corner), 0, len(self.corner)))
        padded[-len(self.corner) :] = torch.cat([self.border, self.corner], dim=-1)
        return padded

    def extended(self, process: Process, runs: Runs) -> Posterior | None:
        return self.base.extended(process, runs)
