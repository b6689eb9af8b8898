"""How far each held-out result is from its prediction, by the scores that are usual for its kind."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from ...emulators.prediction import Prediction
from ...errors import FitError
from ...validation.pinball import LEVELS, interval_ends, pinball_losses
from .runs import Dataset

#: The scores of each kind of result. The first says which model is best.
SCORES = {
    "gaussian": ("rmse", "pinball", "coverage"),
    "binary": ("log_loss", "brier"),
    "binomial": ("log_loss", "brier"),
    "count": ("deviance", "rmse"),
    "censored": ("log_score", "rmse", "coverage"),
}
_LEAST = 1e-12  # probability or rate, so that a model that is sure and wrong still has a finite score
_STEP = 1e-4  # of a value or of the range of all, over which a probability gives a density


@dataclass(frozen=True, eq=False)
class Losses:
    """Each held-out value's part in the scores.

    Attributes:
        parts: (n, k) for each score, or NaN where the model gives no intervals. Those of `rmse` are squared errors.
        weights: (n, k) the trials, or otherwise 1. A value that was not measured has 0.
        kinds: For each column, a key of `SCORES`.
    """

    parts: dict[str, np.ndarray]
    weights: np.ndarray
    kinds: tuple[str, ...]

    @classmethod
    def of(cls, prediction: Prediction, runs: Dataset) -> Losses:
        """Those of a prediction of new results at these runs."""
        if not np.isfinite(prediction.mean).all():
            raise FitError("Some of the predictions are not finite.")
        observed, trials, sides = runs.results
        mean = prediction.mean.reshape(observed.shape)
        wanted = {score for kind in runs.kinds for score in SCORES[kind]}
        errors = observed - mean
        parts = {"rmse": np.where(sides * errors < 0, 0.0, errors) ** 2}  # a prediction beyond a limit is no error
        if "coverage" in wanted:
            ends = interval_ends(prediction).reshape(len(LEVELS), 2, *observed.shape)
            lower, upper = ends[-1]
            inside = ((lower <= observed) | (sides > 0)) & ((observed <= upper) | (sides < 0))
            parts["pinball"] = pinball_losses(ends, observed)
            parts["coverage"] = np.where(np.isnan(lower), np.nan, inside)
        if "log_loss" in wanted:
            chance = mean.clip(_LEAST, 1 - _LEAST)
            parts["log_loss"] = -observed * np.log(chance) - (1 - observed) * np.log1p(-chance)
            parts["brier"] = observed * (1 - chance) ** 2 + (1 - observed) * chance**2
        if "deviance" in wanted:
            rate = mean.clip(min=_LEAST)
            parts["deviance"] = 2 * (xlogy(observed, observed / rate) - observed + rate)
        if "log_score" in wanted:
            parts["log_score"] = _log_scores(prediction, observed, sides)
        return cls(parts, np.where(np.isnan(observed), 0.0, trials), runs.kinds)

    @classmethod
    def joined(cls, folds: Sequence[Losses], held_out_in: np.ndarray) -> Losses:
        """In the order of the runs, from the losses of each refit and the refit (n,) that held out each run."""
        order = held_out_in.argsort(kind="stable").argsort()
        parts = {score: np.concatenate([fold.parts[score] for fold in folds])[order] for score in folds[0].parts}
        return cls(parts, np.concatenate([fold.weights for fold in folds])[order], folds[0].kinds)

    @classmethod
    def in_cells(cls, variables: Sequence[Losses], present: Sequence[np.ndarray]) -> Losses:
        """From those of each variable's points (m, 1), and the m cells of its curves (n, L) that have a value."""

        def in_place(values: Iterable[np.ndarray]) -> np.ndarray:
            tables = [np.zeros(cells.shape) for cells in present]
            for table, cells, own in zip(tables, present, values, strict=True):
                table[cells] = own[:, 0]
            return np.hstack(tables)

        parts = {score: in_place(own.parts[score] for own in variables) for score in variables[0].parts}
        weights = in_place(own.weights for own in variables)
        return cls(parts, weights, ("gaussian",) * weights.shape[1])

    def scores(self, chosen: slice = slice(None)) -> dict[str, float]:
        """Those over some columns of one kind, or over all."""
        weights, scores = self.weights[:, chosen], {}
        measured = weights > 0
        for score in SCORES[self.kinds[chosen][0]]:
            losses = self.parts[score][:, chosen][measured]
            mean = float(np.average(losses, weights=weights[measured])) if measured.any() else np.nan
            scores[score] = mean**0.5 if score == "rmse" else mean
        return scores

    def by_block(self, score: str, blocks: np.ndarray) -> np.ndarray:
        """A total for each of the `blocks` (n,), scaled to have the mean loss as their mean."""
        totals = np.bincount(blocks, np.where(self.weights > 0, self.weights * self.parts[score], 0.0).sum(axis=1))
        return totals * len(totals) / self.weights.sum()


def _log_scores(prediction: Prediction, observed: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """(n, k) minus the log density of an exact value, and minus the log probability of lying beyond a limit."""
    if np.isnan(prediction.std).any():
        return np.full(observed.shape, np.nan)
    values = np.nan_to_num(observed)
    sizes = np.minimum(*np.broadcast_arrays(*(np.where(s > 0, s, np.inf) for s in (abs(values), np.ptp(values, 0)))))
    step = np.where(sides == 0, _STEP * np.where(np.isinf(sizes), 1.0, sizes), 0.0)
    low, high = np.where(sides < 0, -np.inf, values - step), np.where(sides > 0, np.inf, values + step)
    shape = prediction.mean.shape
    probability = prediction.probability(above=low.reshape(shape), below=high.reshape(shape)).reshape(values.shape)
    return np.log(np.where(sides == 0, 2 * step, 1.0)) - np.log(probability.clip(min=1e-300))
