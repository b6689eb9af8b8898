"""Figures 4.1 to 4.12 of the thesis: how the priors of DLM-ADGP and SVD-ADGP bear on their accuracy."""

from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, figures
from ._thesis import fitted, scores, split

_GRID = list(product([0.1, 1, 10], repeat=2))
# Tables 4.1 to 4.6, in the order of their figures: the axis label, and the pairs that were tried.
_TABLES: dict[str, tuple[str, list[Any]]] = {
    "dlm_theta": (
        "Beta(a, b) on exp(-θ / 4)",
        [(0.5, 0.5), (0.5, 2), (1, 3), (2, 0.5), (2, 1.9), (2, 5), (3, 1), (5, 2)],
    ),
    "dlm_variance": ("IG(α, β) on σ²", _GRID),
    "dlm_v": ("n₀, d₀ of v", _GRID),
    "dlm_psi": ("m₀, C₀ of ψ", list(product([1, 5], [1, 5, 10]))),
    "svd_theta": ("IG(α, β) on θ", [(1, 0.5), (1, 1), (1, 3), (2, 5), (3, 1), (5, 2)]),
    "svd_variance": ("IG(α, β) on σ²", [*_GRID, (3, 2)]),
}
_EXAMPLES = {"dlm": ["mixed_additive", "mixed_mccormick"], "svd": ["mixed_mccormick", "mixed_holder"]}


def _options(run: Run, a: float, b: float) -> dict[str, Any]:
    family, parameter = run.prior.split("_")
    if family == "svd":  # the prior that is not under test is flat
        priors = {"theta": qq.Prior("flat"), "variance": qq.Prior("flat"), parameter: qq.Prior("inverse_gamma", a, b)}
        model: Any = qq.SVDADGP(gamma=0.9)
    else:  # the others stay at the initial settings of Section 4.1.4
        chosen = {"theta": qq.Prior("beta", a, b), "variance": qq.Prior("inverse_gamma", a, b)}
        priors = {parameter: chosen[parameter]} if parameter in chosen else {}
        states: dict[str, Any] = {"v": {"n0": a, "d0": b}, "psi": {"m0": a, "c0": b}}.get(parameter, {})
        states = {"n0": 1.0, "d0": 1.0} | states
        model = qq.DLMADGP(priors="thesis", **states)
    sampled = family == "dlm" and run.dlm_inference == "nuts"
    inference = qq.NUTS(priors=priors) if sampled else qq.MAP(priors=priors, steps=run.steps, starts=run.starts)
    return {"model": model, "inference": inference, "noise": 0, "device": run.device}


def measure(run: Run) -> list[dict[str, Any]]:
    data, rows = split(run.example, run.seed, run.runs, run.tests), []
    columns = slice(None, None, run.time_step)
    for a, b in _TABLES[run.prior][1][: run.pairs]:
        model = fitted(run.example, data, columns, **_options(run, a, b))
        measured = scores(model, data[2], data[3][:, columns], one_step=run.prior.startswith("dlm"))
        rows.append({"pair": f"({a:g}, {b:g})", **measured})
    return rows


def _wanted(run: Run) -> bool:
    check_choice("prior", run.prior, _TABLES)
    check_choice("dlm_inference", run.dlm_inference, ["map", "nuts"])
    return run.example in _EXAMPLES[run.prior[:3]]


def table(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.groupby(["prior", "example", "pair"], sort=False).agg(rmse=("rmse", "median"), count=("rmse", "size"))


def errors(rows: pd.DataFrame, run: Run, family: str) -> Figure:
    cells = [(prior, example) for prior in _TABLES for example in _EXAMPLES[prior[:3]]]
    numbered = [(number, *cell) for number, cell in enumerate(cells, start=1) if cell[0].startswith(family)]
    drawing, panels = figures.panels(len(numbered), columns=2, size=(5, 2.9))
    for axes, (number, prior, example) in zip(panels, numbered, strict=True):
        shown, label = rows[(rows.prior == prior) & (rows.example == example)], "one-step RMSE" * (family == "dlm")
        figures.boxes(
            axes, shown, "pair", "rmse", label=label or "RMSE", title=f"Figure 4.{number}: {example}", log=bool(label)
        )
        axes.set_xlabel(_TABLES[prior][0])
    return drawing


STUDY = Study(
    title="The thesis: the priors of DLM-ADGP and SVD-ADGP (Figures 4.1 to 4.12)",
    settings={
        "prior": list(_TABLES),
        "example": Profiles(["mixed_mccormick"], *[["mixed_additive", "mixed_mccormick", "mixed_holder"]] * 2),
        "replications": Profiles(1, 5, 50),
        "pairs": Profiles(1, None, None),
        "runs": Profiles(15, 60, None),
        "tests": Profiles(10, 100, None),
        "time_step": Profiles(25, 1, 1),
        "steps": Profiles(2, 30, 1000),
        "starts": Profiles(1, 1, None),
        "dlm_inference": Profiles("map", "map", "nuts"),
    },
    over=("prior", "example"),
    only=_wanted,
    measure=measure,
    table=table,
    figures={f"thesis_priors_{family}": partial(errors, family=family) for family in _EXAMPLES},
)
