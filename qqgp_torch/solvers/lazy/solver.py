"""The lazy solver: the whole covariance matrix, never stored. Time is n² for each iteration, and memory about n."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...context import Context, progress_bar
from ...errors import FitError, InputError, QQGPWarning, check_choice, check_count, mention
from ...gp.posterior import Posterior
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.sampling import random_order
from ...gp.solver import Objective, Search, Solver
from ...likelihoods.gaussian import Evidence
from ...linalg.cholesky import FIRST_NUGGET
from ...linalg.memory import at_once, check_bytes, working_bytes
from ..local.subsets import PooledObjective
from .conjugate_gradients import WhitenedSystem
from .operator import BACKENDS, KernelOperator, uses_keops

#: Noise and nugget together are at least this share of the kernel's variance, or products would be mostly rounding.
LEAST_DIAGONAL = 1e-8
_HELD_VALUES = 2**22  # in one block of right-hand sides; conjugate gradients hold about a dozen such blocks
_ROOT_VALUES = 2**25  # in the preconditioner
_MOST_RANK = 1000
_PILOT_RUNS = 500
_EXACT_LOO_RUNS = 2000
_LOO_PROBES = 128
_USELESS = 1e-2  # a relative residual at which an answer is refused


def _advice() -> str:
    return (
        f"Raise `rank` or `iterations` in {mention('method_options', python='qq.Lazy(...)')}. "
        f"Runs with little noise are hard for it: {mention('method', 'vecchia')} suits them."
    )


@dataclass(frozen=True, kw_only=True)
class Lazy(Solver):
    """Conjugate gradients on a matrix whose entries are computed as they are needed.

    Args:
        backend: "keops", "torch", or "auto" for KeOps when it is installed and can compile the kernel.
        rank: The most columns in the preconditioner. By default n / 2, up to 1,000 and up to 256 MB.
        probes: Random vectors for the log determinant and its gradient.
        tolerance: The relative residual at which a solve stops.
        iterations: The most iterations of one solve.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec", method=qq.Lazy(backend="torch")).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    name: ClassVar[str] = "lazy"
    backend: str = "auto"
    rank: int | None = None
    probes: int = 14
    tolerance: float = 1e-6
    iterations: int = 500

    def __post_init__(self) -> None:
        check_choice("backend", self.backend, BACKENDS)
        if self.rank is not None:
            check_count("rank", self.rank, least=0)
        check_count("probes", self.probes)
        check_count("iterations", self.iterations)
        if not (isinstance(self.tolerance, float) and 0 < self.tolerance <= _USELESS):
            raise InputError(
                f"tolerance must be above 0 and at most {_USELESS}, not {self.tolerance!r}.", option="tolerance"
            )

    def memory(self, process: Process, n: int) -> float:
        return 8 * n * (6 * self._rank(n) + 12 * self.probes) + 2 * working_bytes(process.vector.device)

    def objective(self, process: Process, runs: Runs, context: Context) -> Objective:
        return LazyObjective(self, process, runs, context.seed)

    def fit(self, process: Process, runs: Runs, search: Search, context: Context) -> Process:
        check_bytes(self.memory(process, len(runs)), runs.x.device, self.name, len(runs), "Lower `rank`.")
        # Evaluations are costly, so one search starts from an exact fit to a few of the runs.
        few = random_order(len(runs), context.seed, runs.x.device)[:_PILOT_RUNS]
        start = search.best(process, PooledObjective(process, runs, [few]), runs=len(few))
        objective = LazyObjective(self, process, runs, context.seed)
        try:
            fitted = search.best(start, objective, runs=len(runs), starts=1)
        except FitError:
            if objective.failures:
                raise FitError(
                    f"Conjugate gradients did not converge, so the fit could not start. {_advice()}"
                ) from None
            raise
        if objective.failures:
            message = f"Conjugate gradients did not converge at {objective.failures} steps, which the fit avoided."
            warnings.warn(f"{message} {_advice()}", QQGPWarning, stacklevel=2)
        return fitted

    def condition(self, process: Process, runs: Runs, search: Search, context: Context) -> Posterior:
        return LazyPosterior(self, process, runs, context)

    def _system(self, process: Process, x: Tensor, diagonal: Tensor, keops: bool, seed: int) -> WhitenedSystem:
        return WhitenedSystem(KernelOperator.of(process.kernel, x, x, keops), diagonal, self._rank(len(x)), seed)

    def _rank(self, n: int) -> int:
        return min(n // 2, _MOST_RANK, _ROOT_VALUES // n) if self.rank is None else min(self.rank, n)


def _members(process: Process) -> list[Process]:
    """Each process of a batch."""
    vectors = process.vector.reshape(process.batch_shape.numel(), process.vector.shape[-1])
    return [process.at(vector) for vector in vectors]


def _diagonal(process: Process, runs: Runs) -> tuple[Tensor, Tensor, Tensor]:
    """The kernel's variance (1,), and the noise and the nugget (n,) that join its diagonal."""
    variance = process.kernel.diagonal(runs.x).mean(-1, keepdim=True)
    noise = process.noise_diagonal(variance, runs).expand(len(runs))
    return variance, noise, torch.maximum(LEAST_DIAGONAL * variance - noise, FIRST_NUGGET * variance)


class LazyObjective:
    """`Evidence` with a stochastic log determinant. The probes are fixed, so equal parameters score equally.

    Attributes:
        failures: How many evaluations did not converge. They score NaN.
    """

    def __init__(self, options: Lazy, process: Process, runs: Runs, seed: int) -> None:
        self.options, self.runs, self.seed, self.targets = options, runs, seed, process.targets(runs)
        self.keops, self.failures = uses_keops(options.backend, _members(process)[0].kernel, runs.x), 0

    def __call__(self, process: Process) -> Evidence:
        terms = []
        for member in _members(process):
            _, noise, nugget = _diagonal(member, self.runs)
            terms.append(_LazyTerms.apply(member.vector, noise + nugget, member, self))
        log_det, gram = (torch.stack(part) for part in zip(*terms, strict=True))
        shape = process.batch_shape
        return Evidence(log_det.reshape(shape), gram.reshape(shape + gram.shape[-2:]), len(self.runs))


class _LazyTerms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vector: Tensor, diagonal: Tensor, process: Process, owner: LazyObjective) -> Any:
        options, count = owner.options, owner.options.probes
        ctx.system, ctx.sizes, size = None, (len(vector), len(diagonal)), owner.targets.shape[-1]
        if (diagonal.isfinite() & (diagonal > 0)).all():
            system = options._system(process.at(vector.detach()), owner.runs.x, diagonal, owner.keops, owner.seed)
            probes, white = system.signs(count, owner.seed), system.whiten(owner.targets)
            solution = system.solve(torch.cat([probes, white], dim=-1), options.tolerance, options.iterations, count)
            if solution.residual <= options.tolerance:
                ctx.system, ctx.probes, ctx.solution, ctx.process = system, probes, solution, process
                gram = white.mT @ solution.values[:, count:]
                return system.log_det + solution.log_det, (gram + gram.mT) / 2
            owner.failures += 1
        return vector.new_tensor(math.nan), vector.new_full((size, size), math.nan)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_log_det: Tensor, d_gram: Tensor) -> tuple[Tensor | None, ...]:
        if (system := ctx.system) is None:
            return d_gram.new_zeros(ctx.sizes[0]), d_gram.new_zeros(ctx.sizes[1]), None, None
        # K⁻¹ = c W Wᵀ + W (A⁻¹ - c I) Wᵀ for any c, and only the small second part is left to the probes.
        count, trust = ctx.probes.shape[-1], ctx.solution.trust
        probes, solved = system.colour(ctx.probes), system.colour(ctx.solution.values)
        rest, solved = (solved[:, :count] - trust * probes) * (d_log_det / (2 * count)), solved[:, count:]
        basis, known = system.weights * system.basis, trust * d_log_det
        left = torch.cat([basis * (-known * system.captured), rest, probes, solved @ (d_gram + d_gram.mT) / -2], -1)
        right = torch.cat([basis, probes, rest, solved], dim=-1)
        # The adjoint of K is left rightᵀ + diag(direct).
        direct, x = known / system.noise.squeeze(-1), system.operator.x1.detach()
        with torch.enable_grad():
            vector = ctx.process.vector.detach().requires_grad_()
            operator = KernelOperator.of(ctx.process.at(vector).kernel, x, x)
            slopes = zip(operator.raw, operator.gradients(left, right)[2:], strict=True)
            # It has the gradient that is wanted, though not the value.
            linear = operator.diagonal() @ direct
            for raw, slope in slopes:
                if slope is not None:
                    linear = linear + (raw * slope).sum()
        d_vector = torch.autograd.grad(linear, vector)[0] if linear.requires_grad else torch.zeros_like(vector)
        return d_vector, direct + torch.linalg.vecdot(left, right), None, None


