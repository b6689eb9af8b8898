"""Everyday work, each as a multiple of the time that a familiar yardstick takes in the same process."""

import copy
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import qqgp_torch as qq
from qqgp_torch.errors import check_choice, import_extra

from .. import Profiles, Run, Study, data, side_by_side
from ..peers.libraries.encoding import one_hot
from ..peers.libraries.sklearn_one_hot import regressor
from ._speed import bare_matrix, mixed_table

_MOST_LENGTH_SCALES = 40


def _timed(ours: Callable[[], Any], yardstick: Callable[[], Any], repeats: int) -> dict[str, float]:
    return side_by_side({"seconds": ours, "yardstick seconds": yardstick}, repeats=repeats, warm_up=repeats > 1)


@cache
def _beam(runs: int) -> tuple[qq.Emulator, Any, pd.DataFrame]:
    """The demo's model, scikit-learn's on the same runs, and those runs."""
    simulator = qq.simulators.beam()
    X = qq.designs.maximin_lhd(simulator.space, runs, seed=0)
    x, y = one_hot(X, X), simulator(X)
    return qq.Emulator(space=simulator.space, device="cpu").fit(X, y), regressor(x.shape[1]).fit(x, y), X


def _fits(run: Run) -> dict[str, float]:
    times = []
    for name in data.FIELD:
        X, y, *_ = data.load(run, name)
        x = one_hot(X, X)
        peer = regressor(x.shape[1] if x.shape[1] <= _MOST_LENGTH_SCALES else 1)
        times.append(_timed(partial(qq.Emulator(device=run.device).fit, X, y), partial(peer.fit, x, y), 1))
    return pd.DataFrame(times).sum().to_dict()


def _predictions(run: Run, rows: int, repeats: int) -> dict[str, float]:
    (model, peer, X), new = _beam(run.runs), qq.simulators.beam().sample(rows, seed=1)[0]
    return _timed(partial(model.predict, new, return_std=True), partial(peer.predict, one_hot(X, new), True), repeats)


def _exported(run: Run) -> dict[str, float]:
    model, peer, X = _beam(run.runs)
    with tempfile.TemporaryDirectory() as folder:
        model.export(path := Path(folder) / "beam.onnx")
        session = import_extra("onnxruntime", "onnx", "This study").InferenceSession(path)
    row = {name: np.array(own[:1], object if name in model.space_.factors else float) for name, own in X.items()}
    return _timed(partial(session.run, None, row), partial(peer.predict, one_hot(X, X[:1]), True), run.repeats)


def _update(run: Run) -> dict[str, float]:
    (space, X, y), matrix = mixed_table(run.large + 5, 3, run.seed), bare_matrix(run.cholesky_rows, run.device)
    model = qq.Emulator(space=space, device=run.device).fit(X[:-5], y[:-5])

    def update() -> None:
        copy.copy(model).update(X[-5:], y[-5:], refit=False).predict(X[:1], return_std=True)

    return _timed(update, partial(torch.linalg.cholesky, matrix), min(run.repeats, 3))


def _quick(run: Run) -> dict[str, float]:
    X, y, X_new, _ = data.load(run, "borehole3")

    def fit_and_predict(**options: Any) -> None:
        qq.Emulator(device=run.device, **options).fit(X, y).predict(X_new, return_std=True)

    scaled_vecchia = partial(fit_and_predict, kernel="sezgp", method="vecchia")
    return _timed(partial(fit_and_predict, effort="quick"), scaled_vecchia, min(run.repeats, 2))


def _report(run: Run) -> dict[str, float]:
    model, _, X = _beam(run.runs)
    fit = partial(qq.Emulator(space=model.space_, device="cpu").fit, X, qq.simulators.beam()(X))
    with tempfile.TemporaryDirectory() as folder:
        return _timed(partial(qq.analysis.report, model, Path(folder) / "beam.html"), fit, min(run.repeats, 2))


def _command(run: Run) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        _beam(run.runs)[0].save(Path(folder) / "beam.qqgp")
        qq.simulators.beam().sample(100, seed=1)[0].to_csv(Path(folder) / "new.csv", index=False)
        lines = ["-m", "qqgp_torch", "predict", "beam.qqgp", "new.csv"], ["-c", "import torch, pandas"]
        # Bytecode is kept for both sides, as it is for any installed package.
        kept = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(Path(folder) / "bytecode")}
        ours, bare = (
            partial(subprocess.run, [sys.executable, *line], cwd=folder, env=kept, check=True, capture_output=True)
            for line in lines
        )
        return _timed(ours, bare, min(run.repeats, 3))


_WORK: dict[str, Callable[[Run], dict[str, float]]] = {
    "field fits": _fits,
    "one row": lambda run: _predictions(run, 1, run.repeats),
    "many rows": lambda run: _predictions(run, run.rows, min(run.repeats, 3)),
    "exported row": _exported,
    "update": _update,
    "quick": _quick,
    "report": _report,
    "command": _command,
}


def measure(run: Run) -> dict[str, float]:
    check_choice("work", run.work, _WORK)
    with warnings.catch_warnings(action="ignore"):
        times = _WORK[run.work](run)
    return times | {"ratio": times["seconds"] / times["yardstick seconds"]}


STUDY = Study(
    title="Fits, predictions, updates, the report and the command, each against a yardstick",
    settings={
        "work": Profiles(["one row", "exported row", "update"], list(_WORK), list(_WORK)),
        "runs": Profiles(12, 80, 80),
        "rows": Profiles(10, 100_000, 100_000),
        "large": Profiles(12, 5_400, 5_400),
        "cholesky_rows": Profiles(50, 5_000, 5_000),
        "repeats": Profiles(1, 300, 3_000),
    },
    over=("work",),
    measure=measure,
    timed=True,
)
