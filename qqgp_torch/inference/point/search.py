"""Point estimates: maximum likelihood and maximum posterior, by multi-start quasi-Newton search."""

from __future__ import annotations

import fnmatch
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ...context import Context, progress_bar
from ...errors import FitError, InputError, check_count, mention
from ...gp.inference import Estimate, Inference
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.solver import Objective, Solver
from ...likelihoods.gaussian import Evidence
from ...linalg.memory import at_once
from ..priors import JointPrior, Prior, read_priors
from .curvature import Curvature
from .quasi_newton import Guide, Minima, minimise

_BATCHED_ENTRIES = 2**17  # matrix entries up to which starts are quicker together than one by one


def batch_size(process: Process, runs: int) -> int:
    """How many likelihoods of that many runs to evaluate at once."""
    return max(1, at_once(process.vector.device, _BATCHED_ENTRIES, process.template.pair_bytes // 2 + 32) // runs**2)


def starting_points(process: Process, count: int, seed: int) -> Tensor:
    """(..., count, D) the process's own parameters (..., D), and then random points around them."""
    shifts = np.random.default_rng(seed).standard_normal((count, process.vector.shape[-1]))
    shifts *= 0.6 * process.table("spread")
    shifts[0] = 0
    return process.vector.detach().unsqueeze(-2) + process.vector.new_tensor(shifts)


def _default_starts(runs: int) -> int:
    if runs <= 150:
        return 4
    if runs <= 500:
        return 2
    return 1


def all_starts_failed(count: int) -> FitError:
    """The error of a search that found no finite likelihood."""
    return FitError(
        f"All {count} starts of the fit failed, because the covariance matrix was not finite and positive "
        "definite. Check that the kernel is valid, "
        f"or try {mention('noise', 'auto')} or {mention('correlation', 'matern52')}."
    )


@dataclass(frozen=True, kw_only=True)
class PointInference(Inference):
    """The options that `MAP` and `MLE` share."""

    starts: int | None = None
    steps: int = 300
    tolerance: float = 0.02
    with_prior: ClassVar[bool]

    def __post_init__(self) -> None:
        if self.starts is not None:
            check_count("starts", self.starts)
        check_count("steps", self.steps, least=0)
        if not (isinstance(self.tolerance, int | float) and 0 <= self.tolerance < math.inf):
            raise InputError(f"tolerance must be a number of at least 0, not {self.tolerance!r}.", option="tolerance")

    @property
    def start(self) -> Self:
        return self

    def search(self, context: Context) -> PointSearch:
        return PointSearch(self, context)

    def estimate(self, process: Process, runs: Runs, solver: Solver, context: Context, warm: bool = False) -> Estimate:
        warm = warm or (self.steps == 0 and self.starts is None)  # keeps the kernel's own values
        options = replace(self, starts=1) if warm else self
        return Estimate(options.search(context).fit(process, runs, solver, warm))


@dataclass(frozen=True, kw_only=True)
class MAP(PointInference):
    """The mode of the posterior under weak priors, with the trend integrated out.

    Args:
        starts: How many searches to run. By default 4 for up to 150 runs, 2 for up to 500, and then 1.
        steps: The most likelihood evaluations in one search. 0 keeps the kernel's values as they are.
        tolerance: A search ends when eight evaluations gain less than this in log density.
        priors: A `Prior` for any parameter, by name or pattern, in place of the weak default.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec", inference=qq.MAP(starts=2)).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    priors: Mapping[str, Prior] | None = field(default=None, hash=False)
    name: ClassVar[str] = "map"
    with_prior: ClassVar[bool] = True
    #: Whether `priors` count as densities of the parameters themselves, and not of their raw values.
    natural: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "priors", read_priors(self.priors))

    def for_process(self, process: Process) -> Self:
        kept = {name: prior for name, prior in (self.priors or {}).items() if fnmatch.filter(process.declared, name)}
        return replace(self, priors=kept or None)


@dataclass(frozen=True, kw_only=True)
class MLE(PointInference):
    """The maximum of the profile likelihood, as in the papers.

    Args:
        starts: How many searches to run. By default 4 for up to 150 runs, 2 for up to 500, and then 1.
        steps: The most likelihood evaluations in one search. 0 keeps the kernel's values as they are.
        tolerance: A search ends when eight evaluations gain less than this in log likelihood.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec", inference=qq.MLE(starts=2)).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    tolerance: float = 1e-3
    name: ClassVar[str] = "mle"
    with_prior: ClassVar[bool] = False


class PointSearch:
    """The `Search` of `MAP` and `MLE`."""

    def __init__(self, options: PointInference, context: Context) -> None:
        self.options = options
        self.context = context

    def _guide(self, process: Process, runs: int | None) -> Guide | None:
        return None

    def _remember(self, process: Process, inverse: np.ndarray, runs: int) -> None:
        pass

    def fit(self, process: Process, runs: Runs, solver: Solver, warm: bool = False) -> Process:
        """Estimate by the solver's likelihood. Unless `warm`, a simpler kernel's fit gives the start."""
        process = replace(process, restricted=self.options.with_prior)
        if not warm and (simpler := process.template.simpler()) is not None:
            first = type(self)(self.options, self.context).fit(process.with_kernel(simpler), runs, solver)
            process = first.with_kernel(process.template.started_from(first.kernel))
        return solver.fit(process, runs, self, self.context)

    def _prior(self, process: Process) -> JointPrior:
        if isinstance(self.options, MAP):
            return JointPrior(process, self.options.priors, self.options.natural)
        return JointPrior(process)

    def loss(self, process: Process, evidence: Evidence, prior: JointPrior | None = None) -> Tensor:
        """(...) minus the log likelihood, less the log prior for MAP."""
        log_likelihood = process.log_likelihood(evidence)
        if not self.options.with_prior:
            return -log_likelihood
        prior = prior or self._prior(process)
        return -(log_likelihood + prior.log_density(process))

    def best(
        self, process: Process, objective: Objective, *, runs: int, starts: int | None = None, steps: int | None = None
    ) -> Process:
        """Search from `process` and from random points around it, and keep the best. Failed starts are dropped."""
        count = starts or self.options.starts or _default_starts(runs)
        points = starting_points(process, count, self.context.seed).cpu().numpy()
        points, values, inverses = self._minimise(process, lambda at, _: objective(at), points, steps, runs)
        if not np.isfinite(values).any():
            raise all_starts_failed(count)
        best = values.argmin()
        if inverses is not None:
            self._remember(process, inverses[best], runs)
        return process.at(process.vector.new_tensor(points[best]))

    def each(
        self, process: Process, objective: Callable[[Process, Tensor], Evidence], *, steps: int | None = None
    ) -> Process:
        """Improve each member of a batch (B,) on its own problem. One that fails keeps its start."""
        points = self._minimise(process, objective, process.vector.detach().cpu().numpy(), steps, None).points
        return process.at(process.vector.new_tensor(points))

    def best_of_each(
        self, process: Process, objective: Callable[[Process, Tensor], Evidence], *, starts: int
    ) -> Process:
        """`best` for each member of a batch (B,) on its own problem, with all their starts in one batch."""
        points = starting_points(process, starts, self.context.seed)
        flat = points.flatten(0, 1).cpu().numpy()
        minima, values, _ = self._minimise(process, lambda at, rows: objective(at, rows // starts), flat, None, None)
        values = np.nan_to_num(values, nan=np.inf, posinf=np.inf).reshape(-1, starts)
        if not np.isfinite(values).any(1).all():
            raise all_starts_failed(starts)
        best_points = minima.reshape(points.shape)[np.arange(len(values)), values.argmin(1)]
        return process.at(points.new_tensor(best_points))

    def _minimise(
        self,
        process: Process,
        objective: Callable[[Process, Tensor], Evidence],
        starts: np.ndarray,
        steps: int | None,
        runs: int | None,
    ) -> Minima:
        """The `starts` are rivals on one problem of that many `runs`, or for None separate problems."""
        if torch.is_inference_mode_enabled():  # every gradient would be zero, and the search would just stop
            raise FitError("This step fits parameters, so it cannot run under torch.inference_mode().")
        like = process.vector
        prior = self._prior(process)
        rivals = runs is not None
        batch_limit = None if runs is None else batch_size(process, runs)

        def evaluate(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # A lone start goes without a batch axis, which spares solvers and kernels some work.
            vector = like.new_tensor(points[0] if rivals and len(points) == 1 else points).requires_grad_()
            with torch.enable_grad():
                at = process.at(vector)
                loss = self.loss(at, objective(at, torch.as_tensor(rows, device=like.device)), prior)
                gradient = torch.autograd.grad(loss.sum(), vector)[0] if loss.requires_grad else vector * 0
            values = loss.detach().expand(vector.shape[:-1]).reshape(len(points), 1)
            both = torch.cat([values, gradient.detach().reshape(points.shape)], dim=-1).cpu().numpy()  # one wait
            return both[:, 0], both[:, 1:]

        with progress_bar(self.context.progress if rivals else False, "Fitting") as bar:

            def function(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                bar.update()
                size = batch_limit or len(points)
                parts = [evaluate(points[k : k + size], rows[k : k + size]) for k in range(0, len(points), size)]
                return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

            steps = self.options.steps if steps is None else min(steps, self.options.steps)
            low, high = prior.box
            tolerance = self.options.tolerance
            guide = self._guide(process, runs)
            return minimise(function, starts, low, high, steps=steps, tolerance=tolerance, rivals=rivals, guide=guide)


class GuidedSearch(PointSearch):
    """For a series of related fits. It steps in units of the priors, and `best` goes on from the last `curvature`."""

    def __init__(self, options: PointInference, context: Context, curvature: Curvature | None = None) -> None:
        super().__init__(options, context)
        self.curvature = curvature

    def _guide(self, process: Process, runs: int | None) -> Guide:
        inverse = self.curvature.suited_to(process, runs) if self.curvature and runs else None
        # With steps as short as their priors, latent points would stay huddled at the saddle where they start.
        return Guide(process.table("spread").clip(1, 2), inverse)

    def _remember(self, process: Process, inverse: np.ndarray, runs: int) -> None:
        self.curvature = Curvature.of(process, inverse, runs)
