"""The emulator of a response that is a curve over time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ...auto.settings import KernelChoice, Settings, build_kernel
from ...errors import InputError, ModelFileError, check_choice
from ...gp.inference import Inference
from ...gp.solver import Solver
from ...linalg.memory import verb
from ...outputs.curves.auto import Auto
from ...outputs.curves.base import CurveFit, CurveModel
from ...outputs.curves.dlm import DLMADGP
from ...outputs.curves.pointwise import Pointwise
from ...outputs.curves.separable import Separable
from ...outputs.curves.svd import SVDADGP
from ...outputs.curves.time_input import TimeInput
from ...persistence import model_state, parts
from ...persistence.model_file import Tensors
from ...space.space import Space
from ...transforms.response import Transform
from ..base import BaseEmulator
from ..display import error_sizes
from ..input_rows import encode_rows, has_names, optional_rows
from ..outputs import OutputModel
from ..prediction import Prediction
from ..responses import group_labels, more_groups
from ..summary import check_table
from .outputs import CurveOutputs, curve_scale, standardised_curves
from .reading import curve_table, curve_values, on_grid, read_times
from .summary import CurveSummary, pooled_scores

CURVE_MODELS: dict[str, type[CurveModel]] = {
    "auto": Auto,
    "svd_adgp": SVDADGP,
    "dlm_adgp": DLMADGP,
    "pointwise": Pointwise,
    "time_input": TimeInput,
    "separable": Separable,
}
_OUTGROWN = 1.5  # times the runs from which model="auto" chose
_SHARE_RUNS = 200


class CurveEmulator(BaseEmulator):
    """A Gaussian process emulator of whole curves, which share one grid of times.

    Args:
        model: "auto" for our best, which may improve between releases; "svd_adgp", "dlm_adgp", "pointwise",
            "time_input" or "separable"; or that model's options, such as `qq.SVDADGP(gamma=0.9)`.
        kernel: As for `Emulator`. With a named model, "auto" is the additive kernel "ad_uc".
        trend: As for `Emulator`. "auto" is the model's own.
        noise: "auto" to estimate it, or the variance of independent noise on each value. 0 interpolates.
        transform: As for `Emulator`, with one scale for all times. None leaves curves on their own scale.

    The other options are those of `Emulator`.

    Attributes:
        space_: The inputs.
        times_: (T,) the grid.
        response_names_: The name of each time's column.
        y_: (n, T) the training curves.
    """

    times_: np.ndarray
    _model: CurveOutputs

    def __init__(
        self,
        *,
        model: str | CurveModel = "auto",
        kernel: KernelChoice = "auto",
        method: str | Solver = "auto",
        inference: str | Inference = "map",
        correlation: str = "auto",
        trend: str = "auto",
        noise: str | float = "auto",
        transform: str | Transform | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        effort: str = "normal",
        qualitative: Iterable[str | int] | None = None,
        space: Space | None = None,
        device: Any = "auto",
        cluster: Any = None,
        random_state: Any = 0,
        progress: bool | str = "auto",
    ) -> None:
        self.model = model
        self.kernel = kernel
        self.method = method
        self.inference = inference
        self.correlation = correlation
        self.trend = trend
        self.noise = noise
        self.transform = transform
        self.bounds = bounds
        self.effort = effort
        self.qualitative = qualitative
        self.space = space
        self.device = device
        self.cluster = cluster
        self.random_state = random_state
        self.progress = progress

    @verb
    def fit(
        self, X: Any, Y: Any = None, t: Any = None, *, y: Any = None, groups: Any = None, failed: Any = None
    ) -> Self:
        """Fit to the runs `X` (n, inputs) and their curves `Y` (n, T), which may also be given as `y`.

        The times `t` (T,) may be uneven and may repeat. Without them, a table's numeric column labels are the
        times; otherwise they are 0, 1, ... `groups` and `failed` are as for `Emulator`.
        """
        space, x, rows = self._read_inputs(X, failed)
        model, settings = _resolve(self.get_params(deep=False), len(x))
        table, lost = curve_table(_either(Y, y), rows), optional_rows(space, failed, "failed")
        times = read_times(t, table)
        values = curve_values(table, times, settings)
        scale = curve_scale(x, values, space, settings)
        labels = None if groups is None else group_labels(groups, rows)
        curves, source = standardised_curves(x, values, times, rows, scale, settings, labels)
        outputs = CurveOutputs(model.fit(curves, space, settings), scale, curves, source, space, len(x))
        self._keep_inputs(space, x, lost, named=has_names(X))
        self._keep_curves(
            outputs, values, times, [label if isinstance(label, str) else f"y_{label}" for label in table.columns]
        )
        self._keep_options(settings)
        self.groups_ = labels
        self._review(["the curves"], self._conditional())
        return self

    @verb
    def update(
        self, X: Any = None, Y: Any = None, *, refit: bool = True, y: Any = None, groups: Any = None, failed: Any = None
    ) -> Self:
        """Add runs on the same times, and bring the validation up to date. Columns are matched by their labels.

        The parameters are searched again from their present values, or left as they are if not `refit`. With
        `refit`, model="auto" chooses its components afresh once the table has grown by half.
        """

        def add(x: np.ndarray, rows: pd.Index) -> None:
            old, (model, settings) = self._model, self._resolved()
            values = np.concatenate([self.y_, self._read_curves(_either(Y, y), rows, whole=True)])
            labels, named = (
                more_groups(self.groups_, groups, rows),
                pd.Index([*(f"{k} of the earlier runs" for k in range(len(self.x_))), *rows]),
            )
            afresh = not old.scale.holds(values).all() or (
                refit and model.chooses and len(x) >= _OUTGROWN * old.chosen_at
            )
            scale = curve_scale(x, values, self.space_, settings) if afresh else old.scale
            curves, source = standardised_curves(x, values, self.times_, named, scale, settings, labels)
            fitted = model.fit(curves, self.space_, settings) if afresh else old.fit.updated(curves, refit)
            outputs = CurveOutputs(fitted, scale, curves, source, self.space_, len(x) if afresh else old.chosen_at)
            self._keep_curves(outputs, values, self.times_, self.response_names_)
            self.groups_ = labels

        self._update(X, failed, add)
        self._review(["the curves"], [])
        return self

    @verb
    @torch.no_grad()
    def forecast(self, X: Any, Y: Any) -> Prediction:
        """Continue partly observed curves. `Y` (rows, k) holds their first k values; the result is (rows, T - k)."""
        return self._given_values(X, Y, whole=False)

    @verb
    @torch.no_grad()
    def predict_one_step(self, X: Any, Y: Any) -> Prediction:
        """Predict each value of the observed curves `Y` (rows, T) from the inputs and that curve's earlier values."""
        return self._given_values(X, Y, whole=True)

    @verb
    @torch.no_grad()
    def summary(self) -> CurveSummary:
        """What was fitted, how well, and what matters. Print it, or read its tables."""
        loo, (model, settings), scale = self.loo(), self._resolved(), self._model.scale
        notes, tables = self.fit_.describe(self.space_)
        noise_std = scale.unit * self.fit_.noise.sqrt().cpu().numpy()
        by_time = {"rmse": loo.rmse, "r2": loo.r2, "coverage": loo.coverage(), "noise_std": noise_std}
        inputs = pd.DataFrame({"share": self._shares()}, index=[*self.space_.quantitative, *self.space_.qualitative])
        return CurveSummary(
            model=model.name,
            runs=len(self.x_),
            times=len(self.times_),
            kernel=settings.kernel if isinstance(settings.kernel, str) else "custom",
            inference=settings.inference.name,
            transform=scale.name,
            loo=pooled_scores(loo),
            by_time=pd.DataFrame(by_time, index=pd.Index(self.times_, name="time")),
            inputs=inputs.loc[list(self.space_.names)],
            tables=tables,
            notes=notes,
            verdict=self._verdict(0),
            inferred=self._inferred(),
            checks=check_table(self._model.validation, self.space_),
            **error_sizes(self._model.validation, self.y_),
        )

    @torch.no_grad()
    def draws(self) -> dict[str, np.ndarray]:
        """After inference="nuts", each parameter's draws (chains, draws, ...), as `arviz.from_dict` takes them.

        A component's names start with "component_1_" and so on. Where all times share a kernel, only the ratios of
        its variances have a meaning. Each θ is for inputs scaled to [0, 1].
        """
        self._check_fitted()
        return self.fit_.draws(self.space_)

    @property
    def fit_(self) -> CurveFit:
        """The fitted model, in standardised units."""
        return self._model.fit

    @property
    def _outputs(self) -> list[OutputModel]:
        return [self._model]

    @property
    def _columns(self) -> pd.Index:
        return pd.Index(self.times_, name="time")

    def _resolved(self) -> tuple[CurveModel, Settings]:
        return _resolve(self._fitted_options)

    def _keep_curves(self, outputs: CurveOutputs, y: np.ndarray, times: np.ndarray, names: list[str]) -> None:
        self._model, self.y_, self.times_, self.response_names_ = outputs, y, times, names

    def _read_curves(self, Y: Any, rows: pd.Index, *, whole: bool) -> np.ndarray:
        """Whole curves on the model's times, or the first values of them."""
        table, count = curve_table(on_grid(Y, self.response_names_, self.times_, whole), rows), len(self.times_)
        if (table.shape[1] != count) if whole else (table.shape[1] >= count):
            wanted = "must have" if whole else "must be shorter than"
            raise InputError(f"Each curve has {table.shape[1]:,} values, but {wanted} the model's {count:,} times.")
        return curve_values(table, self.times_, self._resolved()[1])

    def _given_values(self, X: Any, Y: Any, *, whole: bool) -> Prediction:
        self._check_fitted()
        frame, model = self.space_.select(X), self._model
        x, known = encode_rows(self.space_, frame), self._read_curves(Y, frame.index, whole=whole)
        method = self.fit_.one_step if whole else self.fit_.forecast
        mean, variance = method(model.tensor(x), model.scale.forward(model.tensor(known)))
        return Prediction.of([model.observed(mean, variance)], self._outside(x), flat=False)

    def _shares(self) -> np.ndarray:
        """(d,) total-effect shares over all times, from swapping one input with another run's (Jansen 1999)."""
        pairs = self.x_[np.random.default_rng(0).integers(len(self.x_), size=(2, _SHARE_RUNS))]
        own, other = pairs[0], pairs[1]
        base = self.fit_.mean(self._model.tensor(own))
        moved = (self.fit_.mean(self._model.tensor(np.where(swap, other, own))) for swap in np.eye(own.shape[1]) > 0)
        changes = np.array([float((curves - base).square().mean()) for curves in moved])
        return changes / (2 * float(base.var(0, correction=0).mean()) + 1e-20)

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        options, model = self._options, self._options["model"]
        if isinstance(model, CurveModel):
            if CURVE_MODELS.get(model.name) is not type(model):
                raise ModelFileError(f"{type(model).__name__} is from outside this package, so it cannot be saved.")
            options = options | {"model": {"name": model.name, "options": asdict(model)}}
        kernel = build_kernel(options["kernel"] if callable(options["kernel"]) else "ec", self.space_)
        return self._inputs_state(tensors) | {
            "options": model_state.write_options(options, kernel, options["random_state"]),
            "times": tensors.put(self.times_),
            "names": self.response_names_,
            "scale": parts.write(self._model.scale),
            "validation": parts.write(self._model.validation),
            "chosen_at": self._model.chosen_at,
            "fit": self.fit_.record(tensors),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], tensors: Tensors, overrides: dict[str, Any]) -> Self:
        options = model_state.read_options(state["options"], overrides)
        if isinstance(options["model"], dict):
            options["model"] = model_state.read_choice(options["model"], CURVE_MODELS)
        self, scale = cls(**options), parts.read_scale(state["scale"])
        space, x = self._restore_inputs(state, tensors)
        model, settings = _resolve(self.get_params(deep=False), len(x))
        table = curve_table(tensors[state["y"]], pd.RangeIndex(len(x))).set_axis(state["names"], axis=1)
        times = read_times(tensors[state["times"]], table)
        y = curve_values(table, times, settings)
        curves, source = standardised_curves(x, y, times, table.index, scale, settings, self.groups_)
        fitted = model.restore(state["fit"], tensors, curves, space, settings)
        outputs = CurveOutputs(fitted, scale, curves, source, space, int(state["chosen_at"]) or len(x))
        if (validation := parts.read_validation(state["validation"], x.shape[1])) is not None:
            outputs.validation = validation
        self._keep_curves(outputs, y, times, [str(name) for name in table.columns])
        self._keep_options(settings)
        return self


def _resolve(options: Mapping[str, Any], runs: int = 0) -> tuple[CurveModel, Settings]:
    """Check the options, and fill in the model's own kernel and trend."""
    model = options["model"]
    if not isinstance(model, CurveModel):
        check_choice("model", model, CURVE_MODELS)
        model = CURVE_MODELS[model]()
    own = {name: getattr(model, name) for name in ("kernel", "trend") if _is_auto(options[name])}
    settings = Settings.from_options({**options, **own}, runs)
    if settings.noise and settings.transform not in (None, "identity"):
        raise InputError(f"With transform={settings.transform!r}, the noise of curves must be 'auto' or 0.")
    if settings.noise_model not in ("auto", "constant"):
        raise InputError(
            "The noise of curves varies with time, but not with the inputs. Use noise='auto' or a variance."
        )
    return model, settings


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _either(upper: Any, lower: Any) -> Any:
    if upper is not None and lower is not None:
        raise InputError("Give the curves as Y or as y, not both.")
    return lower if upper is None else upper
