"""What every solver offers, and what it may ask of an inference method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from torch import Tensor

from ..context import Context
from ..likelihoods.gaussian import Evidence
from .posterior import Posterior
from .process import Process
from .runs import Runs

#: Scores a process, or a batch of them, on fixed runs. Differentiable in `process.vector`.
Objective = Callable[[Process], Evidence]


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
