"""A trial fits a model to some runs and scores it on others. One that fails says why, and stops nothing else."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...emulators.prediction import Prediction
from ...errors import FitError, QQGPError
from .estimators import fit_copy, predict_runs
from .recording import recorded_warnings
from .runs import Dataset

#: The central intervals whose ends the pinball loss scores. Coverage is that of the last.
LEVELS = (0.2, 0.4, 0.6, 0.8, 0.95)


@dataclass(frozen=True, eq=False)
class Losses:
    """For each held-out value (n, k), or NaN where it was not measured or the model gives no intervals.

    Attributes:
        squared: The squared error of the mean.
        pinball: Twice the mean pinball loss of the ends of the intervals, which is near the CRPS.
        covered: 1 if the 95% interval holds the value, and otherwise 0.
    """

    squared: np.ndarray
    pinball: np.ndarray
    covered: np.ndarray

    @classmethod
    def of(cls, prediction: Prediction, observed: np.ndarray) -> Losses:
        """Those of a prediction of the values `observed` (n, k)."""
        if not np.isfinite(prediction.mean).all():
            raise FitError("Some of the predictions are not finite.")
        ends = np.array([prediction.interval(level) for level in LEVELS]).reshape(len(LEVELS), 2, *observed.shape)
        probabilities = (1 + np.outer(LEVELS, [-1, 1]))[..., None, None] / 2
        misses = observed - ends
        pinball = 2 * np.maximum(probabilities * misses, (probabilities - 1) * misses).mean(axis=(0, 1))
        lower, upper = ends[-1]
        covered = np.where(np.isnan(pinball), np.nan, (lower <= observed) & (observed <= upper))
        return cls(np.square(observed - prediction.mean.reshape(observed.shape)), pinball, covered)

    @classmethod
    def joined(cls, parts: Sequence[Losses], held_out_in: np.ndarray) -> Losses:
        """In the order of the runs, from the losses of each refit and the refit (n,) that held out each run."""
        order = held_out_in.argsort(kind="stable").argsort()
        stacked = np.concatenate([[part.squared, part.pinball, part.covered] for part in parts], axis=1)
        return cls(*stacked[:, order])

    def scores(self, column: int | slice = slice(None)) -> dict[str, float]:
        """`rmse`, `pinball` and `coverage`, of one response or over all the columns."""
        measured = ~np.isnan(self.squared[:, column])
        squared, pinball, coverage = (
            float(values[:, column][measured].mean()) if measured.any() else np.nan
            for values in (self.squared, self.pinball, self.covered)
        )
        return {"rmse": squared**0.5, "pinball": pinball, "coverage": coverage}


@dataclass
class Outcome:
    """How a piece of work went: its time, the distinct warnings, and why it failed if it did."""

    seconds: float = np.nan
    warnings: tuple[str, ...] = ()
    error: str = ""


@contextmanager
def attempt() -> Iterator[Outcome]:
    """Time the block, and keep its error and its warnings in place of raising them."""
    outcome, start = Outcome(), time.perf_counter()
    with recorded_warnings() as caught:
        try:
            yield outcome
        except Exception as error:  # a user's estimator or kernel can fail in any way
            outcome.error = reason(error)
    outcome.seconds = time.perf_counter() - start
    outcome.warnings = tuple(dict.fromkeys(caught))


def reason(error: BaseException) -> str:
    """An error on one line."""
    message = " ".join(str(error).split())
    return message if isinstance(error, QQGPError) and message else f"{type(error).__name__}: {message}"


def held_out_losses(estimator: Any, runs: Dataset, held_out: np.ndarray) -> Losses:
    """Fit without the runs of a mask (n,), and score the prediction of those."""
    return losses_at(fit_copy(estimator, runs.at(~held_out)), runs.at(held_out))


def losses_at(model: Any, runs: Dataset) -> Losses:
    """Score a fitted model."""
    return Losses.of(predict_runs(model, runs), runs.Y.to_numpy(float))
