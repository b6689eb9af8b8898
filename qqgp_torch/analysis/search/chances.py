"""The chance that a setting keeps all its limits at once, and whether that is enough."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import mention
from ..views import joint_draws
from .aims import Aim, Limit
from .copula import log_inside
from .failures import Success
from .improvement import log_between

_FURTHEST_SCORE = 30.0  # that a prediction tells apart
_MISSES = 200  # that the draws should hold, which counts the chance of a miss to 7%
_FEWEST_DRAWS, _MOST_DRAWS = 2_000, 20_000


@dataclass(frozen=True, eq=False)
class Requirement:
    """What `optimum` asks of a setting. Each limit has the chance that `predict_distribution` gives it.

    Attributes:
        probability: The least chance that a run works and keeps the limits, or None for what `suggest` calls plausible.
        include_noise: Whether the limits are on a new run. Those on a count are always on its mean.
    """

    aim: Aim
    success: Success
    probability: float | None
    include_noise: bool

    def margin(self, working: np.ndarray, within: np.ndarray) -> np.ndarray:
        """(m,) below 0 where it is not met, from the log chances that a run works and that it keeps the limits."""
        if self.probability is None:
            return self.success.margin(working, within)
        return np.minimum(working - self.success.bar, working + within - math.log(self.probability))

    def log_within(self, rows: np.ndarray) -> np.ndarray:
        """(m,) the log chance that all the limits hold at encoded rows (m, d), under a Gaussian copula."""
        limits = self.aim.limits
        if not limits:
            return np.zeros(len(rows))
        lower, upper = np.stack([self._normal_scores(limit, rows) for limit in limits], axis=-1)
        places = [limit.view for limit in limits]
        return log_inside(lower, upper, self.aim.correlation[np.ix_(places, places)])

    def counted(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(m,) the same for the features of curves, as the share of joint draws that keep every limit."""
        limits = self.aim.limits
        if not limits:
            return np.zeros(len(rows))
        count = int(np.clip(_MISSES / (1 - (self.probability or 0.5)), _FEWEST_DRAWS, _MOST_DRAWS))
        draws = joint_draws([self.aim.views[limit.view] for limit in limits], rows, count, self.include_noise, rng)
        low, high = np.array([limit.ends for limit in limits]).T[..., None, None]
        hits = ((low <= draws) & (draws <= high)).all(0).sum(0)
        return np.log((hits + 0.5) / (count + 1))  # no count shows a certainty

    def _normal_scores(self, limit: Limit, rows: np.ndarray) -> np.ndarray:
        """(2, m) those of a limit's ends."""
        view = self.aim.views[limit.view]
        prediction = view.function(rows, self.include_noise and view.output.discrete is None)
        ends = np.nextafter(limit.ends[0], -np.inf), limit.ends[1]
        scores = np.empty((2, len(rows)))
        for side, (end, latent) in enumerate(zip(ends, (limit.low, limit.high), strict=True)):
            if math.isinf(latent):
                scores[side] = latent
                continue
            score = prediction.normal_score(np.array(end))[:, 0]
            # Hopeless rows keep an order, so that a search can find its way from them.
            far = _FURTHEST_SCORE + np.log1p(np.abs(end - prediction.mean[:, 0]) / view.scale.unit)
            scores[side] = np.where(np.abs(score) < _FURTHEST_SCORE, score, np.sign(score) * far)
        return scores

    def refusal(self, row: np.ndarray, setting: pd.DataFrame, within: float) -> str:
        """Why the likeliest row (1, d) is not enough. It keeps the limits with the log chance `within`."""
        aim = self.aim
        if self.probability is None:
            opening = "No setting is likely to work and to keep every limit"
            remedy = f"Loosen {mention('subject_to')}"
        else:
            opening = f"No setting works and keeps every limit with a chance of {100 * self.probability:.6g}%"
            remedy = f"Lower {mention('probability')}, loosen {mention('subject_to')}"
        remedy += ", or let `suggest` look for such a run."
        missed = [limit.view for limit in aim.chance_limits if limit.shortfall(row).any()]
        if missed:
            nearest = [f"the nearest has {view.outputs(row).item():.3g} for {view.label!r}" for view in missed]
            return f"{opening}: {', and '.join(nearest)}. {remedy}"
        working = float(self.success.log_chance(row)[0])
        parts = [f"the run works with {_percent(working)}"] if working < 0 else []
        for limit in aim.limits:
            alone = log_between(np.zeros(1), np.ones(1), *self._normal_scores(limit, row))[0]
            parts.append(f"{aim.views[limit.view].label!r} keeps its limit with {_percent(alone)}")
        values = setting.iloc[0].dropna().items()
        place = ", ".join(
            f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}" for name, value in values
        )
        detail = f" There, {', and '.join(parts)}." if len(parts) > 1 else ""
        if self.include_noise and aim.limits:
            detail += f" That counts the noise of a new run, which {mention('include_noise', False)} leaves out."
        return f"{opening}: the best chance is {_percent(working + within)}, at {place}.{detail} {remedy}"


def _percent(log_chance: float) -> str:
    """Rounded down, so that a chance which falls short never reads as enough."""
    return f"{math.floor(1e4 * math.exp(log_chance)) / 100:.4g}%"
