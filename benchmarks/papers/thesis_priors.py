"""Figures 4.1 to 4.12 of the thesis: how the priors of DLM-ADGP and SVD-ADGP bear on their accuracy.

DLM-ADGP runs freely from the new inputs, as an emulator must. Its error given the true past is only in the table.
"""

from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, figures
from ._thesis import KERNEL, as_in_thesis, fitted, scores, split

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
_PANELS = [(prior, example) for prior in _TABLES for example in _EXAMPLES[prior[:3]]]
#: The number of each figure -> the prior that it varies, and its simulator.
FIGURES = {f"4.{number}": panel for number, panel in enumerate(_PANELS, start=1)}


def labels_of(prior: str) -> tuple[str, list[str]]:
    """What a table varies, and its pairs as the rows label them."""
    return _TABLES[prior][0], [f"({a:g}, {b:g})" for a, b in _TABLES[prior][1]]


def _options(run: Run, a: float, b: float) -> dict[str, Any]:
    family, parameter = run.prior.split("_")
    if family == "svd":  # the prior that is not under test is flat
        priors = {"theta": qq.Prior("flat"), "variance": qq.Prior("flat"), parameter: qq.Prior("inverse_gamma", a, b)}
        model: Any = qq.SVDADGP(gamma=0.9, priors="thesis")
    else:  # the others stay at the initial settings of Section 4.1.4
        chosen = {"theta": qq.Prior("beta", a, b), "variance": qq.Prior("inverse_gamma", a, b)}
        priors = {parameter: chosen[parameter]} if parameter in chosen else {}
        states: dict[str, Any] = {"v": {"n0": a, "d0": b}, "psi": {"m0": a, "c0": b}}.get(parameter, {})
        states = {"n0": 1.0, "d0": 1.0} | states
        model = qq.DLMADGP(priors="thesis", **states)
    sampled = family == "dlm" and run.dlm_inference == "nuts"
    inference = qq.NUTS(priors=priors) if sampled else qq.MAP(priors=priors, steps=run.steps, starts=run.starts)
    trend = "zero" if family == "svd" else "constant"
    return as_in_thesis(KERNEL) | {"model": model, "trend": trend, "inference": inference, "device": run.device}


def measure(run: Run) -> list[dict[str, Any]]:
    data, rows = split(run.example, run.seed, run.runs, run.tests), []
    columns = slice(None, None, run.time_step)
    for (a, b), label in zip(_TABLES[run.prior][1][: run.pairs], labels_of(run.prior)[1], strict=False):
        model = fitted(run.example, data, columns, **_options(run, a, b))
        rows.append({"pair": label, **scores(model, data.X_new, data.y_new[:, columns])})
        if run.prior.startswith("dlm"):
            rows[-1]["one_step_rmse"] = scores(model, data.X_new, data.y_new[:, columns], one_step=True)["rmse"]
    return rows


def _wanted(run: Run) -> bool:
    check_choice("prior", run.prior, _TABLES)
    check_choice("dlm_inference", run.dlm_inference, ["map", "nuts"])
    return run.example in _EXAMPLES[run.prior[:3]]


def table(rows: pd.DataFrame) -> pd.DataFrame:
    middle = {column: (column, "median") for column in ("rmse", "one_step_rmse") if column in rows}
    return rows.groupby(["prior", "example", "pair"], sort=False).agg(**middle, count=("rmse", "size"))


def errors(rows: pd.DataFrame, run: Run, family: str) -> Figure:
    numbered = [(number, *cell) for number, cell in FIGURES.items() if cell[0].startswith(family)]
    drawing, panels = figures.panels(len(numbered), columns=2, size=(5, 2.9))
    for axes, (number, prior, example) in zip(panels, numbered, strict=True):
        shown = rows[(rows.prior == prior) & (rows.example == example)]
        label = "RMSE, running free" if family == "dlm" else "RMSE"
        figures.boxes(
            axes, shown, "pair", "rmse", label=label, title=f"Figure {number}: {example}", log=family == "dlm"
        )
        axes.set_xlabel(_TABLES[prior][0])
    return drawing


STUDY = Study(
    title="The thesis: the priors of DLM-ADGP and SVD-ADGP (Figures 4.1 to 4.12)",
    settings={
        "prior": list(_TABLES),
        "example": Profiles(["mixed_mccormick"], *[["mixed_additive", "mixed_mccormick", "mixed_holder"]] * 2),
        "replications": Profiles(1, 3, 50),
        "pairs": Profiles(1, None, None),
        "runs": Profiles(15, None, None),
        "tests": Profiles(10, 200, None),
        "time_step": Profiles(25, 1, 1),
        "steps": Profiles(2, 60, 1000),
        "starts": Profiles(1, 1, None),
        "dlm_inference": Profiles("map", "map", "nuts"),
    },
    over=("prior", "example"),
    only=_wanted,
    measure=measure,
    table=table,
    figures={f"thesis_priors_{family}": partial(errors, family=family) for family in _EXAMPLES},
)
