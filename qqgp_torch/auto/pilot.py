"""One small process whose parameters include the input maps and the response's transform.

It is fitted before the candidates are, which then see the table on the scales that it found.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..gp.process import Process
from ..gp.runs import Runs
from ..inference.point.curvature import Curvature
from ..inference.point.search import MAP, GuidedSearch
from ..kernels.base import MixedKernel
from ..kernels.parameters import Parameter
from ..likelihoods.gaussian import Evidence
from ..likelihoods.noise import ConstantNoise
from ..linalg.cholesky import gaussian_terms
from ..solvers.exact.held_out import leave_group_out, refitted_loo
from ..solvers.exact.matrix import FoldedMatrix
from ..solvers.exact.solver import ExactPosterior
from ..transforms.distribution import Distribution, Scale, root_mean_square
from ..transforms.inputs import InputMap, Warp
from ..transforms.response import Transform
from ..validation.design import Design
from ..validation.groups import run_groups
from ..validation.held_out import HeldOut
from .plan import noise_for
from .scales import Family, scale_for
from .settings import Settings
from .warping import Warping

_SEARCH = MAP(starts=1, steps=80, tolerance=0.3)
_LIKELIHOOD_SAY, _CHANCE = 0.125, 0.9
_PROBABILITIES = np.array([0.025, 0.1, 0.2, 0.35, 0.65, 0.8, 0.9, 0.975])


@dataclass(frozen=True, eq=False)
class WarpedProcess(Process):
    """A process whose last parameters shape its `warping` and pick a transform from its `family`."""

    warping: Warping = field(kw_only=True)
    family: Family = field(kw_only=True)

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        return super().declared | self.warping.parameters | self.family.parameters

    @property
    def warps(self) -> tuple[Warp, ...]:
        """As they were at the start."""
        return self.warping.warps

    def coordinates(self, x: Tensor) -> Tensor:
        """(..., n, d) as `input_map` gives them at the runs x (n, d), but differentiable and for any batch."""
        return self.warping.coordinates(self.raw, x)

    def input_map(self) -> InputMap:
        """The warps at the present values."""
        return self.warping.input_map(self.raw)

    def transform(self, numbers: bool = False) -> Transform:
        """That of the present values. Its fields are tensors with gradients, unless they are to be `numbers`."""
        values = {name: entry.value(self.raw[name][0]) for name, entry in self.family.parameters.items()}
        return self.family.build({name: value.item() for name, value in values.items()} if numbers else values)


@dataclass(frozen=True, eq=False)
class Pilot:
    """A fitted `WarpedProcess`.

    Attributes:
        runs: At encoded inputs, with the responses in their own units.
        loss: Minus the log posterior, of y in its own units.
    """

    process: WarpedProcess
    runs: Runs
    settings: Settings
    loss: float = math.inf
    curvature: Curvature | None = None

    @classmethod
    def fit(
        cls,
        kernel: MixedKernel,
        warps: tuple[Warp, ...],
        family: Family,
        runs: Runs,
        settings: Settings,
        start: Pilot | None = None,
    ) -> Pilot:
        """Search from the first values, or from those that `start` has under the same names."""
        x, y = runs.x, runs.y
        plain = Process.for_runs(kernel, runs, noise=noise_for(kernel, ConstantNoise(grouped=runs.shares_groups)))
        process = WarpedProcess(
            plain.template, plain.noise, plain.trend, plain.vector, True, warping=Warping(warps), family=family
        )
        known = {} if start is None else {name: raw for name, raw in start.process.raw.items() if name != "margin"}
        firsts = {name: entry.first().to(x) for name, entry in process.declared.items()}
        values = (
            known[name] if name in known and known[name].shape == own.shape else own for name, own in firsts.items()
        )
        process = replace(process, vector=torch.cat([value.flatten() for value in values]))
        pilot, spread = cls(process, runs, settings), float(root_mean_square((y - y.mean()).cpu().numpy()))

        def objective(at: Process) -> Evidence:
            assert isinstance(at, WarpedProcess)
            transform, (matrix, variance) = at.transform(), pilot.matrix(at)
            # Dividing by the geometric mean of the slopes puts the Jacobian into the likelihood (Box and Cox 1964).
            z = transform.forward(y)
            own = replace(runs, y=(z - z.mean()) * (-transform.log_jacobian(y).mean() - math.log(spread)).exp())
            matrix, noise = at.with_shared_noise(matrix, variance, own), at.noise_diagonal(variance, own)
            return Evidence(*gaussian_terms(matrix, noise, variance, at.targets(own)), len(y))

        search = GuidedSearch(_SEARCH, replace(settings.context, progress=False), start.curvature if start else None)
        found = search.best(process, objective, runs=len(y))
        assert isinstance(found, WarpedProcess)
        with torch.no_grad():
            return replace(
                pilot, process=found, loss=float(search.loss(found, objective(found))), curvature=search.curvature
            )

    @property
    def x(self) -> Tensor:
        """(n, d)"""
        return self.runs.x

    @property
    def y(self) -> Tensor:
        """(n,)"""
        return self.runs.y

    @cached_property
    def _together(self) -> Tensor | None:
        """(n,) the runs that a new row would lack together. On a grid, new rows come at the values that were run."""
        design = Design(self.x.cpu().numpy(), self.process.template.level_counts)
        return None if self.runs.groups is None and "factorial" in design.kinds else run_groups(self.runs, design.p)

    @property
    def _units(self) -> int:
        return len(self.runs) if self._together is None else int(self._together.max()) + 1

    @cached_property
    def _folded(self) -> FoldedMatrix:
        return FoldedMatrix(self.x, self.process.template.level_counts)

    def matrix(self, process: WarpedProcess) -> tuple[Tensor, Tensor]:
        """The kernel's matrix (..., n, n) at the warped runs, and the mean of its diagonal (..., 1)."""
        if not process.warps:
            return self._folded(process)
        return self._folded.at(process.coordinates(self.x)[..., : process.template.n_quantitative])(process)

    @cached_property
    def scale(self) -> Scale:
        """The transform that was found, standardised."""
        return scale_for(self.process.transform(numbers=True), self.y.cpu().numpy(), self.settings)

    @cached_property
    def posterior(self) -> ExactPosterior:
        """On the scales that were found."""
        runs = replace(self.runs, x=self.process.coordinates(self.x), y=self.scale.forward(self.y))
        return ExactPosterior(self.process, runs)

    @cached_property
    def held(self) -> HeldOut:
        """Plain leave-one-out, in the model's units."""
        return self.posterior.held_out(self.posterior.runs, torch.arange(len(self.y), device=self.y.device))

    @cached_property
    def flattery(self) -> float:
        """The factor by which fitting the warps to a run has shrunk that run's leave-one-out error."""
        if not self.process.warps:
            return 1.0
        leverages = self.process.at(refitted_loo(self.posterior, 0, (self.process, self.matrix))[1]).raw
        leverage = (leverages["curvature"].sum() + leverages["spacing"].sum()) * (len(self.runs) / self._units) ** 0.5
        return 1 / (1 - float(leverage.clamp(0, 0.4)))

    @cached_property
    @torch.no_grad()
    def losses(self) -> np.ndarray:
        """(2,) the pinball loss and the root mean squared error of runs that are held out, in the units of y."""
        held = self.held if self._together is None else leave_group_out(self.posterior, self._together)
        errors, spread = held.errors, held.variances.sqrt()
        spread = spread * (errors / spread).abs().mean() * math.sqrt(math.pi / 2)
        predicted = Distribution(self.scale, self.posterior.runs.y - errors, spread, torch.zeros_like(spread))
        misses = self.y - predicted.value(self.y.new_tensor(special.ndtri(_PROBABILITIES)).unsqueeze(-1))
        shares = self.y.new_tensor(_PROBABILITIES).unsqueeze(-1)
        pinball = float(torch.maximum(shares * misses, (shares - 1) * misses).mean())
        return np.array([pinball, root_mean_square((self.y - predicted.moments()[0]).cpu().numpy())])

    def gain_over(self, simpler: Pilot, flattery: float = 1.0) -> float:
        """How much better it predicts than a pilot with less freedom, less what chance could give. Above 0 it wins.

        The two losses are what users feel, but a few large values decide them. The likelihood, also in the units of
        y, hears every run. Its say is small, as it mostly rewards uneven noise, which calibration can follow too.
        """
        with np.errstate(all="ignore"):
            felt = np.log(simpler.losses / (flattery * self.losses)).mean()
        gain = felt + _LIKELIHOOD_SAY * (simpler.loss - self.loss) / len(self.y) - _CHANCE / math.sqrt(self._units)
        return float(gain) if math.isfinite(gain) else -math.inf
