"""Predictions that are known only by their draws."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from ...emulators.prediction import LeaveOneOut, Prediction


@dataclass(frozen=True, eq=False)
class SampledPrediction(Prediction):
    """Its quantiles are those of the draws. Beyond the furthest draws, it has a normal tail up to its bounds.

    Attributes:
        ordered: (count, m, 1) the draws of each row, in rising order.
        highest: Where the distribution is cut off above.
    """

    ordered: np.ndarray = field(kw_only=True, repr=False)
    highest: float = field(default=np.inf, kw_only=True)

    def _value(self, score: float | np.ndarray) -> np.ndarray:
        count = len(self.ordered)
        knots = ndtri((np.arange(count) + 0.5) / count)
        scores = np.broadcast_to(score, self.mean.shape)
        place = np.interp(scores, knots, np.arange(count))
        before = np.minimum(place.astype(int), count - 2)
        low, high = (np.take_along_axis(self.ordered, rank[None], axis=0)[0] for rank in (before, before + 1))
        beyond = scores - np.clip(scores, knots[0], knots[-1])
        return np.clip(low + (place - before) * (high - low) + beyond * self.std, self.lowest, self.highest)


@dataclass(frozen=True, eq=False)
class SampledLeaveOneOut(SampledPrediction, LeaveOneOut):
    """The same for runs that were held out."""
