"""What every model of curves offers. Inputs are encoded, and curves are divided by one unit but not centred."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from torch import Tensor

from ...auto.ensemble import Ensemble
from ...auto.settings import Settings
from ...errors import InputError
from ...persistence.model_file import Tensors
from ...space.space import Space
from ...validation.results import Scheme


@dataclass(frozen=True)
class Curves:
    """Training data.

    Attributes:
        x: (n, p + q) encoded inputs.
        y: (n, T) curves, divided by `unit`.
        times: (T,) in the user's units. They never decrease, but may repeat.
        unit: The spread of the user's curves about their mean curve.
        noise_var: The known variance of independent noise on each value of y, or None to estimate it.
        groups: (n,) as in `Runs`.
    """

    x: Tensor
    y: Tensor
    times: Tensor
    unit: float = 1.0
    noise_var: float | None = None
    groups: Tensor | None = None

    def __len__(self) -> int:
        return len(self.x)


class CurveFit:
    """A fitted model of curves. Never changed in place.

    Attributes:
        noise: (T,) what noise adds to the variance of a new observation.
    """

    noise: Tensor
    #: The scalar models that the curves are made of, if there are any.
    components: Sequence[Ensemble]

    @property
    def processes(self) -> list[tuple[np.ndarray, Ensemble]]:
        """Processes that err as the curves do, each with (T,) how far it moves the curve, largest first."""
        raise NotImplementedError

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (m, T) of the function at x (m, d)."""
        raise NotImplementedError

    def mean(self, x: Tensor) -> Tensor:
        """(m, T)"""
        return self.moments(x)[0]

    def sample(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        """(m, T, count) draws that are joint over rows and times."""
        raise NotImplementedError

    def loo(self) -> tuple[Tensor, Tensor]:
        """Mean and variance (n, T) of each observed curve given the others, at the fitted parameters."""
        raise NotImplementedError

    def forecast(self, x: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (m, T - k) of the rest of the observed curves whose first values are `known` (m, k)."""
        raise InputError("This model cannot continue a curve. Use model='dlm_adgp'.")

    def one_step(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (m, T) of each observed value of y (m, T) given the earlier values of its curve."""
        raise InputError("This model cannot predict one step ahead. Use model='dlm_adgp'.")

    def updated(self, curves: Curves, refit: bool) -> CurveFit:
        """This fit on more curves, with its parameters searched again from where they are if `refit`."""
        raise NotImplementedError

    def given(self, curves: Curves) -> CurveFit:
        """The same parameters, conditioned on other curves."""
        return self.updated(curves, refit=False)

    def lost(self, scheme: Scheme, column: int | None) -> float | None:
        """The mean squared error that the fit's own parts found under this check, if they made it."""
        return None

    def describe(self, space: Space) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        """Notes (numbers and words) and titled tables for the summary."""
        raise NotImplementedError

    def draws(self, space: Space) -> dict[str, np.ndarray]:
        """A sampler's draws (chains, draws, ...) of each parameter."""
        raise NotImplementedError

    def record(self, tensors: Tensors) -> dict[str, Any]:
        """What `CurveModel.restore` needs besides the curves, as JSON values. Arrays go into `tensors`."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class CurveModel:
    """The options of one model of curves. Fields are JSON types, because the model file keeps them."""

    name: ClassVar[str]
    #: What kernel="auto" and trend="auto" stand for. `Settings` arrive with these filled in.
    kernel: ClassVar[str] = "ad_uc"
    trend: ClassVar[str] = "constant"
    #: Whether a fit makes choices that a larger table may outgrow.
    chooses: ClassVar[bool] = False

    def fit(self, curves: Curves, space: Space, settings: Settings) -> CurveFit:
        """Estimate the parameters and condition on the curves."""
        raise NotImplementedError

    def restore(
        self, record: Mapping[str, Any], tensors: Tensors, curves: Curves, space: Space, settings: Settings
    ) -> CurveFit:
        """Undo `CurveFit.record`."""
        raise NotImplementedError
