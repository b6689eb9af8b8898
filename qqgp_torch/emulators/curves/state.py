"""The state of an emulator of curves: its variables, its times, and the user's own values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ...errors import ModelFileError
from ...gp.options import FitOptions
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
from ..options import read_switch
from ..responses import noise_columns, noise_table
from ..result_forms import Results
from .layout import CurveLayout, LabelledCurves, own_table
from .options import check_curves, curve_model, curve_options
from .reading import shared_times, stem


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
        return self._twin(models_=[output], _whole=self, _error_correlation=None)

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

    @torch.no_grad()
    def _completed(self) -> np.ndarray:
        """(n, T) the first variable at the runs that have it, with the model's estimates where they have no value."""
        output, y = self.models_[0], self.y_[self._measured(0)]
        if not np.isnan(y).any():
            return y
        return np.where(np.isnan(y), output.scale.inverse(self.fit_.completed).cpu().numpy()[output.rows.source], y)

    # What `fit` and `update` ask

    @property
    def _columns(self) -> pd.Index:
        if not self._layout.named:
            return pd.Index(self.times_, name="time")
        return pd.MultiIndex.from_product([self._layout.variables, self.times_], names=["variable", "time"])

    def _checked_options(self, options: Mapping[str, Any], runs: int = 0) -> FitOptions:
        return curve_options(options, runs)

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

    def _labelled(self, runs: LabelledRuns) -> LabelledCurves:
        return LabelledCurves(**vars(runs), layout=self._layout)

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
        if isinstance(noise_var, Mapping):
            noise_var = noise_columns(noise_var, like)
        if noise_var is not None:
            return noise_table(noise_var, options, like)
        known = np.array([options.of(name).noise for name in variables], dtype=np.float64)
        return None if np.isnan(known).all() else np.tile(known, (len(like), 1))

    def _check_runs(self, runs: LabelledRuns, kind: Any, options: FitOptions) -> None:
        assert isinstance(runs, LabelledCurves)
        check_curves(runs, kind.model, options)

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
