"""Scoring a kernel as the correlation of a dynamic linear model's innovations, for one factorisation in all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..context import Context
from ..gp.process import Process
from ..gp.runs import Runs
from ..gp.solver import Objective, Solver
from ..likelihoods.dynamic import Filtered, StatePrior, forward_filter
from ..likelihoods.gaussian import Evidence
from ..linalg.cholesky import FIRST_NUGGET, factorise, log_determinant
from .exact.matrix import covariance_matrix

_EXACT = 1e-12  # a residual below this share of the values is rounding error
_ANCHOR = 0.25  # the weight of the curves themselves beside their innovations


def lagged(y: Tensor, lag: int) -> Tensor:
    """(..., h, n, T) the values of y (..., n, T) at 1, ..., h times earlier, which are zero before the start."""
    padded, length = torch.nn.functional.pad(y, (lag, 0)), y.shape[-1]
    return torch.stack([padded[..., lag - j : lag - j + length] for j in range(1, lag + 1)], dim=-3)


class Series:
    """What the filter needs to know of the curves y (n, T), whatever the kernel. `trend` is the basis (n, r).

    A time whose values follow exactly from the trend and the lags has no innovation. It would reward a singular
    kernel without bound, so the filter passes over it.

    `robust` guards against smooth curves, in two ways that change little if the model holds. Their innovations can
    lack a whole term of the curves, and a kernel that is singular along it then has an unbounded likelihood: hence
    `anchor`. And they repeat one another: hence `weight`.

    Attributes:
        y: (n, T) less its least-squares trend.
        times: The positions of the times that are filtered.
        anchor: At each of those, the share of the values' squared size that the likelihood adds to the squared error.
        weight: The power on the filter's density: the share of the innovations that are worth independent ones.
        nugget: More for the diagonal of R, since the rounding error of log |R| counts once for each of those.
        first: (n, k) an orthonormal basis of the first h values.
        axes: (h, h) a rotation of the lags that sets their small differences apart, which keeps the sums accurate.
    """

    def __init__(self, y: Tensor, trend: Tensor, prior: StatePrior, robust: bool) -> None:
        self.lag, self.count = len(prior.mean), len(y) - trend.shape[1]
        least = _EXACT * torch.linalg.vector_norm(y, dim=0)
        along = torch.linalg.qr(trend).Q
        self.y = y - along @ (along.mT @ y)
        lags = lagged(self.y, self.lag).permute(2, 1, 0)
        rest = self.y.mT
        if self.count > self.lag:  # with fewer runs the lags would explain anything
            vectors, sizes, _ = torch.linalg.svd(lags, full_matrices=False)
            vectors = vectors * (sizes > least.unsqueeze(-1)).unsqueeze(-2)
            rest = rest - (rest.unsqueeze(-2) @ vectors @ vectors.mT).squeeze(-2)
        fresh = torch.linalg.vector_norm(rest, dim=-1) > least
        self.times = fresh[self.lag :].nonzero().squeeze(-1) + self.lag
        rest = rest[self.times]
        self.anchor = robust * _ANCHOR * rest.square().sum(-1) / self.y.mT[self.times].square().sum(-1)
        rest = torch.nn.functional.normalize(rest, dim=-1, eps=0)
        likeness = float((rest[1:] * rest[:-1]).sum() / max(len(rest) - 1, 1)) ** 2
        self.weight = max((1 - likeness) / (1 + likeness), 1 / max(len(rest), 1)) if robust else 1.0
        self.nugget = FIRST_NUGGET * max(self.weight * len(rest), 1)
        self.first = torch.linalg.qr(self.y[:, : self.lag][:, fresh[: self.lag]][:, : self.count]).Q
        self.axes = torch.linalg.svd(torch.linalg.qr(lags.flatten(0, 1), mode="r").R).Vh
        self.prior = replace(prior, mean=self.axes @ prior.mean)

    def filter(self, white: Tensor, anchored: bool = False) -> Filtered:
        """Filter the whitened, detrended curves (..., n, T). `axes.mT @ state` gives the coefficients of the lags."""
        h, length = self.lag, white.shape[-1]
        lags = torch.stack([white[..., h - j : length - j] for j in range(1, h + 1)], dim=-3)
        y = white[..., h:]
        if len(self.times) < length - h:
            lags, y = lags[..., self.times - h], y[..., self.times - h]
        extra = self.anchor * y.square().sum(-2) if anchored else 0.0
        return forward_filter((self.axes @ lags.flatten(-2)).view(lags.shape), y, self.prior, self.count, extra)


@dataclass(frozen=True, kw_only=True)
class Dynamic(Solver):
    """Scores runs whose y (T, n) are curves, with the states and each time's trend integrated out."""

    prior: StatePrior
    robust: bool
    name: ClassVar[str] = "exact"
    has_likelihood: ClassVar[bool] = True

    def objective(self, process: Process, runs: Runs, context: Context) -> Objective:
        return DynamicObjective(process, runs, self.prior, self.robust)


class DynamicObjective:
    """The filter's density, times a matrix-normal one for the first h values, as an `Evidence` with no scale left."""

    def __init__(self, process: Process, runs: Runs, prior: StatePrior, robust: bool) -> None:
        self.runs, trend = runs, process.trend.basis(runs.x)
        self.matrix, self.series = covariance_matrix(runs.x, process), Series(runs.y.mT, trend, prior, robust)
        parts = (trend, self.series.first, self.series.y)
        self.targets, self.widths = torch.cat(parts, dim=-1), [part.shape[-1] for part in parts]

    def __call__(self, process: Process) -> Evidence:
        matrix, variance = self.matrix(process)
        # R is the kernel over its mean variance, so that v alone carries the scale.
        noise = process.noise_diagonal(variance, self.runs) / variance + self.series.nugget
        log_det, white = _Whiten.apply(matrix / variance.unsqueeze(-1), noise, self.targets)
        (r, k, length), series = self.widths, self.series
        known, curves = white.split([r + k, length], dim=-1)
        root, failed = torch.linalg.cholesky_ex(known.mT @ known)
        pivots = 2 * root.diagonal(dim1=-2, dim2=-1).log().masked_fill(failed.unsqueeze(-1) > 0, torch.nan)
        if r:
            along = torch.linalg.solve_triangular(root[..., :r, :r], known[..., :r].mT, upper=False)
            curves = curves - along.mT @ (along @ curves)
        deviance = (k + series.weight * len(series.times)) * (log_det + pivots[..., :r].sum(-1))
        deviance = deviance + series.count * pivots[..., r:].sum(-1)
        deviance = deviance - 2 * series.weight * series.filter(curves, anchored=True).log_density
        return Evidence(deviance, deviance.new_ones(1, 1), 1)


class _Whiten(torch.autograd.Function):
    """log |K| and L⁻¹ targets, for K = L Lᵀ. The gradient holds for what uses only the columns' inner products."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, noise: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        root = factorise(matrix.data, noise, torch.ones_like(noise))[0]
        white = torch.linalg.solve_triangular(root, targets, upper=False).contiguous()
        ctx.save_for_backward(root, white)
        return log_determinant(root), white

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_log_det: Tensor, d_white: Tensor) -> tuple[Tensor, Tensor, None]:
        root, white = ctx.saved_tensors
        inner = d_white @ white.mT
        inner = (inner + inner.mT) / -4
        inner.diagonal(dim1=-2, dim2=-1).add_(d_log_det.unsqueeze(-1))
        inner = torch.linalg.solve_triangular(root.mT, inner, upper=True)
        adjoint = torch.linalg.solve_triangular(root.mT, inner.mT, upper=True)
        return adjoint, adjoint.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True), None
