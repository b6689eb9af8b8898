"""Carrying a fitted ensemble over to more runs."""

from __future__ import annotations

from dataclasses import replace

from ..gp.process import Process
from ..gp.runs import Runs
from ..gp.sampling import covering_order
from ..solvers.exact.cross_array import find_cross_array
from ..validation.results import Readings
from .assessment import Assessment
from .contest import conditions_exactly, large_solver
from .ensemble import Ensemble, Member
from .fitting import direct_solver
from .plan import PLANS
from .settings import Settings

_LITTLE_GROWTH = 1.02


def update_ensemble(
    ensemble: Ensemble, runs: Runs, refit: bool, settings: Settings, assessment: Assessment | None = None
) -> Ensemble:
    """The same members on more runs, with their parameters searched again from where they are if `refit`.

    Under method="auto", the work stays within the settings' budget however many runs there now are.
    """
    assessment = assessment or Assessment(runs.x, Readings.of(runs), calibrated=settings.automatic)
    runs = replace(runs, x=ensemble.inputs(runs.x))
    members = [_updated(m, ensemble, runs, refit, settings) if m.weight > 0 else m for m in ensemble.members]
    updated = replace(ensemble, runs=runs, members=members)
    for index, member in enumerate(members):
        if member.solver == ensemble.members[index].solver and not refit:
            updated.extend(ensemble, index)
    if not refit and _still_valid(ensemble, assessment, settings):
        return updated
    if ensemble.borrowed:
        assessment.plainly(updated)
    elif ensemble.validation is not None:
        assessment.afresh(updated, search=refit)
    return updated


def _still_valid(ensemble: Ensemble, assessment: Assessment, settings: Settings) -> bool:
    """Whether a large table has grown too little for its validation to change, and by no run that fills a gap."""
    if ensemble.validation is None or len(ensemble.runs) <= PLANS[settings.effort].small:
        return False
    new = assessment.x[len(ensemble.runs) :]
    return len(assessment.x) <= _LITTLE_GROWTH * ensemble.validation.runs and not any(
        gap.variance(new).any() for gap in ensemble.calibration.gaps
    )


def _updated(member: Member, ensemble: Ensemble, runs: Runs, refit: bool, settings: Settings) -> Member:
    process, solver, notes, plan = member.process, member.solver, member.notes, PLANS[settings.effort]
    if process.known != bool(runs.known.any()):  # the first runs with noise, after exact ones
        fresh = Process.for_runs(process.template, runs, trend=process.trend.kind, noise=process.noise)
        start = process.at(process.vector.reshape(-1, process.vector.shape[-1])[0])
        process, refit = replace(fresh, restricted=process.restricted).with_kernel(start.kernel), True
    fitted_to, fitted_by = runs, solver
    inference = ensemble.inference.for_process(process)
    if not settings.automatic:
        solver, why = direct_solver(process, runs, settings) if solver.exact else (solver, {})
        fitted_by, notes = solver, notes | why
    elif settings.solver is None and solver.exact and len(runs) > 2 * plan.refine:
        order = covering_order(runs, len(process.template.level_counts), ensemble.context.seed)
        fitted_to = runs[order[: plan.refine]]
        if not (conditions_exactly(plan, runs) or find_cross_array(process, runs)):
            solver = large_solver()
            notes = notes | {"method choice": "Vecchia, as the runs outgrew the exact solver"}
    if refit:
        if settings.automatic and not inference.samples:
            inference = replace(inference.start, steps=min(inference.start.steps, PLANS["normal"].steps))
        estimate = inference.estimate(process.on_subset(fitted_to), fitted_to, fitted_by, ensemble.context, True)
        process, notes = estimate.process, notes | estimate.diagnostics
    return replace(member, process=process.on_subset(runs, levels=False), solver=solver, notes=notes)
