"""What every model of curves offers. Inputs are encoded, and curves are divided by one unit but not centred."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...errors import InputError, mention
from ...gp.ensemble import Ensemble, Moments
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...linalg.neighbours import nearest_point
from ...space.space import Space
from ...validation.design import Design
from ..latent import LatentModel
from ..process import LatentProcess
from .ragged_runs import RaggedRuns

#: The thesis's two Bayesian models are sampled by Pyro, and for long enough that their chains agree.
BAYESIAN_SAMPLER = {"engine": "pyro", "extensions": 5}

_NEAR = 1e-3  # of the usual gap between runs: within this, a model with no noise gives a run its own curve


@dataclass(frozen=True)
class Curves:
    """Training data.

    Attributes:
        x: (n, p + q) encoded inputs.
        y: (n, T) curves, divided by `unit`.
        times: (T,) in the user's units. They never decrease, but may repeat.
        design: That of all the training runs.
        unit: The spread of the user's curves about their mean curve.
        run_noise: (n,) the known variance of independent noise on each value of a run, or None to estimate it.
        groups: (n,) as in `Runs`.
        own: The curves at their own times, if they do not all have the grid's. y is then an estimate from those.
    """

    x: Tensor
    y: Tensor
    times: Tensor
    design: Design
    unit: float = 1.0
    run_noise: Tensor | None = None
    groups: Tensor | None = None
    own: RaggedRuns | None = None

    @classmethod
    def of(cls, rows: Runs, design: Design, times: Tensor, unit: float) -> Curves:
        """From standardised rows with y (T, n), or with their own times."""
        if isinstance(rows, RaggedRuns):
            return cls(rows.x, rows.joined(times), times, design, unit, rows.noise_var, rows.groups, rows)
        return cls(rows.x, rows.y.mT.contiguous(), times, design, unit, rows.noise_var, rows.groups)

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Tensor) -> Curves:
        rows = Runs(self.x, self.y.mT, self.run_noise, self.groups)[index]
        return replace(self, x=rows.x, y=rows.y.mT, run_noise=rows.noise_var, groups=rows.groups)

    @cached_property
    def noise_var(self) -> float | None:
        """The `run_noise` of a typical run."""
        return None if self.run_noise is None else float(self.run_noise.median())


class CurvePosterior:
    """Curves given the runs.

    Attributes:
        noise: (T,) what noise adds to the variance of a new observation.
    """

    noise: Tensor

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (m, T) of the function at x (m, d)."""
        raise NotImplementedError

    def kriged(self, x: Tensor) -> Tensor:
        """(m, T) the mean alone."""
        return self.moments(x)[0]

    def sample(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        """(m, T, count) draws that are joint over rows and times."""
        raise NotImplementedError

    def loo(self) -> tuple[Tensor, Tensor]:
        """Mean and variance (n, T) of each observed curve given the others, if that has a closed form."""
        raise NotImplementedError

    def forecast(self, x: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (m, T - k) of the rest of the observed curves whose first values are `known` (m, k)."""
        raise InputError(f"This model cannot continue a curve. Use {mention('model', 'dlm_adgp')}.", option="model")

    def one_step(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (m, T) of each observed value of y (m, T) given the earlier values of its curve."""
        message = f"This model cannot predict one step ahead. Use {mention('model', 'dlm_adgp')}."
        raise InputError(message, option="model")


class CurveFit(CurvePosterior, LatentModel):
    """A fitted model of some `curves`."""

    curves: Curves
    joint_noise = True

    @property
    def processes(self) -> list[tuple[np.ndarray, LatentProcess]]:
        """Processes that err as the curves do, each with (T,) how far it moves the curve, largest first."""
        raise NotImplementedError

    @property
    def components(self) -> Sequence[Ensemble]:
        """The scalar models that the curves are made of, if there are any."""
        return self.ensembles

    def with_curves(self, curves: Curves, options: FitOptions, refit: bool, recalibrate: bool) -> CurveFit:
        """`updated`, for curves."""
        raise NotImplementedError

    def describe(self, space: Space) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        """Notes (numbers and words) and titled tables for the summary."""
        raise NotImplementedError

    def draws(self, space: Space) -> dict[str, np.ndarray]:
        """A sampler's draws (chains, draws, ...) of each parameter."""
        raise NotImplementedError

    @property
    def completed(self) -> Tensor:
        """(n, T) what the training curves are expected to be at every time, given their own points."""
        return self.curves.y

    def independent(self, include_noise: bool) -> Tensor:
        """(T,) the variance of the part of a draw that is independent between times."""
        return include_noise * self.noise

    def observations(self, x: Tensor) -> Moments:
        """`moments`, and the noise at those rows."""
        mean, variance = self.moments(x)
        return Moments(mean, variance, self.noise.expand_as(mean))

    def updated(self, rows: Runs, design: Design, options: FitOptions, *, refit: bool, recalibrate: bool) -> CurveFit:
        return self.with_curves(
            Curves.of(rows, design, self.curves.times, self.curves.unit), options, refit, recalibrate
        )

    def mean(self, x: Tensor) -> Tensor:
        return self.kriged(x) + self._interpolation(x)[0]

    def predict(self, x: Tensor) -> Moments:
        mean, variance, noise = self.observations(x)
        shift, kept = self._interpolation(x)
        return Moments(mean + shift, kept**2 * variance, noise)

    def joint(self, x: Tensor) -> tuple[Moments, Tensor]:
        """Every time is given the correlations of the leading process."""
        moments = Moments(*(part.unflatten(0, x.shape[:-1]) for part in self.predict(x.flatten(0, -2))))
        if x.shape[-2] == 1 or not self.processes:
            return moments, torch.diag_embed(torch.ones_like(x[..., 0]))
        return moments, self.processes[0][1].joint(x)[1]

    def normals(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        """A model that is not made of components has none, and so cannot move with another."""
        return x.new_zeros(2, len(x), count, 0)

    def sample_given(self, x: Tensor, normals: Tensor, include_noise: bool, generator: np.random.Generator) -> Tensor:
        """`sample`, where the components take these `normals`."""
        return self.sample(x, normals.shape[2], include_noise, generator)

    def deviations(self, x: Tensor, normals: Tensor, include_noise: bool, generator: np.random.Generator) -> Tensor:
        draws = self.sample_given(x, normals, include_noise, generator).movedim(-1, 0)
        return (draws - self.kriged(x)) * self._interpolation(x)[1]

    def _interpolation(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """What to add to the mean (m, T), and the share (m, T) of the deviation that is left, at x (m, d).

        Components leave out a little of each curve. With no noise that belongs to the function, and a run has it,
        but only at the times at which it has a value.
        """
        if not self._exact:
            return x.new_zeros(()), x.new_ones(())
        squared, nearest = nearest_point(self.curves.x, x)
        weight = (1 - squared / (_NEAR * len(self.curves) ** (-1 / x.shape[1])) ** 2).clamp(min=0).square()
        weight = weight.unsqueeze(-1) * self._has_value[nearest]
        return weight * self._residuals[nearest], 1 - weight

    @cached_property
    def _exact(self) -> bool:
        return self.curves.run_noise is not None and not self.curves.run_noise.any()

    @cached_property
    @torch.no_grad()
    def _residuals(self) -> Tensor:
        """(n, T) at the runs."""
        curves = self.curves
        y = curves.y if curves.own is None else curves.own.joined(curves.times)
        return y - self.kriged(curves.x)

    @cached_property
    def _has_value(self) -> Tensor:
        """(n, T) 1 where a run has a value at that time of the grid, and otherwise 0."""
        curves = self.curves
        return torch.ones_like(curves.y) if curves.own is None else curves.own.has_times(curves.times).to(curves.y)


@dataclass(frozen=True, kw_only=True)
class CurveModel:
    """The options of one model of curves. Fields are JSON types, because the model file keeps them."""

    name: ClassVar[str]
    #: What kernel="auto" and trend="auto" stand for. `FitOptions` arrive with these filled in.
    kernel: ClassVar[str] = "ad_uc"
    trend: ClassVar[str] = "constant"
    #: Whether a fit makes choices that a larger table may outgrow.
    chooses: ClassVar[bool] = False
    #: The model's own values for the options that `NUTS` leaves open.
    sampler: ClassVar[Mapping[str, Any]] = {}

    def with_priors(self, options: FitOptions, space: Space) -> FitOptions:
        """With the model's own priors, where the user gave none."""
        return options

    def fit(self, curves: Curves, space: Space, options: FitOptions) -> CurveFit:
        """Estimate the parameters and condition on the curves."""
        raise NotImplementedError
