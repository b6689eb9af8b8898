"""The emulator of a response that is a curve over time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...auto.settings import KernelChoice, Settings, build_kernel, resolve_seed
from ...errors import InputError, ModelFileError, check_choice, check_count
from ...inference.base import Inference
from ...persistence import model_state
from ...persistence.model_file import Tensors
from ...solvers.base import Solver
from ...space.space import Space
from ..base import BaseEmulator, encode_rows, has_names
from ..prediction import LeaveOneOut, Prediction, root_mean_square
from ..responses import Scaling, distinct_runs
from .auto import Auto
from .base import CurveFit, CurveModel, Curves
from .dlm import DLMADGP
from .pointwise import Pointwise
from .reading import curve_table, curve_values, read_times
from .separable import Separable
from .summary import CurveSummary, pooled_scores
from .svd import SVDADGP
from .time_input import TimeInput

CURVE_MODELS: dict[str, type[CurveModel]] = {
    "auto": Auto,
    "svd_adgp": SVDADGP,
    "dlm_adgp": DLMADGP,
    "pointwise": Pointwise,
    "time_input": TimeInput,
    "separable": Separable,
}
_VALUES_AT_ONCE = 2**21
_SHARE_RUNS = 200


class CurveEmulator(BaseEmulator):
    """A Gaussian process emulator of whole curves, which share one grid of times.

    Args:
        model: "auto" for our best, which may improve between releases; "svd_adgp", "dlm_adgp", "pointwise",
            "time_input" or "separable"; or that model's options, such as `qq.SVDADGP(gamma=0.9)`.
        kernel: As for `Emulator`. With a named model, "auto" is the additive kernel "ad_uc".
        trend: As for `Emulator`. "auto" is the model's own.
        noise: "auto" to estimate it, or the variance of independent noise on each value. 0 interpolates.

    The other options are those of `Emulator`.

    Attributes:
        space_: The inputs.
        times_: (T,) the grid.
        response_names_: The name of each time's column.
        y_: (n, T) the training curves.
    """

    fit_: CurveFit
    y_: np.ndarray
    times_: np.ndarray
    _scaling: Scaling
    _device: torch.device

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
        transform: str | None = None,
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
        self.effort = effort
        self.qualitative = qualitative
        self.space = space
        self.device = device
        self.cluster = cluster
        self.random_state = random_state
        self.progress = progress

    @torch.inference_mode(False)  # which would silence every gradient
    def fit(self, X: Any, Y: Any, t: Any = None) -> Self:
        """Fit to the runs `X` (n, inputs) and their curves `Y` (n, T).

        The times `t` (T,) may be uneven and may repeat. Without them, a table's numeric column labels are the
        times; otherwise they are 0, 1, ...
        """
        model, settings = _resolve(self.get_params(deep=False))
        space, x, rows = self._read_inputs(X)
        table, log = curve_table(Y, rows), settings.transform == "log"
        times = read_times(t, table)
        y = curve_values(table, times, positive=log)
        scaling = Scaling(0.0, _spread(np.log(y) if log else y), log)
        curves, source = _curves(x, y, times, rows, scaling, settings)
        fitted = model.fit(curves, space, settings)
        self._keep_inputs(space, x, named=has_names(X))
        names = [label if isinstance(label, str) else f"y_{label}" for label in table.columns]
        self._keep_curves(fitted, y, times, names, scaling, settings)
        self._source = source
        return self

    @torch.inference_mode(False)
    def update(self, X: Any, Y: Any, *, refit: bool = True) -> Self:
        """Add runs on the same times without starting over.

        The parameters are searched again from their present values, or left as they are if not `refit`.
        """
        x, added = self._read_more(X, Y, whole=True)
        x, y = np.concatenate([self.x_, x]), np.concatenate([self.y_, added])
        settings = _resolve(self._fitted_options | {"device": self._device})[1]
        rows = pd.Index([*(f"{k} of the earlier runs" for k in range(len(self.x_))), *self.space_.select(X).index])
        curves, source = _curves(x, y, self.times_, rows, self._scaling, settings)
        self.fit_ = self.fit_.updated(curves, refit)
        self.x_, self.y_, self._source = x, y, source
        return self

    @torch.no_grad()
    def predict_distribution(self, X: Any, *, include_noise: bool = True) -> Prediction:
        """The pointwise predictive distribution (rows, T) of new observations, or of the function."""
        x = self._encode(X)
        mean, variance = self._in_parts(x, lambda part: torch.stack(self.fit_.moments(part)))
        noise = self.fit_.noise.cpu().numpy()
        if include_noise:
            return self._prediction(x, mean, variance + noise)
        return self._prediction(x, mean + self._scaling.noise_shift(noise), variance)

    @torch.no_grad()
    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0, *, include_noise: bool = True) -> np.ndarray:
        """Draws of whole curves at the rows of `X`, joint over rows and times: (rows, T, n_samples)."""
        x = self._encode(X)
        check_count("n_samples", n_samples)
        generator = np.random.default_rng(resolve_seed(random_state))
        draws = self.fit_.sample(self._tensor(x), n_samples, include_noise, generator).cpu().numpy()
        shift = 0.0 if include_noise else self._scaling.noise_shift(self.fit_.noise.cpu().numpy()[:, None])
        return self._scaling.restore(draws + shift)

    @torch.no_grad()
    def forecast(self, X: Any, Y: Any) -> Prediction:
        """Continue partly observed curves. `Y` (rows, k) holds their first k values; the result is (rows, T - k)."""
        x, known = self._read_more(X, Y, whole=False)
        moments = self.fit_.forecast(self._tensor(x), self._tensor(_scaled(known, self._scaling)))
        return self._prediction(x, *(values.cpu().numpy() for values in moments))

    @torch.no_grad()
    def predict_one_step(self, X: Any, Y: Any) -> Prediction:
        """Predict each value of the observed curves `Y` (rows, T) from the inputs and that curve's earlier values."""
        x, y = self._read_more(X, Y, whole=True)
        moments = self.fit_.one_step(self._tensor(x), self._tensor(_scaled(y, self._scaling)))
        return self._prediction(x, *(values.cpu().numpy() for values in moments))

    @torch.no_grad()
    def loo(self) -> LeaveOneOut:
        """Predict each training curve from the others, at the fitted parameters. Its scores are by time."""
        self._check_fitted()
        left_out = self._prediction(self.x_, *(values.cpu().numpy()[self._source] for values in self.fit_.loo()))
        return LeaveOneOut(left_out.mean, left_out.std, left_out.outside, left_out.family, observed=self.y_.copy())

    @torch.no_grad()
    def summary(self) -> CurveSummary:
        """What was fitted, how well, and what matters. Print it, or read its tables."""
        loo = self.loo()
        model, settings = _resolve(self._options | {"device": self._device})
        notes, tables = self.fit_.describe(self.space_)
        noise_std = self._scaling.unit * self.fit_.noise.sqrt().cpu().numpy()
        by_time = {"rmse": loo.rmse, "r2": loo.r2, "coverage": loo.coverage(), "noise_std": noise_std}
        inputs = pd.DataFrame({"share": self._shares()}, index=[*self.space_.quantitative, *self.space_.qualitative])
        return CurveSummary(
            model=model.name,
            runs=len(self.x_),
            times=len(self.times_),
            kernel=settings.kernel if isinstance(settings.kernel, str) else "custom",
            inference=settings.inference.name,
            transform=settings.transform,
            loo=pooled_scores(loo),
            by_time=pd.DataFrame(by_time, index=pd.Index(self.times_, name="time")),
            inputs=inputs.loc[list(self.space_.names)],
            tables=tables,
            notes=notes,
        )

    @torch.no_grad()
    def draws(self) -> dict[str, np.ndarray]:
        """After inference="nuts", each parameter's draws (chains, draws, ...), as `arviz.from_dict` takes them.

        A component's names start with "component_1_" and so on. Where all times share a kernel, only the ratios of
        its variances have a meaning. Each θ is for inputs scaled to [0, 1].
        """
        self._check_fitted()
        return self.fit_.draws(self.space_)

    def _keep_curves(
        self, fitted: CurveFit, y: np.ndarray, times: np.ndarray, names: list[str], scaling: Scaling, settings: Settings
    ) -> None:
        self.fit_, self.y_, self.times_, self.response_names_ = fitted, y, times, names
        self._scaling, self._device = scaling, settings.device
        self._keep_options(settings)

    def _read_more(self, X: Any, Y: Any, *, whole: bool) -> tuple[np.ndarray, np.ndarray]:
        """Encoded rows, and their whole curves or the first values of them."""
        self._check_fitted()
        frame, count = self.space_.select(X), len(self.times_)
        if isinstance(Y, pd.DataFrame) and len(set(self.response_names_)) == count:
            names = self.response_names_ if whole else self.response_names_[: Y.shape[1]]
            Y = Y[names] if set(names) <= set(Y.columns) else Y
        table = curve_table(Y, frame.index)
        if (table.shape[1] != count) if whole else (table.shape[1] >= count):
            wanted = "must have" if whole else "must be shorter than"
            raise InputError(f"Each curve has {table.shape[1]:,} values, but {wanted} the model's {count:,} times.")
        return encode_rows(self.space_, frame), curve_values(table, self.times_, positive=self._scaling.log)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self._device)

    def _prediction(self, x: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Prediction:
        return Prediction(*self._scaling.restore_moments(mean, variance), self._outside(x), self._scaling.family)

    def _in_parts(self, x: np.ndarray, function: Callable[[Tensor], Tensor]) -> np.ndarray:
        """Join `function(rows)` (..., rows, T) over parts of x."""
        parts = self._tensor(x).split(max(1, _VALUES_AT_ONCE // len(self.times_)))
        return np.concatenate([function(part).cpu().numpy() for part in parts], axis=-2)

    @torch.no_grad()
    def _mean(self, x: np.ndarray) -> np.ndarray:
        if not self._scaling.log:
            return self._scaling.restore(self._in_parts(x, self.fit_.mean))
        mean, variance = self._in_parts(x, lambda part: torch.stack(self.fit_.moments(part)))
        return self._prediction(x, mean, variance + self.fit_.noise.cpu().numpy()).mean

    def _shares(self) -> np.ndarray:
        """(d,) total-effect shares over all times, from swapping one input with another run's (Jansen 1999)."""
        pairs = self.x_[np.random.default_rng(0).integers(len(self.x_), size=(2, _SHARE_RUNS))]
        own, other = pairs[0], pairs[1]
        base = self._in_parts(own, self.fit_.mean)
        moved = (self._in_parts(np.where(swap, other, own), self.fit_.mean) for swap in np.eye(own.shape[1]) > 0)
        return np.array([np.square(curves - base).mean() for curves in moved]) / (2 * base.var(0).mean() + 1e-20)

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        options, model = self._options, self._options["model"]
        if isinstance(model, CurveModel):
            if CURVE_MODELS.get(model.name) is not type(model):
                raise ModelFileError(f"{type(model).__name__} is from outside this package, so it cannot be saved.")
            options = options | {"model": {"name": model.name, "options": asdict(model)}}
        kernel = build_kernel(options["kernel"] if callable(options["kernel"]) else "ec", self.space_)
        return {
            "options": model_state.write_options(options, kernel, options["random_state"]),
            "space": self.space_.to_dict(),
            "named": hasattr(self, "feature_names_in_"),
            "x": tensors.put(self.x_),
            "y": tensors.put(self.y_),
            "times": tensors.put(self.times_),
            "names": self.response_names_,
            "scaling": asdict(self._scaling),
            "fit": self.fit_.record(tensors),
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any], tensors: Tensors, overrides: dict[str, Any]) -> Self:
        options = model_state.read_options(state["options"], overrides)
        if isinstance(options["model"], dict):
            options["model"] = model_state.read_choice(options["model"], CURVE_MODELS)
        self, space, scaling = cls(**options), Space.from_dict(state["space"]), Scaling(**state["scaling"])
        model, settings = _resolve(self.get_params(deep=False))
        x = model_state.read_inputs(state["x"], tensors, space)
        table = curve_table(tensors[state["y"]], pd.RangeIndex(len(x))).set_axis(state["names"], axis=1)
        times = read_times(tensors[state["times"]], table)
        y = curve_values(table, times, positive=scaling.log)
        curves, self._source = _curves(x, y, times, table.index, scaling, settings)
        fitted = model.restore(state["fit"], tensors, curves, space, settings)
        self._keep_inputs(space, x, state["named"])
        self._keep_curves(fitted, y, times, [str(name) for name in table.columns], scaling, settings)
        return self


def _resolve(options: Mapping[str, Any]) -> tuple[CurveModel, Settings]:
    """Check the options, and fill in the model's own kernel and trend."""
    model = options["model"]
    if not isinstance(model, CurveModel):
        check_choice("model", model, CURVE_MODELS)
        model = CURVE_MODELS[model]()
    own = {name: getattr(model, name) for name in ("kernel", "trend") if _is_auto(options[name])}
    settings = Settings.from_options({**options, **own})
    if settings.noise and settings.transform:
        raise InputError("With transform='log', the noise of curves must be 'auto' or 0.")
    return model, settings


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _spread(y: np.ndarray) -> float:
    """The root mean square of y (n, T) about its mean curve; for curves that are all alike, their size."""
    size = np.abs(y).max() or 1.0
    scaled = y / size - y[0] / size
    return float(size * (root_mean_square((scaled - scaled.mean(0)).ravel()) or 1.0))


def _scaled(y: np.ndarray, scaling: Scaling) -> np.ndarray:
    return (np.log(y) if scaling.log else y) / scaling.unit


def _curves(
    x: np.ndarray, y: np.ndarray, times: np.ndarray, rows: pd.Index, scaling: Scaling, settings: Settings
) -> tuple[Curves, np.ndarray]:
    """The curves to fit, without noise-free repeats, and (n,) which of them stands for each row."""
    _, first, group = np.unique(x, axis=0, return_index=True, return_inverse=True)
    telling = np.abs(y - y[first[group.ravel()]]).max(0).argmax()  # the time at which repeats differ most
    column = pd.Series(y[:, telling], rows, name=f"Y at time {times[telling]:g}")
    known = None if settings.noise is None else np.full(len(x), settings.noise)
    kept, source = np.unique(distinct_runs(x, column, known), return_inverse=True)
    arrays = (torch.tensor(values, device=settings.device) for values in (x[kept], _scaled(y[kept], scaling), times))
    noise_var = None if settings.noise is None else (settings.noise**0.5 / scaling.unit) ** 2
    return Curves(next(arrays), next(arrays), next(arrays), scaling.unit, noise_var), source
