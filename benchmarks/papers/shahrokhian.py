"""Figures 2 to 14 of Shahrokhian, Hwang and Lin: six methods for large experiments, with SEzGP and with EzGP."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, figures, score
from ..own_kernels import check_model, kernel_of, short_name
from ._large_examples import EXAMPLES, METHODS, draw, solver

_KERNELS = {"sezgp": "SEzGP", "ezgp": "EzGP"}
_FILLS = ("#a9c8e8", "#a8d5a2", "#e8a9c8", "#d9d9a0", "#c3b1e1")


def measure(run: Run) -> dict[str, float]:
    options: dict[str, Any] = {}
    if run.method != "default":
        method = solver(run.method, run.case)
        options = {"kernel": kernel_of(run.kernel), "method": method, "inference": qq.MLE(steps=run.steps)}
    split = draw(run, run.case)
    return {"runs": len(split.y), **score(qq.Emulator(device=run.device, **options), *split)}


def _wanted(run: Run) -> bool:
    check_choice("case", run.case, EXAMPLES)
    check_choice("method", run.method, [*METHODS, "default"])
    check_model("kernel", run.kernel, _KERNELS)
    if (run.kernel, run.case) == ("ezgp", "beam") or (run.method == "default" and run.kernel != "sezgp"):
        return False
    if run.replication > run.slow_replications and (run.kernel == "ezgp" or run.method == "default"):
        return False
    return (run.case, run.method) != ("beam", "LE")


def table(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(kernel=rows.kernel.where(rows.method != "default", "auto"))
    columns = {"rmse": ("rmse", "median"), "coverage": ("coverage", "mean"), "cpu_seconds": ("cpu_seconds", "mean")}
    return rows.groupby(["case", "kernel", "method"], sort=False).agg(**columns, count=("rmse", "size"))


def methods(rows: pd.DataFrame, run: Run, case: str) -> Figure | None:
    shown = rows[(rows.case == case) & (rows.kernel == "sezgp")]
    if shown.empty:
        return None
    drawing, (left, right) = figures.panels(2, size=(4.4, 2.9))
    figures.boxes(left, shown, "method", "rmse", label="RMSE", title=EXAMPLES[case].title, log=True)
    times = shown.groupby("method", sort=False).cpu_seconds.mean()
    right.bar(list(times.index), times, color=[figures.colour(name) for name in times.index])
    right.set(ylabel="mean CPU seconds")
    return drawing


def kernels(rows: pd.DataFrame, run: Run, case: str) -> Figure | None:
    shown = rows[(rows.case == case) & (rows.method != "default")]
    groups = shown.groupby("kernel", sort=False)
    if groups.ngroups < 2:
        return None
    shown = shown[shown.replication <= groups.replication.max().min()]  # so that all see the same runs
    drawing, (left, right) = figures.panels(2, size=(4.4, 2.9))
    names, width = list(shown.method.unique()), 0.8 / groups.ngroups
    for place, (kernel, own) in enumerate(shown.groupby("kernel", sort=False)):
        shift, fill = (place + 0.5) * width - 0.4, _FILLS[place % len(_FILLS)]
        figures.boxes(left, own, "method", "rmse", log=True, order=names, shift=shift, width=0.85 * width, fill=fill)
        times = own.groupby("method").cpu_seconds.mean().reindex(names)
        label = _KERNELS.get(str(kernel), short_name(kernel))
        right.bar(np.arange(len(names)) + shift, times, width, color=fill, label=label)
    left.set(title=EXAMPLES[case].title, ylabel="RMSE")
    right.set(ylabel="mean CPU seconds", xticks=range(len(names)), xticklabels=names)
    right.legend()
    return drawing


STUDY = Study(
    title="Shahrokhian et al.: six methods for large experiments, and the beam (Figures 2 to 14)",
    settings={
        "case": Profiles(["trig3", "beam"], list(EXAMPLES), list(EXAMPLES)),
        "kernel": list(_KERNELS),
        "method": Profiles([*METHODS, "default"], METHODS, [*METHODS, "default"]),
        "replications": Profiles(1, 3, 30),
        "slow_replications": Profiles(1, 1, 30),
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
