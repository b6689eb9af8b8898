"""The emulator of one or several numeric responses."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ..auto.settings import KernelChoice, Settings, resolve_seed
from ..auto.updating import update_ensemble
from ..context import progress_bar
from ..errors import InputError, check_count, listing
from ..inference.base import Inference
from ..persistence import model_state
from ..persistence.model_file import Tensors
from ..solvers.base import Solver
from ..space.space import Space
from .base import BaseEmulator, encode_rows, has_names
from .draws import response_draws
from .prediction import LeaveOneOut, Prediction
from .response_model import ResponseModel, standardised_runs
from .responses import Scaling, noise_table, response_table
from .scale_choice import fit_response
from .summary import Summaries, Summary, summarise
from .usefulness import warn_if_useless

_ROWS_AT_ONCE = 20_000


class Emulator(BaseEmulator):
    """A Gaussian process emulator for quantitative and qualitative inputs, as a scikit-learn regressor.

    Args:
        kernel: "auto" for our best, which may improve between releases; a paper's model ("ezgp", "eezgp",
            "sezgp", "ec", "mc", "uc", "ad_ec", "ad_mc", "ad_uc", "lvgp", "independent"); or a function from the
            `Space` to a GPyTorch kernel.
        method: "auto", "exact", "lazy", "vecchia", "lezgp", "nn", "lagp", "twin", or that solver's options.
        inference: "map", "mle", "nuts", or that method's options.
        correlation: "auto" (Gaussian for a named kernel), "gaussian", "matern52", "matern32" or "power".
        trend: "constant", "zero" or "linear" (in the inputs and level indicators).
        noise: "auto" to estimate it, or a variance in the units of y. 0 interpolates.
        transform: "log" models the logarithm of a positive response. Results stay in the units of y.
        effort: "quick", "normal" or "thorough": how much time the automatic choices may take.
        qualitative: Names or positions of factors that are coded as numbers.
        space: Declares ranges, levels, order and groups, in place of reading them off the data.
        device: "auto" (CUDA when present), "cpu" or "cuda".
        cluster: A Dask client or scheduler address to spread the work over.
        random_state: The seed of the fit.
        progress: True, False, or "auto" for a bar on stderr during long work on a terminal.

    Attributes:
        space_: The inputs.
        response_names_: The responses.
    """

    def __init__(
        self,
        *,
        kernel: KernelChoice = "auto",
        method: str | Solver = "auto",
        inference: str | Inference = "map",
        correlation: str = "auto",
        trend: str = "constant",
        noise: str | float = "auto",
        transform: str | None = None,
        effort: str = "normal",
        qualitative: Iterable[str | int] | None = None,
        space: Space | None = None,
        device: Any = "auto",
        cluster: Any = None,
        random_state: Any = 0,
        progress: bool | str = "auto",
    ) -> None:
        self.kernel = kernel
        self.method = method
        self.inference = inference
        self.correlation = correlation
        self.trend = trend
        self.noise = noise
        self.transform = transform
        self.effort = effort
        self.qualitative = qualitative
        self.space = space
        self.device = device
        self.cluster = cluster
        self.random_state = random_state
        self.progress = progress

    @torch.inference_mode(False)  # which would silence every gradient
    def fit(self, X: Any, y: Any, noise_var: Any = None) -> Self:
        """Fit to the runs `X` (n, inputs) and `y` (n,) or (n, responses).

        `noise_var` gives each run's known noise variance; new observations are taken to have their mean.
        """
        settings = Settings.from_options(self.get_params(deep=False))
        space, x, rows = self._read_inputs(X)
        responses, flat = response_table(y, rows)
        variances = noise_table(noise_var, settings.noise, responses)
        prepared = []
        for k, (_, column) in enumerate(responses.items()):
            scaling = Scaling.of(column, log=settings.transform == "log", centre=settings.trend != "zero")
            known = None if variances is None else variances[:, k]
            prepared.append((*standardised_runs(x, column, known, scaling, settings.device), column, scaling))
        models = [fit_response(*response, space, settings) for response in prepared]
        for model in models:
            model.ensemble.weighted()  # so that a failure to condition is a failure to fit
        self._keep_inputs(space, x, named=has_names(X))
        self._keep_options(settings)
        self._keep_responses(models, list(responses), responses.to_numpy(), variances, flat)
        for name, model in zip(self.response_names_, models, strict=True):
            warn_if_useless(repr(name), model.ensemble.validation.get("r2"), suggest_log=True)
        return self

    @torch.inference_mode(False)
    def update(self, X: Any, y: Any, noise_var: Any = None, *, refit: bool = True) -> Self:
        """Add runs without starting over: the kernels, their weights and the calibration stay.

        The parameters are searched again from their present values, or left as they are if not `refit`.
        """
        self._check_fitted()
        frame = self.space_.select(X)
        if isinstance(y, pd.DataFrame) and set(self.response_names_) <= set(y.columns):
            y = y[self.response_names_]
        added = response_table(y, frame.index)[0]
        if added.shape[1] != len(self.models_):
            raise InputError(f"y has {added.shape[1]} responses, but the model has {listing(self.response_names_)}.")
        added = added.set_axis(self.response_names_, axis=1)
        settings = Settings.from_options(self._fitted_options)
        variances = noise_table(noise_var, settings.noise, added)
        if (variances is None) != (self.noise_var_ is None):
            raise InputError("Give noise_var to `update` if, and only if, it was given to `fit`.")
        if variances is not None and self.noise_var_ is not None:
            variances = np.concatenate([self.noise_var_, variances])
        x = np.concatenate([self.x_, encode_rows(self.space_, frame)])
        values = np.concatenate([self.y_, added.to_numpy()])
        rows = pd.Index([*(f"earlier run {k}" for k in range(len(self.x_))), *added.index])
        models = []
        for k, (name, old) in enumerate(zip(self.response_names_, self.models_, strict=True)):
            column, known = pd.Series(values[:, k], rows, name=name), None if variances is None else variances[:, k]
            outgrown = column.min() < old.scaling.lowest  # so the softplus scale was the wrong choice
            scaling = Scaling.of(column, log=False, centre=True) if outgrown else old.scaling
            runs, source = standardised_runs(x, column, known, scaling, old.ensemble.runs.x.device)
            if outgrown:
                models.append(fit_response(runs, source, column, scaling, self.space_, settings))
            else:
                models.append(ResponseModel(update_ensemble(old.ensemble, runs, refit, settings), scaling, source))
            models[-1].ensemble.weighted()
        self.x_ = x
        self._keep_responses(models, self.response_names_, values, variances, self._flat)
        return self

    def predict_distribution(self, X: Any, *, include_noise: bool = True) -> Prediction:
        x = self._encode(X)
        mean, std = self._in_parts(x, lambda model, part: np.stack(model.moments(part, include_noise)))
        return Prediction(mean, std, self._outside(x), self._family, lowest=self._lowest)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0, *, include_noise: bool = True) -> np.ndarray:
        """Joint draws at the rows of `X`: (rows, n_samples), or (rows, responses, n_samples).

        They are draws of new observations, or of the function if not `include_noise`.
        """
        x = self._encode(X)
        check_count("n_samples", n_samples)
        generator = np.random.default_rng(resolve_seed(random_state))
        draws = np.stack([model.sample(x, n_samples, include_noise, generator) for model in self.models_], axis=1)
        return draws[:, 0] if self._flat else draws

    def loo(self) -> LeaveOneOut:
        """Predict each training run from the others, at the fitted parameters."""
        self._check_fitted()
        mean, std = self._shaped(np.stack([np.stack(model.loo()) for model in self.models_], axis=-1))
        outside, observed = np.zeros(len(mean), bool), self._shaped(self.y_).copy()
        return LeaveOneOut(mean, std, outside, self._family, lowest=self._lowest, observed=observed)

    def summary(self) -> Summary | Summaries:
        """What was fitted, how well, and what matters. Print it, or read its tables; a dict for several responses."""
        self._check_fitted()
        summaries = Summaries(
            (name, summarise(name, model, self.space_, self.y_[:, k]))
            for k, (name, model) in enumerate(zip(self.response_names_, self.models_, strict=True))
        )
        return summaries[self.response_names_[0]] if len(summaries) == 1 else summaries

    def draws(self, response: str | None = None) -> dict[str, np.ndarray]:
        """After inference="nuts", each parameter's draws (chains, draws, ...), as `arviz.from_dict` takes them.

        Variances are in the squared units of y (or log y), and each θ is for inputs scaled to [0, 1].
        """
        self._check_fitted()
        if response not in self.response_names_ and (response is not None or len(self.models_) > 1):
            raise InputError(f"response must be one of {listing(self.response_names_)}, not {response!r}.")
        return response_draws(
            self.models_[0 if response is None else self.response_names_.index(response)], self.space_
        )

    def _keep_responses(
        self, models: list[ResponseModel], names: list[Any], y: np.ndarray, noise_var: np.ndarray | None, flat: bool
    ) -> None:
        self.models_, self.response_names_, self.y_, self.noise_var_, self._flat = models, names, y, noise_var, flat

    @property
    def _family(self) -> str:
        return self.models_[0].scaling.family

    @property
    def _lowest(self) -> np.ndarray:
        return self._shaped(np.array([model.scaling.lowest for model in self.models_]))

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        """(..., responses) -> the shape that y had."""
        return values[..., 0] if self._flat else values

    def _mean(self, x: np.ndarray) -> np.ndarray:
        return self._in_parts(x, ResponseModel.mean)

    def _in_parts(self, x: np.ndarray, function: Any) -> np.ndarray:
        """Join `function(model, rows)` (..., rows) over parts of x and over the responses."""
        parts = []
        with progress_bar(self.progress if len(x) > _ROWS_AT_ONCE else False, "Predicting", len(x), "row") as bar:
            for start in range(0, len(x), _ROWS_AT_ONCE):
                part = x[start : start + _ROWS_AT_ONCE]
                parts.append(np.stack([function(model, part) for model in self.models_], axis=-1))
                bar.update(len(part))
        return self._shaped(np.concatenate(parts, axis=-2))

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        first = self.models_[0].ensemble
        return {
            "options": model_state.write_options(self._options, first.members[0].process.template, first.context.seed),
            "space": self.space_.to_dict(),
            "named": hasattr(self, "feature_names_in_"),
            "flat": self._flat,
            "x": tensors.put(self.x_),
            "y": tensors.put(self.y_),
            "noise_var": None if self.noise_var_ is None else tensors.put(self.noise_var_),
            "responses": [
                {
                    "name": name,
                    "scaling": asdict(model.scaling),
                    "source": tensors.put(model.source),
                    "ensemble": model_state.write_ensemble(model.ensemble, tensors),
                }
                for name, model in zip(self.response_names_, self.models_, strict=True)
            ],
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], tensors: Tensors, overrides: dict[str, Any]) -> Self:
        self = cls(**model_state.read_options(state["options"], overrides))
        settings, space = Settings.from_options(self.get_params(deep=False)), Space.from_dict(state["space"])
        x = model_state.read_inputs(state["x"], tensors, space)
        models = [model_state.read_response(entry, tensors, space, settings, len(x)) for entry in state["responses"]]
        y, noise_var = (state[name] and model_state.finite(tensors[state[name]]) for name in ("y", "noise_var"))
        tables = [y] if noise_var is None else [y, noise_var]
        if not models or any(table.shape != (len(x), len(models)) for table in tables):
            raise ValueError("the responses do not match the runs")
        self._keep_inputs(space, x, state["named"])
        self._keep_options(settings)
        names = [str(entry["name"]) for entry in state["responses"]]
        self._keep_responses(models, names, y, noise_var, bool(state["flat"]))
        return self
