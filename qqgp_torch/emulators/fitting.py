"""The state of an emulator, and how `fit`, `update` and a model file set it. Numbers and curves share all of this."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError as SklearnNotFittedError

from ..errors import InputError, QQGPError, QQGPWarning, about, listing, mention, naming
from ..gp.options import FitOptions
from ..gp.recipe import build_kernel
from ..outputs.kinds import ResultKind
from ..outputs.output import Output
from ..persistence import model_state
from ..persistence.forms import read_form, read_noise_var, write_form
from ..persistence.model_file import Tensors
from ..persistence.output_state import read_output, write_output
from ..space.columns import as_frame
from ..space.growth import encoded_as, followed_space, freshly_encoded, unit_ends, with_unit_ends
from ..space.inferred import condition_sentence
from ..space.labels import Label, plain
from ..space.space import Space
from ..tables.result_cells import ResultForm
from ..tuning import RANGE_GROWTH
from ..validation.verdict import Verdict, judge, poor_fit
from .choices import outcome_doubt, outlier_message
from .doubts import counter_doubts, flat_curve_doubts, marker_doubts
from .input_rows import encode_again, encode_rows, given_inputs, has_names, is_empty, optional_rows, run_inputs
from .labelled_runs import LabelledRuns
from .reconciling import Edits, Whole, check_whole, reconcile
from .responses import group_labels
from .result_forms import Results, known_noise
from .sheet import Sheet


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
    _edits: Edits  # what the last update did

    def _checked_options(self, options: Mapping[str, Any], runs: int = 0) -> FitOptions:
        """From those that `get_params` gives, for a table of that many runs."""
        raise NotImplementedError

    def _added_results(self, y: Any, rows: pd.Index, options: FitOptions) -> Results:
        """The results that an update brings, in the model's columns."""
        raise NotImplementedError

    def _check_runs(self, runs: LabelledRuns, kind: ResultKind, options: FitOptions) -> None:
        """Raise what a fit would, before any time is spent."""
        raise NotImplementedError

    def _labelled(self, *parts: Any) -> LabelledRuns:
        """The runs with these fields."""
        return LabelledRuns(*parts)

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

    def _read_inputs(self, X: Any, failed: Any = None) -> tuple[Space, np.ndarray, pd.Index]:
        """The space, the encoded rows and their labels. Stores nothing, so that a failed fit changes nothing."""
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

    def _fit(
        self, X: Any, space: Space, runs: LabelledRuns, failed: Any, kind: ResultKind, options: FitOptions
    ) -> None:
        """Fit every output, and keep all or nothing."""
        lost = optional_rows(space, failed, "failed")
        self._check_runs(runs, kind, options)
        subjects = self._subjects(list(runs.y.columns))
        parts = [runs.of_output(index, self._curves, options.device) for index in range(len(subjects))]
        models = []
        for subject, name, part in zip(subjects, self._output_names(list(runs.y)), parts, strict=False):
            with naming(self._title(subject)):
                models.append(Output.fit(kind, part, space, options.of(name)))
        models = self._informed(models, runs, space, options, [None] * len(models), refit=True)
        self._keep_inputs(space, lost, has_names(X), options)
        self._keep_runs(runs, models)

    def _update(self, X: Any, y: Any, noise_var: Any, refit: bool, groups: Any, failed: Any, whole: Whole) -> None:
        """Bring the runs into line with a table, and keep all or nothing."""
        self._check_fitted()
        check_whole(whole)
        held = self._held_runs()
        table = self._given_runs(held, X, y, noise_var, groups, failed, may_be_whole=bool(whole))
        outlying = np.zeros(len(held), bool)
        for index, model in enumerate(self.models_):
            outlying[np.flatnonzero(self._measured(index))[model.rows.dropped]] = True
        sheet, edits = reconcile(held, table, whole, outlying, reorder=refit)
        afresh = self._fit_to(sheet, held, refit, exactly=refit and edits.whole)
        self._edits = edits
        messages = [edits.doubt] if edits.doubt else []
        if afresh and not refit:
            messages.append(f"The edits needed a fresh fit, in spite of {mention('refit', False)}.")
        for message in messages:
            warnings.warn(message, QQGPWarning, stacklevel=4)

    def _held_runs(self) -> Sheet:
        """All the runs that the model holds, those that failed last."""
        count = len(self.x_)
        inputs = run_inputs(self.space_, np.concatenate([self.x_, self.failed_]))
        inputs.index = pd.Index([f"earlier run {k}" for k in range(len(inputs))])
        results = self._results.reset_index(drop=True)
        labels = self.rows_.to_numpy(object)
        worked = Sheet(
            inputs[:count], results, labels, self.forms_, self.noise_var_, self.groups_, self._origins[:count]
        )
        return worked.with_failures(inputs[count:], self._origins[count:])

    def _given_runs(
        self, held: Sheet, X: Any, y: Any, noise_var: Any, groups: Any, failed: Any, may_be_whole: bool
    ) -> Sheet:
        """The table of an update, checked. Only one that may be the whole sheet can bring new levels."""
        table = held.take(np.zeros(0, int))
        if not is_empty(X) or is_empty(failed):
            options = self._checked_options(self._fitted_options)
            inputs = given_inputs(self.space_, X, may_be_whole)
            results = self._added_results(y, inputs.index, options)
            variances = self._known_noise(noise_var, options, results)
            for option, given, earlier in (("noise_var", variances, held.noise_var), ("groups", groups, held.groups)):
                if (given is None) != (earlier is None):
                    message = f"Give {option} to `update` if, and only if, it was given to `fit`."
                    raise InputError(message, option=option)
            labels = None if groups is None else group_labels(groups, inputs.index)
            origins = np.zeros(len(inputs), int)
            table = Sheet(
                inputs, results.table, inputs.index.to_numpy(object), results.forms, variances, labels, origins
            )
        if is_empty(failed):
            return table
        with about(mention("failed"), "failed"):
            lost = given_inputs(self.space_, failed, may_be_whole)
        return table.with_failures(lost, np.zeros(len(lost), int))

    def _fit_to(self, sheet: Sheet, held: Sheet, refit: bool, exactly: bool) -> bool:
        """Hold these runs in place of those `held`, and return whether that took a fresh fit.

        An output whose runs only grew goes on from its parameters, unless the inputs are encoded anew.

        Args:
            exactly: Whether even a range that moved a little is to be encoded as a fresh fit would.
        """
        if (count := int((~sheet.failed).sum())) < 2:
            raise InputError(f"An emulator needs at least 2 runs with results, and the sheet has {count}.")
        space = followed_space(self.space_, sheet.inputs, held.inputs)
        kept = encoded_as(space, self.space_, most_growth=0.0 if exactly else RANGE_GROWTH if refit else np.inf)
        space = kept or space
        x = encode_again(space, sheet.inputs, self._encoded_runs() if kept else None)
        return self._hold(space, x, sheet, self._checked_options(self._fitted_options), bool(kept), refit)

    def _encoded_runs(self) -> np.ndarray:
        """(n + f, d) all those that the model holds."""
        return np.concatenate([self.x_, self.failed_])

    def _hold(self, space: Space, x: np.ndarray, sheet: Sheet, options: FitOptions, alike: bool, refit: bool) -> bool:
        """`_fit_to`, once the rows are encoded as x (n + f, d), which may be `alike` to how they were before."""
        failed = sheet.failed
        worked = sheet.take(np.flatnonzero(~failed))
        y = worked.results.set_axis(pd.Index(worked.labels.tolist()))
        runs = self._labelled(x[~failed], y, worked.noise_var, worked.groups, worked.forms)
        kind = self._kind_for(runs)
        self._check_runs(replace(runs, y=y.set_axis(worked.inputs.index)), kind, options)

        before = self._labelled(self.x_, self._results, self.noise_var_, self.groups_, self.forms_)
        subjects, names = self._subjects(self.response_names_), self._output_names(self.response_names_)
        alike = alike and kind is self.models_[0].kind
        extended = [alike and runs.extends(before, index, self._curves) for index in range(len(subjects))]
        models = []
        for index, (subject, model) in enumerate(zip(subjects, self.models_, strict=True)):
            part, own = runs.of_output(index, self._curves, options.device), options.of(names[index])
            with naming(self._title(subject)):
                if extended[index]:
                    models.append(model.updated(part, space, own, refit))
                else:
                    models.append(Output.fit(kind, part, space, own))
        earlier = [model if grew else None for model, grew in zip(self.models_, extended, strict=True)]
        models = self._informed(models, runs, space, options, earlier, refit)
        self.space_, self.failed_ = space, x[failed]
        self._keep_runs(runs, models, np.r_[worked.origins, sheet.origins[failed]])
        return not all(extended)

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
        self.__dict__.pop("_lost", None)

    @property
    def _fitted_options(self) -> dict[str, Any]:
        """Those of the fit, but for where further work runs and whether it shows."""
        device = self.models_[0].rows.runs.x.device
        return self._options | {"cluster": self.cluster, "progress": self.progress, "device": device}

    def _check_fitted(self) -> None:
        if not hasattr(self, "space_"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit(X, y) first.")

    def _measured(self, index: int) -> np.ndarray:
        """(n,) the runs that one of the outputs has."""
        return ~np.isnan(self.y_[:, index])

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
        doubts += flat_curve_doubts(self.y_, self.rows_) if self._curves else ()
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

    # The model file

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        """The options and what `fit` learned, as JSON values. Arrays go into `tensors`."""
        options = self._saved_options()
        kernel = build_kernel(options["kernel"] if callable(options["kernel"]) else "ec", self.space_)
        return {
            "options": model_state.write_options(options, kernel, options["random_state"]),
            "space": self.space_.to_dict(),
            "observed": sorted(self.space_.observed),
            "unit_ends": unit_ends(self.space_),
            "origins": tensors.put(self._origins) if self._origins.any() else None,
            "named": hasattr(self, "feature_names_in_"),
            "flat": self._flat,
            "x": tensors.put(self.x_),
            "failed": tensors.put(self.failed_) if len(self.failed_) else None,
            "y": tensors.put(self._results.to_numpy()),
            "names": list(self._results.columns),
            "rows": None if self.rows_.equals(pd.RangeIndex(len(self.rows_))) else list(map(plain, self.rows_)),
            "groups": self.groups_,
            "noise_var": None if self.noise_var_ is None else tensors.put(self.noise_var_),
            "forms": [write_form(form, tensors) for form in self.forms_],
            "outputs": [write_output(model, tensors) for model in self._saved_outputs()],
        }

    def _saved_outputs(self) -> list[Output]:
        return self.models_

    def _saved_options(self) -> dict[str, Any]:
        return self._options

    def _restored_results(
        self, y: pd.DataFrame, state: dict[str, Any], tensors: Tensors
    ) -> tuple[pd.DataFrame, ResultKind]:
        """The results that a file holds, checked, and their kind."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: dict[str, Any], tensors: Tensors, overrides: dict[str, Any]) -> Self:
        """Undo `_state`, with the options in `overrides` (device, kernel, cluster) in place of the saved ones."""
        self = cls(**cls._restored_options(model_state.read_options(state["options"], overrides)))
        space = with_unit_ends(Space.from_dict(state["space"]).observing(state["observed"]), state["unit_ends"])
        x = model_state.read_inputs(state["x"], tensors, space)
        failed = x[:0] if state["failed"] is None else model_state.read_inputs(state["failed"], tensors, space)
        options = self._checked_options(self.get_params(deep=False), len(x))
        rows = pd.RangeIndex(len(x)) if state["rows"] is None else pd.Index(state["rows"])
        table = pd.DataFrame(tensors[state["y"]], rows, [str(name) for name in state["names"]])
        y, kind = self._restored_results(table, state, tensors)
        noise_var = state["noise_var"] and read_noise_var(tensors[state["noise_var"]])
        forms = tuple(read_form(record, tensors, len(x)) for record in state["forms"])
        count = len(self._subjects(list(y.columns)))
        if (
            len(y) != len(x)
            or len(state["outputs"]) != count
            or len(forms) != count * (not self._curves)
            or not (noise_var is None or noise_var.shape == (len(x), count))
        ):
            raise ValueError("the responses do not match the runs")
        runs = self._labelled(x, y, noise_var, state["groups"] and group_labels(state["groups"], rows), forms)
        models = [
            read_output(record, tensors, kind, runs.of_output(index, self._curves, options.device), space, options)
            for index, record in enumerate(state["outputs"])
        ]
        origins = None if state["origins"] is None else tensors[state["origins"]].astype(int)
        if origins is not None and origins.shape != (len(x) + len(failed),):
            raise ValueError("the origins do not match the runs")
        self._keep_inputs(space, failed, state["named"], options)
        self._keep_runs(runs, models, origins)
        self._flat = bool(state["flat"])
        return self

    @classmethod
    def _restored_options(cls, options: dict[str, Any]) -> dict[str, Any]:
        return options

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
