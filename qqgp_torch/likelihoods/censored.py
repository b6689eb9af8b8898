"""Numbers of which some are only known to lie beyond a limit."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..transforms.distribution import Scale
from .likelihood import Likelihood, StandIns, Tilted

_LEAST_SHRINKAGE = 1e-8  # below this, the variance of a far tail is rounding error
_BASELINE_STEPS = 50


@dataclass(frozen=True, eq=False)
class Censored(Likelihood):
    """The latent value is y where `side` (n,) is 0, lies above y where it is 1, and below y where it is -1."""

    side: Tensor = field(kw_only=True)
    name: ClassVar[str] = "censored"

    @property
    def exact(self) -> Tensor:
        return self.side == 0

    @cached_property
    def seen(self) -> tuple[float, float]:
        """The range outside which censoring hid every value. A side with no censoring is open."""
        measured = self.y[self.exact]
        low = float(measured.min()) if (self.side < 0).any() else -math.inf
        return low, float(measured.max()) if (self.side > 0).any() else math.inf

    def on_scale(self, scale: Scale) -> Self:
        return replace(self, y=scale.forward(self.y))

    def first_stand_ins(self) -> StandIns:
        """The limits, each with a quarter of the variance of a standardised response."""
        return StandIns(self.y, self.side.abs() / 4)

    def tilted(self, mean: Tensor, variance: Tensor) -> Tilted:
        std = variance.sqrt()
        score = (mean - self.y) / std
        margin = self.side * score
        # The inverse Mills ratio, in a form that holds far into the tail.
        mills = math.sqrt(2 / math.pi) / torch.special.erfcx(-margin.detach() / math.sqrt(2))
        shrinkage = (1 - mills * (margin + mills)).clamp(min=_LEAST_SHRINKAGE)
        log_density = -(score.square() + (2 * math.pi * variance).log()) / 2
        return Tilted(
            torch.where(self.exact, log_density, torch.special.log_ndtr(margin)),
            torch.where(self.exact, self.y, mean + self.side * std * mills),
            torch.where(self.exact, 0.0, variance * shrinkage),
        )

    def imputed(self, mean: Tensor, variance: Tensor, probability: Tensor) -> Tensor:
        std = variance.sqrt()
        margin = self.side * (mean - self.y) / std
        score = torch.special.ndtri((probability * torch.special.log_ndtr(margin).exp()).clamp(min=1e-300))
        return self.y + self.side * std * (margin - score).clamp(min=0)

    def residuals(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self.misses(self.y - mean)

    def misses(self, errors: Tensor) -> Tensor:
        return torch.where(self.side * errors < 0, 0.0, errors)

    def losses(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        return {"censored log score": -self.tilted(mean, variance).log_probability}

    def baseline(self) -> tuple[Tensor, Tensor]:
        """One normal distribution for all runs, by expectation-maximisation. Here y may have batch axes."""
        mean, variance = self.y.mean(-1, keepdim=True), self.y.var(-1, correction=0, keepdim=True) + 1e-12
        for _ in range(_BASELINE_STEPS if self.side.any() else 0):
            tilted = self.tilted(mean, variance)
            mean = tilted.mean.mean(-1, keepdim=True)
            variance = ((tilted.mean - mean).square() + tilted.variance).mean(-1, keepdim=True) + 1e-12
        return mean.expand_as(self.y), variance.expand_as(self.y)
