"""The separable model: one kernel over the inputs, and a free covariance between times (the thesis, 2.2.1)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...context import Context
from ...errors import InputError, mention
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.solver import Objective, Solver
from ...inference.priors import Prior
from ...likelihoods.gaussian import Evidence
from ...linalg.cholesky import gaussian_terms
from ...solvers.exact.matrix import covariance_matrix
from ...solvers.exact.solver import ExactPosterior
from .base import CurvePosterior, Curves
from .basis import Basis, mean_curve, rounding_variance
from .shared import SharedModel

_LEAST_SIZE = 1e-3  # of a direction in the likelihood, relative to the largest


@dataclass(frozen=True, kw_only=True)
class Separable(SharedModel):
    """Y is matrix normal with the covariance K ⊗ C. The trend and C are integrated out (Conti and O'Hagan 2010)."""

    name: ClassVar[str] = "separable"
    trend: ClassVar[str] = "linear"
    published: ClassVar[Mapping[str, Prior]] = {"theta": Prior("half_cauchy", 1)}

    def problem(self, process: Process, curves: Curves) -> tuple[Runs, Solver]:
        if curves.noise_var:
            message = (
                f"With {mention('model', self.name)} the noise follows the curves' own size, so it is 'auto' or 0."
            )
            raise InputError(message, option="noise")
        # The printed likelihood is infinite unless the detrended curves have full rank, which smooth ones never
        # do. It does not depend on the choice of axes, so it is taken over those along which the curves vary.
        y, trend = curves.y - _offset(process, curves), torch.linalg.qr(process.trend.basis(curves.x)).Q
        rest = y - trend @ (trend.mT @ y)
        basis = Basis.principal(rest, centre=False)
        count = int((basis.sizes > _LEAST_SIZE * basis.sizes[:1]).sum())
        basis = basis[: min(count, max(1, (len(curves) - trend.shape[1]) // 2))]
        scores = (basis.shapes / basis.sizes.unsqueeze(-1)) @ rest.mT if count else rest.mT[:1]
        return Runs(curves.x, scores), MatrixNormal()

    def condition(self, process: Process, curves: Curves) -> CurvePosterior:
        return SeparablePosterior(process, curves)


@dataclass(frozen=True, kw_only=True)
class MatrixNormal(Solver):
    """Scores k responses y (k, n) that share a kernel and have a free covariance: the thesis's (2.13)."""

    name: ClassVar[str] = "exact"
    has_likelihood: ClassVar[bool] = True

    def objective(self, process: Process, runs: Runs, context: Context) -> Objective:
        matrix, trend = covariance_matrix(runs.x, process), process.trend.basis(runs.x)
        targets, (n, r), k = torch.cat([trend, runs.y.mT], dim=-1), trend.shape, len(runs.y)

        def evidence(at: Process) -> Evidence:
            covariance, variance = matrix(at)
            log_det, gram = gaussian_terms(covariance, at.noise_diagonal(variance, runs), variance, targets)
            # The factor's first r pivots give |Fᵀ K⁻¹ F|, and the rest the determinant of the residuals' products.
            root, failed = torch.linalg.cholesky_ex(
                gram + 1e-24 * torch.eye(r + k, dtype=gram.dtype, device=gram.device)
            )
            pivots = 2 * root.diagonal(dim1=-2, dim2=-1).log().masked_fill(failed.unsqueeze(-1) > 0, torch.nan)
            log_det = log_det + at.restricted * pivots[..., :r].sum(-1)
            squares = pivots[..., r:].mean(-1).exp()
            return Evidence(k * log_det, squares[..., None, None], k * (n - at.restricted * r))

        return evidence


class SeparablePosterior(CurvePosterior):
    """The multivariate t of (2.12): every time is kriged with the same weights."""

    def __init__(self, process: Process, curves: Curves) -> None:
        self.process, self.curves, self.offset = process, curves, _offset(process, curves)
        # Any response gives the factors, and variances that only its scale sets apart from ours.
        probe = torch.arange(len(curves), dtype=curves.x.dtype, device=curves.x.device).sin()
        self.unit = unit = ExactPosterior(process, Runs(curves.x, probe))
        white = torch.linalg.solve_triangular(unit.root, curves.y - self.offset, upper=False)
        self.coefficients = torch.cholesky_solve(unit.white_basis.mT @ white, unit.trend_root)
        self.residuals = white - unit.white_basis @ self.coefficients
        self.weights = torch.linalg.solve_triangular(unit.root.mT, self.residuals, upper=True)
        self.freedom = max(len(curves) - len(self.coefficients), 3)
        self.by_time = self.residuals.square().sum(0) / (self.freedom - 2) / unit.scale
        self.noise = unit.noise * self.by_time

    def kriged(self, x: Tensor) -> Tensor:
        cross, trend = self.process.kernel.dense(x, self.curves.x), self.process.trend.basis(x)
        return self.offset + cross @ self.weights + trend @ self.coefficients

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.kriged(x)
        return mean, self.unit.moments(x)[1].unsqueeze(-1) * self.by_time + rounding_variance(mean)

    def loo(self) -> tuple[Tensor, Tensor]:
        variance = self.unit.loo()[1].unsqueeze(-1)
        mean = self.curves.y - self.weights * variance / self.unit.scale
        return mean, variance * self.by_time + rounding_variance(mean)

    def sample(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        root = torch.linalg.qr(self.residuals, mode="r").R / self.unit.scale.sqrt()
        normals = self.unit.deviations(x, x.new_tensor(generator.standard_normal((len(x), count * len(root)))))
        if include_noise:
            normals += self.unit.noise.sqrt() * x.new_tensor(generator.standard_normal(normals.shape))
        tails = x.new_tensor(generator.chisquare(self.freedom, count)).rsqrt()
        return self.kriged(x).unsqueeze(-1) + (normals.unflatten(-1, (count, len(root))) @ root).mT * tails


def _offset(process: Process, curves: Curves) -> Tensor:
    """(T,) what to take off the curves first, so that a large mean costs no digits."""
    return mean_curve(curves.y) * (process.trend.kind != "zero")
