"""The default on problems that it was not tuned on, beside a published kernel and scikit-learn's GP."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri

import qqgp_torch as qq

from .. import Profiles, Run, Study, data, score
from ..measures import accuracy
from ._unseen import PROBLEMS

_REAL = "composite strength"  # another response of the composite runs, from few of them
_REAL_INPUTS = ["lf", "Vc", "SmAvg", "G", "GiicmAvg", "Carbon_fibre", "Glass_fibre"]


def _split(run: Run) -> data.Split:
    if run.case != _REAL:
        return PROBLEMS[run.case].split(run.seed)
    runs = pd.read_csv(run.data("real/hybrid_composite.csv")).sample(1300, random_state=run.replication)
    X, y = runs[_REAL_INPUTS].astype(dict.fromkeys(_REAL_INPUTS[-2:], "category")), runs.Ultimate_strength.to_numpy()
    return data.Split(X[:300], y[:300], X[300:], y[300:])


def measure(run: Run) -> dict[str, float]:
    X, y, X_new, y_new = data.head(_split(run), run.rows)
    if run.model == "sklearn":
        from ..peers.libraries.sklearn_one_hot import predict

        with warnings.catch_warnings(action="ignore"):
            mean, std = predict(X, y, X_new, run.device)
        result = accuracy(y_new, mean, mean - ndtri(0.975) * std, mean + ndtri(0.975) * std)
    else:
        kernel = "auto" if run.model == "default" else run.model
        result = score(qq.Emulator(kernel=kernel, device=run.device), X, y, X_new, y_new)
    return {"rmse/sd": result["rmse"] / float(np.std(y_new)), "coverage": result["coverage"]}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    wide = rows.pivot_table(["rmse/sd", "coverage"], "case", "model", sort=False)
    return wide.set_axis([f"{model} {what}" for what, model in wide.columns], axis=1)


STUDY = Study(
    title="The default on noisy, unbalanced, many-level and sparse problems that it was not tuned on",
    settings={
        "case": Profiles(["noisy"], [*PROBLEMS, _REAL], [*PROBLEMS, _REAL]),
        "model": ["default", "ezgp", "sklearn"],
        "replications": Profiles(1, 3, 20),
        "rows": Profiles(25, None, None),
    },
    over=("case", "model"),
    measure=measure,
    table=table,
)
