"""A fitted model that has a scalar Gaussian process for the score of each shape."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...auto.ensemble import Ensemble, means_together, predict_together
from ...auto.settings import Settings
from ...auto.updating import update_ensemble
from ...errors import naming
from ...gp.runs import Runs
from ...gp.sampling import random_order
from ...persistence import model_state
from ...persistence.model_file import Tensors
from ...space.space import Space
from ...validation.results import Scheme
from ..draws import response_draws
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

    def describe(self, fit: ComponentFit) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        """Notes and tables for the summary."""
        energy = fit.basis.sizes.square().cpu().numpy()
        total = float((fit.curves.y - fit.basis.offset).square().sum(1).mean()) or 1.0
        table = component_table(fit.components, pd.RangeIndex(1, len(energy) + 1))
        table.insert(0, "share", energy / total)
        left_out = float((fit.truncation.variance + fit.truncation.noise).mean()) ** 0.5 * fit.curves.unit
        return {"components": len(energy), "truncation std": left_out}, {"Components": table}

    def assemble(self, curves: Curves, basis: Basis, components: list[Ensemble], settings: Settings) -> ComponentFit:
        """Join the fitted components of a basis."""
        for number, component in enumerate(components, start=1):
            with naming(f"Component {number} of the curves"):
                component.weighted()  # so that a failure to condition is a failure to fit
        return ComponentFit(
            self, curves, basis, components, self.truncation(basis, curves), self.correlation(components), settings
        )

    def restore(
        self, record: Mapping[str, Any], tensors: Tensors, curves: Curves, space: Space, settings: Settings
    ) -> CurveFit:
        def read(key: str, *shape: int) -> Tensor:
            values = curves.y.new_tensor(tensors[key])
            if not values.isfinite().all() or values.shape != shape:
                raise ValueError("the components do not match the curves")
            return values

        components = [model_state.read_ensemble(entry, tensors, space, settings) for entry in record["components"]]
        k, times, rank = len(components), len(curves.times), len(tensors[record["root"]])
        basis = Basis(read(record["offset"], times), read(record["shapes"], k, times), read(record["sizes"], k))
        parts = read(record["root"], rank, times), read(record["rough"], times), read(record["noise"], times)
        correlation = record["correlation"] and read(record["correlation"], k, k)
        return ComponentFit(self, curves, basis, components, Truncation(*parts), correlation, settings)


@dataclass(eq=False)
class ComponentFit(CurveFit):
    """Scores from `components`, mapped through `basis`, plus the `truncation`.

    Attributes:
        correlation: (k, k) between the components' errors at one run, or None if they are independent.
    """

    model: ComponentModel
    curves: Curves
    basis: Basis
    components: list[Ensemble]
    truncation: Truncation
    correlation: Tensor | None
    settings: Settings

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {
            "settings": replace(self.settings, context=replace(self.settings.context, cluster=None))
        }

    @cached_property
    def noise(self) -> Tensor:  # type: ignore[override]
        return self._spread(self._widening * self._component_noise.unsqueeze(0))[0] + self.truncation.noise

    @property
    def processes(self) -> list[tuple[np.ndarray, Ensemble]]:
        return list(zip(self.basis.loadings.cpu().numpy(), self.components, strict=True))

    @cached_property
    def _component_noise(self) -> Tensor:
        return self.basis.sizes.new_tensor([component.noise for component in self.components])

    @cached_property
    def _freedom(self) -> float | None:
        return self.model.freedom(self.curves, self.components)

    @property
    def _widening(self) -> float:
        """The variance of a Student t, as a multiple of its squared scale."""
        return 1.0 if self._freedom is None else self._freedom / (self._freedom - 2)

    def _scores(self, parts: list[Tensor], rows: int) -> Tensor:
        """k tensors (m,) -> (m, k), also for no component."""
        return torch.stack(parts, dim=-1) if parts else self.basis.sizes.new_zeros(rows, 0)

    def _spread(self, variances: Tensor) -> Tensor:
        """The variance (m, T) of curves whose scores have the variances (m, k)."""
        loadings = self.basis.loadings
        if self.correlation is None:
            return variances @ loadings.square()
        deviations = variances.sqrt()
        covariance = self.correlation * deviations.unsqueeze(-1) * deviations.unsqueeze(-2)
        return (covariance.flatten(1) @ (loadings.unsqueeze(0) * loadings.unsqueeze(1)).flatten(0, 1)).clamp(min=0)

    def _combine(self, parts: list[tuple[Tensor, Tensor]], rows: int) -> tuple[Tensor, Tensor]:
        means, variances = (self._scores([part[k] for part in parts], rows) for k in range(2))
        mean = self.basis.offset + means @ self.basis.loadings
        return mean, self._spread(self._widening * variances) + self.truncation.variance + rounding_variance(mean)

    def mean(self, x: Tensor) -> Tensor:
        return self.basis.offset + self._scores(means_together(self.components, x), len(x)) @ self.basis.loadings

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._combine([own[:2] for own in predict_together(self.components, x)], len(x))

    def loo(self) -> tuple[Tensor, Tensor]:
        mean, variance = self._combine([component.loo() for component in self.components], len(self.curves))
        return mean, variance + self.truncation.noise

    def sample(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        k = len(self.components)
        means, spreads, normals = x.new_zeros(len(x), 1, k), x.new_zeros(len(x), 1, k), x.new_zeros(len(x), count, k)
        for j, component in enumerate(self.components):
            mean, variance = (values.unsqueeze(-1) for values in component.moments(x))
            means[..., j], spreads[..., j] = mean, variance.sqrt()
            normals[..., j] = component.scores(x, count, generator)
        errors = spreads * self._correlated(normals)
        if include_noise:
            noise = self._correlated(x.new_tensor(generator.standard_normal(normals.shape)))
            errors += self._component_noise.sqrt() * noise
        if self._freedom is not None:
            errors *= x.new_tensor(self._freedom / generator.chisquare(self._freedom, (count, k))).sqrt()
        left_out = self.truncation.sample((len(x), count), include_noise, generator)
        return (self.basis.offset + (means + errors) @ self.basis.loadings + left_out).mT

    def _correlated(self, normals: Tensor) -> Tensor:
        return normals if self.correlation is None else normals @ torch.linalg.cholesky(self.correlation).mT

    def lost(self, scheme: Scheme, column: int | None) -> float | None:
        found = [
            size**2 * (1 - check.r2)
            for size, component in zip(self.basis.sizes.tolist(), self.components, strict=True)
            for check in (component.validation.checks if component.validation else ())
            if (check.held_out, check.column) == (scheme, column) and check.r2 is not None
        ]
        return sum(found) / len(self.curves.times) if found else None

    def given(self, curves: Curves) -> CurveFit:
        components = []
        for old, runs in zip(self.components, self.basis.responses(curves), strict=True):
            members = [replace(m, process=m.process.on_subset(runs)) for m in old.members if m.weight > 0]
            components.append(replace(old, runs=replace(runs, x=old.inputs(runs.x)), members=members))
        return replace(self, curves=curves, components=components)

    def updated(self, curves: Curves, refit: bool) -> CurveFit:
        pairs = zip(self.components, self.basis.responses(curves), strict=True)
        components = [update_ensemble(old, runs, refit and not old.borrowed, self.settings) for old, runs in pairs]
        return self.model.assemble(curves, self.basis, components, self.settings)

    def describe(self, space: Space) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        return self.model.describe(self)

    def draws(self, space: Space) -> dict[str, np.ndarray]:
        values: dict[str, np.ndarray] = {}
        for number, (component, size) in enumerate(zip(self.components, self.basis.sizes, strict=True), start=1):
            if not component.borrowed:
                found = response_draws(component, float(size) * self.curves.unit, space)
                values |= {f"component_{number}_{name}": own for name, own in found.items()}
        return values

    def record(self, tensors: Tensors) -> dict[str, Any]:
        parts = (self.basis, self.truncation)
        return {field.name: tensors.put(getattr(part, field.name)) for part in parts for field in fields(part)} | {
            "components": [model_state.write_ensemble(component, tensors) for component in self.components],
            "correlation": None if self.correlation is None else tensors.put(self.correlation),
        }


def borrowed(source: Ensemble, runs: Runs) -> Ensemble:
    """A component that takes the parameters of another, and so costs no search."""
    members = [replace(member, notes={}) for member in source.members if member.weight > 0]
    return Ensemble(
        replace(runs, x=source.runs.x), members, source.inference, source.context, source.inputs, borrowed=True
    )


@torch.no_grad()
def loo_errors(component: Ensemble) -> tuple[Tensor, Tensor]:
    """Leave-one-out errors and their variances, at runs that are the same for all components."""
    runs = component.runs
    count = _CHECKED_BY_REFITS if component.refits else _CHECKED_RUNS
    if len(runs) <= count:
        mean, variance = component.loo()
        return runs.y - mean, variance
    rows = random_order(len(runs), 0, runs.x.device)[:count]
    mean, variance = component.loo(rows)
    return runs.y[rows] - mean, variance


def loo_error(component: Ensemble) -> float:
    """The mean squared leave-one-out error of a component's standardised scores."""
    return float(loo_errors(component)[0].square().mean())


def component_table(components: list[Ensemble], index: pd.Index) -> pd.DataFrame:
    """Each component's kernel, method, leave-one-out R² and any diagnostics of its sampler."""
    rows = []
    for component in components:
        leader, spread = component.members[component.leader], float(component.runs.y.var(correction=0))
        row: dict[str, Any] = {"kernel": leader.name, "method": leader.solver.name}
        row |= {"loo_r2": 1 - loo_error(component) / spread if spread else np.nan}
        if component.validation is not None and not component.borrowed:
            row["validated_r2"] = component.validation.main.r2
        row |= {"borrowed": True} if component.borrowed else {}
        rows.append(row | {name: value for name, value in leader.notes.items() if isinstance(value, int | float)})
    return pd.DataFrame(rows, index=index)
