"""What every inference method offers."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from ..context import Context
from .posterior import Posterior
from .process import Process
from .runs import Runs
from .solver import Search, Solver


@dataclass(frozen=True)
class Estimate:
    """The result of inference.

    Attributes:
        process: With no batch for a point estimate, or with the batch (draws,) for a sample of the posterior.
        diagnostics: JSON values, which the model file keeps and the summary shows.
    """

    process: Process
    diagnostics: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Inference:
    """The options of one way to estimate parameters. Fields are JSON types, because the model file keeps them."""

    name: ClassVar[str]
    #: Whether an estimate is a batch of draws, and not one point.
    samples: ClassVar[bool] = False

    @property
    def start(self) -> Any:
        """The point estimator with the same priors."""
        raise NotImplementedError

    def for_process(self, process: Process) -> Self:
        """Without the priors that name no parameter of this process, which is one of several candidates."""
        return self

    def search(self, context: Context) -> Search:
        """The point estimator that solvers may borrow."""
        raise NotImplementedError

    def estimate(self, process: Process, runs: Runs, solver: Solver, context: Context, warm: bool = False) -> Estimate:
        """Estimate the parameters. If `warm`, those of `process` are already close."""
        raise NotImplementedError

    def condition(self, process: Process, runs: Runs, solver: Solver, context: Context) -> Posterior:
        """Condition an estimate's process on the runs. The posterior has no batch."""
        return solver.condition(process, runs, self.search(context), context)
