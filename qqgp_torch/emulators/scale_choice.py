"""Fitting one response in its own units, and the default's choice of the scale to model it on."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..auto.fitting import fit_ensemble
from ..auto.settings import Settings
from ..errors import FitError
from ..inference.point.search import PointInference
from ..likelihoods.process import Runs
from ..space.space import Space
from .prediction import root_mean_square
from .response_model import ResponseModel
from .responses import Scaling
from .softplus import bend_for

_COMPARED_RUNS = 500
_PRECISE = 0.05  # in bends: a model with a smaller error already follows the response down to zero
_ALLOWANCE = 1.05  # errors within this ratio are too close to rank, and then predictions that are never negative win


def fit_response(
    runs: Runs, source: np.ndarray, y: pd.Series, scaling: Scaling, space: Space, settings: Settings
) -> ResponseModel:
    """Fit the `runs` that stand for y (n,) under `scaling`. The default may move a response to the softplus scale."""
    plain = ResponseModel(fit_ensemble(runs, space, settings), scaling, source)
    bend = bend_for(y.to_numpy())
    if not (bend and _is_free(plain, settings)) or (error := _error(plain, y)) < _PRECISE * bend:
        return plain
    scaling = Scaling.of(y, log=False, centre=True, bend=bend)
    values = scaling.standardise(y)[np.unique(source, return_index=True)[1]]
    with suppress(FitError):
        ensemble = fit_ensemble(replace(runs, y=runs.y.new_tensor(values)), space, settings)
        stretched = ResponseModel(ensemble, scaling, source)
        if _error(stretched, y) < _ALLOWANCE * error:
            return stretched
    return plain


def _is_free(model: ResponseModel, settings: Settings) -> bool:
    """Whether no option speaks of the response's own scale, and a second fit is affordable."""
    chosen = settings.kernel != "auto" or settings.transform is not None or settings.trend != "constant"
    costly = not isinstance(settings.inference, PointInference) or (settings.solver and settings.solver.refits)
    return not (chosen or costly) and model.ensemble.runs.noise_var is None


def _error(model: ResponseModel, y: pd.Series) -> float:
    """The leave-one-out RMSE in the units of y, at a fixed sample of the runs."""
    rows = np.random.default_rng(0).permutation(len(y))[:_COMPARED_RUNS]
    return float(root_mean_square(y.to_numpy()[rows] - model.loo(rows)[0]))
