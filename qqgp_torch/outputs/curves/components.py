"""A fitted model that has a scalar Gaussian process for the score of each shape."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...auto.choosing import Choices, choose
from ...errors import naming
from ...gp.ensemble import Ensemble, Moments
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...gp.sampling import random_order
from ...space.space import Space
from ...validation.engine import hold_out_ensemble
from ...validation.folds import Folds
from ...validation.held_out import HeldOut
from ..draws import response_draws
from ..process import LatentProcess, latent_means, latent_moments
from .base import CurveFit, CurveModel, Curves
from .basis import Basis, Truncation, rounding_variance

_CHECKED_RUNS = 500
_CHECKED_BY_REFITS = 30


@dataclass(frozen=True, kw_only=True)
class ComponentModel(CurveModel):
    """A model whose fit is a `ComponentFit`. The methods below are what differs between such models."""

    def truncation(self, basis: Basis, curves: Curves) -> Truncation:
        """The distribution of what the basis leaves out."""
        raise NotImplementedError

    def correlation(self, components: list[Ensemble]) -> Tensor | None:
        """(k, k) between the components' errors at one run, or None if they are independent."""
        return None

    def freedom(self, curves: Curves, components: list[Ensemble]) -> float | None:
        """The degrees of freedom of Student-t components, or None for normal ones."""
        return None

    def calibrated(self, latent: LatentProcess, options: FitOptions) -> LatentProcess:
        """A fitted component, with any calibration beyond what the options give it."""
        return latent

    def describe(self, fit: ComponentFit) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        """Notes and tables for the summary."""
        energy = fit.basis.sizes.square().cpu().numpy()
        total = float((fit.curves.y - fit.basis.offset).square().sum(1).mean()) or 1.0
        table = component_table(fit.latents, pd.RangeIndex(1, len(energy) + 1))
        table.insert(0, "share", energy / total)
        left_out = float((fit.truncation.variance + fit.truncation.noise).mean()) ** 0.5 * fit.curves.unit
        return {"components": len(energy), "truncation std": left_out}, {"Components": table}

    def assemble(self, curves: Curves, basis: Basis, latents: list[LatentProcess]) -> ComponentFit:
        """Join the fitted components of a basis."""
        components = [latent.ensemble for latent in latents]
        for number, component in enumerate(components, start=1):
            with naming(f"Component {number} of the curves"):
                component.weighted()  # so that a failure to condition is a failure to fit
        return ComponentFit(self, curves, basis, latents, self.truncation(basis, curves), self.correlation(components))


