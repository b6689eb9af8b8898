"""What predictions and leave-one-out checks return."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ..errors import InputError, is_finite


@dataclass(frozen=True, eq=False)
class Prediction:
    """A predictive distribution for each row, in the units of y.

    Attributes:
        mean, std: (n,), or (n, k) for several responses or the times of a curve.
        outside: (n,) whether a row lies outside the training ranges or has a level that was never run.
        family: "normal", or "lognormal" under transform="log".
        lowest: Where normal intervals are cut off: 0 for a response on the softplus scale. One value, or (k,).
    """

    mean: np.ndarray
    std: np.ndarray
    outside: np.ndarray
    family: str = "normal"
    lowest: float | np.ndarray = field(default=-np.inf, kw_only=True)

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The central interval (lower, upper) that holds this much probability."""
        if not (is_finite(level) and 0 < level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        z = ndtri((1 + level) / 2)
        if self.family == "normal":
            return np.maximum(self.mean - z * self.std, self.lowest), self.mean + z * self.std
        variance = np.log1p(np.square(self.std / self.mean))
        reach = z * np.sqrt(variance)
        return self.mean * np.exp(-variance / 2 - reach), self.mean * np.exp(-variance / 2 + reach)


@dataclass(frozen=True, eq=False)
class LeaveOneOut(Prediction):
    """Each training run predicted from the others, at the fitted parameters.

    The scores are numbers for one response, and arrays (k,) for several.
    """

    observed: np.ndarray = field(kw_only=True)

    @property
    def rmse(self) -> float | np.ndarray:
        """Root mean squared error."""
        return root_mean_square(self.observed - self.mean)

    @property
    def r2(self) -> float | np.ndarray:
        """The share of the variance that is explained; 0 is no better than the mean. NaN for a constant response."""
        spread = root_mean_square(self.observed - self.observed.mean(0))
        return 1 - np.square(self.rmse / np.where(np.ptp(self.observed, axis=0) > 0, spread, np.nan))

    def coverage(self, level: float = 0.95) -> float | np.ndarray:
        """The share of runs inside their intervals."""
        lower, upper = self.interval(level)
        return ((lower <= self.observed) & (self.observed <= upper)).mean(0)


def root_mean_square(values: np.ndarray) -> np.ndarray:
    """Along the first axis, without overflow or underflow at extreme scales."""
    size = np.abs(values).max(0)
    return size * np.sqrt(np.square(values / np.where(size > 0, size, 1)).mean(0))
