"""Other libraries, and ours, behind one function each. They run in child processes, so their imports stay there.

Each module has `predict(X, y, X_new, device)`, which fits and returns the mean and standard deviation of new
observations, or a distribution with a `mean` and an `interval`. Factors are categorical columns.
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from importlib.util import find_spec
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from qqgp_torch.errors import check_choice

from ...child import in_child, peak_mb
from ...data import Split, head
from ...measures import distribution_scores, stopwatch
from ...study import Skip

#: Name -> (the module here, the library that it needs).
PEERS = {
    "default": ("ours", "qqgp_torch"),
    "botorch": ("botorch_mixed", "botorch"),
    "smt": ("smt_kriging", "smt"),
    "sklearn": ("sklearn_one_hot", "sklearn"),
    "gpboost": ("gpboost_one_hot", "gpboost"),
    "lightgbm": ("lightgbm_trees", "lightgbm"),
    "catboost": ("catboost_trees", "catboost"),
    "extra_trees": ("extra_trees", "sklearn"),
}
_WARM_UP_ROWS = 20


def run_peer(
    name: str, splits: Sequence[Split], device: str, *, limit: float | None = None, warm_up: bool = False
) -> list[dict[str, float]]:
    """Score one library on each split, in one new process with as many threads as torch has here."""
    import torch

    check_choice("peer", name, PEERS)
    module, library = PEERS[name]
    if find_spec(library) is None:
        raise Skip(f"{library} is not installed; install the 'bench' extra")
    arguments = (_Imported(f"{__name__}.{module}"), splits, device, torch.get_num_threads(), warm_up)
    return in_child(_score, *arguments, limit=limit).value


class _Normal(NamedTuple):
    mean: np.ndarray
    std: np.ndarray

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        reach = NormalDist().inv_cdf((1 + level) / 2) * self.std
        return self.mean - reach, self.mean + reach


class _Imported:
    """Arrives in the child as the module itself, so that the import is over before the time limit starts."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return _import_quietly, (self.name,)


def _import_quietly(name: str) -> Any:
    with redirect_stdout(io.StringIO()):  # GPyTorch imports KeOps, which prints
        return import_module(name)


def _score(peer: Any, splits: Sequence[Split], device: str, threads: int, warm_up: bool) -> list[dict[str, float]]:
    rows, at_rest = [], peak_mb()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(threads):
        if warm_up:
            peer.predict(*head(splits[0], _WARM_UP_ROWS)[:3], device)
        for X, y, X_new, y_new in splits:
            with stopwatch() as times:
                answer = peer.predict(X, y, X_new, device)
            memory = {"peak_mb": peak_mb(), "added_mb": peak_mb() - at_rest}
            prediction = _Normal(*answer) if isinstance(answer, tuple) else answer
            rows.append(distribution_scores(prediction, y_new) | times | memory)
    return rows
