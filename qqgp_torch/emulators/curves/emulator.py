"""The emulator of a response that is a curve over time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ...errors import InputError, ModelFileError, check_choice, mention
from ...gp.inference import Inference
from ...gp.options import FitOptions, KernelChoice
from ...gp.solver import Solver
from ...inference.nuts.sampler import NUTS
from ...likelihoods.noise import Noise
from ...linalg.memory import verb
from ...outputs.curves.base import CurveFit, CurveModel
from ...outputs.curves.kind import OverTime
from ...outputs.curves.named import CURVE_MODELS
from ...outputs.kinds import ResultKind
from ...persistence import model_state
from ...persistence.model_file import Tensors
from ...space.space import Space
from ...transforms.distribution import Distribution
from ...transforms.response import Transform
from ..base import BaseEmulator
from ..findings import findings
from ..input_rows import encode_rows
from ..labelled_runs import LabelledRuns
from ..options import fit_options
from ..prediction import Prediction
from ..reconciling import Whole
from ..responses import check_repeats, group_labels
from ..result_forms import Results
from .reading import curve_table, curve_values, on_grid, read_times
from .summary import CurveSummary, pooled_scores


class CurveEmulator(BaseEmulator):
    """A Gaussian process emulator of whole curves, which share one grid of times.

    Args:
        model: "auto" for our best, which may improve between releases; "svd_adgp", "dlm_adgp", "pointwise",
            "time_input" or "separable"; or that model's options, such as `qq.SVDADGP(gamma=0.9)`.
        kernel: As for `Emulator`. With a named model, "auto" is the additive kernel "ad_uc".
        trend: As for `Emulator`. "auto" is the model's own.
        noise: As for `Emulator`. A variance is that of independent noise on each value. Only "auto", "svd_adgp" and
            "pointwise" let it differ between runs.
        transform: As for `Emulator`, with one scale for all times. None leaves curves on their own scale.

    The other options are those of `Emulator`.

    Attributes:
        space_: The inputs.
        times_: (T,) the grid.
        response_names_: The name of each time's column.
        y_: (n, T) the training curves.

    Example:
        >>> import qqgp_torch as qq
        >>> X, Y = qq.simulators.mixed_holder().sample(20)
        >>> qq.CurveEmulator(effort="quick").fit(X, Y[:, :12]).predict(X[:3]).shape
        (3, 12)
    """

    times_: np.ndarray
    _curves = True

    def __init__(
        self,
        *,
        model: str | CurveModel = "auto",
        kernel: KernelChoice = "auto",
        method: str | Solver = "auto",
        inference: str | Inference = "map",
        correlation: str = "auto",
        trend: str = "auto",
        noise: str | float | Noise = "auto",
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
        self,
        X: Any,
        Y: Any = None,
        t: Any = None,
        *,
        y: Any = None,
        noise_var: Any = None,
        groups: Any = None,
        failed: Any = None,
    ) -> Self:
        """Fit to some runs and their curves, and check the fit on runs that are held out.

        Args:
            X: (n, inputs) as for `Emulator`.
            Y: (n, T) the curves, which may also be given as `y`.
            t: (T,) the times, which may be uneven and may repeat. Without them, a table's numeric column labels are the
                times, and otherwise they are 0, 1, ...
            noise_var: (n,) the known variance of independent noise on each value of a run.
            groups, failed: As for `Emulator`.

        Returns:
            This emulator.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> qq.CurveEmulator(model="separable", kernel="ec").fit(X, Y[:, :3], t=[0, 1, 5]).times_.tolist()
            [0.0, 1.0, 5.0]
        """
        space, x, rows = self._read_inputs(X, failed)
        options = self._checked_options(self.get_params(deep=False), len(x))
        given = curve_table(_either(Y, y), rows)
        times = read_times(t, given)
        names = [label if isinstance(label, str) else f"y_{label}" for label in given.columns]
        table = pd.DataFrame(curve_values(given, times, options), rows, names)
        labels = None if groups is None else group_labels(groups, rows)
        runs = LabelledRuns(x, table, self._known_noise(noise_var, options, Results(table, ())), labels)
        self._fit(X, space, runs, failed, OverTime(_curve_model(self.model), times), options)
        self.times_ = times
        self._review()
        return self

    @verb
    def update(
        self,
        X: Any = None,
        Y: Any = None,
        *,
        refit: bool = True,
        whole: Whole = None,
        y: Any = None,
        noise_var: Any = None,
        groups: Any = None,
        failed: Any = None,
    ) -> Self:
        """Add runs on the same times, and bring the validation and the calibration up to date.

        Args:
            X, Y, y, noise_var, groups, failed: As for `fit`, for new runs or for all. Columns are matched by label.
            refit: Whether to search the parameters again from their present values. model="auto" then also chooses
                its components afresh once the table has grown by half.
            whole: Whether these are all the runs, as for `Emulator.update`.

        Returns:
            This emulator.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> model = qq.CurveEmulator(model="separable", kernel="ec").fit(X[:16], Y[:16])
            >>> model.update(X[16:], Y[16:]).summary().runs
            20
        """
        known = self._doubts()
        self._update(X, _either(Y, y), noise_var, refit, groups, failed, whole)
        self._review(known)
        return self

    @verb
    @torch.no_grad()
    def forecast(self, X: Any, Y: Any) -> Prediction:
        """Continue partly observed curves, with model="dlm_adgp".

        Args:
            X: (m, inputs) their runs.
            Y: (m, j) their first j values.

        Returns:
            A `Prediction` with arrays (m, T - j).

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> model = qq.CurveEmulator(model="dlm_adgp", kernel="ec").fit(X, Y[:, :12])
            >>> model.forecast(X[:3], Y[:3, :8]).mean.shape
            (3, 4)
        """
        return self._given_values(X, Y, whole=False)

    @verb
    @torch.no_grad()
    def predict_one_step(self, X: Any, Y: Any) -> Prediction:
        """Predict each value of observed curves from their inputs and earlier values, with model="dlm_adgp".

        Args:
            X: (m, inputs) their runs.
            Y: (m, T) the curves.

        Returns:
            A `Prediction` with arrays (m, T).

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> model = qq.CurveEmulator(model="dlm_adgp", kernel="ec").fit(X, Y[:, :12])
            >>> model.predict_one_step(X[:3], Y[:3, :12]).mean.shape
            (3, 12)
        """
        return self._given_values(X, Y, whole=True)

    @verb
    @torch.no_grad()
    def summary(self) -> CurveSummary:
        """Say what was fitted, how well, and what matters.

        Returns:
            A `CurveSummary` to print or to read the tables of.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> qq.CurveEmulator(model="separable", kernel="ec").fit(X, Y[:, :12]).summary().by_time.shape
            (12, 4)
        """
        loo, output, options = self.loo(), self.models_[0], self._checked_options(self._fitted_options)
        notes, tables = self.fit_.describe(self.space_)
        by_time = {"rmse": loo.rmse, "r2": loo.r2, "coverage": loo.coverage(), "noise_std": output.noise_std}
        return CurveSummary(
            model=_curve_model(self._options["model"]).name,
            times=len(self.times_),
            kernel=options.kernel if isinstance(options.kernel, str) else "custom",
            inference=options.inference.name,
            loo=pooled_scores(loo),
            by_time=pd.DataFrame(by_time, index=self._columns),
            tables=tables,
            notes=notes,
            **findings(output, self.space_, self._verdict(0), self._inferred()),
        )

    @torch.no_grad()
    def draws(self) -> dict[str, np.ndarray]:
        """Give the sampler's draws, after inference="nuts".

        Returns:
            An array (chains, draws, ...) for each site of `pyro_model()` and for what follows from them, as
            `arviz.from_dict` takes them. A component's names start with "component_1_" and so on. Where all times
            share a kernel, only the ratios of its variances have a meaning. Each θ is for inputs scaled to [0, 1].

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> sampler = qq.NUTS(chains=2, warmup=10, draws=10, max_depth=3)
            >>> model = qq.CurveEmulator(model=qq.SVDADGP(components=1), kernel="ec", inference=sampler).fit(X, Y)
            >>> model.draws()["component_1_theta"].shape[:2]
            (2, 10)
        """
        self._check_fitted()
        return self.fit_.draws(self.space_)

    @property
    def fit_(self) -> CurveFit:
        """The fitted model, in standardised units."""
        fit = self.models_[0].model
        assert isinstance(fit, CurveFit)
        return fit

    @property
    def _columns(self) -> pd.Index:
        return pd.Index(self.times_, name="time")

    def _checked_options(self, options: Mapping[str, Any], runs: int = 0) -> FitOptions:
        model = _curve_model(options["model"])
        of_the_model = {name: getattr(model, name) for name in ("kernel", "trend") if _is_auto(options[name])}
        checked = fit_options({**options, **of_the_model}, runs)
        if checked.noise:
            _check_straight(checked)
        if isinstance(checked.inference, NUTS):
            checked = replace(checked, inference=checked.inference.with_defaults(**model.sampler))
        return checked

    def _added_results(self, y: Any, rows: pd.Index, options: FitOptions) -> Results:
        return Results(pd.DataFrame(self._read_curves(y, rows, whole=True), rows, self.response_names_), ())

    def _check_runs(self, runs: LabelledRuns, kind: Any, options: FitOptions) -> None:
        noise_var = None if runs.noise_var is None else runs.noise_var[:, 0]
        if noise_var is not None and noise_var.any():
            _check_straight(options)
        check_repeats(runs.x, runs.y.set_axis([f"Y at time {time:g}" for time in kind.times], axis=1), noise_var)

    def _read_curves(self, Y: Any, rows: pd.Index, *, whole: bool) -> np.ndarray:
        """Whole curves on the model's times, or the first values of them."""
        table, count = curve_table(on_grid(Y, self.response_names_, self.times_, whole), rows), len(self.times_)
        if (table.shape[1] != count) if whole else (table.shape[1] >= count):
            wanted = "must have" if whole else "must be shorter than"
            raise InputError(f"Each curve has {table.shape[1]:,} values, but {wanted} the model's {count:,} times.")
        return curve_values(table, self.times_, self._checked_options(self._fitted_options))

    def _given_values(self, X: Any, Y: Any, *, whole: bool) -> Prediction:
        self._check_fitted()
        frame, output = self.space_.select(X), self.models_[0]
        x, known = encode_rows(self.space_, frame), self._read_curves(Y, frame.index, whole=whole)
        method = self.fit_.one_step if whole else self.fit_.forecast
        mean, variance = method(output.tensor(x), output.scale.forward(output.tensor(known)))
        distribution = Distribution.of(output.scale, mean, variance, mean.new_zeros(()), observed=True)
        return Prediction.of([distribution], self._outside(x), flat=False)

    def _state(self, tensors: Tensors) -> dict[str, Any]:
        return super()._state(tensors) | {"times": tensors.put(self.times_)}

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
        self.times_ = read_times(tensors[state["times"]], y)
        values = curve_values(y, self.times_, self._checked_options(self.get_params(deep=False)))
        return pd.DataFrame(values, y.index, y.columns), OverTime(_curve_model(self.model), self.times_)


def _check_straight(options: FitOptions) -> None:
    """On a curved scale, a known variance would differ between the values of one curve."""
    if options.transform not in (None, "identity"):
        message = f"With {mention('transform', options.transform)}, the noise of curves must be 'auto' or 0."
        raise InputError(message, option="noise")


def _curve_model(model: str | CurveModel) -> CurveModel:
    if isinstance(model, CurveModel):
        return model
    check_choice("model", model, CURVE_MODELS)
    return CURVE_MODELS[model]()


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _either(upper: Any, lower: Any) -> Any:
    if upper is not None and lower is not None:
        raise InputError("Give the curves as Y or as y, not both.")
    return lower if upper is None else upper
