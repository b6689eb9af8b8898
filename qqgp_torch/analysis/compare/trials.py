"""A trial fits a model to some runs and scores it on others. One that fails says why, and stops nothing else."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...emulators.curves.emulator import CurveEmulator
from ...errors import QQGPError
from .estimators import fit_copy, predict_points, predict_runs
from .losses import Losses
from .recording import recorded_warnings
from .runs import Dataset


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
    if runs.own_times is None:
        return Losses.of(predict_runs(model, runs), runs)
    losses, present = [], []
    for name, columns in runs.columns.items():
        variable = replace(runs, Y=runs.Y.iloc[:, columns])
        points = variable.points()
        if isinstance(model, CurveEmulator):
            prediction = predict_points(model, runs, name)
        else:
            prediction = predict_runs(model, points)
        losses.append(Losses.of(prediction, points))
        present.append(variable.Y.notna().to_numpy())
    return Losses.in_cells(losses, present)
