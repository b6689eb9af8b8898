"""A prediction in two halves: from a row to a few latent numbers, and from those to the response's own units.

A curve has as many latent numbers as times, of which the page mostly needs one. A stand-in replaces the first half.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...emulators.predictor import interval_ends
from ...gp.ensemble import Moments
from ...outputs.output import Output
from ...transforms.distribution import Distribution

_TOLERANCE = 1e-6  # in the model's units
_ROUNDING = 0.05  # of a prediction's own spread: what the order of a sum may change where a matrix is nearly singular


class LatentPrediction(NamedTuple):
    """Each is (m, k) in the model's units, for one response or the k times of a curve.

    Attributes:
        centre, spread: Of the `Distribution` of a new observation.
        noise: The standard deviation of the noise, which is part of that spread.
    """

    centre: Tensor
    spread: Tensor
    noise: Tensor


LatentFunction = Callable[[Tensor], LatentPrediction]


def latent_of(output: Output, x: Tensor) -> LatentPrediction:
    """The model's own, at encoded rows (m, d)."""
    moments = output.model.predict(x)
    observed = output.given(x, moments, include_noise=True)
    noise = (observed.spread.square() - moments.variance).clamp(min=0).sqrt()
    return LatentPrediction(*(values.reshape(len(x), -1) for values in (observed.centre, observed.spread, noise)))


def agrees(recorded: np.ndarray, expected: Tensor, spread: Tensor) -> bool:
    """Whether a program's results (m, k) are the model's, but for rounding."""
    gaps = (expected.new_tensor(recorded) - expected).abs()
    return bool((gaps <= _TOLERANCE + _ROUNDING * spread).all())


def distribution_of(output: Output, latent: LatentPrediction) -> Distribution:
    """That of a new observation, or for whole-number results of a new run's own probability or rate."""
    return Distribution(output.scale, latent.centre, latent.spread, torch.zeros_like(latent.centre), output.model.tails)


def mean_and_interval(output: Output, latent: LatentPrediction, level: float) -> list[Tensor]:
    """The mean, the lower end and the upper end (m, k), as `Predictor.statistics` gives them."""
    distribution = distribution_of(output, latent)
    noise = latent.noise.square()
    moments = Moments(latent.centre, (latent.spread.square() - noise).clamp(min=0), noise)
    return [distribution.moments()[0], *interval_ends(output, distribution, moments, level)]
