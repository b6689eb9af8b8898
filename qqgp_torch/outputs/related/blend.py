"""The weighted mixture of the rivals of one response, on the scale of one of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...gp.ensemble import Ensemble, Moments, mixture
from ...transforms.distribution import Scale, Tails
from ...tuning import MOST_DOUBT
from ...validation.calibration import calibrate
from ...validation.design import Design
from ...validation.folds import Folds
from ...validation.held_out import HeldOut
from ..latent import LatentModel
from .process import InformedProcess
from .rivals import PLAIN_FACTOR, Rival

_FURTHEST = 6.0  # in the model's units: where a value goes that the blend's transform cannot hold
_LEAST_STEP = 1e-6


@dataclass(eq=False)
class BlendedModel(LatentModel):
    """Its variance includes the rivals' disagreement.

    Attributes:
        factor: What its own calibration puts on the variance and on the estimated noise.
    """

    rivals: Sequence[Rival]
    factor: float = 1.0
    _held_out: dict[Folds, HeldOut] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_held_out": {}}

    @torch.no_grad()
    def calibrated(self, design: Design) -> BlendedModel:
        """Each rival has been calibrated, so the blend's few errors may widen its intervals but never narrow them."""
        held, readings = BlendedModel(self.rivals).held_out(design.folds[-1]), self.lead.model.replicates.readings
        held = replace(held, variance=held.variances[1], calibrated=None, cross_fitted=None)
        width = calibrate(held, readings, design.level_counts, by_row=False, tails=self.tails).width
        return BlendedModel(self.rivals, max(math.exp(width.level), 1.0))

    @cached_property
    def lead(self) -> Rival:
        """The one that gives the scale, which is no more bent than that of any rival with weight.

        A modest variance, taken onto a logarithm close to its pole, would become one that swamps the mean.
        """
        own = [rival for rival in self.rivals if rival.name != PLAIN_FACTOR]
        if any(rival.scale.transform != own[0].scale.transform for rival in self.rivals):
            readings = own[0].model.replicates.readings
            y = own[0].scale.inverse(readings.y).cpu().numpy()
            bends = {rival: _bend(rival.scale, y) for rival in self.rivals}
            most = max(min(bends[rival] for rival in self.active), min(bends[rival] for rival in own))
            own = [rival for rival in own if bends[rival] <= most]
        return max(own, key=lambda rival: rival.weight)

    @cached_property
    def active(self) -> list[Rival]:
        """Those that have weight."""
        return [rival for rival in self.rivals if rival.weight > 0]

    @property
    def ensembles(self) -> Sequence[Ensemble]:
        behind = [ensemble for rival in (self.lead, *self.active) for ensemble in rival.model.ensembles]
        return list(dict.fromkeys(behind))

    @property
    def described(self) -> LatentModel:
        return self.lead.model

    @property
    def tails(self) -> Tails:
        return self.lead.model.tails

    @property
    def std_factor(self) -> float:
        return self.factor**0.5 * self.lead.model.std_factor

    @property
    def noise(self) -> Tensor:
        return self.factor * self.lead.model.noise

    def mean(self, x: Tensor) -> Tensor:
        told, parts = None, []
        for rival in self.active:
            model = rival.model
            if isinstance(model, InformedProcess):  # these have the same sources
                told = told or [source.latent(x) for source in model.inputs.sources]
                mean = model.ensemble.mean(model.inputs.given(x, told))
            else:
                mean = model.mean(rival.rows(x))
            parts.append(rival.weight * self.converted(rival, mean))
        return sum(parts[1:], parts[0])

    def predict(self, x: Tensor) -> Moments:
        return self._mixed([self._on_scale(*pair)[0] for pair in zip(self.active, self._predictions(x), strict=True)])

    def joint(self, x: Tensor) -> tuple[Moments, Tensor]:
        parts, covariances = [], []
        for rival in self.active:
            moments, covariance = rival.model.joint(rival.rows(x))
            moments, slope = self._on_scale(rival, moments)
            parts.append(moments)
            covariances.append(covariance * slope.unsqueeze(-1) * slope.unsqueeze(-2))
        whole, terms = self._mixed(parts), []
        for rival, part, covariance in zip(self.active, parts, covariances, strict=True):
            gap = part.mean - whole.mean
            terms.append(rival.weight * (covariance + gap.unsqueeze(-1) * gap.unsqueeze(-2)))
        return whole, self.factor * torch.stack(terms).sum(0)

    def normal_scores(self, x: Tensor, count: int, generator: np.random.Generator) -> Tensor:
        parts = [self._on_scale(*pair)[0] for pair in zip(self.active, self._predictions(x), strict=True)]
        (mean, variance, _), total = self._mixed(parts), x.new_zeros(count, len(x))
        for rival, part in zip(self.active, parts, strict=True):
            own = part.variance.sqrt() * rival.model.normal_scores(rival.rows(x), count, generator).mT
            disagreement = (part.mean - mean) * x.new_tensor(generator.standard_normal((count, 1)))
            total += rival.weight**0.5 * (own + disagreement)
        return (self.factor**0.5 * total / variance.sqrt().clamp(min=1e-150)).mT

    @torch.no_grad()
    def held_out(self, folds: Folds, *, corrected: bool = True) -> HeldOut:
        if corrected and folds in self._held_out:
            return self._held_out[folds]
        own = self.lead.held_out(folds, corrected)
        weights, moments = [rival.weight for rival in self.active], []
        for rival in self.active:
            held = own if rival is self.lead else rival.held_out(folds, corrected)
            slope = self.slope(rival, held.mean, held.variances[1].sqrt())
            moments.append([(self.converted(rival, held.mean), slope.square() * each) for each in held.variances])
        (mean, raw), (_, calibrated), (_, cross_fitted) = (
            mixture(weights, list(kind)) for kind in zip(*moments, strict=True)
        )
        blended = replace(
            own, mean=mean, variance=raw, calibrated=self.factor * calibrated, cross_fitted=self.factor * cross_fitted
        )
        if corrected and folds in self.lead.model.design.folds:
            self._held_out[folds] = blended
        return blended

    def converted(self, rival: Rival, latent: Tensor) -> Tensor:
        """(...) a rival's latent values on the blend's scale."""
        source, target = rival.scale, self.lead.scale
        if rival is self.lead:
            return latent
        value = source.offset + source.unit * latent
        if source.transform == target.transform:
            return (value - target.offset) / target.unit
        return target.forward(source.transform.inverse(value).clamp(*self._domain))

    def slope(self, rival: Rival, mean: Tensor, std: Tensor) -> Tensor:
        """(...) that of `converted`, over one standard deviation each way."""
        step = std.clamp(max=MOST_DOUBT) + _LEAST_STEP
        slope = (self.converted(rival, mean + step) - self.converted(rival, mean - step)) / (2 * step)
        return slope.clamp(min=_LEAST_STEP)

    @cached_property
    def _domain(self) -> tuple[float, float]:
        """The values of y that its transform can hold."""
        scale = Scale(self.lead.scale.transform, self.lead.scale.offset, self.lead.scale.unit)
        near = scale.inverse(torch.from_numpy(np.array([-_FURTHEST, _FURTHEST]))).tolist()
        low, high = (inner if math.isfinite(end) else end for inner, end in zip(near, scale.reach, strict=True))
        return max(low, np.nextafter(scale.reach[0], high)), min(high, np.nextafter(scale.reach[1], low))

    def _predictions(self, x: Tensor) -> list[Moments]:
        """Those of the `active` rivals, each on its own scale."""
        told, parts = None, []
        for rival in self.active:
            if isinstance(rival.model, InformedProcess):
                told = told or rival.model.told(x)
                parts.append(rival.model.given(x, *told))
            else:
                parts.append(rival.model.predict(rival.rows(x)))
        return parts

    def _on_scale(self, rival: Rival, moments: Moments) -> tuple[Moments, Tensor]:
        """A rival's moments on the blend's scale, and the factor that took the function's deviations there.

        A line has no limit to its doubt far from the runs, and that would carry a bounded or skewed mean away.
        """
        slope = self.slope(rival, moments.mean, (moments.variance + moments.noise + 1e-300).sqrt())
        mean = self.converted(rival, moments.mean)
        most = MOST_DOUBT**2 + mean.square()
        stretch = torch.minimum(slope, (most / moments.variance.clamp(min=1e-100)).sqrt())
        return Moments(mean, stretch.square() * moments.variance, slope.square() * moments.noise), stretch

    def _mixed(self, parts: Sequence[Moments]) -> Moments:
        def average(values: Sequence[Tensor]) -> Tensor:
            terms = [rival.weight * own for rival, own in zip(self.active, values, strict=True)]
            return sum(terms[1:], terms[0])

        mean = average([part.mean for part in parts])
        variance = average([part.variance + (part.mean - mean).square() for part in parts])
        return Moments(mean, self.factor * variance, self.factor * average([part.noise for part in parts]))


def _bend(scale: Scale, y: np.ndarray) -> float:
    """The logarithm of the ratio between a scale's greatest and least slope, over the range of the values y (n,)."""
    if scale.transform.linear:
        return 0.0
    steps = np.diff(scale.standardise(np.linspace(y.min(), y.max(), 50)))
    return float(np.ptp(np.log(np.nan_to_num(steps, nan=1e-300).clip(1e-300, 1e300))))
