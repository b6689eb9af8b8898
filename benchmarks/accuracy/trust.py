"""Whether the default's intervals and verdict hold on new rows, for each kind of design."""

import warnings

import numpy as np
import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Study
from ..measures import accuracy
from ._trust_problems import PROBLEMS, Problem


def fit_and_score(model: qq.Emulator, problem: Problem, seed: int) -> dict[str, float | str]:
    """Fit `model` to a problem, and score it against noisy observations of new rows."""
    X, y, X_new, y_new = problem.split(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(X, y)
    # Some new rows lie far from the runs on purpose.
    with warnings.catch_warnings(action="ignore", category=qq.QQGPWarning):
        prediction = model.predict_distribution(X_new)
    lower, upper = prediction.interval(0.95)
    return {
        "design": problem.design,
        "runs": len(y),
        "noise": problem.noise,
        "function": problem.function,
        **accuracy(y_new, prediction.mean, lower, upper),
        "width": float(np.mean(upper - lower) / np.std(y_new)),
        "outlier_warning": int(any("outl" in str(warning.message).lower() for warning in caught or [])),
    }


def measure(run: Run) -> dict[str, float | str]:
    model = qq.Emulator(device=run.device)
    return fit_and_score(model, PROBLEMS[run.problem], run.seed) | {"accurate": int(model.summary().verdict.accurate)}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """A figure in each row. No problem has an outlier, so every such warning is a false alarm."""
    figures = {}
    for design, group in rows.groupby("design", sort=False):
        figures[design, "mean coverage"] = group.coverage.mean()
        figures[design, "share with coverage under 0.85"] = (group.coverage < 0.85).mean()
        figures[design, "median width/sd"] = group.width.median()
    certified, deserving = rows[rows.accurate == 1], rows[(rows.design == "space-filling") & (rows.r2 > 0.99)]
    figures["all", "share of those called accurate with R² under 0.9"] = (certified.r2 < 0.9).mean()
    figures["all", "share of space-filling with R² over 0.99 called accurate"] = deserving.accurate.mean()
    figures["all", "share that warn of an outlier"] = rows.outlier_warning.mean()
    return pd.Series(figures).rename_axis(["design", "figure"]).to_frame("value")


_ALL = list(range(len(PROBLEMS)))

STUDY = Study(
    title="The default's coverage and verdict on new rows, across designs, sizes, noise and functions",
    settings={"problem": Profiles([0, 36], _ALL, _ALL), "replications": Profiles(1, 1, 10)},
    over=("problem",),
    measure=measure,
    table=table,
)
