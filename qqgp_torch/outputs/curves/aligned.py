"""Curves with a feature that moves: one model of when it comes, and one of the curves once it is held still."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from ...gp.ensemble import Ensemble, Moments
from ...gp.options import FitOptions
from ...space.space import Space
from ...validation.folds import Folds
from ...validation.held_out import HeldOut
from ..process import LatentProcess
from .base import CurveFit, Curves
from .basis import rounding_variance
from .components import ComponentFit
from .interpolation import Interpolation
from .landmarks import Landmarks, knots_of, warped

_NODES = np.linspace(-2.8, 2.8, 15)  # normal scores of the landmarks' error
_WEIGHTS = special.softmax(-np.square(_NODES) / 2)
_LEAD = 0.01  # of the whole time: how long before the grid's start the landmarks are counted from


@dataclass(frozen=True)
class Alignment:
    """Each curve's `landmarks` are moved to the `reference` times (m,), and the ends of the `grid` (T,) stay.

    A curve's timing is the logarithm of how late its landmarks come, so that a change of speed is a sum.
    """

    landmarks: Landmarks
    reference: Tensor
    grid: Tensor

    @classmethod
    def of(cls, landmarks: Landmarks, curves: Curves) -> Alignment:
        """To the landmarks of a typical curve."""
        return cls(landmarks, _found(landmarks, curves).nanmedian(0).values.nan_to_num(0.0), curves.times)

    @cached_property
    def _origin(self) -> Tensor:
        return self.grid.min() - _LEAD * (self.grid.max() - self.grid.min())

    def timing(self, found: Tensor) -> Tensor:
        """(..., m) from landmarks (..., m)."""
        return ((found - self._origin) / (self.reference - self._origin)).log()

    def knots(self, timing: Tensor) -> list[Tensor]:
        """Those of the warps with this timing (..., m)."""
        return knots_of(self._origin + (self.reference - self._origin) * timing.clamp(max=50).exp(), self.grid)

    def to_own_time(self, timing: Tensor) -> Interpolation:
        """From aligned curves to curves with this timing (..., m), both on the grid."""
        return Interpolation(self.grid, warped(self.grid, self.knots(timing), knots_of(self.reference, self.grid)))

    def separated(self, curves: Curves) -> tuple[Curves, Curves]:
        """The curves' timings (n, m) as short curves of their own, and the aligned curves."""
        found = _found(self.landmarks, curves)
        timing = self.timing(torch.where(found.isnan(), self.reference, found))
        own, reference = self.knots(timing), knots_of(self.reference, self.grid)
        timings = Curves(curves.x, timing, self.reference, curves.design, groups=curves.groups)
        aligned = replace(curves, y=Interpolation(self.grid, warped(self.grid, reference, own)).cubic(curves.y))
        if curves.own is not None:
            aligned = replace(aligned, own=replace(curves.own, times=warped(curves.own.times.mT, own, reference).mT))
        return timings, aligned


def _found(landmarks: Landmarks, curves: Curves) -> Tensor:
    return curves.y.new_tensor(landmarks.found(curves.y.cpu().numpy(), curves.times.cpu().numpy()))


