"""Chances that are too small to count in a plain sample, by subset simulation (Au and Beck, 2001)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..input_laws import InputLaws
from ..views import View

_CHAINS, _STEPS = 400, 10  # so each level keeps a tenth of the one before
_MOST_LEVELS = 10  # the inputs' own quantiles stop not far beyond
_ACCEPTANCE = 0.44
_AUTOCORRELATION = 5.0  # how many points of a chain are worth an independent one, at a cautious guess

#: Values (m,) of the response -> how far each is inside an event, which is negative outside it
Margin = Callable[[np.ndarray], np.ndarray]


def subset_simulation(
    margin: Callable[[np.ndarray], np.ndarray], dimensions: int, level: float, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The chance that a `margin` of standard normal points (m, dimensions) is positive, and limits for it.

    The event is reached through ever rarer ones, each sampled by Markov chains that start in the one before.
    """
    points = rng.standard_normal((_CHAINS * _STEPS, dimensions))
    margins = margin(points)
    chance, log_variance, stride = 1.0, 0.0, 0.6
    for depth in range(_MOST_LEVELS):
        threshold = min(np.sort(margins)[-_CHAINS - 1], 0.0)
        inside = np.flatnonzero(margins > threshold)
        if not len(inside):  # the response goes no further
            return 0.0, 0.0, chance * _unseen(level)
        share = len(inside) / len(points)
        chance *= share
        log_variance += (1 - share) / len(inside) * (_AUTOCORRELATION if depth else 1.0)
        if threshold == 0:
            factor = math.exp(ndtri((1 + level) / 2) * log_variance**0.5)
            return chance, chance / factor, chance * factor
        seeds = np.resize(rng.permutation(inside), _CHAINS)
        states = [(points[seeds], margins[seeds])]
        for _ in range(_STEPS):
            point, value = states[-1]
            # This proposal keeps the normal law, so a move is accepted whenever it stays in the event.
            proposal = (1 - stride**2) ** 0.5 * point + stride * rng.standard_normal(point.shape)
            proposed = margin(proposal)
            accepted = proposed > threshold
            states.append((np.where(accepted[:, None], proposal, point), np.where(accepted, proposed, value)))
            stride = min(stride * math.exp(accepted.mean() - _ACCEPTANCE), 1.0)
        points, margins = (np.concatenate(part) for part in zip(*states[1:], strict=True))
    return 0.0, 0.0, chance


def _unseen(level: float) -> float:
    """The greatest chance of an event that no chain met."""
    return -math.log((1 - level) / 2) / _CHAINS


@dataclass(frozen=True, eq=False)
class Tail:
    """Follows one number that an emulator predicts into the tails of its inputs and of its own errors."""

    view: View
    laws: InputLaws
    include_noise: bool
    level: float
    seed: int

    def chance(self, margin: Margin) -> float:
        """That of an event, over the inputs and the predictive distribution."""
        return self._simulated(margin, None)[0]

    def interval(self, margin: Margin) -> tuple[float, float]:
        """Where the chance lies for functions at either edge of the emulator's interval, with the sampling error."""
        edge = float(ndtri((1 + self.level) / 2))
        figures = np.array([self._simulated(margin, score) for score in (-edge, None, edge)])
        return float(figures[:, 1].min()), float(figures[:, 2].max())

    def _simulated(self, margin: Margin, function_score: float | None) -> tuple[float, float, float]:
        """With the function at this normal score of its distribution in every row, or for None at a random one."""

        def margin_at(points: np.ndarray) -> np.ndarray:
            rows = self.view.space.blank(self.laws.at(ndtr(points[:, 1:])))
            prediction, scores = self.view.function(rows, self.include_noise), points[:, :1]
            if function_score is not None:
                function_std = self.view.function(rows).std if self.include_noise else prediction.std
                share = ((function_std + 1e-300) / (prediction.std + 1e-300)).clip(0, 1)
                scores = share * function_score + np.sqrt(1 - share**2) * scores
            return margin(prediction._value(scores)[:, 0])

        dimensions = len(self.view.space.names) + 1
        return subset_simulation(margin_at, dimensions, self.level, np.random.default_rng(self.seed))
