"""From runs and settings to a fitted ensemble."""

from __future__ import annotations

import fnmatch
from dataclasses import replace

from ..errors import InputError, listing
from ..gp.process import Process
from ..gp.runs import Runs
from ..gp.solver import Solver
from ..inference.point.search import PointInference
from ..likelihoods.noise import Noise
from ..linalg.memory import check_memory
from ..solvers.exact.cross_array import find_cross_array
from ..solvers.exact.solver import Exact
from ..solvers.vecchia import Vecchia
from ..space.space import Space
from ..transforms.inputs import InputMap
from ..validation.held_out import HeldOut
from ..validation.results import Readings
from .assessment import REFITTED, SPLIT, Assessment
from .contest import Contest, Trial
from .ensemble import Ensemble, Member
from .plan import PLANS, Plan, candidate_processes
from .settings import Settings, build_kernel
from .weights import candidate_scores, weigh


def fit_ensemble(
    runs: Runs,
    space: Space,
    settings: Settings,
    inputs: InputMap | None = None,
    noise: Noise | None = None,
    assessment: Assessment | None = None,
) -> Ensemble:
    """Fit one standardised response at encoded inputs. Unless told otherwise, its noise is constant or known."""
    assessment = assessment or Assessment(runs.x, Readings.of(runs), calibrated=settings.automatic)
    plan, inputs = PLANS[settings.effort], inputs or InputMap()
    runs = replace(runs, x=inputs(runs.x))
    ensemble = Ensemble(runs, [], settings.inference, settings.context, inputs)
    if settings.automatic:
        processes = candidate_processes(plan, space, settings.correlation, runs, settings.trend, noise)
        _fit_by_contest(ensemble, processes, plan, settings, assessment)
        return ensemble
    kernel = build_kernel(settings.kernel, space, settings.correlation)
    process = Process.for_runs(kernel, runs, trend=settings.trend, noise=noise)
    solver, notes = direct_solver(process, runs, settings)
    estimate = settings.inference.estimate(process, runs, solver, settings.context)
    name = settings.kernel if isinstance(settings.kernel, str) else "custom"
    ensemble.members = [Member(name, estimate.process, solver, notes=notes | estimate.diagnostics)]
    assessment.afresh(ensemble)
    return ensemble


def direct_solver(process: Process, runs: Runs, settings: Settings) -> tuple[Solver, dict[str, str]]:
    """The solver that fits one process to all the runs, with the user's own inference options, and a note of why."""
    if settings.solver is not None:
        return settings.solver, {}
    plan = PLANS[settings.effort]
    most = 2 * plan.refine if settings.inference.samples else plan.direct
    if len(runs) <= most:
        return Exact(), {"method choice": f"exact, as there are at most {most:,} runs"}
    if (cross := find_cross_array(process, runs)) and max(cross.shape) <= most:
        return Exact(), {"method choice": "exact, by Kronecker algebra on a {} x {} cross array".format(*cross.shape)}
    why = f"approximate (Vecchia), as an exact fit of more than {most:,} runs is slow; method='exact' insists"
    return Vecchia(calibrate=False), {"method choice": why}


def _fit_by_contest(
    ensemble: Ensemble, processes: dict[str, Process], plan: Plan, settings: Settings, assessment: Assessment
) -> None:
    runs, estimator = ensemble.runs, _estimator(plan, settings)
    names = list(dict.fromkeys(name for process in processes.values() for name in process.declared))
    for pattern in getattr(estimator, "priors", None) or {}:
        if not fnmatch.filter(names, pattern):
            raise InputError(f"priors names {pattern!r}, but this model's parameters are {listing(names)}.")
    if settings.solver is not None and settings.solver.exact and len(runs) > plan.small:
        check_memory(len(runs), runs.x.device, 2.5 + plan.survivors)  # now, and not after the first stage
    contest = Contest(runs, plan, estimator, settings.solver, settings.context)
    dropped: list[Trial] = []
    if len(runs) <= plan.small:
        trials, method = contest.small(processes), REFITTED
    else:
        (trials, dropped), method = contest.large(processes), SPLIT
    weights = weigh([trial.held for trial in trials])
    if settings.inference.samples:  # the leading candidate alone is sampled
        weights = 1.0 * (weights.argsort(kind="stable").argsort() == len(weights) - 1)
    for index, (trial, weight) in enumerate(zip([*trials, *dropped], [*weights, *[0.0] * len(dropped)], strict=True)):
        member = trial.member
        notes = member.notes | {"scores": candidate_scores(trial.held, runs.y)}
        if weight and settings.inference.samples:
            solver = direct_solver(member.process, runs, settings)[0]
            inference = settings.inference.for_process(member.process)
            estimate = inference.estimate(member.process, runs, solver, settings.context, warm=True)
            member = replace(member, process=estimate.process, solver=solver)
            notes = {"scores": notes["scores"]} | estimate.diagnostics
        elif weight and trial.posterior is not None:
            ensemble.adopt(index, trial.posterior)
        ensemble.members.append(replace(member, weight=float(weight), notes=notes))
    method = "the MAP fit" if settings.inference.samples else method
    assessment.finish(ensemble, HeldOut.mixed([trial.held for trial in trials], weights), method)


def _estimator(plan: Plan, settings: Settings) -> PointInference:
    """The point estimator of the contest: the plan's search, except in the options that the user has set."""
    point = settings.inference.start
    unset = [name for name in ("starts", "steps", "tolerance") if getattr(point, name) == getattr(type(point)(), name)]
    return replace(point, **{name: getattr(plan, name) for name in unset})
