"""The pilot: one small process whose parameters include the response's transform and a warp of each input.

The recipes are then fitted on the scales that it found.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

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
from ..linalg.cholesky import gaussian_terms
from ..solvers.exact.freedom import parameter_freedom
from ..solvers.exact.matrix import FoldedMatrix
from ..solvers.exact.solver import Exact, ExactPosterior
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
        plain = replace(recipe, trend="constant").process(runs).on_subset(runs, trend=recipe.trend)
        parts = plain.template, plain.noise, plain.trend, plain.vector
        process = WarpedProcess(*parts, restricted=True, warps=warps, family=family)
        values = {name: entry.first().to(runs.x) for name, entry in process.declared.items()}
        if start is not None:
            values |= {name: start.process.raw[name] for name in ("curvature", *family.parameters)}
        process = replace(process, vector=torch.cat([value.flatten() for value in values.values()]))
        pilot = cls(recipe.name, process, runs, options)
        log_spread = math.log(spread_about_mean(runs.y.cpu().numpy()))

        def objective(at: Process) -> Evidence:
            assert isinstance(at, WarpedProcess)
            transform = at.transform()
            z = transform.forward(runs.y)
            # Dividing by the geometric mean of the slopes puts the Jacobian into the likelihood (Box and Cox 1964).
            scaled = replace(runs, y=(z - z.mean()) * (-transform.log_jacobian(runs.y).mean() - log_spread).exp())
            matrix, variance = pilot.matrix(at)
            matrix = at.with_shared_noise(matrix, variance, scaled)
            noise = at.noise_diagonal(variance, scaled)
            return Evidence(*gaussian_terms(matrix, noise, variance, at.targets(scaled)), len(runs))

        budget = options.budget
        estimator = MAP(starts=1, steps=budget.steps, tolerance=budget.tolerance)
        search = GuidedSearch(estimator, replace(options.context, progress=False))
        fitted = search.best(process, objective, runs=len(runs))
        assert isinstance(fitted, WarpedProcess)
        return replace(pilot, process=fitted, curvature=search.curvature)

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
        transform = self.process.transform(numbers=True)
        return Scale(transform).fitted(self.runs.y.cpu().numpy(), centre=self.options.trend != "zero")

    @cached_property
    def ensemble(self) -> Ensemble:
        """The process alone, on the scales that were found."""
        inputs = self.process.input_map()
        runs = replace(self.runs, x=inputs(self.runs.x), y=self.scale.forward(self.runs.y))
        context = replace(self.options.context, cluster=None)
        return Ensemble(runs, [Member(self.name, self.process, Exact())], MAP(), context, inputs)

    @cached_property
    def held_out(self) -> HeldOut:
        """Leave-one-out at the fitted parameters, in the model's units."""
        return hold_out_ensemble(self.ensemble, Folds.single(len(self.runs)), corrected=False)

    @property
    def errors(self) -> Tensor:
        """(n,) those of `held_out`, in the units of y."""
        return self.runs.y - self.scale.inverse(self.held_out.mean)

    @property
    def warp_freedom(self) -> float:
        """The effective number of parameters in the warps."""
        if not self.process.warps:
            return 0.0
        shares = parameter_freedom(ExactPosterior(self.process, self.ensemble.runs), self.matrix)
        return float(self.process.at(shares).raw["curvature"].sum())
