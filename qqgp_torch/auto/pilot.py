"""The pilot: one small process whose parameters include the response's transform and a warp of each input.

The recipes are then fitted on the scales that it found.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..gp.ensemble import Ensemble, Member
from ..gp.options import FitOptions
from ..gp.process import Process
from ..gp.recipe import Recipe
from ..gp.runs import Runs
from ..inference.point.curvature import Curvature
from ..inference.point.search import MAP, GuidedSearch
from ..kernels.parameters import Parameter
from ..likelihoods.gaussian import Evidence
from ..solvers.exact.freedom import parameter_freedom
from ..solvers.exact.matrix import FoldedMatrix
from ..solvers.exact.propagated import MatrixEvidence
from ..solvers.exact.solver import Exact, ExactPosterior
from ..solvers.stand_ins import started
from ..transforms.distribution import Scale, spread_about_mean
from ..transforms.inputs import InputMap, Warp, curved
from ..transforms.response import Transform
from ..tuning import CURVATURE_SPREAD
from ..validation.engine import hold_out_ensemble
from ..validation.folds import Folds
from ..validation.held_out import HeldOut
from .families import Family

_CURVATURES = np.linspace(-24, 24, 97)


def first_warps(x: np.ndarray, p: int) -> tuple[Warp, ...]:
    """For each input of x (n, d) with three values or more, the warp that spreads its values most evenly.

    Whoever ran doses of 1, 10 and 100 expected the response to follow their logarithm.
    """
    warps = []
    for column in range(p):
        values = np.unique(x[:, column])
        if len(values) < 3:
            continue
        some = values[np.unique(np.linspace(0, len(values) - 1, 200).astype(int))]
        places = curved(torch.from_numpy((some - some[0]) / np.ptp(some)), torch.from_numpy(_CURVATURES[:, None]))
        unevenness = np.square(places.numpy() - np.linspace(0, 1, len(some))).mean(1)
        curvature = float(_CURVATURES[unevenness.argmin()])
        warps.append(Warp(column, float(values[0]), float(values[-1]), curvature if abs(curvature) > 1 else 0.0))
    return tuple(warps)


@dataclass(frozen=True, eq=False)
class WarpedProcess(Process):
    """A process whose last parameters bend its `warps` and pick a transform from its `family`."""

    warps: tuple[Warp, ...] = field(kw_only=True)
    family: Family = field(kw_only=True)

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        centres = [warp.curvature for warp in self.warps]
        curvature = Parameter((len(centres),), "identity", centres, CURVATURE_SPREAD, (-30.0, 30.0))
        return super().declared | {"curvature": curvature} | self.family.parameters

    def coordinates(self, x: Tensor) -> Tensor:
        """(..., n, d) as `input_map` gives them at the runs x (n, d), but differentiable and for any batch."""
        columns = [warp.column for warp in self.warps]
        low, high = x.new_tensor([(warp.low, warp.high) for warp in self.warps]).unbind(-1)
        unit = curved((x[:, columns] - low) / (high - low), self.raw["curvature"].unsqueeze(-2))
        mapped = x.expand(*unit.shape[:-2], -1, -1).clone()
        mapped[..., columns] = low + (high - low) * unit
        return mapped

    def input_map(self) -> InputMap:
        """The warps at the present values."""
        pairs = zip(self.warps, self.raw["curvature"].tolist(), strict=True)
        return InputMap(tuple(replace(warp, curvature=curvature) for warp, curvature in pairs))

    def transform(self, numbers: bool = False) -> Transform:
        """That of the present values. Its fields are tensors with gradients, unless they are to be `numbers`."""
        values = {name: entry.value(self.raw[name][0]) for name, entry in self.family.parameters.items()}
        return self.family.build({name: value.item() for name, value in values.items()} if numbers else values)


@dataclass(frozen=True, eq=False)
class Pilot:
    """A fitted `WarpedProcess`.

    Attributes:
        name: That of its recipe.
        runs: At encoded inputs, with the responses in their own units.
        curvature: Of the loss, for the next search to start from.
    """

    name: str
    process: WarpedProcess
    runs: Runs
    options: FitOptions
    curvature: Curvature | None = None

    @classmethod
    def fit(
        cls,
        recipe: Recipe,
        warps: tuple[Warp, ...],
        family: Family,
        runs: Runs,
        options: FitOptions,
        start: Pilot | None = None,
    ) -> Pilot:
        """Search from the first values, or with the warps and the transform's values that `start` found."""
        scaled = runs.on_scale(_fitted_scale(family.first(), runs, options))
        plain = replace(recipe, trend="constant").process(scaled).on_subset(scaled, trend=recipe.trend)
        parts = plain.template, plain.noise, plain.trend, plain.vector
        process = WarpedProcess(*parts, restricted=True, known=plain.known, warps=warps, family=family)
        values = {name: entry.first().to(runs.x) for name, entry in process.declared.items()}
        if start is not None:
            values |= {name: start.process.raw[name] for name in ("curvature", *family.parameters)}
        process = replace(process, vector=torch.cat([value.flatten() for value in values.values()]))
        pilot = cls(recipe.name, process, runs, options)
        evidence = MatrixEvidence()

        def objective(at: Process) -> Evidence:
            assert isinstance(at, WarpedProcess)
            return evidence(at, runs.on_scale(pilot._searched_scale(at)), *pilot.matrix(at))

        budget = options.budget
        estimator = MAP(starts=1, steps=budget.steps, tolerance=budget.tolerance)
        search = GuidedSearch(estimator, replace(options.context, progress=False))
        fitted = search.best(process, objective, runs=len(runs))
        assert isinstance(fitted, WarpedProcess)
        pilot = replace(pilot, process=fitted, curvature=search.curvature)
        if not fitted.known:
            return pilot
        ratio = float(pilot._searched_scale(fitted).unit) / pilot.scale.unit
        values = fitted.raw | {"scale": fitted.raw["scale"] + 2 * math.log(ratio)}
        vector = torch.cat([value.flatten() for value in values.values()])
        return replace(pilot, process=replace(fitted, vector=vector))

    def _searched_scale(self, process: WarpedProcess) -> Scale:
        """Dividing by the geometric mean of the slopes puts the Jacobian into the likelihood (Box and Cox 1964)."""
        if self._fixed_scale is not None:
            return self._fixed_scale
        transform, y = process.transform(), self._exact_values
        offset: Any = transform.forward(y).mean()
        unit: Any = self._spread * transform.log_jacobian(y).mean().exp()
        return Scale(transform, offset, unit)

    @cached_property
    def _fixed_scale(self) -> Scale | None:
        likelihood = self.runs.likelihood
        return None if likelihood is None else likelihood.fixed_scale(self.options.trend != "zero")

    @cached_property
    def _exact_values(self) -> Tensor:
        """The results that have a density."""
        return self.runs.y if self.runs.likelihood is None else self.runs.y[self.runs.likelihood.exact]

    @cached_property
    def _spread(self) -> float:
        return spread_about_mean(self.runs.y.cpu().numpy())

    @cached_property
    def _folded(self) -> FoldedMatrix:
        return FoldedMatrix(self.runs.x, self.process.template.level_counts)

    def matrix(self, process: WarpedProcess) -> tuple[Tensor, Tensor]:
        """The kernel's matrix (..., n, n) at the warped runs, and the mean of its diagonal (..., 1)."""
        if not process.warps:
            return self._folded(process)
        return self._folded.at(process.coordinates(self.runs.x)[..., : process.template.n_quantitative])(process)

    @cached_property
    def scale(self) -> Scale:
        """The transform that was found, standardised and with no limits."""
        return _fitted_scale(self.process.transform(numbers=True), self.runs, self.options)

    @cached_property
    def ensemble(self) -> Ensemble:
        """The process alone, on the scales that were found."""
        inputs = self.process.input_map()
        runs = replace(self.runs.on_scale(self.scale), x=inputs(self.runs.x))
        context = replace(self.options.context, cluster=None)
        return started(Ensemble(runs, [Member(self.name, self.process, Exact())], MAP(), context, inputs))

    @cached_property
    def held_out(self) -> HeldOut:
        """Leave-one-out at the fitted parameters, in the model's units."""
        return hold_out_ensemble(self.ensemble, Folds.single(len(self.runs)), corrected=False)

    @property
    def errors(self) -> Tensor:
        """(n,) those of `held_out`, in the units of y."""
        errors = self.runs.y - self.scale.inverse(self.held_out.mean)
        return errors if self.runs.likelihood is None else self.runs.likelihood.misses(errors)

    @property
    def bend_score(self) -> float:
        """In standard errors, the case for making a straight scale steeper at low values, or if negative at high ones.

        The held-out errors of y are correlated with those of its square, as in Atkinson's (1973) score test.
        """
        y = self.runs.y
        centred = y - y.mean()
        squares = replace(self.runs, y=y.mean() + centred * (centred / centred.abs().max()))
        both = (self.held_out, replace(self, runs=squares).held_out)
        scores = torch.stack([held.errors / held.variance.sqrt() for held in both])
        return float(torch.corrcoef(scores)[0, 1]) * math.sqrt(len(y))

    @property
    def warp_freedom(self) -> float:
        """The effective number of parameters in the warps."""
        if not self.process.warps:
            return 0.0
        shares = parameter_freedom(ExactPosterior(self.process, self.ensemble.runs), self.matrix)
        return float(self.process.at(shares).raw["curvature"].sum())


def _fitted_scale(transform: Transform, runs: Runs, options: FitOptions) -> Scale:
    centre = options.trend != "zero"
    fixed = None if runs.likelihood is None else runs.likelihood.fixed_scale(centre)
    return fixed or Scale(transform).fitted(runs.y.cpu().numpy(), centre)
