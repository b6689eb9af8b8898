"""Whether the emulator is accurate enough on fresh runs.

Cross-validation cannot say, as runs that were chosen to fill gaps are no sample of the space. Each round is predicted
before it is run. Those errors give the factor by which the predicted variance is off, and that factor times the mean
predicted variance over the space estimates the mean squared error. Once the estimate is small enough, audit runs test
it. They are spread evenly whatever the model believes, and so can find what it has wrongly taken to be known.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..analysis.search.region import fresh
from ..analysis.views import View, views_of
from ..tables.responses import response_named
from ..tuning import AUDIT_RUNS, ERROR_MARGIN, LEAST_ERROR_FACTOR
from .snapshot import Snapshot

_MOST_ROWS = 1024  # over which the predicted variance is averaged


@dataclass(frozen=True, eq=False)
class Forecast:
    """A round's runs as they were predicted before it.

    Attributes:
        audits: The numbers of the runs that were audit runs.
        means, stds: For each response and each run's number, (k,) the prediction at each of the `times`.
        times: (k,) those of the curves. A single value has the time 0.
    """

    audits: frozenset[int]
    means: dict[str, dict[int, np.ndarray]]
    stds: dict[str, dict[int, np.ndarray]]
    times: np.ndarray

    @classmethod
    def of(cls, snapshot: Snapshot, numbers: Sequence[int], x: np.ndarray) -> Forecast:
        """By the model of `snapshot`, for the next runs, which have these numbers and the inputs x (m, d)."""
        others = fresh(x, snapshot.audit_rows[: max(len(x), AUDIT_RUNS)])
        means, stds = {}, {}
        for view in views_of(snapshot.model):
            prediction = view.function(x, include_noise=True)
            means[view.label] = dict(zip(numbers, prediction.mean, strict=True))
            stds[view.label] = dict(zip(numbers, prediction.std, strict=True))
        return cls(frozenset(np.delete(numbers, others).tolist()), means, stds, _times(view))


@dataclass(frozen=True)
class Accuracy:
    """Root mean squared errors in the units of each response.

    Attributes:
        wanted: What was asked for.
        estimated: That of the present model over the space. It is missing if no row is usable.
        audited: That of the recent audit runs, of which there are `audits`.
        noise: The part that the model puts down to noise, and that no run can remove.
    """

    wanted: dict[str, float]
    estimated: dict[str, float]
    audited: dict[str, float]
    audits: int
    noise: dict[str, float]

    @classmethod
    def of(cls, snapshot: Snapshot, forecasts: Sequence[Forecast]) -> Accuracy:
        """From the forecasts of the latest rounds, whose results the model of `snapshot` has."""
        views = views_of(snapshot.model)
        wanted = _wanted(snapshot.plan.error, [view.label for view in views])
        worked = set(snapshot.model.rows_[~snapshot.is_lost(snapshot.model.x_)])
        audits = frozenset().union(*(forecast.audits for forecast in forecasts)) & worked
        rows = snapshot.usable_rows[:_MOST_ROWS]
        estimated, audited, noise = {}, {}, {}
        for view in views if len(rows) else ():
            numbers, errors, stds = _forecast_errors(view, snapshot.model.rows_[view.rows], worked, forecasts)
            spread = _root_mean_square(view.function(rows, include_noise=True).std)
            expected = _root_mean_square(stds)
            seen = max(_root_mean_square(errors), LEAST_ERROR_FACTOR * expected)
            estimated[view.label] = seen * (spread / expected) if expected else max(seen, spread)
            certainty = _root_mean_square(view.function(rows).std) / spread if spread else 1.0
            noise[view.label] = spread * math.sqrt(max(1 - certainty**2, 0))
            if (chosen := np.isin(numbers, list(audits))).any():
                audited[view.label] = _root_mean_square(errors[chosen])
        return cls(wanted, estimated, audited, len(audits), noise)

    @property
    def lagging(self) -> str | None:
        """The response that is furthest from the error that was asked for."""
        excess = {name: self.estimated.get(name, np.inf) / size for name, size in self.wanted.items()}
        return max(excess, key=excess.__getitem__, default=None)

    @property
    def promising(self) -> bool:
        """Whether the estimates are small enough to be worth an audit."""
        return bool(self.wanted) and _within(self.estimated, self.wanted, ERROR_MARGIN)

    @property
    def audits_needed(self) -> int:
        """How many audit runs the next round should have."""
        return max(AUDIT_RUNS - self.audits, 0) if self.promising else 0

    @property
    def reached(self) -> bool:
        """Whether the estimates are small enough, and the audit agrees."""
        return self.promising and not self.audits_needed and _within(self.audited, self.wanted)


def _wanted(error: float | Mapping[str, float] | None, labels: list[str]) -> dict[str, float]:
    if isinstance(error, Mapping):
        return {response_named("error", name, labels): float(size) for name, size in error.items()}
    return {} if error is None else dict.fromkeys(labels, float(error))


def _within(errors: Mapping[str, float], wanted: Mapping[str, float], margin: float = 1.0) -> bool:
    return all(margin * errors.get(name, np.inf) <= size for name, size in wanted.items())


def _forecast_errors(
    view: View, numbers: Sequence[int], worked: set[int], forecasts: Sequence[Forecast]
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The view's runs that `worked` and were predicted, and (m,) the sizes of their errors and expected errors."""
    observed = view.observed.reshape(len(numbers), -1)
    predicted, errors, stds = [], [], []
    for number, values, side in zip(numbers, observed, view.output.rows.censored, strict=True):
        for forecast in forecasts:
            if number in worked and number in forecast.means.get(view.label, ()):
                # Later curves may have brought more times.
                misses = values - np.interp(_times(view), forecast.times, forecast.means[view.label][number])
                predicted.append(number)
                errors.append(_root_mean_square(np.where(side * misses < 0, 0.0, misses)))  # beyond a limit is no miss
                stds.append(_root_mean_square(forecast.stds[view.label][number]))
    return predicted, np.array(errors), np.array(stds)


def _times(view: View) -> np.ndarray:
    return np.zeros(1) if view.times is None else view.times


def _root_mean_square(values: np.ndarray) -> float:
    """Of those that are not NaN, in any units."""
    known = values[~np.isnan(values)]
    return float(np.hypot.reduce(known, initial=0.0) / np.sqrt(max(len(known), 1)))
