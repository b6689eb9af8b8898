"""One way to name, fit and query an emulator of ours or an estimator in scikit-learn's style."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from ...emulators.base import BaseEmulator
from ...emulators.curves.emulator import CurveEmulator
from ...emulators.prediction import Prediction
from ...errors import InputError, check_known, mention
from ...gp.recipe import KERNELS
from ...gp.user_kernels import from_path, is_kernel_path, kernel_from_path
from ...outputs.curves.named import CURVE_MODELS
from ...space.space import Space
from .runs import Dataset


def as_estimator(model: Any, base: BaseEmulator, seed: int) -> Any:
    """An unfitted copy of an estimator, or `base` with the kernel or the curve model that is named."""
    if is_kernel_path(model):
        found = from_path(model)
        model = found if hasattr(found, "fit") else kernel_from_path(model)
    if hasattr(model, "fit"):
        return _seeded(clone(model() if inspect.isclass(model) else model, safe=False), seed)
    if isinstance(model, str):
        curve_models = [name for name in CURVE_MODELS if name != "auto" and isinstance(base, CurveEmulator)]
        check_known("model", model, ["auto", *KERNELS, *curve_models])
        return clone(base).set_params(**{"model" if model in curve_models else "kernel": model})
    if not callable(model):
        raise InputError(f"A model is a kernel's name, a kernel function or an estimator, not {model!r}.")
    return clone(base).set_params(kernel=model)


def _seeded(estimator: Any, seed: int) -> Any:
    """With a seed wherever it has none, so that a comparison can be repeated."""
    for name, value in _options(estimator).items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            estimator.set_params(**{name: seed})
    return estimator


def _options(estimator: Any) -> dict[str, Any]:
    return estimator.get_params() if hasattr(estimator, "get_params") else {}


def label_of(model: Any) -> str:
    """What to call a model in a table."""
    if isinstance(model, BaseEmulator):
        usual = type(model)().get_params()
        chosen = {name: value for name, value in model.get_params().items() if value is not usual[name]}
        shown = [f"{name}={label_of(value)}" for name, value in chosen.items() if name not in ("space", "cluster")]
        return f"{type(model).__name__}({', '.join(shown)})"
    return " ".join(str(getattr(model, "__name__", model)).split())


def fit_copy(estimator: Any, runs: Dataset, failed: pd.DataFrame | None = None) -> Any:
    """A copy of the estimator, fitted to these runs."""
    model = clone(estimator, safe=False)
    if not isinstance(model, BaseEmulator):
        return _fit_foreign(model, runs if runs.own_times is None else runs.points())
    if model.space is None:
        model.set_params(space=runs.space)
    emulator: Any = model
    others = {"noise_var": runs.noise_var, "groups": runs.groups, "failed": failed}
    if isinstance(model, CurveEmulator):
        return emulator.fit(runs.X, **runs.curves(), **others)
    y = runs.Y
    if emulator.likelihood == "auto" and "count" in runs.kinds:  # which no cell shows
        emulator.set_params(likelihood=runs.likelihoods)
    elif emulator.likelihood == "gaussian" and {"binary", "binomial"} & set(runs.kinds):
        y = pd.DataFrame(runs.results.values, y.index, y.columns)
    return emulator.fit(runs.X, y if runs.times is not None else y.squeeze(axis=1), **others)


def _fit_foreign(model: Any, runs: Dataset) -> Any:
    """A regressor gets shares for successes, and limits as if they were values. A classifier gets every trial."""
    inputs, (values, trials, _) = _inputs(model, runs), runs.results
    if not _is_classifier(model):
        model.fit(inputs, values if runs.times is not None else values[:, 0])
        return model
    if runs.kinds not in (("binary",), ("binomial",)):
        remedy = mention("likelihood", "binary", python="base=qq.Emulator(likelihood='binary')")
        raise InputError(
            "A classifier needs a response that is pass or fail, or successes out of trials. For 0 and 1, give "
            f"{remedy}."
        )
    counts = np.rint(trials * np.hstack([1 - values, values])).astype(int)  # (n, 2) failures and successes
    rows, outcomes = counts.nonzero()
    repeats = counts[rows, outcomes]
    if repeats.max() > 1 and has_fit_parameter(model, "sample_weight"):
        model.fit(inputs.take(rows, axis=0), outcomes, sample_weight=repeats)
    else:
        model.fit(inputs.take(rows.repeat(repeats), axis=0), outcomes.repeat(repeats))
    return model


def _is_classifier(model: Any) -> bool:
    if hasattr(model, "predict_proba"):
        return True
    if isinstance(model, BaseEstimator) and is_classifier(model):
        raise InputError("This classifier gives no probabilities. Wrap it in scikit-learn's CalibratedClassifierCV.")
    return False


def predict_runs(model: Any, runs: Dataset) -> Prediction:
    """The distribution of new observations at these runs. Its `std` is NaN if the estimator gives none."""
    if isinstance(model, BaseEmulator):
        has_discrete = any(form.discrete for form in model.forms_)
        return model.predict_distribution(runs.X, noise_var=None if has_discrete else runs.noise_var)
    last_step = model[-1] if isinstance(model, Pipeline) else model
    if _is_classifier(model):
        mean = model.predict_proba(_inputs(model, runs)) @ np.asarray(
            model.classes_, float
        )  # a fold may have one class
        std = np.full(np.shape(mean), np.nan)
    elif "return_std" in inspect.signature(last_step.predict).parameters:
        mean, std = model.predict(_inputs(model, runs), return_std=True)
    else:
        mean = model.predict(_inputs(model, runs))
        std = np.full(np.shape(mean), np.nan)
    return Prediction(np.asarray(mean, float), np.asarray(std, float), np.zeros(len(runs.X), bool))


def predict_points(model: CurveEmulator, runs: Dataset, name: str) -> Prediction:
    """The distribution of each value of one variable with `own_times`, in the order of their `points`."""
    assert runs.own_times is not None
    rows, places = np.nonzero(runs.Y[name].notna().to_numpy())
    if not len(rows):  # a fold may have no value of one variable
        return Prediction(np.zeros(0), np.zeros(0), np.zeros(0, bool))
    noise_var = None if runs.noise_var is None else runs.noise_var[rows]
    x, times = model._encode(runs.X)[rows], runs.own_times[rows, places]
    return model._at_points(list(runs.columns).index(name), x, times, noise_var=noise_var)


def _inputs(estimator: Any, runs: Dataset) -> pd.DataFrame | np.ndarray:
    """Coded numbers, unless a part of the estimator reads the table's own columns."""
    if any(isinstance(part, ColumnTransformer | BaseEmulator) for part in _options(estimator).values()):
        return runs.X
    return one_hot(runs.space, runs.X)


def one_hot(space: Space, X: pd.DataFrame) -> np.ndarray:
    """(n, p + all levels) the quantitative inputs on [0, 1], and then a column of 0 and 1 for each level."""
    x, p = space.encode(X), space.n_quantitative
    indicators = [x[:, [column]] == np.arange(count) for column, count in enumerate(space.level_counts, start=p)]
    return np.hstack([x[:, :p], *indicators])