@dataclass(eq=False)
class AlignedFit(CurveFit):
    """A curve is the `aligned` curve under the warp that its `timing` gives. Their errors are independent.

    Its moments average over the error in the timing, with all the landmarks early or late together.
    """

    curves: Curves
    alignment: Alignment
    timing: ComponentFit
    aligned: ComponentFit

    @property
    def ensembles(self) -> Sequence[Ensemble]:
        return [*self.aligned.ensembles, *self.timing.ensembles]

    @cached_property
    def noise(self) -> Tensor:  # type: ignore[override]
        return self.aligned.noise

    @cached_property
    def processes(self) -> list[tuple[np.ndarray, LatentProcess]]:  # type: ignore[override]
        mean = self.aligned.basis.offset
        moves = self.alignment.to_own_time(self.timing.basis.loadings).cubic(mean) - mean
        parts = [*zip(moves.cpu().numpy(), self.timing.latents, strict=True), *self.aligned.processes]
        return sorted(parts, key=lambda part: -np.square(part[0]).sum())

    @property
    def completed(self) -> Tensor:
        return self.alignment.to_own_time(self.timing.curves.y).cubic(self.aligned.completed)

    def independent(self, include_noise: bool) -> Tensor:
        return self.aligned.independent(include_noise)

    def _averaged(
        self, timing: Tensor, timing_variance: Tensor, mean: Tensor, variances: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """From aligned moments (m, T), the mean, the variance that the timing adds, and the variances in own time."""
        central = self.alignment.to_own_time(timing).cubic(mean)
        shift, squares = torch.zeros_like(central), torch.zeros_like(central)
        averages = [torch.zeros_like(central) for _ in variances]
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            at = self.alignment.to_own_time(timing + node * timing_variance.sqrt())
            gap = at.cubic(mean) - central
            shift, squares = shift + weight * gap, squares + weight * gap.square()
            averages = [total + weight * at.linear(own) for total, own in zip(averages, variances, strict=True)]
        return central + shift, (squares - shift.square()).clamp(min=0) + rounding_variance(central), averages

    def kriged(self, x: Tensor) -> Tensor:
        timing = self.timing.observations(x)
        return self._averaged(timing.mean, timing.variance + timing.noise, self.aligned.kriged(x), [])[0]

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.observations(x)[:2]

    def observations(self, x: Tensor) -> Moments:
        timing, aligned = self.timing.observations(x), self.aligned.observations(x)
        total = timing.variance + timing.noise
        mean, added, (variance, noise) = self._averaged(timing.mean, total, aligned.mean, aligned[1:])
        jitter = timing.noise.sum(-1, keepdim=True) / total.sum(-1, keepdim=True)
        return Moments(mean, variance + (1 - jitter) * added, noise + jitter * added)

    def held_out(self, folds: Folds, *, corrected: bool = True) -> HeldOut:
        timing, aligned = (part.held_out(folds, corrected=corrected) for part in (self.timing, self.aligned))
        mean, added, variances = self._averaged(timing.mean, timing.variances[1], aligned.mean, aligned.variances)
        observed = self.curves.y[torch.as_tensor(folds.rows, device=mean.device)]
        return HeldOut(folds, observed, mean, *(variance + added for variance in variances))

    def component_errors(self, folds: Folds, *, corrected: bool = True) -> Tensor:
        parts = [part.component_errors(folds, corrected=corrected) for part in (self.timing, self.aligned)]
        return torch.cat(parts, dim=-1)

    def normals(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        parts = [part.normals(x, count, include_noise, generator) for part in (self.timing, self.aligned)]
        return torch.cat(parts, dim=-1)

    def sample_given(self, x: Tensor, normals: Tensor, include_noise: bool, generator: np.random.Generator) -> Tensor:
        of_timing, of_aligned = normals.tensor_split([len(self.timing.latents)], dim=-1)
        at = self.alignment.to_own_time(self.timing.sample_given(x, of_timing, include_noise, generator).mT)
        draws = at.cubic(self.aligned.sample_given(x, of_aligned, include_noise, generator).mT)
        lost = at.lost_share * at.linear(self.independent(include_noise))
        return (draws + lost.sqrt() * x.new_tensor(generator.standard_normal(draws.shape))).mT

    def has_floor(self, x: Tensor) -> bool:
        return self.aligned.has_floor(x) or self.timing.has_floor(x)

    def with_curves(self, curves: Curves, options: FitOptions, refit: bool, recalibrate: bool) -> CurveFit:
        pairs = zip((self.timing, self.aligned), self.alignment.separated(curves), strict=True)
        timing, aligned = (part.with_curves(own, options, refit, recalibrate) for part, own in pairs)
        return AlignedFit(curves, self.alignment, timing, aligned)

    def describe(self, space: Space) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        notes, tables = self.aligned.describe(space)
        timing = self.timing.describe(space)[1]["Components"]
        return notes | {"aligned on": self.alignment.landmarks.describe()}, tables | {"Timing": timing}

    def draws(self, space: Space) -> dict[str, np.ndarray]:
        return self.aligned.draws(space) | {f"timing_{name}": own for name, own in self.timing.draws(space).items()}
