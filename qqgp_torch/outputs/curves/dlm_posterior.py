"""What DLM-ADGP predicts at one value of the kernel's parameters.

Run freely from kriged first values, the autoregression's mean is the kriged curve, whatever its coefficients. So a
new curve is the kriged one plus an error e_t = Σ_j ψ_tj e_(t-j) + innovation, and the states describe that error.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...gp.process import Process
from ...likelihoods.dynamic import Filtered
from ...likelihoods.noise import ConstantNoise
from ...solvers.dynamic import Series, lagged
from .base import Curves
from .basis import rounding_variance
from .separable import SeparablePosterior

_STATE_DRAWS = 64


class DLMPosterior(SeparablePosterior):
    """Separable kriging with autoregressive errors.

    Args:
        calibrate: Take each variance's scale from the same prediction of the training curves, each left out in turn.
            Otherwise it is the model's own, which holds only if the innovations are independent over time.
    """

    def __init__(self, process: Process, curves: Curves, series: Series, calibrate: bool) -> None:
        super().__init__(_with_nugget(process, series.nugget), curves)
        self.series, self.lag, self.calibrate = series, series.lag, calibrate
        self.size = process.kernel.diagonal(curves.x).mean()  # R is the kernel over this
        scale = self._left_out_scale(self) if calibrate else self._continued(0)[1]
        self.by_time = scale / self.unit.scale
        self.noise = self.unit.noise * self.by_time

    @cached_property
    def _filtered(self) -> Filtered:
        return self.series.filter(self.residuals * self.size.sqrt())

    @cached_property
    def _unfiltered(self) -> tuple[Tensor, Tensor]:
        """ψ (h, T) and v (T,) that are right outside the filter's times: there each time is a regression of its own."""
        others = torch.ones_like(self.curves.times, dtype=torch.bool).index_fill(0, self.series.times, False)
        white = self.residuals * self.size.sqrt()
        lags, y = lagged(white, self.lag)[..., others].permute(2, 1, 0), white.mT[others].unsqueeze(-1)
        solution = torch.linalg.pinv(lags, rtol=1e-10) @ y
        coefficients, variances = white.new_zeros(self.lag, len(others)), torch.zeros_like(white[0])
        coefficients[:, others] = solution.squeeze(-1).mT
        variances[others] = (y - lags @ solution).square().sum((-2, -1)) / max(self.series.count, 1)
        return coefficients, variances

    def coefficient_means(self) -> Tensor:
        """(h, T) the posterior mean of ψ."""
        smoothed = self.series.axes.mT @ self._filtered.smoothed_mean()
        return self._unfiltered[0].index_copy(-1, self.series.times, smoothed)

    def states(self, count: int, generator: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Joint draws of ψ (count, h, T) and v (count, T)."""
        coefficients, variances = (values.expand(count, *values.shape) for values in self._unfiltered)
        drawn, drawn_variances = self._filtered.draw(count, generator)
        times, drawn = self.series.times, self.series.axes.mT @ drawn
        return coefficients.index_copy(-1, times, drawn), variances.index_copy(-1, times, drawn_variances)

    def sample(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        (coefficients, variances), length = self.states(count, generator), len(self.curves.times)
        shocks = self.unit.deviations(x, x.new_tensor(generator.standard_normal((len(x), length * count))))
        if include_noise:
            shocks += self.unit.noise.sqrt() * x.new_tensor(generator.standard_normal(shocks.shape))
        variances = variances / self.size
        errors = _run(coefficients, shocks.view(len(x), count, length) * variances.sqrt())
        if self.calibrate:
            own = _variances(coefficients, variances)
            errors *= torch.where(own > 0, self.by_time / own, 0).sqrt()
        else:
            errors /= self.unit.scale.sqrt()
        return self.kriged(x).unsqueeze(-1) + errors.mT

    def forecast(self, x: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        start, y = known.shape[-1], self.curves.y
        carried = _responses(self.coefficient_means()[:, start:])
        rest = self._kriging(y[:, start:] - self._latest(y[:, :start]) @ carried)
        mean = self._latest(known) @ carried + rest.kriged(x)
        if self.calibrate:
            return self._observed(x, mean, self._left_out_scale(rest))
        (drawn, scale), errors = self._continued(start), self._latest(known - self.kriged(x)[:, :start])
        return self._observed(x, mean, scale, _doubt(drawn - carried.unsqueeze(1), errors.mT.unsqueeze(-1)))

    def one_step(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        coefficients = self.coefficient_means().unsqueeze(1)
        innovations = self._kriging(self.curves.y - (coefficients * lagged(self.curves.y, self.lag)).sum(0))
        mean = (coefficients * lagged(y, self.lag)).sum(0) + innovations.kriged(x)  # the thesis's (4.12)
        if self.calibrate:
            return self._observed(x, mean, self._left_out_scale(innovations))
        drawn, variances = self.states(_STATE_DRAWS, np.random.default_rng(0))
        doubt = _doubt(drawn.transpose(0, 1) - coefficients, lagged(y - self.kriged(x), self.lag))
        return self._observed(x, mean, variances.mean(0) / self.size, doubt)

    def _left_out_scale(self, kriging: SeparablePosterior) -> Tensor:
        """(T,) the mean square of the leave-one-out errors, each over the kernel's own variance for it."""
        return self._left_out_weights @ kriging.weights.square()

    @cached_property
    def _left_out_weights(self) -> Tensor:
        """(n,). The errors are correlated, so they fix the scale as fewer would: hence a Student t's widening."""
        precision = self.unit.precision()
        inverse = 1 / precision.diagonal().clamp(min=1e-12)
        freedom = (len(inverse) ** 2 / (inverse @ precision.square() @ inverse)).clamp(min=4, max=len(inverse) + 3)
        return inverse / len(inverse) * freedom / (freedom - 2)

    def _kriging(self, y: Tensor) -> SeparablePosterior:
        """Of other values (n, k) at the runs. Differences of kriged curves would be swamped by rounding error."""
        return SeparablePosterior(self.process, replace(self.curves, y=y))

    def _continued(self, start: int) -> tuple[Tensor, Tensor]:
        """From time `start` on: each state draw's `_responses` (h, S, T - start), and the model's own scale."""
        coefficients, variances = (v[..., start:] for v in self.states(_STATE_DRAWS, np.random.default_rng(0)))
        return _responses(coefficients), _variances(coefficients, variances).mean(0) / self.size

    def _latest(self, errors: Tensor) -> Tensor:
        """(m, h) the last of errors (m, k) first, and zero before the start."""
        return torch.nn.functional.pad(errors, (self.lag, 0))[:, -self.lag :].flip(-1)

    def _observed(self, x: Tensor, mean: Tensor, scale: Tensor, doubt: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        share = (self.unit.moments(x)[1] + self.unit.noise) / self.unit.scale
        return mean, share.unsqueeze(-1) * scale + doubt + rounding_variance(mean)


def _with_nugget(process: Process, nugget: float) -> Process:
    """The process with the diagonal that its likelihood had."""
    floor = process.vector.new_tensor([math.log(nugget)])
    if not process.noise.parameters():
        return replace(process, noise=ConstantNoise(), vector=torch.cat([process.vector, floor]))
    return process.at(torch.cat([process.vector[:-1], process.vector[-1:].logaddexp(floor)]))


def _doubt(deviations: Tensor, errors: Tensor) -> Tensor:
    """(m, T) the mean square, over draws, of Σ_j deviations_j errors_j, for (h, S, T) and (h, m, T or 1)."""
    moments = torch.einsum("ist,jst->ijt", deviations, deviations) / deviations.shape[1]
    return torch.einsum("imt,ijt,jmt->mt", errors, moments, errors).clamp(min=0)


def _run(coefficients: Tensor, shocks: Tensor, latest: Tensor | None = None) -> Tensor:
    """e_t = Σ_j ψ_tj e_(t-j) + shock_t, for ψ (..., h, T) and shocks (..., T), after the values `latest` (..., h)."""
    lag, length = coefficients.shape[-2:]
    values = torch.nn.functional.pad(shocks, (lag, 0))
    if latest is not None:
        values[..., :lag] = latest.flip(-1)
    coefficients = coefficients.flip(-2)
    for t in range(length):
        values[..., lag + t] += (values[..., t : t + lag] * coefficients[..., t]).sum(-1)
    return values[..., lag:]


def _responses(coefficients: Tensor) -> Tensor:
    """(h, ..., T) what becomes of a unit error 1, ..., h times before the first of ψ (..., h, T)."""
    *batch, lag, length = coefficients.shape
    units = torch.eye(lag, dtype=coefficients.dtype, device=coefficients.device).view(lag, *[1] * len(batch), lag)
    return _run(coefficients, coefficients.new_zeros(lag, *batch, length), units)


def _variances(coefficients: Tensor, variances: Tensor) -> Tensor:
    """(S, T) the variance of `_run` for ψ (S, h, T) and independent shocks with these variances (S, T)."""
    count, lag, length = coefficients.shape
    # A square root of the covariance of the last h errors: the covariance itself would cancel for smooth curves.
    root, result = coefficients.new_zeros(count, lag, lag), torch.empty_like(variances)
    deviations = variances.sqrt()
    for t in range(length):
        moved = torch.cat([root @ coefficients[..., t : t + 1], root[..., :-1]], dim=-1)
        moved = torch.nn.functional.pad(moved, (0, 0, 0, 1))
        moved[:, -1, 0] = deviations[:, t]
        root = torch.linalg.qr(moved, mode="r").R
        result[:, t] = root[:, 0, 0].square()
    return result
