"""What one likelihood would cost a card, counted on a pretend one: kernels, waits for the host, and memory."""

import gc
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.inference.nuts.stage import Target
from qqgp_torch.kernels import EzGPKernel

from .. import Profiles, Run, Study, in_child
from ._families import table as runs_table

SOLVERS: dict[str, Any] = {"exact": qq.Exact(), "vecchia": qq.Vecchia(), "lazy": qq.Lazy(backend="torch")}
CURVE_MODELS = ["svd_adgp", "dlm_adgp"]


def _problem(n: int, device: str) -> tuple[Process, Runs]:
    X, y = runs_table(n)
    x = qq.Space.from_data(X).encode(X)
    runs = Runs(*(torch.tensor(values, device=device) for values in (x, (y - y.mean()) / y.std())))
    return Process.for_runs(EzGPKernel(2, [4, 3]), runs), runs


def calls(name: str, n: int = 30) -> dict[str, float]:
    """Those of one more step of a search. For a process of its own."""
    from ..pretend_gpu import CARD, NAME

    (process, runs), counts = _problem(n, NAME), []
    objective = SOLVERS[name].objective(process, runs, Context())
    for steps in (0, 0, 1):  # the first fills the caches
        CARD.reset()
        qq.MAP(starts=1, steps=steps).search(Context()).best(process, objective, runs=n)
        counts.append(CARD.calls)
    return {kind: counts[2][kind] - counts[1][kind] for kind in ("kernels", "waits")}


def curve_calls(name: str, n: int = 30, times: int = 200) -> dict[str, float]:
    """Those of one gradient that NUTS asks of a model of curves, or of its one component. For a process of its own."""
    from ..pretend_gpu import CARD, NAME

    (X, y), grid = runs_table(n), np.linspace(0, 6, times)
    curves = np.sin(np.outer(y, grid) / 4) + np.outer(X.b, grid)
    model = qq.SVDADGP(components=1) if name == "svd_adgp" else name
    emulator = qq.CurveEmulator(model=model, inference=qq.MAP(starts=1, steps=1), device=NAME)
    with warnings.catch_warnings(action="ignore"):
        (potential,) = emulator.fit(X, curves).pyro_model().potentials.values()
    target, position = Target(potential, torch.device(NAME), 1), potential.process.vector.cpu().unsqueeze(0)
    for _ in range(2):  # the first fills the caches
        CARD.reset()
        target(position)
    return {kind: CARD.calls[kind] for kind in ("kernels", "waits")}


def peak_share(name: str, n: int, total: int) -> float:
    """The peak of a short fit and a prediction on a card of `total` bytes, over the guard's estimate."""
    from ..pretend_gpu import CARD, NAME

    gc.collect()
    CARD.total, CARD.cached, solver = total, CARD.live, SOLVERS.get(name, qq.Exact())
    CARD.reset()
    chains = qq.NUTS(chains=2, warmup=1, draws=4, max_depth=1)
    inference, before, (X, y) = chains if name == "nuts" else qq.MAP(starts=3, steps=1), CARD.live, runs_table(n)
    with warnings.catch_warnings(action="ignore"):
        model = qq.Emulator(kernel="ec" if name == "nuts" else "ezgp", method=solver, inference=inference, device=NAME)
        model.fit(X, y).predict(X[:300], return_std=True)
    return (CARD.peak - before) / solver.memory(model.models_[0].ensemble.members[0].process, n)


def _both(name: str, n: int, total: int) -> dict[str, float]:
    if name in CURVE_MODELS:
        return curve_calls(name)
    return (calls(name) if name in SOLVERS else {}) | {"peak / estimate": peak_share(name, n, total)}


def measure(run: Run) -> dict[str, float]:
    return in_child(_both, run.solver, run.runs, run.megabytes * 2**20).value


def table(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.drop(columns="replication").groupby("solver", sort=False).median()


STUDY = Study(
    title="Kernels and waits in one likelihood of 30 runs, and peak memory, on a pretend card",
    settings={
        "solver": Profiles(["exact"], [*SOLVERS, "nuts", *CURVE_MODELS], [*SOLVERS, "nuts", *CURVE_MODELS]),
        "runs": Profiles(40, 700, 3_400),
        "megabytes": Profiles(128, 128, 1_024),
    },
    over=("solver",),
    measure=measure,
    table=table,
)
