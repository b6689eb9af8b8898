"""The scale on which a response is modelled, and the one predictive distribution that follows from it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from .response import Identity, Transform

# The trapezoidal rule in a normal score. Unlike Gauss-Hermite nodes, these stay dense where a bound makes a kink.
_NODES = np.linspace(-6, 6, 121)
_NOISE_NODES = np.linspace(-4.5, 4.5, 19)
_FAINT_NOISE = 0.05  # a standard deviation, in the model's units
_YIELDING = 4.0  # how much faster than the prediction a guessed limit recedes
_VALUES_AT_ONCE = 2**10
_WIDEST, _HALVINGS = 20.0, 6
_FURTHEST_SCORE = 32.0
_TAIL_KNOTS = np.linspace(-3, 3, 25)


def spread_about_mean(observed: np.ndarray) -> float:
    """The root mean squared distance of the runs (n, ...) from their mean."""
    return float(root_mean_square((observed - observed.mean(0)).ravel()))


def root_mean_square(values: np.ndarray) -> np.ndarray:
    """Along the first axis, without overflow or underflow at extreme scales."""
    size = np.abs(values).max(0)
    return size * np.sqrt(np.square(values / np.where(size > 0, size, 1)).mean(0))


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """The broken line through increasing `knots` (k,) and their `values` (k,) at x (...), continued at both ends."""
    left = (torch.bucketize(x.detach().contiguous(), knots) - 1).clamp(0, len(knots) - 2)
    return values[left] + (x - knots[left]) * (values.diff() / knots.diff())[left]


def inverted(value: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """(...) the greatest normal score at which a quantile function is at most y (...), by bisection."""
    low, width = torch.full_like(y, -_FURTHEST_SCORE), 2 * _FURTHEST_SCORE
    for _ in range(48):
        width /= 2
        low = torch.where(value(low + width) <= y, low + width, low)
    return low + width / 2


def _weights(nodes: np.ndarray) -> np.ndarray:
    return special.softmax(-np.square(nodes) / 2)


def _over_noise(function: Callable[[float], Tensor]) -> Tensor:
    """The mean of a function of a standard normal value."""
    first, *others = (
        w * function(node) for node, w in zip(_NOISE_NODES.tolist(), _weights(_NOISE_NODES).tolist(), strict=True)
    )
    return sum(others, first)


@dataclass(frozen=True)
class Tails:
    """The law of an error with mean 0 and variance 1, as an increasing function of a standard normal score.

    It follows Student's t with 1 / `heaviness` degrees of freedom up to a score of 3, and a straight line beyond, so
    that every moment exists. With `heaviness` = 0 it is normal.
    """

    heaviness: float = 0.0

    @cached_property
    def _values(self) -> np.ndarray:
        values = special.stdtrit(1 / self.heaviness, special.ndtr(_TAIL_KNOTS))
        at_nodes = interpolate(*map(torch.from_numpy, (_NODES, _TAIL_KNOTS, values))).numpy()
        return values / np.sqrt(np.square(at_nodes) @ _weights(_NODES))

    def __call__(self, score: Tensor) -> Tensor:
        if not self.heaviness:
            return score
        return interpolate(score, score.new_tensor(_TAIL_KNOTS), score.new_tensor(self._values))

    def reach(self, levels: np.ndarray) -> np.ndarray:
        """Half the width of the central intervals that hold these probabilities."""
        return self(torch.from_numpy(special.ndtri((1 + levels) / 2))).numpy()


@dataclass(frozen=True)
class Scale:
    """The model sees (transform(y) - offset) / unit, and what it predicts is cut off at `lowest` and `highest`.

    Unless `firm`, its one limit is only a guess from the runs. That then gives way where the model is sure to pass it.
    """

    transform: Transform = field(default_factory=Identity)
    offset: float = 0.0
    unit: float = 1.0
    lowest: float = -math.inf
    highest: float = math.inf
    firm: bool = True

    def fitted(self, y: np.ndarray, centre: bool = True) -> Scale:
        """With the offset and unit that standardise y (n,). A zero trend must not be centred, or it is not zero."""
        values = self.transform.forward(torch.from_numpy(y.copy())).numpy()
        size = np.abs(values).max() or 1.0
        offset = (values[0] if np.ptp(values / size) == 0 else (values / size).mean() * size) if centre else 0.0
        return replace(self, offset=float(offset), unit=float(root_mean_square(values - offset) or size))

    @property
    def bounded(self) -> bool:
        """Whether either end is cut off."""
        return math.isfinite(self.lowest) or math.isfinite(self.highest)

    @property
    def reach(self) -> tuple[float, float]:
        """The least and the greatest y that the model can predict."""
        ends = self.transform.inverse(torch.from_numpy(np.array([-1e300, 1e300]))).tolist()
        low, high = (end if abs(end) < 1e290 else math.copysign(math.inf, end) for end in ends)
        return (max(low, self.lowest), min(high, self.highest)) if self.firm else (low, high)

    @property
    def linear(self) -> bool:
        """Whether the mean of y follows from the model's mean alone."""
        return self.transform.linear and not self.bounded

    @property
    def family(self) -> str:
        """What a normal value in the model's units makes of y: "normal", "lognormal" or "other"."""
        return "other" if self.bounded else self.transform.family

    @property
    def name(self) -> str | None:
        """That of the transform, unless the model sees y itself."""
        return None if self.transform.linear else self.transform.name

    def forward(self, y: Tensor) -> Tensor:
        """From the units of y to the model's."""
        return (self.transform.forward(y) - self.offset) / self.unit

    def inverse(self, z: Tensor, reach: Tensor | None = None) -> Tensor:
        """From the model's units to those of y. `reach` is as far from a guessed limit as z may be, if not z."""
        y = self.transform.inverse(self.offset + self.unit * z)
        if self.firm or not self.bounded:
            return y.clamp(self.lowest, self.highest) if self.bounded else y
        furthest = y if reach is None else self.transform.inverse(self.offset + self.unit * reach)
        if math.isfinite(self.lowest):
            return torch.maximum(y, self.lowest + _YIELDING * (furthest - self.lowest).clamp(max=0))
        return torch.minimum(y, self.highest + _YIELDING * (furthest - self.highest).clamp(min=0))

    def standardise(self, y: np.ndarray) -> np.ndarray:
        """`forward` for an array."""
        return self.forward(torch.from_numpy(np.array(y, dtype=np.float64))).numpy()

    def holds(self, y: np.ndarray) -> np.ndarray:
        """Which values can be modelled on this scale."""
        return np.isfinite(self.standardise(y)) & (self.lowest <= y) & (y <= self.highest)

    def noise_variance(self, std: Tensor, y: Tensor) -> Tensor:
        """In the model's units, that of noise with this standard deviation around y."""
        return (self.transform.noise_std(std, y) / self.unit).square()

    def average(self, z: Tensor, std: Tensor, reach: Tensor | None = None) -> Tensor:
        """The mean of `inverse` over normal noise with this standard deviation around z."""
        if self.linear or not std.any():
            return self.inverse(z, reach)
        return self.over_noise(z, std, reach)

    def over_noise(self, z: Tensor, std: Tensor, reach: Tensor | None = None) -> Tensor:
        """`average`, with no branch on the values."""
        closed = None if self.bounded else self.transform.average(self.offset + self.unit * z, self.unit * std)
        return _over_noise(lambda node: self.inverse(z + node * std, reach)) if closed is None else closed


