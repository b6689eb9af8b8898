"""Time and accuracy, measured the same way in every study."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from statistics import median
from typing import Any

import numpy as np

from qqgp_torch.validation.pinball import interval_ends, pinball_losses


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Yield a dict that holds `seconds` and `cpu_seconds` once the block ends."""
    times: dict[str, float] = {}
    _wait_for_gpu()
    wall, cpu = time.perf_counter(), time.process_time()
    yield times
    _wait_for_gpu()
    times.update(seconds=time.perf_counter() - wall, cpu_seconds=time.process_time() - cpu)


def _wait_for_gpu() -> None:
    torch = sys.modules.get("torch")
    if torch is not None and torch.cuda.is_initialized():
        torch.cuda.synchronize()


def side_by_side(calls: Mapping[str, Callable[[], Any]], *, repeats: int = 3, warm_up: bool = True) -> dict[str, float]:
    """The median seconds of each call. They take turns, so that a drift in the machine's speed touches all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats + warm_up):
        for name, call in calls.items():
            with stopwatch() as times:
                call()
            seconds[name].append(times["seconds"])
    return {name: median(values[-repeats:]) for name, values in seconds.items()}


def accuracy(y: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> dict[str, float]:
    """RMSE, the usual R², and the share of `y` inside the intervals."""
    mse = float(np.mean((mean - y) ** 2))
    covered = float(np.mean((lower <= y) & (y <= upper)))
    return {"rmse": mse**0.5, "r2": 1 - mse / float(np.var(y, axis=0).mean()), "coverage": covered}


def distribution_scores(prediction: Any, y: np.ndarray) -> dict[str, float]:
    """`accuracy`, and the `pinball` loss of the ends of five central intervals, which scores the whole distribution."""
    ends = interval_ends(prediction)
    pinball = float(pinball_losses(ends, np.asarray(y)).mean())
    return accuracy(y, prediction.mean, *ends[-1]) | {"pinball": pinball}


def score(model: Any, X: Any, y: np.ndarray, X_new: Any, y_new: np.ndarray) -> dict[str, float]:
    """Fit an emulator and predict: `rmse`, `r2`, `coverage` of 95% intervals, `seconds` and `cpu_seconds`."""
    with stopwatch() as times:
        prediction = model.fit(X, y).predict_distribution(X_new)
        lower, upper = prediction.interval(0.95)
    return accuracy(y_new, prediction.mean, lower, upper) | times
