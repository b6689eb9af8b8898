"""Figures 2 to 14 of Shahrokhian, Hwang and Lin: six methods for large experiments, with SEzGP and with EzGP."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, figures, score
from ._large_examples import EXAMPLES, METHODS, draw, solver

_KERNELS = {"sezgp": "SEzGP", "ezgp": "EzGP"}


def measure(run: Run) -> dict[str, float]:
    options: dict[str, Any] = {}
    if run.method != "default":
        options = {"kernel": run.kernel, "method": solver(run.method, run.case), "inference": qq.MLE(steps=run.steps)}
    split = draw(run, run.case)
    return {"runs": len(split.y), **score(qq.Emulator(device=run.device, **options), *split)}


def _wanted(run: Run) -> bool:
    check_choice("case", run.case, EXAMPLES)
    check_choice("method", run.method, [*METHODS, "default"])
    check_choice("kernel", run.kernel, _KERNELS)
    if run.kernel == "ezgp" and (run.case == "beam" or run.method == "default"):
        return False
    if run.replication > run.slow_replications and (run.kernel == "ezgp" or run.method == "default"):
        return False
    return (run.case, run.method) != ("beam", "LE")


def table(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(kernel=rows.kernel.where(rows.method != "default", "auto"))
    columns = {"rmse": ("rmse", "median"), "coverage": ("coverage", "mean"), "cpu_seconds": ("cpu_seconds", "mean")}
    return rows.groupby(["case", "kernel", "method"], sort=False).agg(**columns, count=("rmse", "size"))


def methods(rows: pd.DataFrame, run: Run, case: str) -> Figure | None:
    if case not in set(rows.case):
        return None
    drawing, (left, right) = figures.panels(2, size=(4.4, 2.9))
    shown = rows[(rows.case == case) & (rows.kernel == "sezgp")]
    figures.boxes(left, shown, "method", "rmse", label="RMSE", title=EXAMPLES[case].title, log=True)
    times = shown.groupby("method", sort=False).cpu_seconds.mean()
    right.bar(list(times.index), times, color=[figures.colour(name) for name in times.index])
    right.set(ylabel="mean CPU seconds")
    return drawing


def kernels(rows: pd.DataFrame, run: Run, case: str) -> Figure | None:
    shown = rows[(rows.case == case) & (rows.method != "default")]
    shown = shown[shown.replication.isin(shown.replication[shown.kernel == "ezgp"])]  # so that both see the same runs
    if shown.empty:
        return None
    drawing, (left, right) = figures.panels(2, size=(4.4, 2.9))
    names = list(shown.method.unique())
    for (kernel, label), shift, colour in zip(_KERNELS.items(), (-0.2, 0.2), ("#a9c8e8", "#a8d5a2"), strict=True):
        own = shown[shown.kernel == kernel]
        figures.boxes(left, own, "method", "rmse", log=True, order=names, shift=shift, fill=colour)
        times = own.groupby("method").cpu_seconds.mean().reindex(names)
        right.bar(np.arange(len(names)) + shift, times, 0.4, color=colour, label=label)
    left.set(title=EXAMPLES[case].title, ylabel="RMSE")
    right.set(ylabel="mean CPU seconds", xticks=range(len(names)), xticklabels=names)
    right.legend()
    return drawing


STUDY = Study(
    title="Shahrokhian et al.: six methods for large experiments, and the beam (Figures 2 to 14)",
    settings={
        "case": Profiles(["trig3", "beam"], list(EXAMPLES), list(EXAMPLES)),
        "kernel": list(_KERNELS),
        "method": [*METHODS, "default"],
        "replications": Profiles(1, 5, 30),
        "slow_replications": Profiles(1, 5, 30),
        "rows": Profiles(120, None, None),
        "test_rows": Profiles(3, 100, None),
        "steps": Profiles(2, 300, 300),
    },
    over=("case", "kernel", "method"),
    only=_wanted,
    measure=measure,
    table=table,
    figures={f"shahrokhian_{k}": partial(methods, case=case) for k, case in enumerate(EXAMPLES, start=2)}
    | {f"shahrokhian_{k}": partial(kernels, case=case) for k, case in enumerate(list(EXAMPLES)[:-1], start=9)},
)
