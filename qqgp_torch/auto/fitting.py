"""From runs and settings to a fitted ensemble."""

from __future__ import annotations

from dataclasses import replace

from ..inference.point.search import PointInference
from ..likelihoods.process import Process, Runs
from ..linalg.memory import check_memory
from ..solvers.base import Solver
from ..solvers.exact.cross_array import find_cross_array
from ..solvers.exact.held_out import HeldOut, refitted_loo
from ..solvers.exact.solver import Exact, ExactPosterior
from ..solvers.vecchia import Vecchia
from ..space.space import Space
from ..validation.design import leave_group_out, twin_groups
from .contest import Contest
from .ensemble import Ensemble, Member
from .plan import PLANS, Plan, candidate_kernels
from .settings import Settings, build_kernel
from .trials import Trial, covering_order, noise_model
from .weighing import calibration, pooled, scores, weigh

_CHECKED_RUNS = 200
_CHECKED_BY_REFITS = 30
_DOUBTFUL_R2 = 0.7  # below this, flattery by the fit could hide a useless model
_MOST_REFITTED_PARAMETERS = 300


def fit_ensemble(runs: Runs, space: Space, settings: Settings) -> Ensemble:
    """Fit one standardised response."""
    plan = PLANS[settings.effort]
    if settings.kernel == "auto":
        kernels = candidate_kernels(plan, space, settings.correlation, len(runs))
    else:
        name = settings.kernel if isinstance(settings.kernel, str) else "custom"
        kernels = {name: build_kernel(settings.kernel, space, settings.correlation)}
    processes = {
        name: Process.for_runs(kernel, runs, trend=settings.trend, noise=noise_model(runs))
        for name, kernel in kernels.items()
    }
    if settings.kernel != "auto" and (direct := _direct_solver(processes[name], runs, plan, settings)):
        return _fit_alone(name, processes[name], runs, *direct, settings)
    return _fit_by_contest(processes, runs, len(space.factors), plan, settings)


def _direct_solver(process: Process, runs: Runs, plan: Plan, settings: Settings) -> tuple[Solver, str] | None:
    """The solver that fits a named kernel to all the runs, and why; or None if it is to be fitted in stages."""
    if settings.solver is not None:
        return settings.solver, ""
    most = 2 * plan.refine
    if len(runs) <= most:
        return Exact(), f"exact, as there are at most {most:,} runs"
    if (cross := find_cross_array(process, runs)) and max(cross.shape) <= most:
        return Exact(), "exact, by Kronecker algebra on a {} x {} cross array".format(*cross.shape)
    if not isinstance(settings.inference, PointInference):
        return Vecchia(), f"Vecchia, as sampling more than {most:,} runs exactly is slow"
    return None


def _fit_alone(name: str, process: Process, runs: Runs, solver: Solver, why: str, settings: Settings) -> Ensemble:
    """A paper's model as it is, with its own intervals."""
    estimate = settings.inference.estimate(process, runs, solver, settings.context)
    notes = ({"method choice": why} if why else {}) | estimate.diagnostics
    ensemble = Ensemble(
        runs, [Member(name, estimate.process, solver, notes=notes)], settings.inference, settings.context
    )
    posterior, seed = ensemble.posterior(0), settings.context.seed
    rows = covering_order(runs, 0, seed)[: _CHECKED_BY_REFITS if solver.refits else _CHECKED_RUNS]
    held, how = HeldOut.of(posterior, runs, rows), "leave-one-out"
    cheap = len(runs) <= PLANS["normal"].small and process.vector.shape[-1] <= _MOST_REFITTED_PARAMETERS
    if cheap and isinstance(posterior, ExactPosterior) and scores(held, runs.y).get("r2", 1) < _DOUBTFUL_R2:
        held, how = refitted_loo(posterior, seed), "leave-one-out with refits"
    if cheap and isinstance(posterior, ExactPosterior):
        groups = twin_groups(runs.x[:, : process.template.n_quantitative], seed)
        held = replace(held, apart=None if groups is None else leave_group_out(posterior, groups, held.leverage))
    ensemble.validation = {"by": how, "runs": len(held.errors), "of": len(runs)} | scores(held, runs.y)
    return ensemble


def _fit_by_contest(
    processes: dict[str, Process], runs: Runs, factors: int, plan: Plan, settings: Settings
) -> Ensemble:
    if isinstance(settings.solver, Exact) and len(runs) > plan.small:
        check_memory(len(runs), runs.x.device, 2.5 + plan.survivors)  # now, and not after the first stage
    contest = Contest(
        runs, plan, _estimator(plan, settings), settings.solver, factors, settings.trend, settings.context
    )
    dropped: list[Trial] = []
    if len(runs) <= plan.small:
        (trials, rows), how = contest.small(processes), "leave-one-out with refits"
    else:
        (trials, dropped, rows), how = contest.large(processes), "held-out runs"
    weights = weigh([trial.held for trial in trials])
    held = pooled([trial.held for trial in trials], weights)
    members = [
        Member(trial.name, trial.process, trial.solver, float(w), trial.notes | {"scores": scores(trial.held, runs.y)})
        for trial, w in zip([*trials, *dropped], [*weights, *[0.0] * len(dropped)], strict=True)
    ]
    ensemble = Ensemble(runs, members, settings.inference, settings.context)
    if not isinstance(settings.inference, PointInference):
        return _sampled(ensemble, settings)
    for index, trial in enumerate(trials):
        if trial.posterior is not None and weights[index] > 0:
            ensemble.adopt(index, trial.posterior)
    known = None if runs.noise_var is None else runs.noise_var[rows]
    ensemble.inflation = calibration(held, known)
    ensemble.noise_inflation = ensemble.inflation if known is None else 1.0
    ensemble.validation = (
        {"by": how, "runs": len(rows), "of": len(runs)} | scores(held, runs.y) | {"std factor": ensemble.inflation**0.5}
    )
    return ensemble


def _estimator(plan: Plan, settings: Settings) -> PointInference:
    """The point estimator of the contest: the plan's search, except in the options that the user has set."""
    given = settings.inference
    point: PointInference = given if isinstance(given, PointInference) else given.start  # type: ignore[attr-defined]
    unset = [name for name in ("starts", "steps", "tolerance") if getattr(point, name) == getattr(type(point)(), name)]
    return replace(point, **{name: getattr(plan, name) for name in unset})


def _sampled(ensemble: Ensemble, settings: Settings) -> Ensemble:
    """Sample the leading candidate alone. Its draws carry the uncertainty that calibration would stand in for."""
    leader, runs = ensemble.members[ensemble.leader], ensemble.runs
    solver = settings.solver or (Exact() if len(runs) <= 2 * PLANS[settings.effort].refine else Vecchia())
    estimate = settings.inference.estimate(leader.process, runs, solver, settings.context, warm=True)
    scored = {"scores": leader.notes["scores"]}
    sampled = Member(leader.name, estimate.process, solver, notes=scored | estimate.diagnostics)
    members = [sampled if member is leader else replace(member, weight=0.0) for member in ensemble.members]
    return replace(
        ensemble, members=members, validation={"by": "the MAP fit", "of": len(runs)} | leader.notes["scores"]
    )
