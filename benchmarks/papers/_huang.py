"""The models that Huang, Lin, Liu and Yang (2016) compare, and our default beside them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import qqgp_torch as qq

from .. import Run
from ..own_kernels import check_model, kernel_of
from ..quiet_fit import fit_quietly

PUBLISHED = ["IK", "EC", "MC", "UC"]
MODELS = [*PUBLISHED, "default"]
Predictor = Callable[[pd.DataFrame], np.ndarray]


def wanted(run: Run) -> bool:
    """Every job, once its model is known to exist."""
    check_model("model", run.model, MODELS)
    return True


def pooled(run: Run, space: qq.Space, X: pd.DataFrame, y: np.ndarray) -> Predictor:
    """`run.model` on all slices. The paper's models see each slice normalised; our default sees the runs as given."""
    if run.model == "default":
        return fit_quietly(qq.Emulator(space=space, device=run.device), X, y).predict
    factors, table = list(space.factors), qq.analysis.normalize_slices(X, y, space=space)
    units = X[factors].join(table[["mean", "std"]]).drop_duplicates(factors)
    kernel = "independent" if run.model == "IK" else kernel_of(run.model)
    model = qq.Emulator(kernel=kernel, inference="mle", noise=0, space=space, device=run.device)
    fit_quietly(model, X, table["normalized"])

    def predict(new: pd.DataFrame) -> np.ndarray:
        own = new[factors].merge(units, how="left")
        return own["mean"].to_numpy() + own["std"].to_numpy() * model.predict(new)

    return predict


def selected(run: Run, space: qq.Space, X: pd.DataFrame, y: np.ndarray, target: object = None) -> Any:
    """Algorithm 3 with `run.model`, exactly as printed."""
    options = {"kernel": kernel_of(run.model), "flip": False, "pairing": "order", "device": run.device}
    return qq.analysis.select_slices(X, y, target=target, space=space, **options)


def rmse(errors: np.ndarray) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(np.square(errors))))
