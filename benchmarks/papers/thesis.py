"""Figures 3.1 to 3.3 and 4.13 to 4.15 of the thesis: models of curves, without and with factors."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, figures
from ..measures import stopwatch
from ..own_kernels import check_model, short_name
from ._thesis import KERNEL, SIZES, as_in_thesis, fitted, scores, split

FIGURES = dict(zip(SIZES, ["3.1", "3.2", "3.3", "4.13", "4.14", "4.15"], strict=True))
_MODELS = {
    "pointwise": ["pointwise"],
    "time_input": ["time input"],
    "svd_0.9": ["SVD, γ = 0.9"],
    "svd": ["SVD, validated"],
    "svd_weak": ["SVD, weak priors"],
    "dlm": ["DLM, one step", "DLM, free"],
    "default": ["default"],
}


def _options(run: Run) -> dict[str, Any]:
    if run.model == "default":
        return {"effort": run.effort}
    likelihood, mode = qq.MLE(steps=run.steps, starts=run.starts), qq.MAP(steps=run.steps, starts=run.starts)
    shared = as_in_thesis(run.kernel)
    if run.model == "dlm":
        inference = "nuts" if run.dlm_inference == "nuts" else mode
        return shared | {"model": qq.DLMADGP(priors="thesis"), "inference": inference}
    if run.model.startswith("svd"):
        gamma = 0.9 if run.model == "svd_0.9" else None
        model = qq.SVDADGP(gamma=gamma, priors="weak" if run.model == "svd_weak" else "thesis", calibrate=False)
        # Chapter 3 has no priors for this model, and Chapter 4 takes the posterior mode.
        estimate = mode if run.example.startswith("mixed") else likelihood
        return shared | {"model": model, "trend": "zero", "inference": estimate}
    return shared | {"model": run.model, "inference": likelihood}


def measure(run: Run) -> list[dict[str, Any]]:
    data = split(run.example, run.seed, run.runs, run.tests)
    count = data[1].shape[1]
    # Each time has a model of its own, so where errors change smoothly a few times estimate them all.
    kept = run.pointwise_times if run.model == "pointwise" and run.example.startswith("mixed") else run.times
    columns = ((np.arange(kept) + 0.5) * count / kept).astype(int) if kept and kept < count else np.arange(count)
    with stopwatch() as times:
        model = fitted(run.example, data, columns, device=run.device, **_options(run))
    common = {"components": len(getattr(model.fit_, "components", ())), "cpu_seconds": times["cpu_seconds"]}
    return [
        {"label": label, **scores(model, data[2], data[3][:, columns], one_step=label == "DLM, one step"), **common}
        for label in _MODELS[run.model]
    ]


def _wanted(run: Run) -> bool:
    check_choice("example", run.example, SIZES)
    check_choice("model", run.model, _MODELS)
    check_choice("dlm_inference", run.dlm_inference, ["map", "nuts"])
    check_model("kernel", run.kernel, [KERNEL])
    if run.model == "default" and (run.kernel != KERNEL or run.replication > run.default_replications):
        return False
    if run.profile == "smoke" and run.model == "default":
        return run.example == "mccormick"
    return run.model != ("time_input" if run.example.startswith("mixed") else "svd_weak")


def table(rows: pd.DataFrame) -> pd.DataFrame:
    middle = {column: (column, "median") for column in ("rmse", "components", "cpu_seconds")}
    others = {"coverage": ("coverage", "mean"), "count": ("rmse", "size")}
    return rows.groupby(["example", "kernel", "label"], sort=False).agg(**middle, **others)


def errors(rows: pd.DataFrame, run: Run, examples: list[str]) -> Figure:
    drawing, panels = figures.panels(len(examples), size=(3.7, 3.6))
    for axes, example in zip(panels, examples, strict=True):
        # The one-step error answers another question, and is so small that its box would flatten the others.
        own = rows[rows.example == example]
        apart = own.label == "DLM, one step"
        given_past = own.rmse[apart & (own.kernel == KERNEL)]
        note = f"\nDLM given the true past: {given_past.median():.2g}" if len(given_past) else ""
        own = own.assign(label=own.label.where(own.kernel == KERNEL, own.label + ", " + own.kernel.map(short_name)))
        title = f"Figure {FIGURES[example]}: {example}{note}"
        figures.boxes(axes, own[~apart], "label", "rmse", label="RMSE", title=title, log=True)
    return drawing


STUDY = Study(
    title="The thesis: pointwise, time-input, SVD and dynamic models of curves (Figures 3.1 to 3.3, 4.13 to 4.15)",
    settings={
        "example": Profiles(["mccormick", "mixed_holder"], list(SIZES), list(SIZES)),
        "kernel": [KERNEL],
        "model": list(_MODELS),
        "replications": Profiles(1, 3, 50),
        "default_replications": Profiles(1, 1, 50),
        "runs": Profiles(15, None, None),
        "tests": Profiles(10, 500, None),
        "times": Profiles(8, None, None),
        "pointwise_times": Profiles(2, 5, None),
        "steps": Profiles(2, 150, 1000),
        "starts": Profiles(1, 1, None),
        "dlm_inference": Profiles("map", "map", "nuts"),
        "effort": Profiles("quick", "normal", "normal"),
    },
    over=("example", "kernel", "model"),
    only=_wanted,
    measure=measure,
    table=table,
    figures={
        "thesis_quantitative": partial(errors, examples=list(SIZES)[:3]),
        "thesis_mixed": partial(errors, examples=list(SIZES)[3:]),
    },
)
