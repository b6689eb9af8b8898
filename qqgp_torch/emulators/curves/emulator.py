"""The emulator of a response that is a curve over time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from ...errors import InputError
from ...gp.inference import Inference
from ...gp.options import KernelChoice
from ...gp.solver import Solver
from ...likelihoods.noise import Noise
from ...linalg.memory import verb
from ...outputs.curves.aligned import AlignedFit
from ...outputs.curves.base import CurveModel
from ...space.space import Space
from ...transforms.distribution import Distribution
from ...transforms.response import Transform
from ..choices import scale_sentences
from ..findings import findings
from ..input_rows import encode_rows, is_empty
from ..prediction import Prediction
from ..reconciling import Whole
from ..result_forms import Results
from ..summary import Summaries
from .long_rows import by_run
from .options import curve_model
from .predicting import CurveVerbs
from .reading import check_limits, curve_table, curve_values, on_grid, read_curves, read_more_curves
from .summary import CurveSummary

_Bounds = tuple[float | None, float | None]


class CurveEmulator(CurveVerbs):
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
            noise_var: (n,) the known variance of independent noise on each value of a run. It may be a dict with
                every variable.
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
        X, Y, t, noise_var, groups = by_run(run, X, _either(Y, y), t, noise_var, groups)
        space, x, rows = self._read_inputs(X, failed)
        given = self.get_params(deep=False)
        options = self._checked_options(given, len(x))
        with self._all_or_nothing() as twin:
            twin._layout, table = read_curves(Y, t, rows)
            runs = twin._read_runs(x, Results(table, ()), noise_var, groups, options)
            twin._fit(X, space, runs, failed, twin._kind(given), options)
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
        X, Y, t, noise_var, groups = by_run(run, X, _either(Y, y), t, noise_var, groups)
        self._check_fitted()
        with self._all_or_nothing() as twin:
            if not is_empty(X):
                layout = self._layout
                own, Y = read_more_curves(Y, t, self.space_.select(X).index, layout, self.response_names_)
                if own and not layout.own:  # the update chooses a grid for all the runs
                    twin._results = layout.with_own_times(self._results)
                    twin._layout = replace(layout, times=np.zeros(0), own=True)
            twin._update(X, Y, noise_var, refit, groups, failed, whole)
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


def _either(upper: Any, lower: Any) -> Any:
    if upper is not None and lower is not None:
        raise InputError("Give the curves as Y or as y, not both.")
    return lower if upper is None else upper