@dataclass(frozen=True, eq=False)
class Distribution:
    """For each entry, y = scale.inverse(centre + spread * tails(u)) with a standard normal score u.

    Means, quantiles, probabilities and draws all come from `value`, so they cannot disagree.

    Attributes:
        centre, spread: (...) in the model's units.
        averaged: (...) the standard deviation of noise that is averaged out of y, which leaves the function itself.
    """

    scale: Scale
    centre: Tensor
    spread: Tensor
    averaged: Tensor
    tails: Tails = Tails()

    @classmethod
    def of(
        cls, scale: Scale, mean: Tensor, variance: Tensor, noise: Tensor, observed: bool, tails: Tails | None = None
    ) -> Distribution:
        """That of a new observation, or if not `observed` of the function, from the function's moments (...)."""
        noise, tails = noise.expand_as(mean), tails or Tails()
        if observed:
            return cls(scale, mean, (variance + noise).sqrt(), torch.zeros_like(mean), tails)
        return cls(scale, mean, variance.sqrt(), noise.sqrt(), tails)

    @property
    def family(self) -> str:
        """The name of its law: "normal", "lognormal" or "other"."""
        return "other" if self.tails.heaviness else self.scale.family

    @property
    def _arrays(self) -> list[str]:
        return [entry.name for entry in fields(self) if isinstance(getattr(self, entry.name), Tensor)]

    def map(self, function: Callable[[Tensor], Tensor]) -> Distribution:
        """With `function` applied to each array, to reshape them or to pick some entries."""
        changed: dict[str, Any] = {name: function(getattr(self, name)) for name in self._arrays}
        return replace(self, **changed)

    @classmethod
    def joined(cls, parts: list[Distribution]) -> Distribution:
        """Those of consecutive rows as one."""
        if len(parts) == 1:
            return parts[0]
        whole: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in parts[0]._arrays}
        return replace(parts[0], **whole)

    def normal_score(self, y: Tensor) -> Tensor:
        """(...) the standard normal value with the probability of a result at most y (...)."""
        return inverted(self.value, y)

    def draws(self, score: Tensor, generator: np.random.Generator) -> Tensor:
        """Results (s, ...) from the normal scores (s, ...) of their latent values."""
        if self.scale.linear or self.tails.heaviness or not 0 < self.averaged.max() < _FAINT_NOISE:
            return self.value(score)
        # Two Gauss-Hermite nodes average faint noise out as well as many, and a search draws millions of values.
        ends = (self.centre + side * self.averaged for side in (-1, 1))
        below, above = (replace(self, centre=end, averaged=torch.zeros_like(end)).value(score) for end in ends)
        return (below + above) / 2

    def value(self, score: Tensor) -> Tensor:
        """y at the normal scores (s, ...) or (...)."""
        reach = None
        if not self.scale.firm:
            away = 3 if math.isfinite(self.scale.lowest) else -3
            reach = self.centre + away * (self.spread.square() + self.averaged.square() + 1e-300).sqrt()
        if self.tails.heaviness and not self.scale.linear and self.averaged.any():
            # The tails belong to the function and the noise together, so the noise is averaged out before them.
            total = torch.hypot(self.spread, self.averaged).clamp(min=1e-150)
            y = _over_noise(
                lambda node: self.scale.inverse(
                    self.centre + total * self.tails((self.spread * score + self.averaged * node) / total), reach
                )
            )
        else:
            y = self.scale.average(self.centre + self.spread * self.tails(score), self.averaged, reach)
        return y.clamp(self.scale.lowest, self.scale.highest) if self.scale.bounded and self.scale.firm else y

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation (...) of y."""
        scale = self.scale
        if scale.linear:
            return scale.inverse(self.centre), scale.unit * self.spread
        if not (scale.bounded or self.tails.heaviness):
            z, std = scale.offset + scale.unit * self.centre, scale.unit * self.spread
            mean = scale.transform.average(z, torch.hypot(std, scale.unit * self.averaged))
            if mean is not None and (spread := scale.transform.spread(z, std, mean)) is not None:
                return mean, spread
        flat = self.map(torch.flatten)
        starts = range(0, max(len(flat.centre), 1), _VALUES_AT_ONCE)
        parts = [flat.map(lambda values, k=k: values[k : k + _VALUES_AT_ONCE])._by_quadrature() for k in starts]  # type: ignore[misc]
        mean, std = (torch.cat(side).view(self.centre.shape) for side in zip(*parts, strict=True))
        if self.averaged.any():  # the function is the average over noise, so the two have one mean
            observed = replace(self, spread=torch.hypot(self.spread, self.averaged), averaged=torch.zeros_like(mean))
            mean = observed.moments()[0]
        return mean, std

    def rough_std(self) -> Tensor:
        """(...) the standard deviation of y from a few nodes, which is enough to size a band."""
        if self.scale.linear:
            return self.scale.unit * self.spread
        return self._by_quadrature(_NODES[::12])[1]

    def _by_quadrature(self, nodes: np.ndarray = _NODES) -> tuple[Tensor, Tensor]:
        weights = self.centre.new_tensor(_weights(nodes))
        values = self.value(self.centre.new_tensor(nodes).view(-1, *[1] * self.centre.dim())).flatten(1)
        mean = (weights @ values).clamp(values[0], values[-1])  # rounding must not carry it past a bound
        size = (values[-1] - values[0]).detach().clamp(min=1e-300)  # so that squares suit any units
        std = size * (weights @ ((values - mean) / size).square()).clamp(min=1e-30).sqrt()
        return mean.view(self.centre.shape), std.view(self.centre.shape)

    def with_added_noise(self, std: Tensor) -> Distribution:
        """Observed through further noise of this standard deviation in the units of y.

        On a curved scale the centre moves so that the mean stays, and the spread is matched as far as one scale can.
        """
        scale = self.scale
        if scale.transform.linear:
            return replace(self, spread=torch.hypot(self.spread, std / scale.unit))
        mean, before = self.moments()
        if scale.family == "lognormal":
            result = replace(self, spread=(self.spread.square() + scale.noise_variance(std, mean)).sqrt())
            return replace(result, centre=self.centre + scale.forward(mean) - scale.forward(result.moments()[0]))
        # The slope at the mean would be far too steep near a limit, so a chord away from that limit takes its place.
        up, down = ((scale.forward(mean + side * std) - scale.forward(mean)).abs() for side in (1, -1))
        up, down = (torch.where(side.isfinite(), side, torch.inf) for side in (up, down))
        chord, floor = torch.minimum(up, down).clamp(max=_WIDEST), scale.inverse(self.centre - _WIDEST)
        for _ in range(2):  # Newton's steps on logarithms, with the derivative that a lognormal would have
            after = self._widened(chord, mean).moments()[1]
            ratio = (torch.hypot(before, std) / after.clamp(min=1e-300)).clamp(0.1, 10)
            own = (std / torch.hypot(before, std).clamp(min=1e-300)).square().clamp(min=0.1)
            chord = chord * ratio ** (1 / (own * (1 + (after / (mean - floor).clamp(min=1e-300)).square().log1p())))
        return self._widened(chord.clamp(max=_WIDEST), mean)

    def _widened(self, added: Tensor, mean: Tensor) -> Distribution:
        """With that much more spread in the model's units, and the centre that gives y this mean."""
        result, low, step = replace(self, spread=torch.hypot(self.spread, added)), self.centre - 4 * added, 8 * added
        for _ in range(_HALVINGS):
            step = step / 2
            low = torch.where(replace(result, centre=low + step).moments()[0] <= mean, low + step, low)
        below, above = (replace(result, centre=end).moments()[0] for end in (low, low + step))
        return replace(result, centre=low + step * ((mean - below) / (above - below).clamp(min=1e-300)).clamp(0, 1))