class LazyPosterior(Posterior):
    """Universal kriging for a process with no batch. Each variance takes a solve, and they are solved in blocks."""

    @torch.no_grad()
    def __init__(self, options: Lazy, process: Process, runs: Runs, context: Context) -> None:
        self.options, self.process, self.runs, self.context = options, process, runs, context
        variance, noise, nugget = _diagonal(process, runs)
        keops = uses_keops(options.backend, process.kernel, runs.x)
        self.system = options._system(process, runs.x, noise + nugget, keops, context.seed)
        white = self.system.whiten(process.targets(runs))
        # Means are linear in this solve's error, where variances are quadratic in theirs.
        solved = self._solve(white, options.tolerance / 100)
        gram = white.mT @ solved
        evidence = Evidence(gram.new_tensor(math.nan), (gram + gram.mT) / 2, len(runs))
        self.scale, self.trend_root = process.scale(evidence), evidence.trend_root()
        self.coefficients, solved = evidence.coefficients(), self.system.colour(solved)
        self.solved_basis = solved[:, :-1]
        self.weights = solved[:, -1:] - self.solved_basis @ self.coefficients
        self.noise, self._floor = self.scale * noise.mean(), nugget.max()
        self.nugget = self._floor / variance.squeeze(-1)
        self._block = max(16, at_once(runs.x.device, _HELD_VALUES, 8 * 12) // len(runs))

    def _solve(self, white: Tensor, tolerance: float) -> Tensor:
        solution = self.system.solve(white, tolerance, self.options.iterations)
        if solution.residual > self.options.tolerance:
            message = (
                f"Conjugate gradients did not converge in {self.options.iterations} iterations: the residual is "
                f"{solution.residual:.1e}, and the tolerance {self.options.tolerance:.1e}. {_advice()}"
            )
            if solution.residual > _USELESS:
                raise FitError(message)
            warnings.warn(message, QQGPWarning, stacklevel=2)
        return solution.values

    def _cross(self, x: Tensor) -> Tensor:
        """(m, n)"""
        return self.process.kernel.dense(x, self.runs.x)

    def _mean(self, x: Tensor, cross: Tensor) -> Tensor:
        return (cross @ self.weights + self.process.trend.basis(x) @ self.coefficients).squeeze(-1)

    def _added(self, x: Tensor, cross: Tensor) -> Tensor:
        """(r, m) a root of the variance that the trend adds."""
        gap = self.process.trend.basis(x) - cross @ self.solved_basis
        return torch.linalg.solve_triangular(self.trend_root, gap.mT, upper=False)

    def mean(self, x: Tensor) -> Tensor:
        kriged = self.process.kernel.times(x, self.runs.x, self.weights)
        return (kriged + self.process.trend.basis(x) @ self.coefficients).squeeze(-1)

    @torch.no_grad()
    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = [x.new_zeros(0)], [x.new_zeros(0)]
        with progress_bar(self.context.progress, "Predicting", len(x), "row") as bar:
            for part in x.split(self._block) if len(x) else ():
                cross = self._cross(part)
                means.append(self._mean(part, cross))
                added, white = self._added(part, cross).square().sum(0), self.system.whiten(cross.mT)
                del cross
                removed = (white * self._solve(white, self.options.tolerance)).sum(0)
                left = (self.process.kernel.diagonal(part) - removed).clamp(min=0)
                variances.append(self.scale * (left + added + self._floor))
                bar.update(len(part))
        return torch.cat(means), torch.cat(variances)

    @torch.no_grad()
    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.dim() > 2:
            means, covariances = zip(*map(self.joint, x), strict=True)
            return torch.stack(means), torch.stack(covariances)
        parts, removed, added = x.split(self._block), [], []
        for part in parts:
            cross = self._cross(part)
            solved = self.system.colour(self._solve(self.system.whiten(cross.mT), self.options.tolerance / 1e4))
            removed.append(torch.cat([self._cross(other) @ solved for other in parts]))
            added.append(self._added(part, cross))
        root = torch.cat(added, dim=-1)
        covariance = self.process.kernel.dense(x, x) - torch.cat(removed, dim=-1) + root.mT @ root
        covariance.diagonal().add_(self._floor)
        return self.mean(x), self.scale * (covariance + covariance.mT) / 2

    def _solved_diagonal(self, rows: Tensor) -> Tensor:
        """(m,) that of K⁻¹ at the runs `rows`, by a solve for each."""
        runs = torch.arange(len(self.runs), device=rows.device).unsqueeze(-1)
        units = (self.system.whiten((runs == part).to(self.weights)) for part in rows.split(min(self._block, 256)))
        return torch.cat([(white * self._solve(white, self.options.tolerance)).sum(0) for white in units])

    @cached_property
    def _probed_diagonal(self) -> Tensor:
        """(n,) that of K⁻¹, estimated from random probes."""
        system = self.system
        estimate, noise = system.approximate_diagonal(), system.noise.squeeze(-1)
        for probes in system.signs(_LOO_PROBES, self.context.seed).split(self._block, dim=-1):
            rest = system.colour(self._solve(probes, self.options.tolerance) - probes)
            estimate += (rest * system.colour(probes)).sum(-1) / _LOO_PROBES
        return estimate.clamp(1 / (system.operator.diagonal() + noise), 1 / noise)

    @torch.no_grad()
    def loo_at(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        cheap = len(self.runs) <= _EXACT_LOO_RUNS or len(rows) <= 2 * _LOO_PROBES
        diagonal = self._solved_diagonal(rows) if cheap else self._probed_diagonal[rows]
        along = torch.linalg.solve_triangular(self.trend_root, self.solved_basis[rows].mT, upper=False)
        precision = (diagonal - along.square().sum(0)).clamp(min=1e-12)
        return self.runs.y[rows] - self.weights[rows, 0] / precision, self.scale / precision

    def loo(self) -> tuple[Tensor, Tensor]:
        return self.loo_at(torch.arange(len(self.runs), device=self.runs.x.device))
