"""DLM-ADGP: a time-varying autoregression whose innovations are an additive process (the thesis, Section 4.1)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...context import Context
from ...errors import InputError, check_choice, check_count, check_switch, is_finite, mention
from ...gp.inference import Estimate, Inference
from ...gp.options import FitOptions
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.solver import Solver
from ...inference.nuts.mixture import pooled
from ...inference.priors import Prior
from ...likelihoods.dynamic import StatePrior
from ...solvers.dynamic import Dynamic, Series
from ...space.space import Space
from .base import BAYESIAN_SAMPLER, CurvePosterior, Curves
from .dlm_posterior import DLMPosterior
from .priors import with_priors
from .shared import SharedFit, SharedModel

_KERNEL_PRIORS = {"theta": Prior("beta", 2, 1.9), "variance": Prior("inverse_gamma", 10, 0.1)}
_STATE_PRIORS = {
    "thesis": {"m0": 1.0, "c0": 10.0, "n0": 0.1, "d0": 10.0},
    "weak": {"m0": 0.0, "c0": 1e20, "n0": 0.1, "d0": 1e-24},
}
_SUMMARY_DRAWS = 200


@dataclass(frozen=True, kw_only=True)
class DLMADGP(SharedModel):
    """y_t = Σ_j ψ_tj y_(t-j) + a Gaussian process with the variance v_t. Both ψ and v drift over time.

    Args:
        lag: How many earlier values each one is regressed on.
        discount, variance_discount: The share of what is known of ψ, and of v, that survives a step. 1 fixes it.
        priors: "weak", or "thesis" for its Section 4.3. The `priors` of `qq.MAP` or `qq.NUTS` replace single ones.
        m0, c0: ψ_0 ~ N(m0, v_0 c0 I), in place of what `priors` says. `m0` is one number, or one for each lag.
        n0, d0: Likewise 1 / v_0 ~ Gamma(n0 / 2, d0 / 2), for curves divided by their spread.
        robust: Guard the kernel's fit against smooth curves, on which the thesis's likelihood has no maximum.
        calibrate: Scale the intervals by leave-one-out errors. The model's own assume independent innovations.

    Example:
        >>> import qqgp_torch as qq
        >>> X, Y = qq.simulators.mixed_holder().sample(20)
        >>> model = qq.CurveEmulator(model=qq.DLMADGP(lag=2), kernel="ec").fit(X, Y[:, :12])
        >>> model.forecast(X[:3], Y[:3, :8]).mean.shape
        (3, 4)
    """

    lag: int = 2
    discount: float = 0.9
    variance_discount: float = 0.9
    priors: str = "weak"
    m0: float | Sequence[float] | None = None
    c0: float | None = None
    n0: float | None = None
    d0: float | None = None
    robust: bool = True
    calibrate: bool = True
    name: ClassVar[str] = "dlm_adgp"
    sampler: ClassVar[Mapping[str, Any]] = BAYESIAN_SAMPLER

    def __post_init__(self) -> None:
        check_count("lag", self.lag)
        check_choice("priors", self.priors, _STATE_PRIORS)
        for option in ("discount", "variance_discount"):
            if not (is_finite(value := getattr(self, option)) and 0 < value <= 1):
                raise InputError(f"{option} must be above 0 and at most 1, such as 0.9, not {value!r}.")
        for option in ("c0", "n0", "d0"):
            if (value := getattr(self, option)) is not None and not (is_finite(value) and value > 0):
                raise InputError(f"{option} must be a positive number, not {value!r}.")
        if not (self.m0 is None or is_finite(self.m0)):
            listed = isinstance(self.m0, Sequence | np.ndarray) and np.ndim(self.m0) == 1
            means: Any = self.m0
            if not (listed and len(means) == self.lag and all(map(is_finite, means))):
                raise InputError(f"m0 must be a number, or one for each of the {self.lag} lags, not {self.m0!r}.")
            object.__setattr__(self, "m0", tuple(map(float, means)))
        for option in ("robust", "calibrate"):
            check_switch(option, getattr(self, option))

    def fitted(self, curves: Curves, estimate: Estimate, inference: Inference, context: Context) -> SharedFit:
        return DLMFit(self, curves, estimate, inference, context)

    def problem(self, process: Process, curves: Curves) -> tuple[Runs, Solver]:
        if self.lag >= len(curves.times):
            raise InputError(
                f"lag={self.lag} needs curves of more than {self.lag} times, but each run has {len(curves.times)}, "
                f"ending at time {float(curves.times[-1]):g}. Use a shorter lag, or another model."
            )
        if curves.noise_var:
            model = mention("model", self.name)
            message = f"With {model} the noise follows the innovations' size, so it is 'auto' or 0."
            raise InputError(message, option="noise")
        return Runs(curves.x, curves.y.mT), Dynamic(prior=self._state_prior(curves.y), robust=self.robust)

    def condition(self, process: Process, curves: Curves) -> CurvePosterior:
        series = Series(curves.y, process.trend.basis(curves.x), self._state_prior(curves.y), self.robust)
        return DLMPosterior(process, curves, series, self.calibrate)

    def with_priors(self, options: FitOptions, space: Space) -> FitOptions:
        if self.priors == "thesis":
            return with_priors(options, space, _KERNEL_PRIORS, angles=Prior("beta", 1, 1))
        return options

    def _state_prior(self, like: Tensor) -> StatePrior:
        m0, c0, n0, d0 = (
            usual if getattr(self, name) is None else getattr(self, name)
            for name, usual in _STATE_PRIORS[self.priors].items()
        )
        return StatePrior(like.new_tensor(m0).expand(self.lag), c0, n0, d0, self.discount, self.variance_discount)


class DLMFit(SharedFit):
    """Adds the verbs that use a curve's own earlier values."""

    def forecast(self, x: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        return pooled(draw.forecast(x, known) for draw in self._draws)

    def one_step(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return pooled(draw.one_step(x, y) for draw in self._draws)

    def states(self, count: int, generator: np.random.Generator) -> tuple[Tensor, Tensor]:
        """About `count` draws of ψ (draws, h, T) and v (draws, T), over the kernel's parameters too."""
        posteriors: Any = self._draws
        parts = [posterior.states(math.ceil(count / len(posteriors)), generator) for posterior in posteriors]
        coefficients, variances = zip(*parts, strict=True)
        return torch.cat(coefficients), torch.cat(variances)

    def describe(self, space: Space) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        notes, tables = super().describe(space)
        coefficients, variances = self.states(_SUMMARY_DRAWS, np.random.default_rng(self.context.seed))
        columns: dict[str, Tensor] = {}
        for j, draws in enumerate(coefficients.unbind(1), start=1):
            columns |= {f"lag_{j}": draws.mean(0), f"lag_{j}_std": draws.std(0)}
        columns["innovation_std"] = self.curves.unit * variances.mean(0).sqrt()
        times = pd.Index(self.curves.times.cpu().numpy(), name="time")
        table = pd.DataFrame({name: values.cpu().numpy() for name, values in columns.items()}, times)
        return {"lag": coefficients.shape[1]} | notes, {"Autoregression": table} | tables
