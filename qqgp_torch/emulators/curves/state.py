"""The state of an emulator of curves: its variables, its times, and the user's own values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ...errors import InputError, ModelFileError, check_choice, check_known, mention
from ...gp.options import FitOptions
from ...inference.nuts.sampler import NUTS
from ...outputs.curves.base import CurveFit, CurveModel
from ...outputs.curves.kind import OverTime
from ...outputs.curves.named import CURVE_MODELS
from ...outputs.curves.resampled import Resampled
from ...outputs.kinds import ResultKind
from ...outputs.output import Output
from ...persistence import model_state
from ...persistence.model_file import Tensors
from ..base import BaseEmulator
from ..doubts import flat_curve_doubts
from ..labelled_runs import LabelledRuns
from ..options import fit_options, read_switch
from ..responses import check_repeats, noise_table
from ..result_forms import Results
from .layout import CurveLayout, LabelledCurves, own_table
from .reading import check_limits, shared_times, stem


class CurveState(BaseEmulator):
    """Each variable is one output, whose times are in rising order. A subclass has the options `model` and `align`."""

    model: str | CurveModel
    align: bool | str
    _curves = True
    _layout: CurveLayout
    _whole: Self | None = None  # in a stand-in, the model with all the variables

    @property
    def times_(self) -> np.ndarray:
        """(T,) the times of predictions: the user's grid, or one that suits curves with their own times."""
        return self._layout.times

    @property
    def variables_(self) -> list[str] | None:
        """Their names, if `fit` was given variables by name."""
        return list(self._layout.variables) if self._layout.named else None

    @property
    def curves_(self) -> pd.DataFrame:
        """The user's own values: a row for each run and time, and a column for each variable."""
        layout = self._layout
        points = [layout.points(self._results, index) for index in range(len(layout.variables))]
        values = np.stack([y for _, y in points], axis=-1)
        present = ~np.isnan(values).all(-1)
        index = [self.rows_.to_flat_index()[np.nonzero(present)[0]], points[0][0][present]]
        return pd.DataFrame(values[present], pd.MultiIndex.from_arrays(index, names=["run", "time"]), layout.variables)

    @property
    def fit_(self) -> CurveFit:
        """The fitted model of the first variable, in standardised units."""
        fit = self.models_[0].model
        assert isinstance(fit, CurveFit)
        return fit

    # One variable at a time

    def _variable(self, index: int) -> Self:
        """A stand-in that has only one of the variables, and its times in rising order."""
        layout = self._layout
        if len(layout.variables) == 1 and (np.diff(layout.times) >= 0).all():
            return self
        places = index * len(layout.times) + layout.order
        alone = self._stand_in(self.models_[index])
        alone.y_, alone.response_names_ = self.y_[:, places], [self.response_names_[place] for place in places]
        alone._layout = CurveLayout(layout.variables[index : index + 1], layout.named, layout.times[layout.order])
        alone._results = pd.DataFrame(alone.y_, self.rows_, alone.response_names_)
        if layout.own:
            times, values = layout.points(self._results, index)
            alone._results = own_table(list(times), list(values[:, None]), self.rows_)
            alone._layout = replace(alone._layout, own=True)
        return alone

    def _at(self, output: Output, times: np.ndarray) -> Self:
        """A stand-in that only predicts, and does so for one of the outputs at these times (S,)."""
        alone = self._stand_in(self._output_at(output, times))
        alone.y_, alone.response_names_ = np.empty((0, len(times))), [f"y_{place}" for place in range(len(times))]
        return alone

    def _stand_in(self, output: Output) -> Self:
        alone = object.__new__(type(self))
        alone.__dict__.update(self.__dict__, models_=[output], _whole=self, _error_correlation=None)
        return alone

    def _output_at(self, output: Output, times: np.ndarray) -> Output:
        assert isinstance(output.model, CurveFit)
        if np.array_equal(times, np.sort(self.times_)):
            return output
        return replace(output, model=Resampled(output.model, output.tensor(times)))

    @property
    def _errs_together(self) -> bool:
        return curve_model(self._options["model"]).chooses

    @property
    def _values_in_a_row(self) -> int:
        return max(self.y_.shape[1], len(self.times_))

    def _measured(self, index: int) -> np.ndarray:
        return ~np.isnan(self._layout.points(self._results, index)[1]).all(1)

    @torch.no_grad()
    def _completed(self) -> np.ndarray:
        """(n, T) the first variable at the runs that have it, with the model's estimates where they have no value."""
        output, y = self.models_[0], self.y_[self._measured(0)]
        if not np.isnan(y).any():
            return y
        return np.where(np.isnan(y), output.scale.inverse(self.fit_.completed).cpu().numpy()[output.rows.source], y)

    # What `fit` and `update` ask

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """The layout is set before a fit, and must go again if that fails."""
        before = dict(self.__dict__)
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    @property
    def _columns(self) -> pd.Index:
        if not self._layout.named:
            return pd.Index(self.times_, name="time")
        return pd.MultiIndex.from_product([self._layout.variables, self.times_], names=["variable", "time"])

    def _checked_options(self, options: Mapping[str, Any], runs: int = 0) -> FitOptions:
        model = curve_model(options["model"])
        of_the_model = {name: getattr(model, name) for name in ("kernel", "trend") if _is_auto(options[name])}
        checked = fit_options({**options, **of_the_model}, runs)
        if read_switch("align", options["align"]) and not model.chooses:
            message = f"{mention('model', model.name)} is a paper's model, and only 'auto' aligns curves."
            raise InputError(message, option="align")
        for own in (checked, *checked.by_response.values()):
            if own.noise:
                _check_straight(own)
        if isinstance(checked.inference, NUTS):
            inference = checked.inference.with_defaults(**model.sampler)
            by_variable = {name: replace(own, inference=inference) for name, own in checked.by_response.items()}
            checked = replace(checked, inference=inference, by_response=by_variable)
        return checked

    def _kind(self, options: Mapping[str, Any]) -> OverTime:
        return OverTime(curve_model(options["model"]), np.sort(self.times_), read_switch("align", options["align"]))

    def _kind_for(self, runs: LabelledRuns) -> ResultKind:
        kind = self.models_[0].kind
        assert isinstance(kind, OverTime)
        if not self._layout.own:
            return kind
        times = self._layout.points(runs.y, 0)[0]
        if len(self.times_) and self.times_[0] == np.nanmin(times) and self.times_[-1] == np.nanmax(times):
            return kind
        self._layout = self._layout.regridded(runs.y)
        return replace(kind, times=self.times_)

    def _labelled(self, *parts: Any) -> LabelledCurves:
        return LabelledCurves(*parts, layout=self._layout)

    def _output_names(self, names: list[str]) -> list[str]:
        return list(self._layout.variables)

    def _subjects(self, names: list[str]) -> list[str]:
        return [f"the curves of {name!r}" for name in self.variables_] if self.variables_ else ["the curves"]

    def _title(self, subject: str) -> str:
        return f"T{subject[1:]}"

    def _added_results(self, y: Any, rows: pd.Index, options: FitOptions) -> Results:
        return Results(y.set_axis(rows), ())

    def _known_noise(self, noise_var: Any, options: FitOptions, results: Results) -> np.ndarray | None:
        variables = self._layout.variables
        like = pd.DataFrame(0.0, results.table.index, variables)
        if noise_var is not None:
            if isinstance(noise_var, Mapping):
                noise_var = pd.DataFrame({name: np.asarray(own) for name, own in noise_var.items()}, like.index)
            return noise_table(noise_var, options, like)
        known = np.array([options.of(name).noise for name in variables], dtype=np.float64)
        return None if np.isnan(known).all() else np.tile(known, (len(like), 1))

    def _check_runs(self, runs: LabelledRuns, kind: Any, options: FitOptions) -> None:
        assert isinstance(runs, LabelledCurves)
        layout = self._layout
        for name, own in options.by_response.items():
            check_known("variable", name, layout.variables, option=min(own.named))
        for index, name in enumerate(layout.variables):
            own, measured, noise_var = options.of(name), runs.measured(index), runs.known_noise(index)
            times, values = layout.points(runs.y, index)
            if measured.sum() < 2:
                raise InputError(f"An emulator needs at least 2 runs, and {name!r} was measured in {measured.sum()}.")
            check_limits(times, values, runs.y.index, own, name if layout.named else None)
            if noise_var is not None and noise_var.any():
                _check_straight(own)
            if runs.ragged(index):
                _check_takes_gaps(kind.model, own, layout, values[measured], runs.y.index[measured])
                values, noise_var = np.nan_to_num(values), None  # runs that differ in their times need not disagree
            subject = name if layout.named else "Y"
            table = pd.DataFrame(values, runs.y.index, [f"{subject} at time {time:g}" for time in times[0]])
            check_repeats(runs.x[measured], table[measured], noise_var)

    def _doubts(self) -> list[str]:
        doubts = super()._doubts()
        for index in range(len(getattr(self, "models_", ()))):
            values = self._layout.points(self._results, index)[1]
            is_curve = (~np.isnan(values)).sum(1) > (values.shape[1] > 1)  # one point of several is always level
            doubts += flat_curve_doubts(values[is_curve], self.rows_[is_curve])
        return doubts

    def _keep_runs(self, runs: LabelledRuns, models: list[Output], origins: np.ndarray | None = None) -> None:
        super()._keep_runs(runs, models, origins)
        if self._layout.own:
            self.y_, self.response_names_ = self._layout.on_grid(runs.y), self._layout.names()

    # The model file

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        layout = self._layout
        curves = {"variables": list(layout.variables), "named": layout.named, "own_times": layout.own}
        return super()._state(tensors) | {"times": tensors.put(layout.times), "layout": curves}

    def _saved_options(self) -> dict[str, Any]:
        model = self._options["model"]
        if not isinstance(model, CurveModel):
            return self._options
        if CURVE_MODELS.get(model.name) is not type(model):
            raise ModelFileError(f"{type(model).__name__} is from outside this package, so it cannot be saved.")
        return self._options | {"model": {"name": model.name, "options": asdict(model)}}

    @classmethod
    def _restored_options(cls, options: dict[str, Any]) -> dict[str, Any]:
        if isinstance(options["model"], dict):
            return options | {"model": model_state.read_choice(options["model"], CURVE_MODELS)}
        return options

    def _restored_results(
        self, y: pd.DataFrame, state: dict[str, Any], tensors: Tensors
    ) -> tuple[pd.DataFrame, ResultKind]:
        saved, options = state["layout"], self.get_params(deep=False)
        variables = tuple(map(str, saved["variables"] or [stem(list(y.columns))]))
        times = shared_times(tensors[state["times"]])
        self._layout = CurveLayout(variables, bool(saved["named"]), times, bool(saved["own_times"]))
        on_grid = y.shape[1] == len(variables) * len(times)
        if np.isinf(y.to_numpy()).any() or y.isna().all(axis=1).any() or not (self._layout.own or on_grid):
            raise ValueError("the curves do not match their times")
        return y, self._kind(options)


def curve_model(model: str | CurveModel) -> CurveModel:
    """What the option `model` stands for."""
    if isinstance(model, CurveModel):
        return model
    check_choice("model", model, CURVE_MODELS)
    return CURVE_MODELS[model]()


def _check_straight(options: FitOptions) -> None:
    """On a curved scale, a known variance would differ between the values of one curve."""
    if options.transform not in (None, "identity"):
        message = f"With {mention('transform', options.transform)}, the noise of curves must be 'auto' or 0."
        raise InputError(message, option="noise")


def _check_takes_gaps(
    model: CurveModel, options: FitOptions, layout: CurveLayout, y: np.ndarray, rows: pd.Index
) -> None:
    """Raise unless the model can do without some of the values y (n, L)."""
    if model.chooses and options.trend != "zero":
        return
    fault = "these runs have times of their own"
    if not layout.own:
        run, place = np.argwhere(np.isnan(y))[0]
        fault = f"run {rows[run]} has no value at time {layout.times[place]:g}"
    option, value = ("trend", "zero") if model.chooses else ("model", model.name)
    raise InputError(
        f"{mention(option, value)} needs whole curves on one grid, but {fault}. Use {mention(option, 'auto')}.",
        option=option,
    )


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"
