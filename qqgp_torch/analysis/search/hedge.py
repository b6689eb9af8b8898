"""A second opinion on where a goal is best, for as long as the runs are too few to support the emulator's own."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import solve_triangular
from sklearn.gaussian_process.kernels import Matern

from ...outputs.related.informing import InformedOutput
from ...transforms.ranks import rank_scores
from ...tuning import HEDGE_LENGTH, HEDGE_NOISE, HEDGED_RUNS
from ..views import View


def hedge_of(view: View) -> Hedge | None:
    """The second opinion on a response that is to be raised or lowered, if it needs one.

    Its weight grows with the variance that held-out predictions leave unexplained, and with the share of the inputs
    that are factors, since a few runs say least about levels. It fades as runs are added. A named kernel gets none,
    and nor does a response that other runs inform, as the second opinion would not know of those.
    """
    output = view.output
    if isinstance(output, InformedOutput):
        return None
    r2 = output.validation.main.r2 if output.automatic and len(view.x) < HEDGED_RUNS else None
    if r2 is None or output.discrete is not None or view.sampled or not np.isfinite(view.observed).all():
        return None
    unexplained = float(np.clip(1 - r2, 0, 1))
    factor_share = len(view.space.factors) / len(view.space.names)
    weight = unexplained * factor_share * (1 - len(view.x) / HEDGED_RUNS)
    return Hedge(view, weight) if weight else None


class Hedge:
    """A view's latent moments, averaged with those of a process that has next to nothing to estimate.

    In that process all inputs matter alike, so it cannot be talked out of one by a few runs. It is fitted to the normal
    scores of the results' ranks, so no single result dominates it. Only its variance is estimated.
    """

    def __init__(self, view: View, weight: float) -> None:
        self.view = view
        self.weight = weight
        self._matern = Matern(HEDGE_LENGTH * math.sqrt(view.x.shape[1]), nu=2.5)
        scores = rank_scores(view.observed.ravel())
        scores = (scores - scores.mean()) / (scores.std() or 1.0)
        self._root = np.linalg.cholesky(self._kernel(view.x, view.x) + HEDGE_NOISE * np.eye(len(view.x)))
        self._whitened = solve_triangular(self._root, scores, lower=True)
        self._variance = np.square(self._whitened).mean()

    def latent_moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As for a `View`."""
        mean, variance = self.view.latent_moments(x)
        cross = self._cross(x)
        left = 2 - np.square(cross).sum(0)
        return self._average(mean, self._whitened @ cross), self._average(variance, self._variance * left)

    def latent_joint(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As for a `View`."""
        mean, covariance, noise = self.view.latent_joint(x)
        cross = self._cross(x)
        left = self._kernel(x, x) - cross.T @ cross
        return (
            self._average(mean, self._whitened @ cross),
            self._average(covariance, self._variance * left),
            self._average(noise, self._variance * HEDGE_NOISE),
        )

    def _average(self, own: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (1 - self.weight) * own + self.weight * second

    def _cross(self, x: np.ndarray) -> np.ndarray:
        """(n, m) the whitened kernel between the runs and encoded rows (m, d)."""
        return solve_triangular(self._root, self._kernel(self.view.x, x), lower=True)

    def _kernel(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The constant stands for the unknown mean, and brings the diagonal to 2."""
        return 1 + self._matern(self._points(first), self._points(second))

    def _points(self, x: np.ndarray) -> np.ndarray:
        """Coordinates in which two levels lie 1 apart, as two random values of a range do in the mean square."""
        space = self.view.space
        p = space.n_quantitative
        codes = x[:, p:].T
        levels = [own[:, None] == np.arange(count) for own, count in zip(codes, space.level_counts, strict=True)]
        return np.hstack([math.sqrt(6) * x[:, :p], *(own / math.sqrt(2) for own in levels)])
