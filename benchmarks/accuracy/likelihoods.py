"""Whether intervals and probabilities hold for results that are not plain numbers, over draws from known truths."""

import warnings

import numpy as np
import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Study
from ._outcomes import KINDS, draw

_NEW_ROWS = 1_000
_CHANCES = np.linspace(0, 1, 6)[1:-1]  # the edges of the groups in which predicted chances are checked


def _inside(prediction: qq.Prediction, values: np.ndarray) -> np.ndarray:
    lower, upper = prediction.interval(0.95)
    return (lower <= values) & (values <= upper)


def measure(run: Run) -> dict[str, float]:
    outcomes = draw(run.kind, run.runs + _NEW_ROWS, run.seed)
    made, new = outcomes.part(slice(run.runs)), outcomes.part(slice(run.runs, None))
    with warnings.catch_warnings(action="ignore"):
        model = qq.Emulator(kernel=run.kernel, **made.options).fit(made.X, made.y, **made.arguments)
    function = model.predict_distribution(new.X, include_noise=False)
    result = model.predict_distribution(new.X, trials=new.arguments.get("trials"))
    scores = {
        "error": float(np.sqrt(np.square(function.mean - new.truth).mean()) / new.truth.std()),
        "truth covered": _inside(function, new.truth).mean(),
        "result covered": _inside(result, new.uncensored).mean(),
    }
    if "censored" in new.arguments:
        scores["covered beyond the limit"] = _inside(result, new.uncensored)[new.arguments["censored"] != 0].mean()
    if made.options.get("likelihood") in ("binary", "binomial"):
        chance, y, weights = function.mean, new.uncensored, new.arguments.get("trials")
        group = np.searchsorted(_CHANCES, chance)
        for number in range(len(_CHANCES) + 1):
            scores[f"excess chance {number}"] = (chance - new.truth)[group == number].sum() / len(chance)
        scores["log loss"] = np.average(-y * np.log(chance) - (1 - y) * np.log1p(-chance), weights=weights)
        scores["stated log loss"] = model.models_[0].validation.scores()["log loss"]
    return scores


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Means. The calibration error is the mean gap between predicted and true chances, in five groups of the first."""
    means = (
        rows.drop(columns=["replication", "seed"], errors="ignore")
        .groupby(["kernel", "kind", "runs"], sort=False)
        .mean()
    )
    excess = means.filter(like="excess chance")
    return means.drop(columns=excess.columns).assign(**{"calibration error": excess.abs().sum(axis=1, min_count=1)})


STUDY = Study(
    title="Coverage and calibration for binary, binomial, count and censored results",
    settings={
        "kernel": ["auto"],
        "kind": Profiles(["binomial"], KINDS, KINDS),
        "runs": Profiles([14], [50, 200], [50, 200]),
        "replications": Profiles(1, 10, 40),
    },
    over=("kernel", "kind", "runs"),
    measure=measure,
    table=table,
)
