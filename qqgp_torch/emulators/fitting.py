"""The state of an emulator, and how `fit` sets it. Numbers and curves share all of this."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError as SklearnNotFittedError

from ..errors import InputError, QQGPError, QQGPWarning, about, listing, mention, naming
from ..gp.options import FitOptions
from ..outputs.kinds import ResultKind
from ..outputs.output import Output
from ..space.columns import as_frame
from ..space.growth import freshly_encoded
from ..space.inferred import condition_sentence
from ..space.labels import Label
from ..space.space import Space
from ..tables.result_cells import ResultForm
from ..validation.verdict import Verdict, judge, poor_fit
from .choices import outcome_doubt, outlier_message
from .doubts import counter_doubts, marker_doubts
from .input_rows import encode_rows, has_names, is_empty, optional_rows
from .labelled_runs import LabelledRuns
from .responses import group_labels
from .result_forms import Results, known_noise


class NotFittedError(QQGPError, SklearnNotFittedError):
    """A verb that needs a fitted model was used before `fit`."""


class FittedState(RegressorMixin, BaseEstimator):
    """A subclass has the options `qualitative`, `space` and `cluster`, and writes the methods that raise here.

    Attributes:
        space_: The inputs.
        metadata_: What was given to `save`, on a loaded model.
        models_: The output model of each response, or the one of all the curves.
    """

    qualitative: Any
    space: Space | None
    cluster: Any
    progress: bool | str
    space_: Space
    metadata_: dict[str, Any]
    models_: list[Output]
    x_: np.ndarray  # (n, p + q) the encoded training inputs
    y_: np.ndarray  # (n, k) the training responses or curves, with NaN where a response was not measured
    failed_: np.ndarray  # (f, p + q) the encoded inputs of the runs that gave no result
    rows_: pd.Index
    response_names_: list[str]
    noise_var_: np.ndarray | None
    groups_: list[Label] | None
    forms_: tuple[ResultForm, ...]
    _curves = False  # whether all the columns of y are one output
    _flat = False  # whether y came with one axis
    _options: dict[str, Any]
    _results: pd.DataFrame  # the user's own values, which are y_ unless curves have their own times
    _origins: np.ndarray  # (n + f,) a number that the runs and the failures of one table share

    def _checked_options(self, options: Mapping[str, Any], runs: int = 0) -> FitOptions:
        """From those that `get_params` gives, for a table of that many runs."""
        raise NotImplementedError

    def _added_results(self, y: Any, rows: pd.Index, options: FitOptions) -> Results:
        """The results that an update brings, in the model's columns."""
        raise NotImplementedError

    def _check_runs(self, runs: LabelledRuns, kind: ResultKind, options: FitOptions) -> None:
        """Raise what a fit would, before any time is spent."""
        raise NotImplementedError

    def _labelled(self, runs: LabelledRuns) -> LabelledRuns:
        """The same runs, with whatever else tells the outputs' results apart."""
        return runs

    def _output_names(self, names: list[str]) -> list[str]:
        """Under which options by response name each output, where the results have these columns."""
        return names

    def _kind_for(self, runs: LabelledRuns) -> ResultKind:
        """The model's kind of result, unless these runs need another and so a fresh fit."""
        return self.models_[0].kind

    def _input_space(self, space: Space, frame: pd.DataFrame) -> Space:
        """The space of a table's columns, less any that is no input."""
        return space

    def _informed(
        self,
        alone: list[Output],
        runs: LabelledRuns,
        space: Space,
        options: FitOptions,
        earlier: Sequence[Output | None],
        refit: bool,
    ) -> list[Output]:
        """The outputs, once others have informed them. Each goes on from the `earlier` one, if there is any."""
        return alone

    def _subjects(self, names: list[str]) -> list[str]:
        """What messages call each output."""
        return [repr(name) for name in names]

    def _title(self, subject: str) -> str:
        """One of the `_subjects`, as an error begins with it."""
        return f"The response {subject}"

    def _twin(self, **changes: Any) -> Self:
        """A copy that shares every part but for these `changes`. Fitting it leaves this emulator as it is."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, **changes)
        return twin

    @contextmanager
    def _all_or_nothing(self) -> Iterator[Self]:
        """A twin to fit or update, whose state this emulator takes only if that succeeds."""
        twin = self._twin()
        yield twin
        self.__dict__ = twin.__dict__

    def _read_inputs(self, X: Any, failed: Any = None) -> tuple[Space, np.ndarray, pd.Index]:
        """The space, the encoded rows and their labels."""
        if self.space is not None and not isinstance(self.space, Space):
            message = f"space must be a qq.Space, not {type(self.space).__name__}. Wrap it: qq.Space({{...}})."
            raise InputError(message, option="space")
        if self.space is not None and self.qualitative is not None:
            raise InputError(
                f"Give `space` or {mention('qualitative')}, not both: the space already says which inputs are factors.",
                option="qualitative",
            )
        frame = as_frame(X, None if self.space is None else self.space.names)
        if len(frame) < 2:
            raise InputError("An emulator needs at least 2 runs, and X has 1 sample.")
        space = freshly_encoded(self.space) if self.space else Space.from_data(frame, self.qualitative)
        space = self._input_space(space, frame)
        if not is_empty(failed):
            with about(mention("failed"), "failed"):
                space = space.widened(failed)
        return space, encode_rows(space, frame), frame.index

    def _known_noise(self, noise_var: Any, options: FitOptions, results: Results) -> np.ndarray | None:
        """(n, outputs)"""
        return known_noise(noise_var, results, options)

    def _read_runs(
        self, x: np.ndarray, results: Results, noise_var: Any, groups: Any, options: FitOptions
    ) -> LabelledRuns:
        """Those that `fit` is given, at the encoded rows x (n, d)."""
        labels = None if groups is None else group_labels(groups, results.table.index)
        variances = self._known_noise(noise_var, options, results)
        return self._labelled(LabelledRuns(x, results.table, variances, labels, results.forms))

    def _fit(
        self, X: Any, space: Space, runs: LabelledRuns, failed: Any, kind: ResultKind, options: FitOptions
    ) -> None:
        """Fit every output afresh, and keep it."""
        lost = optional_rows(space, failed, "failed")
        self._check_runs(runs, kind, options)
        earlier = [None] * len(self._output_names(list(runs.y)))
        models = self._fitted_outputs(kind, runs, space, options, earlier, refit=True)
        self._keep_inputs(space, lost, has_names(X), options)
        self._keep_runs(runs, models)

    def _fitted_outputs(
        self,
        kind: ResultKind,
        runs: LabelledRuns,
        space: Space,
        options: FitOptions,
        earlier: Sequence[Output | None],
        refit: bool,
    ) -> list[Output]:
        """Each goes on from the `earlier` one, or if there is none is fitted afresh."""
        subjects, names = self._subjects(list(runs.y)), self._output_names(list(runs.y))
        parts = [runs.of_output(index, options.device) for index in range(len(names))]
        outputs = []
        for subject, name, part, before in zip(subjects, names, parts, earlier, strict=True):
            with naming(self._title(subject)):
                if before is None:
                    outputs.append(Output.fit(kind, part, space, options.of(name)))
                else:
                    outputs.append(before.updated(part, space, options.of(name), refit))
        return self._informed(outputs, runs, space, options, earlier, refit)

    def _keep_inputs(self, space: Space, failed: np.ndarray, named: bool, options: FitOptions) -> None:
        self.space_, self.failed_, self.n_features_in_, self.metadata_ = space, failed, len(space.names), {}
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(space.names, dtype=object)
        # A later `set_params` must not alter the options of the fit.
        self._options = self.get_params(deep=False) | {"random_state": options.context.seed, "cluster": None}

    def _keep_runs(self, runs: LabelledRuns, models: list[Output], origins: np.ndarray | None = None) -> None:
        self._origins = np.zeros(len(runs.x) + len(self.failed_), int) if origins is None else origins
        self.models_, self.x_, self.noise_var_, self.groups_ = models, runs.x, runs.noise_var, runs.groups
        self.forms_, self._results = runs.forms, runs.y
        self.y_, self.rows_, self.response_names_ = runs.y.to_numpy(), runs.y.index, list(runs.y.columns)
        for cached in ("_lost", "_error_correlation"):
            self.__dict__.pop(cached, None)

    @property
    def _fitted_options(self) -> dict[str, Any]:
        """Those of the fit, but for where further work runs and whether it shows."""
        device = self.models_[0].rows.runs.x.device
        return self._options | {"cluster": self.cluster, "progress": self.progress, "device": device}

    def _check_fitted(self) -> None:
        if not hasattr(self, "space_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit(X, y) first.")

    @property
    def _runs(self) -> LabelledRuns:
        """Those that it was fitted to."""
        return self._labelled(LabelledRuns(self.x_, self._results, self.noise_var_, self.groups_, self.forms_))

    def _measured(self, index: int) -> np.ndarray:
        """(n,) the runs that one of the outputs has."""
        return self._runs.measured(index)

    # Warnings

    def _verdict(self, index: int) -> Verdict:
        """That of one of the outputs."""
        model = self.models_[index]
        return judge(model.validation, model.design, self.space_, model.noise_share, int((model.rows.source < 0).sum()))

    def _doubts(self) -> list[str]:
        """Sentences on outliers, markers, outcomes that are too clear, run counters and inferred conditions."""
        if not hasattr(self, "models_"):
            return []
        doubts = [condition_sentence(self.space_, name) for name in self.space_.conditions if self.space is None]
        doubts += counter_doubts(self.space_, self.x_) if self.space is None else ()
        options = self._checked_options(self._fitted_options)
        for index, model in enumerate(self.models_):
            if len(model.outliers):
                doubts.append(outlier_message(self.response_names_[index], model, self.rows_[self._measured(index)]))
            doubts += marker_doubts(self.response_names_[index], model, options.of(self.response_names_[index]))
            doubts += filter(None, [outcome_doubt(self.response_names_[index], model)])
        return doubts

    def _review(self, known: list[str] | None = None) -> None:
        """Warn a verb's caller of inputs that never varied, of doubts that were not `known`, and of a poor fit."""
        messages = []
        columns = sorted({column for model in self.models_ for column in model.design.constant})
        if columns:
            names = listing(self.space_.quantitative[column] for column in columns)
            messages.append(f"The runs never varied {names}, so they say nothing about other values.")
        messages += [doubt for doubt in self._doubts() if doubt not in (known or [])]
        for index, subject in enumerate(self._subjects(self.response_names_)):
            if fault := poor_fit(self.models_[index].validation):
                messages.append(f"The emulator of {subject} {fault}. {self._verdict(index).remedy}")
        for message in messages:
            warnings.warn(message, QQGPWarning, stacklevel=4)

    # scikit-learn takes whatever has an attribute `transform` for a transformer, so that option hides while None.

    @property
    def transform(self) -> Any:
        """The option of that name, if it is set."""
        if self.__dict__.get("transform") is None:
            raise AttributeError("No transform is set. get_params()['transform'] reads the option in every case.")
        return self.__dict__["transform"]

    @transform.setter
    def transform(self, value: Any) -> None:
        self.__dict__["transform"] = value

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The options. None of them is an estimator, so `deep` changes nothing."""
        names = self._get_param_names()
        return {name: self.__dict__[name] if name == "transform" else getattr(self, name) for name in names}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __sklearn_clone__(self) -> Self:
        return super(FittedState, copy.copy(self)).__sklearn_clone__()

    def __getstate__(self) -> dict[str, Any]:
        # A Dask client cannot be copied, but its scheduler's address leads to the same cluster.
        scheduler = getattr(self.cluster, "scheduler", None)
        return super().__getstate__() | {"cluster": getattr(scheduler, "address", self.cluster)}
