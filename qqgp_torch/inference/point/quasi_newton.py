"""Quasi-Newton minimisation of many problems in step, so that one batched evaluation serves them all.

SciPy's L-BFGS-B takes one problem at a time, and a small likelihood costs little more for eight starts than for one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

#: (points (k, D), the problems that they belong to (k,)) -> values (k,) and gradients (k, D)
BatchFunction = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_DENSE = 600  # parameters; beyond this a full inverse Hessian costs more than it saves
_LONGEST_STEP = 2.0
_MOST_BACKTRACKS = 6
_WINDOW = 8  # evaluations over which progress is judged
_SETTLED_STEPS, _SETTLED_SHARE = 3, 0.1


@dataclass(frozen=True)
class Guide:
    """What is known of a loss before the search. A guided search also ends once a few steps in a row gain little.

    Attributes:
        spread: (D,) how far each parameter may have to move.
        inverse: (D, D) the inverse Hessian near the start, if a similar search has left one.
    """

    spread: np.ndarray
    inverse: np.ndarray | None = None


class Minima(NamedTuple):
    """The best `points` (B, D), their `values` (B,), and estimates (B, D, D) of the inverse Hessian, if any were kept.

    A value is infinite where the start could not be evaluated.
    """

    points: np.ndarray
    values: np.ndarray
    inverses: np.ndarray | None = None


def minimise(
    function: BatchFunction,
    starts: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    *,
    steps: int,
    tolerance: float,
    rivals: bool = False,
    guide: Guide | None = None,
) -> Minima:
    """Minimise from each row of `starts` (B, D) within the box `low`, `high` (D,).

    Args:
        steps: The most evaluations of each problem.
        tolerance: A problem is done when it has gained less than this over several evaluations.
        rivals: The rows are starts of one problem, so one that cannot catch up with the best is given up.
    """
    starts = starts.clip(low, high)
    if starts.shape[1] > _MOST_DENSE:
        results = [_limited_memory(function, start, row, low, high, steps) for row, start in enumerate(starts)]
        return Minima(np.stack([point for point, _ in results]), np.array([value for _, value in results]))
    state = _BFGS(function, starts, low, high, guide)
    history = [state.value.copy()]
    for _ in range(steps):
        if not state.active.any():
            break
        state.advance()
        if guide is not None:
            state.active &= state.gains.sum(1) >= _SETTLED_SHARE * tolerance
        history = [*history[-_WINDOW:], state.value.copy()]
        if len(history) > _WINDOW:
            live = np.flatnonzero(state.active)
            gained = history[0][live] - state.value[live]
            hopeless = rivals & (state.value[live] - state.value.min() > 8 * gained)
            state.active[live[(gained < tolerance) | hopeless]] = False
    return Minima(state.point, state.value, state.inverse)


def _checked(function: BatchFunction, points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    value, gradient = function(points, rows)
    good = np.isfinite(value) & np.isfinite(gradient).all(-1)
    return np.where(good, value, np.inf), np.where(good[:, None], gradient, 0.0)


class _BFGS:
    """Projected BFGS in which each problem backtracks at its own pace. `einsum` keeps NumPy's threads asleep."""

    def __init__(
        self, function: BatchFunction, starts: np.ndarray, low: np.ndarray, high: np.ndarray, guide: Guide | None
    ) -> None:
        count, size = starts.shape
        self.function = function
        self.low = low
        self.high = high
        self.point = starts
        self.value, self.gradient = _checked(function, starts, np.arange(count))
        self.active = np.isfinite(self.value)
        self.inverse = np.zeros((count, size, size))
        self.fresh = np.ones(count, bool)
        self.length = np.ones(count)
        self.backtracks = np.zeros(count, int)
        self.gains = np.full((count, _SETTLED_STEPS), np.inf)
        self.variances = np.ones(size) if guide is None else guide.spread**2
        for row in range(count):
            self._restart(row)
        if guide is not None and guide.inverse is not None:
            self.inverse[:] = guide.inverse
            self.fresh[:] = False

    def _restart(self, row: int) -> None:
        longest_step = np.abs(self.variances * self.gradient[row]).max(initial=0)
        self.inverse[row] = np.diag(self.variances) / max(longest_step, 1.0)
        self.fresh[row] = True
        self.length[row] = 1.0
        self.backtracks[row] = 0

    def advance(self) -> None:
        rows = np.flatnonzero(self.active)
        point = self.point[rows]
        gradient = self.gradient[rows]
        held_at_low = (point <= self.low) & (gradient > 0)
        held_at_high = (point >= self.high) & (gradient < 0)
        free = ~(held_at_low | held_at_high)
        direction = -np.einsum("bij,bj->bi", self.inverse[rows], gradient * free) * free
        longest = np.abs(direction).max(-1, initial=0)
        length = self.length[rows] * _LONGEST_STEP / np.maximum(longest, _LONGEST_STEP)
        trial = (point + length[:, None] * direction).clip(self.low, self.high)
        value, new_gradient = _checked(self.function, trial, rows)
        slope = np.minimum(((trial - point) * gradient).sum(-1), 0)
        change = value - self.value[rows]
        for k, row in enumerate(rows.tolist()):
            if change[k] <= 1e-4 * slope[k]:  # the Armijo condition
                self._learn(row, trial[k] - point[k], (new_gradient[k] - gradient[k]) * free[k])
                self.point[row] = trial[k]
                self.value[row] = value[k]
                self.gradient[row] = new_gradient[k]
                self.length[row] = 1.0
                self.backtracks[row] = 0
                self.gains[row] = *self.gains[row, 1:], -change[k]
                self.active[row] = longest[k] > 1e-9
            elif self.backtracks[row] < _MOST_BACKTRACKS:
                # The minimum of the parabola through both values and the slope.
                self.length[row] *= min(max(-slope[k] / (2 * (change[k] - slope[k])), 0.1), 0.5)
                self.backtracks[row] += 1
            elif self.fresh[row]:
                self.active[row] = False
            else:
                self._restart(row)

    def _learn(self, row: int, step: np.ndarray, gradient_change: np.ndarray) -> None:
        inverse = self.inverse[row]
        curvature = float((step * gradient_change).sum())
        if curvature <= 1e-10 * np.sqrt((step * step).sum() * (gradient_change * gradient_change).sum()):
            inverse *= 2  # no curvature to learn from: go further next time
            return
        predicted_step = np.einsum("ij,j->i", inverse, gradient_change)
        expected_curvature = float((gradient_change * predicted_step).sum())
        if expected_curvature > 0 and (self.fresh[row] or curvature > expected_curvature):
            # BFGS corrects steps that are too long quickly but steps that are too short slowly (Al-Baali 1998).
            factor = curvature / expected_curvature if self.fresh[row] else min(curvature / expected_curvature, 4.0)
            inverse *= factor
            predicted_step = predicted_step * factor
            expected_curvature = expected_curvature * factor
        self.fresh[row] = False
        half = np.multiply.outer(step / curvature, (1 + expected_curvature / curvature) / 2 * step - predicted_step)
        inverse += half + half.T


def _limited_memory(
    function: BatchFunction, start: np.ndarray, row: int, low: np.ndarray, high: np.ndarray, steps: int
) -> tuple[np.ndarray, float]:
    def single(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _checked(function, point[None], np.array([row]))
        return float(value[0]), gradient[0]

    with threadpool_limits(1, user_api="blas"):  # SciPy's threads would fight torch's
        options = {"maxfun": steps, "maxiter": steps, "maxcor": 20}
        result = optimize.minimize(
            single, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(low, high), options=options
        )
    return result.x, float(result.fun)
