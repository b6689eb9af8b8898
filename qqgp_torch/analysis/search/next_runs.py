"""Choosing the next runs: to explore, to optimise, or to find a contour."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import erfcx, ndtr

from ...errors import InputError, check_choice, check_count, is_finite
from ..sampling import generator, spans
from ..views import View, view_of, views_of
from .candidates import climb, fresh, spread_over, usable

GOALS = ("explore", "minimize", "maximize", "contour")
_MOST_RUNS = 1000


def suggest(
    model: Any,
    n: int = 1,
    *,
    goal: str = "explore",
    level: float | None = None,
    candidates: Any = None,
    response: object = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Return the `n` runs to make next, best first, in your labels and units. None repeats an earlier run.

    Args:
        model: A fitted `Emulator` or `CurveEmulator`.
        n: The size of the batch. Each run is chosen as if those before it had been made, so that they spread out.
        goal: "explore" to improve the emulator everywhere, "minimize", "maximize", or "contour" to find where the
            response equals `level`.
        level: The contour's value, in the units of y.
        candidates: A table of the runs that are possible. The result keeps its index. By default, the whole space.
        response: Which of several responses; "explore" serves all by default. For curves, a time; by default the
            whole curve is explored, and the other goals are about its average over time.
        seed: For the search.
    """
    check_choice("goal", goal, GOALS)
    check_count("n", n)
    if n > _MOST_RUNS:
        raise InputError(f"A batch can have at most {_MOST_RUNS:,} runs, not {n:,}. For more, use qq.designs.")
    rng = generator(seed)
    views = views_of(model, response) if goal == "explore" else [view_of(model, response, scalar=True)]
    view = views[0]
    space, runs = view.space, view.x
    size = max(view.affordable(2, 1024, 4096), 4 * n)
    short = max(48 if view.costly else 600, 3 * n)
    criterion = _criterion(view, goal, level, size)
    if candidates is None:
        rows = spread_over(space, runs, size, n, rng)
    else:
        table = space.select(candidates)
        rows = space.encode(table)
        new = usable(space, rows, runs, n)
        if view.costly and len(new) > size:
            new = np.sort(rng.choice(new, size, replace=False))
        table, rows = table.iloc[new], rows[new]
    if criterion is None:
        chosen = _explore(views, rows, n, short, rng)
    else:
        scores = criterion(*view.latent_moments(rows))
        kept = np.argsort(-scores, kind="stable")[:short]
        if candidates is None:
            starts = np.concatenate([rows[kept[: short // 25 + 1]], criterion.leaders])
            peaks = climb(space, starts, runs, lambda x: criterion(*view.latent_moments(x)), size // 4, rng)
            rows = np.concatenate([peaks, rows[kept]])
            kept = fresh(rows, runs)
        chosen = kept[_exploit(view, criterion, rows[kept], n)]
    return space.decode(rows[chosen]) if candidates is None else table.iloc[chosen]


@dataclass
class _Criterion:
    """Scores the latent mean and variance (m,) of candidates; higher is better.

    Attributes:
        sign: 1 to maximise, -1 to minimise, 0 for a contour.
        target: The best of `sign * mean` so far, or the contour's value.
        leaders: (s, d) the runs that come nearest to the goal.
    """

    sign: int
    target: float
    leaders: np.ndarray

    def __call__(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        std = np.sqrt(np.maximum(variance, 1e-24))
        if self.sign == 0:
            return 1.96 * std - np.abs(mean - self.target)  # the straddle rule of Bryan et al. (2005)
        return np.log(std) + log_improvement((self.sign * mean - self.target) / std)


def log_improvement(z: np.ndarray) -> np.ndarray:
    """log(φ(z) + z Φ(z)), the expected improvement of a unit normal, which keeps its order where that underflows."""
    above, below = np.maximum(z, 0), np.maximum(-z, 0)
    near = np.log(np.exp(-(above**2) / 2) / math.sqrt(2 * math.pi) + above * ndtr(above))
    bounded = np.minimum(below, 1e4)
    rest = np.log1p(-bounded * math.sqrt(math.pi / 2) * erfcx(bounded / math.sqrt(2)))
    return np.where(z >= 0, near, rest - below**2 / 2 - math.log(2 * math.pi) / 2)


def _criterion(view: View, goal: str, level: Any, most: int) -> _Criterion | None:
    if goal != "contour" and level is not None:
        raise InputError(f"`level` is for goal='contour', not goal={goal!r}.")
    if goal == "explore":
        return None
    if goal == "contour":
        if not is_finite(level):
            raise InputError(f"goal='contour' needs `level`, the value of the response to find, not {level!r}.")
        if view.log and level <= 0:
            raise InputError(f"A model with transform='log' never reaches the level {level!r}: it is always positive.")
        scale = view.scale
        if scale.firm and not scale.lowest <= level <= scale.highest:
            limits = f"{scale.lowest:g} and {scale.highest:g}"
            raise InputError(f"This model never reaches the level {level!r}: it stays between {limits}.")
    sign = {"maximize": 1, "minimize": -1, "contour": 0}[goal]
    observed = view.observed.reshape(len(view.x), -1).mean(1)
    runs = view.x[np.argsort(-sign * observed if sign else np.abs(observed - level), kind="stable")[: most // 8]]
    if not sign:
        return _Criterion(0, view.latent(level), runs[:4])
    # With noise, the best observation is partly luck. The best prediction at a run is not.
    fitted = sign * view.latent_moments(runs)[0]
    return _Criterion(sign, fitted.max(), runs[np.argsort(-fitted)[:4]])


class _Batch:
    """Candidates (m, d), and what is left of their covariances (m, m) as some of them are picked."""

    def __init__(self, view: View, rows: np.ndarray, covariances: list[np.ndarray], n: int) -> None:
        self.rows, self.covariances, self.picked = rows, covariances, list[int]()
        self.floors = [1e-10 * covariance.diagonal().max() + 1e-300 for covariance in covariances]
        p = max(spans(view.space).sum(), 1)
        self.radius = min(0.1 * math.sqrt(p) * n ** (-1 / p), 0.5)
        self.distance = np.full(len(rows), np.inf)

    def pick(self, scores: np.ndarray) -> int:
        """Take the best candidate that keeps its distance, or else the farthest, and condition on it."""
        clear = np.flatnonzero(self.distance >= self.radius)
        best = int(clear[scores[clear].argmax()] if len(clear) else self.distance.argmax())
        self.picked.append(best)
        self.distance = np.minimum(self.distance, np.linalg.norm(self.rows - self.rows[best], axis=1))
        for covariance, floor in zip(self.covariances, self.floors, strict=True):
            if covariance[best, best] > floor:
                covariance -= np.outer(covariance[best], covariance[best] / (covariance[best, best] + floor))
        return best


def _exploit(view: View, criterion: _Criterion, rows: np.ndarray, n: int) -> list[int]:
    """Believe that each pick will turn out as predicted (Ginsbourger et al. 2010)."""
    mean, covariance = view.latent_joint(rows)
    batch = _Batch(view, rows, [covariance], n)
    for _ in range(n):
        best = batch.pick(criterion(mean, covariance.diagonal()))
        if criterion.sign:
            criterion.target = max(criterion.target, criterion.sign * mean[best])
    return batch.picked


def _explore(views: list[View], rows: np.ndarray, n: int, short: int, rng: np.random.Generator) -> np.ndarray:
    """Pick the runs that remove the most variance from a random sample of the candidates (Cohn 1996)."""
    kept = rng.permutation(len(rows))
    reference = min(len(rows), 2 * short // 3)
    if len(rows) > short:  # the least certain of the others join the sample as candidates
        others = kept[reference : reference + 4 * short]
        variance = np.sum([view.latent_moments(rows[others])[1] for view in views], axis=0)
        kept = np.concatenate([kept[:reference], others[np.argsort(-variance)[: short - reference]]])
    else:
        reference = len(rows)
    batch = _Batch(views[0], rows[kept], [view.latent_joint(rows[kept])[1] for view in views], n)
    for _ in range(n):
        removed = [
            np.square(covariance[:reference]).sum(0) / np.maximum(covariance.diagonal(), floor)
            for covariance, floor in zip(batch.covariances, batch.floors, strict=True)
        ]
        batch.pick(np.sum(removed, axis=0))
    return kept[batch.picked]
