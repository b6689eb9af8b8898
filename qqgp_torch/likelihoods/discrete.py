"""Whole-number results: successes among trials, and counts.

The latent value is the log odds or the log rate. Noise that the process estimates adds to it, which makes results vary
more than the binomial or the Poisson law allows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..transforms.distribution import Distribution, Scale
from ..transforms.response import Log, Logit, LogRate, Transform
from ..tuning import RATE_HEADROOM
from .likelihood import Likelihood, StandIns, Tilted
from .new_results import NewCounts, NewResults, NewShares

_NODES = 41
_MOST_NEWTON_STEPS, _LONGEST_STEP = 50, 2.0
_NEAR_MODE = 0.25  # standard deviations
_BEND = 1.5  # about the width over which either likelihood turns from flat to steep
_REACH = 6.5  # standard deviations
_LEAST_INFORMATION = 1e-3


@dataclass(frozen=True, eq=False)
class Discrete(Likelihood):
    """Its private methods take the *link*: the log odds or the log rate, which is `offset` + `unit` * the latent value.

    Attributes:
        transform: From the probability or the rate to the link, for predictions.
        prior: What is added to each run's successes and failures, or to its count.
    """

    offset: float = 0.0
    unit: float = 1.0
    prior: float = 0.0
    transform: Transform = field(default_factory=Logit, kw_only=True)

    @property
    def may_disperse(self) -> bool:
        """Whether results could show that they vary more than the law allows."""
        return True

    def _log_probability(self, link: Tensor) -> Tensor:
        """Of each result, less `_log_constant`."""
        raise NotImplementedError

    def _log_constant(self) -> Tensor:
        raise NotImplementedError

    def _slope_and_information(self, link: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative of `_log_probability`, and minus the second."""
        raise NotImplementedError

    def _empirical_link(self) -> StandIns:
        """Each run's own estimate, with a half added so that it is finite."""
        raise NotImplementedError

    def _overall_link(self) -> Tensor:
        """() that of all runs together."""
        raise NotImplementedError

    def _expected(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The mean result, for a normal latent value."""
        scale = Scale(self.transform, self.offset, self.unit)
        return Distribution.of(scale, mean, variance, mean.new_zeros(()), True).moments()[0].clamp(min=1e-12)

    def _deviance(self, expected: Tensor) -> Tensor:
        raise NotImplementedError

    def new_results(self, rate: Distribution) -> NewResults:
        """The distribution of the results of typical runs, whose own probability or rate has this one."""
        raise NotImplementedError

    def own_results(self, rate: Distribution) -> NewResults:
        """Likewise for these very runs."""
        return self.new_results(rate)

    def _typical_unit(self) -> float:
        """How far the latent values may be expected to spread."""
        link = self._empirical_link()
        return float((link.value.var(correction=0) + link.variance.mean()).sqrt())

    def on_scale(self, scale: Scale) -> Self:
        return replace(self, offset=scale.offset, unit=scale.unit, transform=scale.transform)

    def within(self, scale: Scale) -> bool:
        """Whether a scale that was fixed for other runs still suits these."""
        return True

    def with_prior(self, coefficients: int) -> Self:
        """Half a result of each kind for each coefficient, shared among the runs (Clogg et al. 1991)."""
        return replace(self, prior=coefficients / (2 * len(self.y)))

    def first_stand_ins(self) -> StandIns:
        link = self._empirical_link()
        return StandIns((link.value - self.offset) / self.unit, link.variance / self.unit**2)

    def _quadrature(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Latent values (k, ..., n), and the log of each one's part in the probability of the result.

        The nodes crowd about the mode and thin out as a sinh does, as the prediction may be far wider than the bend.
        """
        link_mean, link_variance = self.offset + self.unit * mean, self.unit**2 * variance
        own = self._empirical_link()
        centre = link_mean + (own.value - link_mean) * link_variance / (link_variance + own.variance)
        for _ in range(_MOST_NEWTON_STEPS):
            slope, information = self._slope_and_information(centre)
            precision = information + 1 / link_variance
            step = (slope - (centre - link_mean) / link_variance) / precision
            centre = centre + step.clamp(-_LONGEST_STEP, _LONGEST_STEP)
            if not (step.square() * precision > _NEAR_MODE**2).any():
                break
        width = precision.rsqrt().clamp(max=_BEND)
        reach = (((centre - link_mean).abs() + _REACH * link_variance.sqrt()) / width).asinh()
        grid = torch.linspace(-1, 1, _NODES, dtype=mean.dtype, device=mean.device)
        grown = (grid.view(-1, *[1] * reach.dim()) * reach).exp()
        links = centre + width / 2 * (grown - 1 / grown)
        spacing = (grown + 1 / grown) * (width * reach / (_NODES - 1) / (2 * math.pi * link_variance).sqrt())
        log_parts = self._log_probability(links) - (links - link_mean).square() / (2 * link_variance) + spacing.log()
        return (links - self.offset) / self.unit, log_parts

    def tilted(self, mean: Tensor, variance: Tensor) -> Tilted:
        latent, log_parts = self._quadrature(mean, variance)
        largest = log_parts.amax(0)
        parts = (log_parts - largest).exp()
        total = parts.sum(0)
        tilted_mean = (parts * latent).sum(0) / total
        tilted_variance = ((parts * (latent - tilted_mean).square()).sum(0) / total).clamp(min=1e-12 * variance)
        return Tilted(largest + total.log() + self._log_constant(), tilted_mean, tilted_variance)

    def imputed(self, mean: Tensor, variance: Tensor, probability: Tensor) -> Tensor:
        latent, log_parts = (values.mT.contiguous() for values in self._quadrature(mean, variance))
        parts = log_parts.softmax(-1)
        ones = parts.new_ones(_NODES, _NODES)
        below = parts @ (ones.triu() + ones.triu(1)) / 2  # `cumsum` is not deterministic on a card
        right = torch.searchsorted(below, probability.unsqueeze(-1)).clamp(1, _NODES - 1)
        low, high = below.gather(-1, right - 1), below.gather(-1, right)
        share = ((probability.unsqueeze(-1) - low) / (high - low).clamp(min=1e-300)).clamp(0, 1)
        return torch.lerp(latent.gather(-1, right - 1), latent.gather(-1, right), share).squeeze(-1)

    def residuals(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Deviance residuals."""
        expected = self._expected(mean, variance)
        return (self.y - expected).sign() * self._deviance(expected).clamp(min=0).sqrt()

    def baseline(self) -> tuple[Tensor, Tensor]:
        return ((self._overall_link() - self.offset) / self.unit).expand_as(self.y), torch.zeros_like(self.y)

    def stand_in_variance(self, mean: Tensor) -> Tensor:
        """(...) that which a typical new run would have at these latent values."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Binomial(Discrete):
    """y is the share of successes among `trials` (n,). A pass or a fail is one trial."""

    trials: Tensor = field(kw_only=True)
    name: ClassVar[str] = "binomial"

    @property
    def may_disperse(self) -> bool:
        return bool((self.trials > 1).any())

    @property
    def _successes(self) -> Tensor:
        return self.y * self.trials

    def _log_probability(self, link: Tensor) -> Tensor:
        return (self._successes + self.prior) * link - (self.trials + 2 * self.prior) * softplus(link, threshold=40)

    def _log_constant(self) -> Tensor:
        failures = self.trials - self._successes
        return (self.trials + 1).lgamma() - (self._successes + 1).lgamma() - (failures + 1).lgamma()

    def _slope_and_information(self, link: Tensor) -> tuple[Tensor, Tensor]:
        chance = link.sigmoid()
        expected = (self.trials + 2 * self.prior) * chance
        return self._successes + self.prior - expected, expected * (1 - chance)

    def _empirical_link(self) -> StandIns:
        successes = self._successes + 0.5
        failures = self.trials + 1 - successes
        return StandIns((successes / failures).log(), 1 / successes + 1 / failures)

    def _overall_link(self) -> Tensor:
        return ((self._successes.sum() + 0.5) / (self.trials.sum() + 1)).logit()

    def _expected(self, mean: Tensor, variance: Tensor) -> Tensor:
        return super()._expected(mean, variance).clamp(max=1 - 1e-12)

    def _deviance(self, expected: Tensor) -> Tensor:
        y = self.y
        return 2 * self.trials * (y.xlogy(y / expected) + (1 - y).xlogy((1 - y) / (1 - expected)))

    def losses(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        """Both are means over the trials."""
        y, chance, weight = self.y, self._expected(mean, variance), self.trials / self.trials.mean()
        return {
            "log loss": -weight * (y * chance.log() + (1 - y) * (1 - chance).log()),
            "Brier score": weight * (y * (1 - chance).square() + (1 - y) * chance.square()),
        }

    def fixed_scale(self, centre: bool) -> Scale:
        return Scale(Logit(), centre * float(self._overall_link()), self._typical_unit(), 0.0, 1.0)

    def new_results(self, rate: Distribution) -> NewResults:
        trials = self._typical_trials.expand(rate.centre.shape)
        return NewShares(rate.scale, rate.centre, rate.spread, rate.averaged, trials=trials)

    def own_results(self, rate: Distribution) -> NewResults:
        return NewShares(rate.scale, rate.centre, rate.spread, rate.averaged, trials=self.trials)

    @cached_property
    def _typical_trials(self) -> Tensor:
        return self.trials.sort().values[(len(self.trials) - 1) // 2]

    def stand_in_variance(self, mean: Tensor) -> Tensor:
        chance = (self.offset + self.unit * mean).sigmoid()
        return 1 / (self.unit**2 * self._typical_trials * chance * (1 - chance) + _LEAST_INFORMATION)


@dataclass(frozen=True, eq=False)
class Count(Discrete):
    """y follows Poisson's law."""

    transform: Transform = field(default_factory=Log, kw_only=True)
    name: ClassVar[str] = "count"

    def _log_probability(self, link: Tensor) -> Tensor:
        return (self.y + self.prior) * link - Log().inverse(link)

    def _log_constant(self) -> Tensor:
        return -(self.y + 1).lgamma()

    def _slope_and_information(self, link: Tensor) -> tuple[Tensor, Tensor]:
        rate = Log().inverse(link)
        return self.y + self.prior - rate, rate

    def _empirical_link(self) -> StandIns:
        return StandIns((self.y + 0.5).log(), 1 / (self.y + 0.5))

    def _overall_link(self) -> Tensor:
        return ((self.y.sum() + 0.5) / len(self.y)).log()

    def _expected(self, mean: Tensor, variance: Tensor) -> Tensor:
        """A run of which the others say nothing must not swamp every score."""
        return super()._expected(mean, variance).clamp(max=getattr(self.transform, "highest", math.inf))

    def _deviance(self, expected: Tensor) -> Tensor:
        return 2 * (self.y.xlogy(self.y / expected) - self.y + expected)

    def losses(self, mean: Tensor, variance: Tensor) -> dict[str, Tensor]:
        return {"deviance": self._deviance(self._expected(mean, variance))}

    def fixed_scale(self, centre: bool) -> Scale:
        return Scale(
            LogRate(RATE_HEADROOM * self._highest_rate), centre * float(self._overall_link()), self._typical_unit()
        )

    def within(self, scale: Scale) -> bool:
        return not isinstance(scale.transform, LogRate) or self._highest_rate <= scale.transform.highest

    @property
    def _highest_rate(self) -> float:
        """About the highest that the largest count leaves plausible."""
        return (float(self.y.max()) ** 0.5 + 1) ** 2

    def new_results(self, rate: Distribution) -> NewResults:
        return NewCounts(rate.scale, rate.centre, rate.spread, rate.averaged)

    def stand_in_variance(self, mean: Tensor) -> Tensor:
        return 1 / (self.unit**2 * Log().inverse(self.offset + self.unit * mean) + _LEAST_INFORMATION)