@dataclass(eq=False)
class ComponentFit(CurveFit):
    """Scores from the `latents`, mapped through `basis`, plus the `truncation`.

    Attributes:
        correlation: (k, k) between the components' errors at one run, or None if they are independent.
    """

    model: ComponentModel
    curves: Curves
    basis: Basis
    latents: list[LatentProcess]
    truncation: Truncation
    correlation: Tensor | None

    @property
    def ensembles(self) -> list[Ensemble]:
        return [latent.ensemble for latent in self.latents]

    @cached_property
    def noise(self) -> Tensor:  # type: ignore[override]
        return self._spread(self._typical_noise)[0] + self.truncation.noise

    @property
    def processes(self) -> list[tuple[np.ndarray, LatentProcess]]:
        return list(zip(self.basis.loadings.cpu().numpy(), self.latents, strict=True))

    @cached_property
    def _typical_noise(self) -> Tensor:
        """(1, k) of each score."""
        return self._scores([latent.noise.unsqueeze(0) for latent in self.latents], 1)

    def _score_noise(self, moments: list[Moments], rows: int) -> Tensor:
        """(m, k) at some rows, or (1, k) if it is the same at all."""
        if not any(latent.noise_varies for latent in self.latents):
            return self._typical_noise
        noise = self._scores([part.noise for part in moments], rows)
        return noise if self.curves.noise_var is None else noise + self.curves.noise_var / self.basis.sizes.square()

    @cached_property
    def _freedom(self) -> float | None:
        return self.model.freedom(self.curves, self.ensembles)

    def _scores(self, parts: list[Tensor], rows: int) -> Tensor:
        """k tensors (m,) -> (m, k), also for no component."""
        return torch.stack(parts, dim=-1) if parts else self.basis.sizes.new_zeros(rows, 0)

    def _curves(self, means: list[Tensor], rows: int) -> Tensor:
        return self.basis.offset + self._scores(means, rows) @ self.basis.loadings

    def _spread(self, variances: Tensor) -> Tensor:
        """The variance (m, T) of curves whose scores have these variances (m, k), or squared scales if Student t."""
        loadings = self.basis.loadings
        if self._freedom is not None:
            variances = variances * (self._freedom / (self._freedom - 2))
        if self.correlation is None:
            return variances @ loadings.square()
        deviations = variances.sqrt()
        covariance = self.correlation * deviations.unsqueeze(-1) * deviations.unsqueeze(-2)
        return (covariance.flatten(1) @ (loadings.unsqueeze(0) * loadings.unsqueeze(1)).flatten(0, 1)).clamp(min=0)

    def _variance(self, variances: list[Tensor], mean: Tensor) -> Tensor:
        return self._spread(self._scores(variances, len(mean))) + self.truncation.variance + rounding_variance(mean)

    def kriged(self, x: Tensor) -> Tensor:
        return self._curves(latent_means(self.latents, x), len(x))

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.observations(x)[:2]

    def observations(self, x: Tensor) -> Moments:
        scores = latent_moments(self.latents, x)
        mean = self._curves([part.mean for part in scores], len(x))
        noise = self._spread(self._score_noise(scores, len(x))) + self.truncation.noise
        return Moments(mean, self._variance([part.variance for part in scores], mean), noise.expand_as(mean))

    def held_out(self, folds: Folds, *, corrected: bool = True) -> HeldOut:
        scores = [self._held_out_scores(latent, folds, corrected) for latent in self.latents]
        mean = self._curves([held.mean for held in scores], len(folds.rows))
        variances = [
            self._variance([held.variances[stage] for held in scores], mean) + self.truncation.noise
            for stage in range(3)
        ]
        return HeldOut(folds, self.curves.y[torch.as_tensor(folds.rows, device=mean.device)], mean, *variances)

    def _held_out_scores(self, latent: LatentProcess, folds: Folds, corrected: bool) -> HeldOut:
        return latent.held_out(folds, corrected=corrected)

    def independent(self, include_noise: bool) -> Tensor:
        return self.truncation.rough + include_noise * self.truncation.noise

    def has_floor(self, x: Tensor) -> bool:
        return any(latent.has_floor(x) for latent in self.latents[:1])

    def component_errors(self, folds: Folds, *, corrected: bool = True) -> Tensor:
        parts = [latent.component_errors(folds, corrected=corrected)[:, 0] for latent in self.latents]
        return self._scores(parts, len(folds.rows))

    def normals(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        normals = x.new_zeros(2, len(x), count, len(self.latents))
        for number, latent in enumerate(self.latents):
            normals[0, ..., number] = latent.normal_scores(x, count, generator)
        if include_noise:
            normals[1] = x.new_tensor(generator.standard_normal(normals.shape[1:]))
        return normals

    def sample_given(self, x: Tensor, normals: Tensor, include_noise: bool, generator: np.random.Generator) -> Tensor:
        scores = latent_moments(self.latents, x)
        count, k = normals.shape[2:]
        means = self._scores([part.mean for part in scores], len(x)).unsqueeze(1)
        spreads = self._scores([part.variance.sqrt() for part in scores], len(x)).unsqueeze(1)
        errors = spreads * self._correlated(normals[0])
        if include_noise:
            noise = self._correlated(normals[1])
            errors += self._score_noise(scores, len(x)).sqrt().unsqueeze(1) * noise
        if self._freedom is not None:
            errors *= x.new_tensor(self._freedom / generator.chisquare(self._freedom, (count, k))).sqrt()
        residuals = self.truncation.sample((len(x), count), include_noise, generator)
        return (self.basis.offset + (means + errors) @ self.basis.loadings + residuals).mT

    def _correlated(self, normals: Tensor) -> Tensor:
        return normals if self.correlation is None else normals @ torch.linalg.cholesky(self.correlation).mT

    def with_curves(self, curves: Curves, options: FitOptions, refit: bool, recalibrate: bool) -> ComponentFit:
        latents = [
            latent.updated(rows, curves.design, options, refit=refit, recalibrate=recalibrate)
            for latent, rows in zip(self.latents, self.basis.responses(curves), strict=True)
        ]
        if recalibrate:
            latents = [self.model.calibrated(latent, options) for latent in latents]
        return self.model.assemble(curves, self.basis, latents)

    def describe(self, space: Space) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        return self.model.describe(self)

    @property
    def prefixes(self) -> dict[str, int]:
        """The positions of the components that have parameters of their own, under what their names start with."""
        return {f"component_{k + 1}_": k for k, latent in enumerate(self.latents) if not latent.borrowed}

    def draws(self, space: Space) -> dict[str, np.ndarray]:
        values: dict[str, np.ndarray] = {}
        for prefix, k in self.prefixes.items():
            parameters = response_draws(self.latents[k].ensemble, float(self.basis.sizes[k]) * self.curves.unit, space)
            values |= {prefix + name: draws for name, draws in parameters.items()}
        return values


def left_out(component: Ensemble, *, corrected: bool = False) -> HeldOut:
    """Leave-one-out, by default at the fitted parameters, of runs that are the same for all components."""
    count = _CHECKED_BY_REFITS if component.refits else _CHECKED_RUNS
    rows = np.sort(random_order(len(component.runs), 0, torch.device("cpu")).numpy()[:count])
    return hold_out_ensemble(component, Folds.single(len(component.runs), rows), corrected=corrected)


def component_table(latents: list[LatentProcess], index: pd.Index) -> pd.DataFrame:
    """Each component's kernel, method, leave-one-out R², calibration and any diagnostics of its sampler."""
    rows = []
    for latent in latents:
        component = latent.ensemble
        leader, variance = component.members[component.leader], float(component.runs.y.var(correction=0))
        row: dict[str, Any] = {"kernel": leader.name, "method": leader.solver.name}
        if leader.name != "custom":
            row["correlation"] = leader.process.template.correlation
        row["loo_r2"] = 1 - left_out(component).squared_error / variance if variance else np.nan
        if latent.borrowed:
            row["borrowed"] = True
        elif variance:
            row["validated_r2"] = 1 - left_out(component, corrected=True).squared_error / variance
        row["std_factor"] = latent.std_factor
        rows.append(row | {name: value for name, value in leader.notes.items() if isinstance(value, int | float)})
    return pd.DataFrame(rows, index=index)


def shared_choices(leading: Runs, space: Space, options: FitOptions) -> Choices:
    """The input map and the pattern of noise that all components share, from the scores of the leading one."""
    plain = replace(options, transform="identity", bounds=(-np.inf, np.inf), outliers=False)
    return choose(leading, space, plain)
