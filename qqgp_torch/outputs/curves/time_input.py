"""Time as one more input (the thesis, 2.2.4), solved through the Kronecker factors of its n T x n T matrix."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...context import Context
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.solver import Objective, Solver
from ...kernels.base import MixedKernel
from ...kernels.pairs import Pairs
from ...kernels.parameters import Parameter
from ...likelihoods.gaussian import Evidence
from ...linalg.cholesky import check_solved
from ...linalg.kronecker import KroneckerFactor, kronecker_nugget, kronecker_terms
from ...linalg.memory import check_memory
from ...solvers.exact.matrix import covariance_matrix
from .base import CurvePosterior, Curves
from .shared import SharedModel

_THETA = Parameter((1,), centre=math.log(10), spread=3.0, bounds=(-12.0, 20.0))
_NOISE = Parameter((1,), centre=-9.0, spread=6.0, bounds=(-32.0, 3.0), start=-5.0)
_LEAST_NOISE = 1e-8  # of the curves' variance
_SAMPLED_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class TimeProcess(Process):
    """A process whose covariance is scale k(x, x') r(t, t'), plus noise. Its own parameters come last.

    Smooth curves on a fine grid have nothing at all in most directions. If noise were a share of the scale, as
    elsewhere, those directions would reward a small scale at any cost in accuracy. So noise has a floor in the
    units of y, and the scale is a parameter.

    Attributes:
        times: (T,) on [0, 1].
        noise_var: The known noise variance, or None to estimate it.
    """

    times: Tensor = field(kw_only=True)
    noise_var: float | None = field(kw_only=True)

    @property
    def own(self) -> dict[str, Parameter]:
        """The θ of r, and the noise variance if it is estimated."""
        return {"time_theta": _THETA} | ({"time_noise": _NOISE} if self.noise_var is None else {})

    @property
    def declared(self) -> dict[str, Parameter]:
        return super().declared | self.own

    def with_kernel(self, kernel: MixedKernel) -> Process:
        common = super().with_kernel(kernel)
        return common.at(torch.cat([common.vector, *(self.raw[name].detach() for name in self.own)]))

    def time_matrix(self) -> Tensor:
        """(..., T, T) r, of the same family as the kernel's correlation."""
        column = self.times.unsqueeze(-1)
        return self.kernel.correlate(Pairs.block(column, column, ()), self.raw["time_theta"].exp()).squeeze(-3)

    def trend_grids(self, x: Tensor) -> Tensor:
        """(r, m, T) the trend's basis at x (m, d). A linear trend is linear in time too."""
        grids = self.trend.basis(x).mT.unsqueeze(-1).expand(-1, -1, len(self.times))
        if self.trend.kind == "linear" and self.times.any():
            grids = torch.cat([grids, (self.times - 0.5).expand(1, len(x), -1)])
        return grids

    def diagonal_terms(self, variance: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The noise, and the noise with the nugget, (..., 1) over the scale, for the kernel's variance (..., 1)."""
        inverse = (-self.raw["scale"]).exp()
        noise = inverse * (self.raw["time_noise"].exp() if self.noise_var is None else self.noise_var)
        # A smooth maximum, so that the nugget has no say until it is needed.
        terms = torch.stack([noise + inverse * _LEAST_NOISE, kronecker_nugget(count) * variance])
        return noise, ((4 * terms.log()).logsumexp(0) / 4).exp()


@dataclass(frozen=True, kw_only=True)
class TimeInput(SharedModel):
    """One Gaussian process over inputs and time, with a product correlation."""

    name: ClassVar[str] = "time_input"

    def runs(self, curves: Curves) -> Runs:
        return Runs(curves.x, curves.y.mT, torch.ones_like(curves.y[:, 0]))  # so that the scale is a parameter

    def extended(self, process: Process, curves: Curves, raw: Mapping[str, np.ndarray]) -> Process:
        check_memory(len(curves.times), curves.x.device, 8)
        times = (curves.times - curves.times[0]) / (float(curves.times[-1] - curves.times[0]) or 1.0)
        common = {entry.name: getattr(process, entry.name) for entry in fields(process)}
        whole = TimeProcess(**common, times=times, noise_var=curves.noise_var)
        own = [curves.x.new_tensor(raw[name] if raw else entry.first().numpy()) for name, entry in whole.own.items()]
        return whole.at(torch.cat([process.vector, *own], dim=-1))

    def problem(self, process: Process, curves: Curves) -> tuple[Runs, Solver]:
        return _runs(process, curves)[0], RunsByTimes()

    def condition(self, process: Process, curves: Curves) -> CurvePosterior:
        assert isinstance(process, TimeProcess)
        return TimePosterior(process, curves)


def _runs(process: Process, curves: Curves) -> tuple[Runs, Tensor]:
    """The curves as responses (T, n), and the constant that was taken off them."""
    offset = curves.y.mean() * (process.trend.kind != "zero")
    return Runs(curves.x, (curves.y - offset).mT), offset


@dataclass(frozen=True, kw_only=True)
class RunsByTimes(Solver):
    """Scores a `TimeProcess` on responses y (T, n). Unlike a cross array of rows, runs and times may repeat."""

    name: ClassVar[str] = "exact"
    has_likelihood: ClassVar[bool] = True

    def objective(self, process: Process, runs: Runs, context: Context) -> Objective:
        assert isinstance(process, TimeProcess)
        matrix = covariance_matrix(runs.x, process)
        targets = torch.cat([process.trend_grids(runs.x), runs.y.mT.unsqueeze(0)])

        def evidence(at: Process) -> Evidence:
            assert isinstance(at, TimeProcess)
            covariance, variance = matrix(at)
            diagonal = at.diagonal_terms(variance, runs.y.numel())[1]
            return Evidence(*kronecker_terms(covariance, at.time_matrix(), diagonal, targets), runs.y.numel())

        return evidence


class TimePosterior(CurvePosterior):
    """Universal kriging of whole curves, in the eigenbasis of the two factors."""

    def __init__(self, process: TimeProcess, curves: Curves) -> None:
        self.process, self.curves = process, curves
        runs, self.offset = _runs(process, curves)
        matrix = process.kernel.dense(curves.x, curves.x)
        noise, diagonal = process.diagonal_terms(matrix.diagonal().mean(0, keepdim=True), runs.y.numel())
        self.nugget = (diagonal - noise).clamp(min=0)
        self.factor = KroneckerFactor(matrix, process.time_matrix(), diagonal)
        solved, gram = self.factor.solve(torch.cat([process.trend_grids(curves.x), runs.y.mT.unsqueeze(0)]))
        evidence = Evidence(self.factor.log_determinant(), gram, runs.y.numel())
        self.scale, self.trend_root = process.scale(evidence), evidence.trend_root()
        self.solved_trend, self.coefficients = solved[:-1], evidence.coefficients().unsqueeze(-1)
        self.weights = solved[-1] - (self.coefficients * self.solved_trend).sum(0)
        check_solved(self.weights)
        self.by_time = (self.factor.right_vectors * self.factor.right_values).mT  # r between the times, rotated
        self.noise = (self.scale * noise).expand(len(curves.times))

    def _cross(self, x: Tensor) -> Tensor:
        return self.process.kernel.dense(x, self.curves.x) @ self.factor.left_vectors

    def _mean(self, x: Tensor, cross: Tensor) -> Tensor:
        trend = (self.coefficients * self.process.trend_grids(x)).sum(0)
        return self.offset + trend + cross @ self.weights @ self.by_time

    def _added(self, x: Tensor, cross: Tensor) -> Tensor:
        """(r, m, T) a root of the variance that the trend adds."""
        gap = self.process.trend_grids(x) - cross @ self.solved_trend @ self.by_time
        return torch.linalg.solve_triangular(self.trend_root, gap.flatten(1), upper=False).reshape(gap.shape)

    def kriged(self, x: Tensor) -> Tensor:
        return self._mean(x, self._cross(x))

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        cross = self._cross(x)
        removed = cross.square() @ self.factor.inverse_values @ self.by_time.square()
        left = (self.process.kernel.diagonal(x).unsqueeze(-1) - removed).clamp(min=0)
        return self._mean(x, cross), self.scale * (left + self._added(x, cross).square().sum(0) + self.nugget)

    def loo(self) -> tuple[Tensor, Tensor]:
        # One run's block of K⁻¹ is diagonal in the eigenbasis of time. The trend stays as fitted.
        runs, times = self.factor.left_vectors, self.factor.right_vectors
        precision = runs.square() @ self.factor.inverse_values
        errors = (runs @ self.weights / precision) @ times.mT
        return self.curves.y - errors, self.scale * precision.reciprocal() @ times.square().mT

    def sample(self, x: Tensor, count: int, include_noise: bool, generator: np.random.Generator) -> Tensor:
        # Given a direction in time, the posterior is that of an ordinary process over the inputs.
        cross, prior = self._cross(x), self.process.kernel.dense(x, x)
        values, vectors = self.factor.right_values, self.factor.right_vectors
        kept = torch.arange(len(values), device=x.device)[values > 1e-15 * values.max()]
        added = self._added(x, cross)
        deviations = added.movedim(0, -1) @ x.new_tensor(generator.standard_normal((len(added), count)))
        for part in kept.split(max(1, _SAMPLED_VALUES // (len(x) * max(len(x), *cross.shape, count)))):
            shrink = (self.factor.inverse_values[:, part] * values[part]).mT.unsqueeze(-2)
            spectrum, axes = torch.linalg.eigh(prior - cross * shrink @ cross.mT)
            root = axes * (spectrum.clamp(min=0) * values[part, None]).sqrt().unsqueeze(-2)
            normals = x.new_tensor(generator.standard_normal((len(part), len(x), count)))
            deviations += torch.einsum("tb,bms->mts", vectors[:, part], root @ normals)
        white = (self.scale * self.nugget + include_noise * self.noise[0]).sqrt()
        white = white * x.new_tensor(generator.standard_normal(deviations.shape))
        return self._mean(x, cross).unsqueeze(-1) + self.scale.sqrt() * deviations + white
