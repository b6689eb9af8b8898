"""What every solver offers, and what it may ask of an inference method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from ..context import Context
from ..errors import InputError
from ..likelihoods.gaussian import Evidence
from ..likelihoods.process import Process, Runs
from ..validation.held_out import HeldOut

#: Scores a process, or a batch of them, on fixed runs. Differentiable in `process.vector`.
Objective = Callable[[Process], Evidence]

MOST_JOINT_ROWS = 20_000


class Search(Protocol):
    """A point estimator, lent to solvers that steer their own fit or refit locally."""

    def loss(self, process: Process, evidence: Evidence) -> Tensor:
        """(...) what the estimator minimises."""

    def best(
        self, process: Process, objective: Objective, *, runs: int, starts: int | None = None, steps: int | None = None
    ) -> Process:
        """Search from `process` and from `starts - 1` random points. `runs` is the size of one dense evaluation."""

    def each(
        self, process: Process, objective: Callable[[Process, Tensor], Evidence], *, steps: int | None = None
    ) -> Process:
        """Improve each member of a batch (B,) on its own problem. `objective` also gets the members' positions."""


class Posterior:
    """A process conditioned on runs, in standardised units. Safe to share between threads.

    Attributes:
        scale: (...) the factor in front of the covariance.
        noise: (...) the noise variance of a new observation.
        nugget: (...) what was added to the diagonal, as a share of the kernel's variance.
        calibration: (...) the factor that held-out runs put on an approximate solver's variances.
    """

    calibration: Tensor | float = 1.0
    scale: Tensor
    noise: Tensor
    nugget: Tensor

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (..., m) of the function at x (m, d), in bounded memory. The nugget is included."""
        raise NotImplementedError

    def mean(self, x: Tensor) -> Tensor:
        """(..., m)"""
        return self.moments(x)[0]

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean (..., m) and covariance (..., m, m) of the function at x (..., m, d)."""
        raise NotImplementedError

    def deviations(self, x: Tensor, normals: Tensor) -> Tensor:
        """Turn independent standard normals (..., m, s) into joint draws of the function less its mean."""
        if x.shape[-2] > MOST_JOINT_ROWS:
            raise InputError(f"Joint samples are limited to {MOST_JOINT_ROWS:,} rows with this method, not {len(x):,}.")
        covariance = self.joint(x)[1]
        root, failed = torch.linalg.cholesky_ex(covariance)
        if failed.any():  # rounding left it slightly indefinite
            values, vectors = torch.linalg.eigh(covariance)
            root = vectors * values.clamp(min=0).sqrt().unsqueeze(-2)
        return root @ normals

    def extended(self, process: Process, runs: Runs) -> Posterior | None:
        """The posterior of `process` on `runs`, if those only add to its own and it knows a short way there."""
        return None

    def loo(self) -> tuple[Tensor, Tensor]:
        """Mean and variance (..., n) of each observation given the other runs, at the fitted parameters."""
        raise NotImplementedError

    def loo_at(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """`loo` for the runs `rows` (k,) alone. Solvers that work run by run do only that much."""
        mean, variance = self.loo()
        return mean[..., rows], variance[..., rows]

    @torch.no_grad()
    def held_out(self, runs: Runs, rows: Tensor) -> HeldOut:
        """`loo_at` for its own `runs`, which is honest if the parameters were fitted without those rows."""
        mean, variance = self.loo_at(rows)
        return HeldOut(rows, runs.y[rows] - mean, variance)

    def estimated_noise(self, process: Process, runs: Runs, x: Tensor) -> Tensor:
        """(...) at x (..., d), the noise variance less what its own `runs` carry, for its own `process`."""
        level = (self.noise - runs.known.mean()).clamp(min=0) * bool(process.noise.parameters())
        if process.noise.uniform:
            return level.expand(x.shape[:-1])
        raw = process.central().raw
        return (level * process.noise.ratio(raw, x) / process.noise.ratio(raw, runs.x).mean()).expand(x.shape[:-1])


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The options of one way to fit and condition. Fields are JSON types, because the model file keeps them."""

    name: ClassVar[str]
    #: Whether each prediction runs a fit of its own, and so costs far more than a solve.
    refits: ClassVar[bool] = False
    #: Whether `objective` is one fixed likelihood of all the runs, as a sampler needs.
    has_likelihood: ClassVar[bool] = False
    #: Whether it factorises the whole covariance matrix, and so approximates nothing.
    exact: ClassVar[bool] = False
    #: Whether gradients flow from its predictions to the new rows.
    differentiable: ClassVar[bool] = False

    def memory(self, process: Process, n: int) -> float:
        """The bytes that a fit to n runs is expected to need, at most. A method that works on small subsets gives 0."""
        return 0.0

    def objective(self, process: Process, runs: Runs, context: Context) -> Objective:
        """Prepare to score processes shaped like `process`."""
        raise NotImplementedError

    def fit(self, process: Process, runs: Runs, search: Search, context: Context) -> Process:
        """Estimate the parameters, starting from those of `process`."""
        return search.best(process, self.objective(process, runs, context), runs=len(runs))

    def condition(self, process: Process, runs: Runs, search: Search, context: Context) -> Posterior:
        """Condition on the runs. The same arguments give the same posterior, so the model file need not hold it."""
        raise NotImplementedError
