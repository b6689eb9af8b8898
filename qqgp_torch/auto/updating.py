"""Carrying a fitted ensemble over to more runs."""

from __future__ import annotations

from dataclasses import replace

from ..inference.point.search import PointInference
from ..likelihoods.process import Process, Runs
from ..solvers.exact.cross_array import find_cross_array
from ..solvers.exact.solver import Exact
from .contest import conditions_exactly, large_solver
from .ensemble import Ensemble, Member
from .plan import PLANS, Plan
from .settings import Settings
from .trials import adapted, covering_order, noise_model


def update_ensemble(ensemble: Ensemble, runs: Runs, refit: bool, settings: Settings | None = None) -> Ensemble:
    """The same members on more runs, with their parameters searched again from where they are if `refit`.

    With `settings` whose method is "auto", the work stays within their budget however many runs there now are.
    """
    plan = PLANS[settings.effort] if settings is not None and settings.solver is None else None
    members = [
        _updated(member, ensemble, runs, refit, plan) if member.weight > 0 else member for member in ensemble.members
    ]
    return replace(ensemble, runs=runs, members=members)


def _updated(member: Member, ensemble: Ensemble, runs: Runs, refit: bool, plan: Plan | None) -> Member:
    process, solver, notes, kind = member.process, member.solver, member.notes, member.process.trend.kind
    if process.noise != noise_model(runs):  # the first runs with noise, after exact ones
        fresh = Process.for_runs(process.template, runs, trend=kind, noise=noise_model(runs))
        start = process.at(process.vector.reshape(-1, process.vector.shape[-1])[0])
        process, refit = replace(fresh, restricted=process.restricted).with_kernel(start.kernel), True
    fitted_to, fitted_by = runs, solver
    if plan is not None and isinstance(solver, Exact) and len(runs) > 2 * plan.refine:
        order = covering_order(runs, len(process.template.level_counts), ensemble.context.seed)
        fitted_to = runs[order[: plan.refine]]
        if not (conditions_exactly(plan, runs) or find_cross_array(process, runs)):
            solver = large_solver()
            notes = notes | {"method choice": "Vecchia, as the runs outgrew the exact solver"}
    if refit:
        inference = ensemble.inference
        if isinstance(inference, PointInference):
            inference = replace(inference, steps=min(inference.steps, PLANS["normal"].steps))
        estimate = inference.estimate(adapted(process, fitted_to, kind), fitted_to, fitted_by, ensemble.context, True)
        process, notes = estimate.process, notes | estimate.diagnostics
    return replace(member, process=adapted(process, runs, kind, levels=False), solver=solver, notes=notes)
