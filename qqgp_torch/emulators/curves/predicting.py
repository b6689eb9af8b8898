"""The verbs that predict curves, at any times and for each variable."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.metrics import r2_score

from ...errors import QQGPWarning, check_known, listing
from ...gp.ensemble import Moments
from ...linalg.memory import verb
from ...outputs.curves.base import CurveFit
from ...outputs.curves.ragged_runs import RaggedRuns
from ...outputs.curves.resampled import at_points
from ...transforms.distribution import Distribution
from ..base import BaseEmulator
from ..prediction import Prediction
from ..predictor import Predictor
from ..responses import run_weights
from .predictions import CurveLeaveOneOut, CurvePrediction
from .reading import read_more_curves, shared_times
from .state import CurveState


class CurveVerbs(CurveState):
    """In the shapes below, m counts the rows of `X`, n the training runs, and T the times."""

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
            first or after the last that any run has. With such a time in `t`, every row is `outside`.

        Example:
            >>> import qqgp_torch as qq
            >>> X, Y = qq.simulators.mixed_holder().sample(20)
            >>> model = qq.CurveEmulator(kernel="ec").fit(X, Y[:, :6])
            >>> model.predict_distribution(X[:3], t=[2.5, 9]).beyond.tolist()
            [False, True]
        """
        times, found = self._asked_times(t, warn=False), []
        for name in noise_var if isinstance(noise_var, Mapping) else ():
            check_known("variable", name, self._layout.variables, option="noise_var")
        for index, name in enumerate(self._layout.variables):
            noise = noise_var.get(name) if isinstance(noise_var, Mapping) else noise_var
            asked = {"include_noise": include_noise, "noise_var": noise, "trials": trials}
            plain = BaseEmulator.predict_distribution(self._at(self.models_[index], times), X, **asked)
            beyond = self._beyond(index, times)
            fields = vars(plain) | {"outside": plain.outside | (t is not None and beyond.any())}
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
        times = self._asked_times(t, warn=True)
        outputs = [self._output_at(output, times) for output in self.models_]
        return self._by_name(self._sampled(outputs, X, n_samples, random_state, include_noise, trials))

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
        rows = self.space_.select(X).index
        weights = run_weights(sample_weight, rows)
        own, table = read_more_curves(y, t, rows, self._layout, self.response_names_)
        layout, scores = replace(self._layout, own=own), []
        for index in range(len(self.models_)):
            times, values = layout.points(table, index)
            present = ~np.isnan(values)
            if present.all() and not own:
                predicted = BaseEmulator.predict(self._at(self.models_[index], layout.times), X)
                scores.append(r2_score(values, predicted, sample_weight=weights))
            elif present.any():
                runs = np.nonzero(present)[0]
                predicted = self._at_points(index, self._encode(X)[runs], times[present]).mean
                scores.append(r2_score(values[present], predicted, sample_weight=weights[runs]))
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
    def _at_points(
        self,
        index: int,
        x: np.ndarray,
        times: np.ndarray,
        include_noise: bool = True,
        noise_var: np.ndarray | None = None,
    ) -> Prediction:
        """One variable at encoded rows x (m, d) that each have a time (m,) of their own, with arrays (m,).

        Any `noise_var` (m,) takes the place of the noise that the model expects.
        """
        output = self.models_[index]
        assert isinstance(output.model, CurveFit)
        settings, setting = np.unique(x, axis=0, return_inverse=True)
        on_grid = self._in_parts(settings, lambda part: torch.stack(output.model.predict(output.tensor(part))))
        moments = at_points(output.model, Moments(*torch.cat(on_grid, dim=1)), setting.ravel(), output.tensor(times))
        outside = self._outside(settings)[setting.ravel()]
        distribution = Distribution.of(output.scale, *moments, include_noise and noise_var is None)
        if noise_var is not None:
            distribution = distribution.with_added_noise(output.tensor(noise_var).sqrt())
        return Prediction.of([distribution], outside, flat=True)

    def _left_out(self, index: int) -> CurveLeaveOneOut:
        held_out = self._each_left_out(index)
        return CurveLeaveOneOut.at_points(held_out, self._layout, *self._layout.points(self._results, index))
