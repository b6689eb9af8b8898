"""What predictions and leave-one-out checks return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from ..errors import InputError, check_share
from ..transforms.distribution import Distribution, inverted, root_mean_square


@dataclass(frozen=True, eq=False)
class Prediction:
    """A predictive distribution for each row, in the units of y.

    Attributes:
        mean, std: (n,), or (n, k) for several responses or the times of a curve.
        outside: (n,) whether a row is unlike every run: beyond their ranges, far from them, or at a new level.
        family: "normal", "lognormal", or "other", for which only the methods below give probabilities.
        lowest: Where the distribution is cut off below. One value, or (k,).
        parts: The distributions of the columns. Without them, it is the `family` with these moments.

    Example:
        >>> import numpy as np
        >>> import qqgp_torch as qq
        >>> prediction = qq.Prediction(mean=np.array([10.0]), std=np.array([2.0]), outside=np.array([False]))
        >>> prediction.probability(above=12).round(2).tolist()
        [0.16]
    """

    mean: np.ndarray
    std: np.ndarray
    outside: np.ndarray
    family: str = "normal"
    lowest: float | np.ndarray = field(default=-np.inf, kw_only=True)
    parts: tuple[Distribution, ...] = field(default=(), kw_only=True, repr=False)

    @classmethod
    def of(cls, parts: Sequence[Distribution], outside: np.ndarray, flat: bool, **others: Any) -> Self:
        """From distributions with arrays (n,) or (n, k), side by side. If `flat`, one column loses its axis."""
        sides = zip(*(part.moments() for part in parts), strict=True)
        mean, std = (np.hstack([own.cpu().numpy().reshape(len(outside), -1) for own in side]) for side in sides)
        parts = tuple(part.map(lambda values: values.cpu().reshape(len(outside), -1)) for part in parts)
        families = {part.family for part in parts}
        lowest = np.concatenate([np.full(part.centre.shape[-1], part.scale.lowest) for part in parts])
        if flat:
            mean, std, lowest = mean[:, 0], std[:, 0], lowest[0]
        family = families.pop() if len(families) == 1 else "other"
        return cls(mean, std, outside, family, lowest=lowest, parts=parts, **others)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The central interval (lower, upper) that holds this much probability."""
        check_share("level", level)
        reach = ndtri((1 + level) / 2)
        return self._value(-reach), self._value(reach)

    def quantile(self, probability: float) -> np.ndarray:
        """The value that y stays below with this probability."""
        check_share("probability", probability)
        return self._value(ndtri(probability))

    def probability(self, *, above: Any = None, below: Any = None) -> np.ndarray:
        """The probability that y lies strictly above one value, below another, or between the two.

        Each is a number, or an array that broadcasts against `mean`.
        """
        if above is None and below is None:
            raise InputError("Give `above`, `below` or both, as in probability(above=80).")
        low = -np.inf if above is None else self.normal_score(self._limit("above", above))
        high = np.inf if below is None else self.normal_score(np.nextafter(self._limit("below", below), -np.inf))
        return np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low)).clip(min=0)

    def normal_score(self, y: np.ndarray) -> np.ndarray:
        """The standard normal value with the probability of a result at most y."""
        values = torch.from_numpy(np.full(self.mean.shape, y, np.float64))
        if not self.parts:
            return inverted(lambda score: torch.from_numpy(self._value(score.numpy())), values).numpy()
        return self._by_part(values, lambda part, own: part.normal_score(own))

    def _by_part(self, values: Tensor, function: Callable[[Distribution, Tensor], Tensor]) -> np.ndarray:
        """`function` of each part and its columns of the values, which are shaped like `mean`."""
        columns = values.reshape(len(self.mean), -1).split([part.centre.shape[-1] for part in self.parts], dim=-1)
        results = [function(part, own) for part, own in zip(self.parts, columns, strict=True)]
        return torch.cat(results, dim=-1).numpy().reshape(self.mean.shape)

    def _limit(self, name: str, value: Any) -> np.ndarray:
        try:
            limit = np.broadcast_to(np.asarray(value, dtype=np.float64), self.mean.shape)
        except (TypeError, ValueError):
            limit = None
        if limit is None or np.isnan(limit).any():
            raise InputError(f"`{name}` must be a number, or numbers that fit the shape {self.mean.shape}.")
        return limit

    def _value(self, score: float | np.ndarray) -> np.ndarray:
        """y at these normal scores."""
        if self.parts:
            scores = torch.from_numpy(np.full(self.mean.shape, score, np.float64))
            return self._by_part(scores, lambda part, own: part.value(own))
        if self.family != "lognormal":
            return np.maximum(self.mean + score * self.std, self.lowest)
        variance = np.log1p(np.square(self.std / self.mean))
        return self.mean * np.exp(score * np.sqrt(variance) - variance / 2)


@dataclass(frozen=True, eq=False)
class LeaveOneOut(Prediction):
    """Each training run predicted from the others.

    The scores are numbers for one response, and arrays (k,) for several. They skip what was not measured.

    Attributes:
        observed: The results, shaped like `mean`. A censored one is its limit.
        censored: 1 where the truth lies above `observed`, -1 where it lies below, and otherwise 0.
    """

    observed: np.ndarray = field(kw_only=True)
    censored: np.ndarray | float = field(default=0.0, kw_only=True)

    @property
    def errors(self) -> np.ndarray:
        """Observed less predicted. A prediction beyond the limit of a censored result has none."""
        errors = self.observed - self.mean
        return np.where(self.censored * errors < 0, 0.0, errors)

    def inside(self, level: float = 0.95) -> np.ndarray:
        """Whether each result lies in its interval, or if it is censored may do so."""
        lower, upper = self.interval(level)
        side = np.asarray(self.censored)
        return ((lower <= self.observed) | (side > 0)) & ((self.observed <= upper) | (side < 0))

    @property
    def rmse(self) -> float | np.ndarray:
        """Root mean squared error. Censored runs add what they miss by, and are not counted."""
        return self._size(self.errors, self.censored == 0)

    @property
    def r2(self) -> float | np.ndarray:
        """The share of the variance that is explained; 0 is no better than the mean. NaN for a constant response."""
        spread, varies = (
            self._size(self.observed - np.nanmean(self.observed, 0)),
            np.nanmax(self.observed, 0) > np.nanmin(self.observed, 0),
        )
        return 1 - np.square(self.rmse / np.where(varies, spread, np.nan))

    def coverage(self, level: float = 0.95) -> float | np.ndarray:
        """The share of runs inside their intervals."""
        return self.inside(level).sum(0) / (~np.isnan(self.observed)).sum(0)

    def _size(self, errors: np.ndarray, counted: np.ndarray | bool = True) -> np.ndarray:
        measured = ~np.isnan(self.observed)
        return root_mean_square(np.where(measured, errors, 0.0)) / np.sqrt((measured & counted).mean(0))
