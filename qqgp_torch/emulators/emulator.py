"""The emulator of one or several numeric responses."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd

from ..auto.settings import KernelChoice, Settings
from ..errors import InputError, listing
from ..gp.inference import Inference
from ..gp.solver import Solver
from ..likelihoods.noise import Noise
from ..linalg.memory import verb
from ..outputs.draws import response_draws
from ..persistence import model_state
from ..persistence.model_file import Tensors
from ..space.labels import Label
from ..space.space import Space
from ..transforms.response import Transform
from . import response_state
from .base import BaseEmulator
from .choices import outlier_message
from .input_rows import has_names, optional_rows
from .outputs import OutputModel
from .response_fit import Response
from .response_model import ResponseModel
from .responses import by_name, group_codes, group_labels, more_groups, noise_table, response_table
from .summary import Summaries, Summary, summarise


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
        noise: "auto" lets the default choose, and is "constant" for a named kernel. Also "varying", which follows
            the inputs and levels, or a known variance in the units of y. 0 interpolates.
        transform: The scale to model y on: "identity", "log", "softplus" or "power". None lets the default choose,
            and leaves a named kernel on y's own scale. Results stay in the units of y.
        bounds: What the response cannot pass, such as (0, 100) or (0, None). Means, intervals and draws stay inside.
        outliers: Whether outlying runs are named and left out of the fit. Under "auto" the default does both, and
            a named kernel only names them.
        effort: "quick", "normal" or "thorough": how much time the automatic choices may take.
        qualitative: Names or positions of factors that are coded as numbers.
        space: Declares ranges, levels, order and groups, in place of reading them off the data.
        device: "auto" (CUDA when present, from 500 runs up), "cpu" or "cuda".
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
        noise: str | float | Noise = "auto",
        transform: str | Transform | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        outliers: bool | str = "auto",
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
        self.bounds = bounds
        self.outliers = outliers
        self.effort = effort
        self.qualitative = qualitative
        self.space = space
        self.device = device
        self.cluster = cluster
        self.random_state = random_state
        self.progress = progress

    @verb
    def fit(self, X: Any, y: Any, noise_var: Any = None, *, groups: Any = None, failed: Any = None) -> Self:
        """Fit to the runs `X` (n, inputs) and `y` (n,) or (n, responses).

        Of several responses, each may be NaN in the runs that did not measure it.

        Args:
            noise_var: Each run's known noise variance. New observations are taken to follow the same pattern.
            groups: A label for each run, such as its specimen or batch. Validation then holds out whole groups,
                and the default's intervals are for a run of a new group.
            failed: A table of the inputs of runs that gave no result. Suggestions learn to avoid such runs.
        """
        space, x, rows = self._read_inputs(X, failed)
        settings = Settings.from_options(self.get_params(deep=False), len(x))
        (table, flat), lost = response_table(y, rows, gaps=True), optional_rows(space, failed, "failed")
        variances = noise_table(noise_var, settings, table)
        labels = None if groups is None else group_labels(groups, rows)
        models = [response.fit(space, settings) for response in _responses(x, table, variances, labels, settings)]
        self._keep_inputs(space, x, lost, named=has_names(X))
        self._keep_options(settings)
        self._keep_responses(models, table, variances, labels, flat)
        self._review(list(map(repr, self.response_names_)), self._conditional() + self._doubts())
        return self

    @verb
    def update(
        self,
        X: Any = None,
        y: Any = None,
        noise_var: Any = None,
        *,
        refit: bool = True,
        groups: Any = None,
        failed: Any = None,
    ) -> Self:
        """Add runs, or only `failed` ones, and bring the validation and the calibration up to date.

        The parameters are searched again from their present values, or left as they are if not `refit`. With
        `refit`, the default chooses its kernels and scales afresh once the table has grown by half.
        """

        def add(x: np.ndarray, rows: pd.Index) -> None:
            names, settings = self.response_names_, Settings.from_options(self._fitted_options)
            added = response_table(by_name(y, names, "y"), rows, gaps=True)[0]
            if added.shape[1] != len(names):
                raise InputError(f"y has {added.shape[1]} responses, but the model has {listing(names)}.")
            variances = noise_table(noise_var, settings, added.set_axis(names, axis=1))
            if (variances is None) != (self.noise_var_ is None):
                raise InputError("Give noise_var to `update` if, and only if, it was given to `fit`.")
            if variances is not None and self.noise_var_ is not None:
                variances = np.concatenate([self.noise_var_, variances])
            labels = more_groups(self.groups_, groups, rows)
            # Labels that the earlier rows have taken, as when both tables count from 0, would name two rows.
            rows = pd.RangeIndex(len(self.x_), len(x)) if rows.equals(pd.RangeIndex(len(rows))) else rows
            table = pd.DataFrame(np.concatenate([self.y_, added.to_numpy()]), self.rows_.append(rows), names)
            named = table.set_axis([*(f"earlier run {k}" for k in range(len(self.x_))), *added.index])
            pairs = zip(_responses(x, named, variances, labels, settings), self.models_, strict=True)
            models = [response.update(old, refit, self.space_, settings) for response, old in pairs]
            self._keep_responses(models, table, variances, labels, self._flat)

        known = self._doubts() if hasattr(self, "models_") else []
        self._update(X, failed, add)
        self._review(list(map(repr, self.response_names_)), [doubt for doubt in self._doubts() if doubt not in known])
        return self

    @verb
    def summary(self) -> Summary | Summaries:
        """What was fitted, how well, and what matters. Print it, or read its tables; a dict for several responses."""
        self._check_fitted()
        summaries = Summaries(
            (name, summarise(model, self.space_, self._column(k), self._verdict(k), self._inferred()))
            for k, (name, model) in enumerate(zip(self.response_names_, self.models_, strict=True))
        )
        return summaries[self.response_names_[0]] if len(summaries) == 1 else summaries

    @verb
    def draws(self, response: str | None = None) -> dict[str, np.ndarray]:
        """After inference="nuts", each parameter's draws (chains, draws, ...), as `arviz.from_dict` takes them.

        Variances are in the squared units of y (or log y), and each θ is for inputs scaled to [0, 1].
        """
        self._check_fitted()
        if response not in self.response_names_ and (response is not None or len(self.models_) > 1):
            raise InputError(f"response must be one of {listing(self.response_names_)}, not {response!r}.")
        model = self.models_[0 if response is None else self.response_names_.index(response)]
        return response_draws(model.ensemble, model.scale.unit, self.space_)

    @property
    def _outputs(self) -> list[OutputModel]:
        return list(self.models_)

    def _column(self, index: int) -> pd.Series:
        """One response at the runs that measured it."""
        return pd.Series(self.y_[:, index], self.rows_, name=self.response_names_[index])[self._measured(index)]

    def _doubts(self) -> list[str]:
        pairs = enumerate(zip(self.response_names_, self.models_, strict=True))
        return [outlier_message(name, own, self._column(k).index) for k, (name, own) in pairs if len(own.outliers)]

    def _keep_responses(
        self,
        models: list[ResponseModel],
        y: pd.DataFrame,
        noise_var: np.ndarray | None,
        groups: list[Label] | None,
        flat: bool,
    ) -> None:
        self.models_, self.response_names_, self.y_, self.rows_ = models, list(y.columns), y.to_numpy(), y.index
        self.noise_var_, self.groups_, self._flat = noise_var, groups, flat

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        first = self.models_[0].ensemble
        pairs = zip(self.response_names_, self.models_, strict=True)
        return self._inputs_state(tensors) | {
            "options": model_state.write_options(self._options, first.members[0].process.template, first.context.seed),
            "flat": self._flat,
            "rows": response_state.write_rows(self.rows_),
            "noise_var": None if self.noise_var_ is None else tensors.put(self.noise_var_),
            "responses": [{"name": name} | response_state.write_response(model, tensors) for name, model in pairs],
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], tensors: Tensors, overrides: dict[str, Any]) -> Self:
        self = cls(**model_state.read_options(state["options"], overrides))
        space, x = self._restore_inputs(state, tensors)
        settings = Settings.from_options(self.get_params(deep=False), len(x))
        entries, rows = state["responses"], response_state.read_rows(state["rows"], len(x))
        y = response_table(tensors[state["y"]], rows, gaps=True)[0].set_axis([str(e["name"]) for e in entries], axis=1)
        noise_var = state["noise_var"] and model_state.finite(tensors[state["noise_var"]])
        if noise_var is not None and noise_var.shape != y.shape:
            raise ValueError("the responses do not match the runs")
        models = [
            response_state.read_response(entry, tensors, space, settings, own.x, own.noise_var)
            for entry, own in zip(entries, _responses(x, y, noise_var, None), strict=True)
        ]
        self._keep_options(settings)
        self._keep_responses(models, y, noise_var, self.groups_, bool(state["flat"]))
        return self


def _responses(
    x: np.ndarray,
    y: pd.DataFrame,
    noise_var: np.ndarray | None,
    groups: list[Label] | None,
    settings: Settings | None = None,
) -> list[Response]:
    """Each column of y with the rows that measured it. With `settings`, all are checked before any is fitted."""
    responses = []
    for k, (_, column) in enumerate(y.items()):
        own = column.notna().to_numpy()
        codes = None if groups is None else group_codes(list(compress(groups, own)))
        responses.append(Response(x[own], column[own], None if noise_var is None else noise_var[own, k], codes))
        if settings is not None:
            responses[-1].check(settings)
    return responses
