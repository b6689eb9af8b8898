"""A fitted model of curves, at other times than those of its grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...gp.ensemble import Ensemble, Moments
from ...validation.held_out import HeldOut
from ..latent import LatentModel
from .base import CurveFit
from .basis import principal_shapes
from .interpolation import Interpolation

_MOST_CURVES = 100
_POINTS_AT_ONCE = 2_000


@dataclass(eq=False)
class Resampled(LatentModel):
    """The predictions of `fit` at the `times` (S,). Beyond the grid they stay level, and their variance grows."""

    fit: CurveFit
    times: Tensor
    joint_noise = True

    @property
    def ensembles(self) -> Sequence[Ensemble]:
        return self.fit.ensembles

    @property
    def noise(self) -> Tensor:
        return self._at.linear(self.fit.noise)

    @cached_property
    def _at(self) -> Interpolation:
        return Interpolation(self.fit.curves.times, self.times)

    @cached_property
    def _unseen(self) -> Tensor:
        """(r, S) a root of the covariance of what interpolating, or holding level, would miss of training curves."""
        shapes, sizes = principal_shapes(_missed(self.fit, self.times))
        return (sizes.unsqueeze(-1) * shapes)[sizes > 1e-4 * sizes[0]]

    def mean(self, x: Tensor) -> Tensor:
        return self._at.cubic(self.fit.mean(x))

    def predict(self, x: Tensor) -> Moments:
        mean, variance, noise = self.fit.predict(x)
        variance = self._at.linear(variance) + self._unseen.square().sum(0)
        return Moments(self._at.cubic(mean), variance, self._at.linear(noise))

    def joint(self, x: Tensor) -> tuple[Moments, Tensor]:
        moments = Moments(*(part.unflatten(0, x.shape[:-1]) for part in self.predict(x.flatten(0, -2))))
        return moments, self.fit.joint(x)[1]

    def normals(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        return self.fit.normals(x, count, include_noise, generator)

    def deviations(self, x: Tensor, normals: Tensor, include_noise: bool, generator: np.random.Generator) -> Tensor:
        smooth = self._at.cubic(self.fit.deviations(x, normals, include_noise, generator))
        lost = self._at.lost_share * self._at.linear(self.fit.independent(include_noise))
        rough, mixing = (
            x.new_tensor(generator.standard_normal((*smooth.shape[:2], size))) for size in self._unseen.shape[::-1]
        )
        return smooth + lost.sqrt() * rough + mixing @ self._unseen


def _missed(fit: CurveFit, times: Tensor) -> Tensor:
    """(c, S) for some training curves, how wrong it might be to interpolate them to these times or hold them level."""
    grid, y = fit.curves.times, fit.completed[:_MOST_CURVES]
    at, nearest = Interpolation(grid, times), times.clamp(grid[0], grid[-1])
    beyond, extent = times - nearest, (grid[-1] - grid[0]).clamp(min=1e-300)
    # A curve may change past an end by as much as it does over the same time before that end.
    change = at.linear(y) - Interpolation(grid, nearest - beyond).linear(y)
    return (at.cubic(y) - at.linear(y)) / 2 + change * (beyond.abs() / extent).clamp(1, 1e6)


def at_points(fit: CurveFit, on_grid: Moments, rows: np.ndarray, times: Tensor) -> Moments:
    """What `Resampled` predicts (m,) for these `rows` (m,) of predictions on the grid, each at its own time (m,)."""
    parts = []
    for some in torch.arange(len(times), device=times.device).split(_POINTS_AT_ONCE):
        at = Interpolation(fit.curves.times, times[some].unsqueeze(-1))
        mean, variance, noise = (part[some.new_tensor(rows[some.cpu().numpy()])] for part in on_grid)
        missed = _missed(fit, times[some]).square().mean(0).unsqueeze(-1)
        parts.append(torch.stack([at.cubic(mean), at.linear(variance) + missed, at.linear(noise)]).squeeze(-1))
    return Moments(*torch.cat(parts, dim=1))


def at_own_times(held: HeldOut, grid: Tensor, times: Tensor, observed: Tensor) -> HeldOut:
    """From predictions (k, T) on a grid, those of the values `observed` (k, L) at each run's `times` (k, L)."""
    at = Interpolation(grid, times)
    return HeldOut(held.folds, observed, at.cubic(held.mean), *map(at.linear, held.variances))
