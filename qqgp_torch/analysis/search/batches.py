"""Picking a batch from a pool, each run as if those before it had been made."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from .aims import Aim
from .copula import correlation_root
from .failures import Success
from .improvement import log_hypervolume_gain, open_boxes, trade_offs

_OUTCOMES = 16  # imagined results of the runs that are not yet made
_MOST_IMAGINED = 24  # picks; a larger batch believes the predictions instead (Ginsbourger et al. 2010)
_MARGIN = 0.1  # of a front's extent: how far below its worst values a point still adds volume
_SET_BACK = 1e4  # more than scores differ by under arcsinh, so such a run is picked only when nothing else is left


@dataclass(frozen=True, eq=False)
class Scorer:
    """How much each candidate promises.

    Attributes:
        front: (r, goals) the predicted merits of the runs that keep the limits. An observed best is partly luck.
        reference: (goals,) the least merits that count.
    """

    aim: Aim
    success: Success
    front: np.ndarray
    reference: np.ndarray

    @classmethod
    def of(cls, aim: Aim, success: Success, at_runs: np.ndarray, at_pool: np.ndarray) -> Scorer:
        """From each view's latent means (views, n) at the runs, and (views, m) all over the region."""
        if aim.kind != "improve":
            return cls(aim, success, np.zeros((0, 0)), np.zeros(0))
        means = np.concatenate([at_runs, at_pool], axis=1)
        merits = aim.merits(means)
        kept = aim.within(means)
        ends = merits[kept][trade_offs(merits[kept])] if kept.any() and len(aim.goals) > 1 else merits
        reference = ends.min(0) - _MARGIN * np.maximum(np.ptp(ends, axis=0), merits.std(0)) - 1e-9
        return cls(aim, success, aim.merits(at_runs)[aim.within(at_runs)], np.maximum(reference, aim.least_merits))

    def __call__(self, means: np.ndarray, stds: np.ndarray, working: np.ndarray, made: np.ndarray) -> np.ndarray:
        """(m,) from latent means (views, outcomes, m) and stds (views, m).

        `working` (m,) is the log chance that a run does not fail. `made` (outcomes, m) marks new runs with a result.
        """
        aim = self.aim
        gains = []
        if aim.kind == "contour":  # the straddle rule of Bryan et al. (2005)
            return self.plausible(1.96 * stds[0] + aim.merits(means[:, 0])[:, 0], means, stds, working)
        for outcome, new in zip(means.swapaxes(0, 1), made, strict=True):
            front = np.concatenate([self.front, aim.merits(outcome[:, new])[aim.within(outcome[:, new])]])
            # A gain counts only if the limits hold, which says something of the goals that are correlated with them.
            within, kept_means, kept_stds = aim.given(aim.other_limits, outcome, stds)
            excesses = [partial(goal.excess, kept_means[goal.view], kept_stds[goal.view]) for goal in aim.goals]
            gains.append(log_hypervolume_gain(excesses, open_boxes(front, self.reference)) + within)
        # A gain that was extrapolated into a region of failures can outgrow any chance, hence the bar.
        return np.arcsinh(np.fmax(logsumexp(gains, axis=0) + working, -1e300)) - _SET_BACK * (
            working < self.success.bar
        )

    def plausible(self, scores: np.ndarray, means: np.ndarray, stds: np.ndarray, working: np.ndarray) -> np.ndarray:
        """The scores (m,), set back where a run probably fails or breaks a limit."""
        margin = self.success.margin(working, self.aim.given(self.aim.limits, means[:, 0], stds)[0])
        return np.where(margin < 0, np.arcsinh(margin) - _SET_BACK, np.arcsinh(scores))

    def alone(self, rows: np.ndarray, moments: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """(m,) for encoded rows (m, d), each as the only new run."""
        means, stds = moments or self.aim.moments(rows)
        return self(means[:, None], stds, self.success.log_chance(rows), np.zeros((1, len(rows)), bool))


class Batch:
    """A pool (m, d) after the `pending` and the `lost` runs, and what is believed of them all as runs are picked."""

    def __init__(
        self, scorer: Scorer, pool: np.ndarray, pending: np.ndarray, lost: np.ndarray, n: int, seed: int
    ) -> None:
        aim = scorer.aim
        self.scorer = scorer
        self.n = n
        self.rng = np.random.default_rng(seed)
        self.rows = np.concatenate([pending, lost, pool])
        self.first = len(pending) + len(lost)
        means, covariances, noises = zip(*(belief.latent_joint(self.rows) for belief in aim.beliefs), strict=True)
        imagined = aim.kind == "improve" and 1 < n + len(pending) <= _MOST_IMAGINED
        self.means = np.repeat(np.array(means)[:, None], _OUTCOMES if imagined else 1, axis=1)
        self.covariances, self.working = list(covariances), scorer.success.log_chance(self.rows)
        self.noises = [
            noise + 1e-10 * covariance.diagonal().max() + 1e-300
            for noise, covariance in zip(noises, covariances, strict=True)
        ]
        p = max(aim.views[0].space.spans.sum(), 1)
        self.radius = min(0.1 * math.sqrt(p) * (n + len(pending)) ** (-1 / p), 0.5)
        self.places = aim.views[0].coordinates(self.rows)
        self.distance = np.full(len(self.rows), np.inf)
        self.made = list[int]()
        self.results = np.zeros(self.means.shape[1:], bool)
        for row in range(len(pending)):
            self._make(row)
        for row in range(len(pending), self.first):  # nothing more will be learned there, so it tempts no one
            self._observe(row, np.zeros(self.means.shape[:2]))

    def fill(self, repeats: bool, weights: np.ndarray | None = None) -> np.ndarray:
        """(n,) positions in the pool.

        With `weights` (explored views, r), the picks remove most weighted variance from its first r rows (Cohn 1996).
        """
        for _ in range(self.n):
            stds = np.sqrt(np.maximum([covariance.diagonal() for covariance in self.covariances], 1e-24))
            if weights is not None:
                scores = self.scorer.plausible(self._removed(weights), self.means, stds, self.working)
            else:
                scores = self.scorer(self.means, stds, self.working, self.results)
            # A pick keeps its distance from the others, unless that leaves no plausible one.
            crowded = (self.distance < self.radius) & (not repeats)
            scores = np.where(crowded, np.minimum(scores, -_SET_BACK / 2) + self.distance, scores)
            scores[self.made * (not repeats)] = -np.inf
            self._make(self.first + int(scores[self.first :].argmax()))
        return np.array(self.made[-self.n :]) - self.first

    def _removed(self, weights: np.ndarray) -> np.ndarray:
        judged = slice(self.first, self.first + weights.shape[1])
        removed = np.zeros(len(self.rows))
        for view_weights, covariance, noise in zip(weights, self.covariances, self.noises, strict=False):
            removed += view_weights @ np.square(covariance[judged]) / (covariance.diagonal().clip(min=0) + noise)
        return removed

    def _make(self, row: int) -> None:
        views, outcomes = self.means.shape[:2]
        scores = ndtri((np.arange(outcomes) + 0.5) / outcomes)
        independent = self.rng.permuted(np.tile(scores, (views, 1)), axis=1)
        self._observe(row, correlation_root(self.scorer.aim.correlation) @ independent)
        self.results[:, row] = self.rng.permutation(ndtr(scores)) <= math.exp(self.working[row])
        self.made.append(row)
        self.distance = np.minimum(self.distance, np.linalg.norm(self.places - self.places[row], axis=1))

    def _observe(self, row: int, scores: np.ndarray) -> None:
        """Condition on a noisy result at one row, which has these normal scores (views, outcomes)."""
        for means, covariance, noise, view_scores in zip(
            self.means, self.covariances, self.noises, scores, strict=True
        ):
            shift = covariance[row] / math.sqrt(max(covariance[row, row], 0) + noise[row])
            means += np.outer(view_scores, shift)
            covariance -= np.outer(shift, shift)
