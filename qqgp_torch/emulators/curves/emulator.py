"""The emulator of a response that is a curve over time."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import r2_score

from ...errors import InputError, QQGPWarning, check_count, listing
from ...gp.ensemble import Moments
from ...gp.inference import Inference
from ...gp.options import KernelChoice
from ...gp.solver import Solver
from ...likelihoods.noise import Noise
from ...linalg.memory import verb
from ...outputs.curves.aligned import AlignedFit
from ...outputs.curves.base import CurveFit, CurveModel
from ...outputs.curves.ragged_runs import RaggedRuns
from ...outputs.curves.resampled import at_points
from ...space.space import Space
from ...transforms.distribution import Distribution
from ...transforms.response import Transform
from ..base import BaseEmulator
from ..choices import scale_sentences
from ..findings import findings
from ..input_rows import encode_rows, is_empty
from ..options import resolve_seed
from ..prediction import Prediction
from ..predictor import Predictor
from ..reconciling import Whole
from ..responses import group_labels
from ..result_forms import Results
from ..summary import Summaries
from .long_rows import LongRows
from .predictions import CurveLeaveOneOut, CurvePrediction
from .reading import check_limits, curve_table, curve_values, on_grid, read_curves, read_more_curves, shared_times
from .state import CurveState, curve_model
from .summary import CurveSummary

_Bounds = tuple[float | None, float | None]


class CurveEmulator(CurveState):
    """A Gaussian process emulator of whole curves.

    Where `fit` is given several variables by name, each verb gives a dict with what it would give for each of them.

    Args:
        model: "auto" for our best, which may improve between releases; "svd_adgp", "dlm_adgp", "pointwise",
            "time_input" or "separable"; or that model's options, such as `qq.SVDADGP(gamma=0.9)`.
        kernel: As for `Emulator`. With a named model, "auto" is the additive kernel "ad_uc".
        trend: As for `Emulator`. "auto" is the model's own.
        noise: As for `Emulator`. A variance is that of independent noise on each value. Only "auto", "svd_adgp" and
            "pointwise" let it differ between runs.
        transform: As for `Emulator`, with one scale for all times. For None, model="auto" learns one where that
            clearly predicts better, and the other models leave curves on their own scale.
        align: Whether a peak or a front that moves between the curves is held still, and its timing emulated too.
            Under "auto", model="auto" does so where that clearly predicts better.

    The other options are those of `Emulator`. `noise`, `transform` and `bounds` may be dicts by variable.

    Attributes:
        space_: The inputs.
        times_: (T,) the times of predictions: the grid that was given, or one that suits runs with their own times.
        variables_: The names of the variables, if they were given by name.
        curves_: The training curves as they were given, with a row for each run and time.
        y_: (n, T) those at `times_`, variable after variable. It has NaN for gaps. A run with its own times is
            interpolated between them.
        response_names_: The name of each column of `y_`.

    Example:
        >>> import qqgp_torch as qq
        >>> X, Y = qq.simulators.mixed_holder().sample(20)
        >>> qq.CurveEmulator(effort="quick").fit(X, Y[:, :12]).predict(X[:3]).shape
        (3, 12)
    """

    def __init__(
        self,
        *,
        model: str | CurveModel = "auto",
        kernel: KernelChoice = "auto",
        method: str | Solver = "auto",
        inference: str | Inference = "map",
        correlation: str = "auto",
        trend: str = "auto",
        noise: str | float | Noise | Mapping[str, str | float | Noise] = "auto",
        transform: str | Transform | Mapping[str, str | Transform | None] | None = None,
        bounds: _Bounds | Mapping[str, _Bounds] | None = None,
        align: bool | str = "auto",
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
        self.align = align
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
        run: Any = None,
        noise_var: Any = None,
        groups: Any = None,
        failed: Any = None,
    ) -> Self:
        """Fit to some runs and their curves, and check the fit on runs that are held out.

        Args:
            X: (n, inputs) as for `Emulator`.
            Y: The curves, which may also be given as `y`: a matrix (n, T) with NaN for gaps, or a list with each run's
                values. Several variables are a dict of these by name.
            t: (T,) the times of a matrix, or a list with each run's own. They may be uneven, unsorted or repeated.
                Without them, a table's numeric column labels are the times, and otherwise they are 0, 1, ...
            run: For a long table, the run of each row. `X`, `Y` and `t` then have a row for each run and time.
            noise_var: (n,) the known variance of independent noise on each value of a run.
            groups, failed: As for `Emulator`.

        Returns:
            This emulator.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> qq.CurveEmulator(model="separable", kernel="ec").fit(X, Y[:, :3], t=[0, 1, 5]).times_.tolist()
            [0.0, 1.0, 5.0]
            >>> times = [range(8 + k % 5) for k in range(20)]  # each run stops at a time of its own
            >>> model = qq.CurveEmulator(kernel="ec").fit(X, [y[: len(t)] for y, t in zip(Y, times)], t=times)
            >>> model.predict(X[:3], t=[0.5, 10]).shape
            (3, 2)
        """
        X, Y, t, noise_var, groups = _by_run(run, X, _either(Y, y), t, noise_var, groups)
        space, x, rows = self._read_inputs(X, failed)
        given = self.get_params(deep=False)
        options = self._checked_options(given, len(x))
        with self._all_or_nothing():
            self._layout, table = read_curves(Y, t, rows)
            labels = None if groups is None else group_labels(groups, rows)
            runs = self._labelled(x, table, self._known_noise(noise_var, options, Results(table, ())), labels)
            self._fit(X, space, runs, failed, self._kind(given), options)
        self._review()
        return self

    @verb
    def update(
        self,
        X: Any = None,
        Y: Any = None,
        t: Any = None,
        *,
        refit: bool = True,
        whole: Whole = None,
        y: Any = None,
        run: Any = None,
        noise_var: Any = None,
        groups: Any = None,
        failed: Any = None,
    ) -> Self:
        """Add runs, and bring the validation and the calibration up to date.

        Args:
            X, Y, t, y, run, noise_var, groups, failed: As for `fit`, for new runs or for all. Without `t`, the curves
                are at `times_`, and columns are matched by label. The first gap, or a time beyond the model's, takes a
                fresh fit.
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
        X, Y, t, noise_var, groups = _by_run(run, X, _either(Y, y), t, noise_var, groups)
        self._check_fitted()
        with self._all_or_nothing():
            if not is_empty(X):
                layout = self._layout
                own, Y = read_more_curves(Y, t, self.space_.select(X).index, layout, self.response_names_)
                if own and not layout.own:  # the update chooses a grid for all the runs
                    self._results = layout.with_own_times(self._results)
                    self._layout = replace(layout, times=np.zeros(0), own=True)
            self._update(X, Y, noise_var, refit, groups, failed, whole)
        self._review(known)
        return self

    @verb
    def predict(self, X: Any, return_std: bool = False, *, t: Any = None, include_noise: bool = True) -> Any:
        """Predict the mean curve at new rows, in the units of y.

        Args:
            X: The rows. Columns are matched by name, or by position in an array.
            return_std: Whether to give the standard deviation too.
            t: (T,) the times, which by default are `times_`. Beyond the runs' times a curve stays level, its interval
                widens, and there is a warning.
            include_noise: Whether the standard deviation is of a new observation, or of the function.

        Returns:
            The mean (m, T), or with `return_std` the mean and the standard deviation.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> model = qq.CurveEmulator(kernel="ec").fit(X, {"lift": Y[:, :6], "drag": Y[:, 6:12]})
            >>> model.predict(X[:3], t=[0.5, 1.5])["drag"].shape
            (3, 2)
        """
        times = self._asked_times(t, warn=True)
        found = [
            BaseEmulator.predict(self._at(self.models_[index], times), X, return_std, include_noise=include_noise)
            for index in range(len(self.models_))
        ]
        return tuple(map(self._by_name, zip(*found, strict=True))) if return_std else self._by_name(found)

    @verb
    def predict_distribution(
        self, X: Any, *, t: Any = None, include_noise: bool = True, noise_var: Any = None, trials: Any = None
    ) -> Any:
        """Predict the distribution of each value of the curves at new rows.

        Args:
            X, t: As for `predict`.
            include_noise: Whether it is that of a new observation, or of the function.
            noise_var: The noise variance of the new observations, in place of the one that the model expects. It may be
                a dict by variable.
            trials: Must be None, as curves hold plain numbers.

        Returns:
            A `Prediction` with arrays (m, T). It also has `times`, and `beyond` (T,), which flags those before the
            first or after the last that any run has. With such a time, every row is `outside`.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> model = qq.CurveEmulator(kernel="ec").fit(X, Y[:, :6])
            >>> model.predict_distribution(X[:3], t=[2.5, 9]).beyond.tolist()
            [False, True]
        """
        times, found = self._asked_times(t, warn=False), []
        for index, name in enumerate(self._layout.variables):
            noise = noise_var.get(name) if isinstance(noise_var, Mapping) else noise_var
            asked = {"include_noise": include_noise, "noise_var": noise, "trials": trials}
            plain = BaseEmulator.predict_distribution(self._at(self.models_[index], times), X, **asked)
            beyond = self._beyond(index, times) & (t is not None)
            fields = vars(plain) | {"outside": plain.outside | beyond.any()}
            found.append(CurvePrediction(**fields, times=times.copy(), beyond=beyond))
        return self._by_name(found)

    @verb
    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = 0,
        *,
        t: Any = None,
        include_noise: bool = True,
        trials: Any = None,
    ) -> Any:
        """Draw whole curves at new rows, jointly over the rows, the times and the variables.

        Args:
            X, t: As for `predict`.
            n_samples: How many draws.
            random_state: Their seed.
            include_noise: Whether they are of new observations, or of the function.
            trials: Must be None, as curves hold plain numbers.

        Returns:
            (m, T, n_samples) in the units of y.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> qq.CurveEmulator(kernel="ec").fit(X, Y[:, :6]).sample_y(X[:3], 50, t=[0.5, 1.5]).shape
            (3, 2, 50)
        """
        times, x = self._asked_times(t, warn=True), self._encode(X)
        check_count("n_samples", n_samples)
        self._new_trials(trials, len(x), include_noise)
        generator = np.random.default_rng(resolve_seed(random_state))
        outputs = [self._output_at(output, times) for output in self._drawn_together(x, n_samples, generator)]
        return self._by_name([output.sample(x, n_samples, include_noise, generator) for output in outputs])

    @verb
    def loo(self) -> Any:
        """Predict each training curve from the others, at the points that it has.

        The shapes stay those of all the curves. A named model keeps its parameters too, and so is optimistic.

        Returns:
            A `Prediction` with arrays (n, T), which also has `observed` and `times`, and for each column `rmse`, `r2`
            and `coverage()`. Where runs have their own times, a row holds a run's points in order, and then NaN.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> qq.CurveEmulator(kernel="ec").fit(X, Y[:, :6]).loo().observed.shape
            (20, 6)
        """
        self._check_fitted()
        return self._by_name([self._left_out(index) for index in range(len(self.models_))])

    @verb
    def score(self, X: Any, y: Any, sample_weight: Any = None, *, t: Any = None) -> float:
        """Give the R² of predictions of some curves, averaged over the variables.

        Args:
            X, y, t: The runs, as for `update`.
            sample_weight: (m,) for each run.

        Returns:
            For whole curves at `times_`, the mean R² over the times. For others, the R² of all their points together.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> qq.CurveEmulator(kernel="ec").fit(X, Y[:, :6]).score(X, Y[:, :6]) > 0.9
            True
        """
        self._check_fitted()
        own, table = read_more_curves(y, t, self.space_.select(X).index, self._layout, self.response_names_)
        layout, scores = replace(self._layout, own=own), []
        for index in range(len(self.models_)):
            times, values = layout.points(table, index)
            present = ~np.isnan(values)
            if present.all() and not own:
                predicted = BaseEmulator.predict(self._at(self.models_[index], layout.times), X)
                scores.append(r2_score(values, predicted, sample_weight=sample_weight))
            elif present.any():
                runs = np.nonzero(present)[0]
                weights = None if sample_weight is None else np.asarray(sample_weight)[runs]
                predicted = self._at_points(index, self._encode(X)[runs], times[present]).mean
                scores.append(r2_score(values[present], predicted, sample_weight=weights))
        return float(np.mean(scores))

    def as_module(self) -> Predictor:
        """Give the fitted model as a torch module, with gradients for the rows.

        Returns:
            A `Predictor`, from encoded rows (m, d) to the distribution of each variable at `times_`.

        Example:
            >>> import torch
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> model = qq.CurveEmulator(kernel="ec").fit(X, Y[:, :6])
            >>> model.as_module().mean(torch.tensor(model.space_.encode(X[:3]))).shape
            torch.Size([3, 6])
        """
        self._check_fitted()
        return Predictor(self.space_, [self._output_at(output, self.times_) for output in self.models_])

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
    def summary(self) -> Any:
        """Say what was fitted, how well, and what matters.

        Returns:
            A `CurveSummary` to print or to read the tables of.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> qq.CurveEmulator(model="separable", kernel="ec").fit(X, Y[:, :12]).summary().by_time.shape
            (12, 4)
        """
        self._check_fitted()
        summaries = [self._summary(index) for index in range(len(self.models_))]
        return Summaries(self._by_name(summaries)) if self._layout.named else summaries[0]

    @torch.no_grad()
    def draws(self) -> dict[str, Any]:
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
        return self._by_name([self._variable(index).fit_.draws(self.space_) for index in range(len(self.models_))])

    def _by_name(self, results: Iterable[Any]) -> Any:
        """From one result for each variable."""
        layout = self._layout
        return dict(zip(layout.variables, results, strict=True)) if layout.named else next(iter(results))

    def _asked_times(self, t: Any, *, warn: bool) -> np.ndarray:
        self._check_fitted()
        if t is None:
            return self.times_
        times = shared_times([t] if np.isscalar(t) else t)
        beyond = np.any([self._beyond(index, times) for index in range(len(self.models_))], axis=0)
        if warn and beyond.any():
            message = f"No run reaches the times {listing(times[beyond].tolist(), 4)}, so curves are held level there."
            warnings.warn(message, QQGPWarning, stacklevel=4)
        return times

    def _beyond(self, index: int, times: np.ndarray) -> np.ndarray:
        """(...) which of the times (...) lie beyond all that one variable has."""
        runs = self.models_[index].rows.runs
        seen = runs.times if isinstance(runs, RaggedRuns) else self.times_
        first, last = float(seen.min()), float(seen.max())
        slack = 1e-9 * (last - first)
        return (times < first - slack) | (times > last + slack)

    @torch.no_grad()
    def _at_points(self, index: int, x: np.ndarray, times: np.ndarray, include_noise: bool = True) -> Prediction:
        """One variable at encoded rows x (m, d) that each have a time (m,) of their own, with arrays (m,)."""
        output = self.models_[index]
        assert isinstance(output.model, CurveFit)
        settings, setting = np.unique(x, axis=0, return_inverse=True)
        on_grid = self._in_parts(settings, lambda part: torch.stack(output.model.predict(output.tensor(part))))
        moments = at_points(output.model, Moments(*torch.cat(on_grid, dim=1)), setting.ravel(), output.tensor(times))
        outside = self._outside(settings)[setting.ravel()]
        return Prediction.of([Distribution.of(output.scale, *moments, include_noise)], outside, flat=True)

    def _left_out(self, index: int) -> CurveLeaveOneOut:
        output, measured = self.models_[index], self._measured(index)
        held_out = output.left_out()
        if not measured.all():  # the other runs had no part in this variable's fit
            held_out = Distribution.joined([held_out, output.distribution(self.x_[~measured], include_noise=True)])
            held_out = held_out.map(itemgetter(np.argsort(~measured, kind="stable").argsort()))
        return CurveLeaveOneOut.at_points(held_out, self._layout, *self._layout.points(self._results, index))

    def _choices(self, index: int) -> list[str]:
        """Sentences on one variable's scale, limits and alignment."""
        output = self.models_[index]
        sentences = [text.replace("The response is", "The curves are") for text in scale_sentences(output.scale)]
        if isinstance(output.model, AlignedFit):
            feature = output.model.alignment.landmarks.describe()
            sentences.append(f"The curves are aligned on their {feature}, whose timing is emulated too.")
        return sentences

    def _summary(self, index: int) -> CurveSummary:
        layout, output, loo = self._layout, self.models_[index], self._left_out(index)
        options = self._checked_options(self._fitted_options)
        notes, tables = self._variable(index).fit_.describe(self.space_)
        by_time = loo.by_time(layout) | {"noise_std": output.noise_std[layout.order.argsort()]}
        counts = (~np.isnan(loo.observed)).sum(1)
        return CurveSummary(
            model=curve_model(self._options["model"]).name,
            variable=layout.variables[index] if layout.named else None,
            times=len(self.times_),
            points=(int(counts[counts > 0].min()), int(counts.max())),
            kernel=options.kernel if isinstance(options.kernel, str) else "custom",
            inference=options.inference.name,
            loo=loo.pooled(output.spread),
            by_time=pd.DataFrame(by_time, pd.Index(self.times_, name="time")),
            tables=tables,
            notes=notes,
            choices=tuple(self._choices(index)),
            **findings(output, self.space_, self._verdict(index), self._inferred()),
        )

    def _given_values(self, X: Any, Y: Any, *, whole: bool) -> Prediction:
        self._check_fitted()
        if self._layout.named or (np.diff(self.times_) < 0).any():
            raise InputError("Only a model of one variable, with its times in rising order, can continue a curve.")
        frame, output, count = self.space_.select(X), self.models_[0], len(self.times_)
        table = curve_table(on_grid(Y, self.response_names_, self.times_, whole), frame.index)
        if (table.shape[1] != count) if whole else (table.shape[1] >= count):
            wanted = "must have" if whole else "must be shorter than"
            raise InputError(f"Each curve has {table.shape[1]:,} values, but {wanted} the model's {count:,} times.")
        x, known = encode_rows(self.space_, frame), curve_values(table, self.times_)
        if len(gaps := np.argwhere(np.isnan(known))):
            run, place = gaps[0]
            raise InputError(f"The curve of run {frame.index[run]} has no value at time {self.times_[place]:g}.")
        times = np.broadcast_to(self.times_, (len(known), count))
        check_limits(times, known, frame.index, self._checked_options(self._fitted_options), None)
        method = self.fit_.one_step if whole else self.fit_.forecast
        mean, variance = method(output.tensor(x), output.scale.forward(output.tensor(known)))
        distribution = Distribution.of(output.scale, mean, variance, mean.new_zeros(()), observed=True)
        return Prediction.of([distribution], self._outside(x), flat=False)


def _by_run(run: Any, X: Any, Y: Any, t: Any, noise_var: Any, groups: Any) -> tuple[Any, Any, Any, Any, Any]:
    """The arguments of a fit, with those of a long table gathered into one entry for each run."""
    if run is None:
        return X, Y, t, noise_var, groups
    rows = LongRows.of(run)
    beside = rows.constant(noise_var, "noise_var"), rows.constant(groups, "groups")
    return rows.inputs(X), rows.curves(Y, "Y"), rows.curves(t, "t"), *beside


def _either(upper: Any, lower: Any) -> Any:
    if upper is not None and lower is not None:
        raise InputError("Give the curves as Y or as y, not both.")
    return lower if upper is None else upper
