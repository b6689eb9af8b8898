"""From standardised runs to a fitted ensemble, for the default or a named kernel, and on to more runs."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import torch

from ..auto.averaging import average, conditions_exactly, large_solver
from ..auto.choosing import Choices
from ..auto.recipes import default_kernels, default_recipes
from ..errors import FitError
from ..gp.ensemble import Ensemble, Member
from ..gp.options import FitOptions
from ..gp.process import Process
from ..gp.recipe import Recipe
from ..gp.runs import Runs
from ..gp.sampling import leading_runs
from ..gp.solver import Solver
from ..likelihoods.noise import ConstantNoise
from ..solvers.exact.cross_array import find_cross_array
from ..solvers.exact.freedom import effective_parameters
from ..solvers.exact.solver import Exact, ExactPosterior
from ..solvers.stand_ins import settled, started
from ..solvers.vecchia import Vecchia
from ..space.space import Space
from ..tuning import BUDGETS, FIRST_RUNS, FREEDOM_RUNS, NEGLIGIBLE_LEVERAGE, PROPAGATED_RUNS, REFINING_STEPS
from ..validation.folds import Folds


def fit_ensemble(runs: Runs, folds: Sequence[Folds], space: Space, options: FitOptions, choices: Choices) -> Ensemble:
    """Fit one standardised response at encoded inputs. The default weighs its recipes by their errors in the folds."""
    runs = replace(runs, x=choices.inputs(runs.x))
    if not options.automatic:
        return _fit_named(runs, space, options, choices)
    noise = choices.noise
    if isinstance(noise, ConstantNoise):
        noise = replace(noise, grouped=runs.shares_groups)
    kernels = choices.kernels or default_kernels(space, runs, options)
    ensemble = average(default_recipes(kernels, options, noise), runs, folds, choices, options)
    if options.inference.samples:
        return settled(sampled(ensemble, options))
    ensemble.inference = options.inference
    return settled(ensemble)


def _fit_named(runs: Runs, space: Space, options: FitOptions, choices: Choices) -> Ensemble:
    recipe = Recipe.named(space, options, choices.noise)
    if choices.kernels:
        recipe = replace(recipe, kernel=choices.kernels[recipe.name])
    process = recipe.process(runs)
    solver, notes = direct_solver(process, runs, options)
    # Only the exact solver moves stand-ins as it searches. Another starts from its fit to a few runs.
    warm = runs.likelihood is not None and not (solver.exact and len(runs) <= PROPAGATED_RUNS)
    if warm:
        process, runs = _first_estimate(process, runs, options)
    estimate = options.inference.estimate(process, runs, solver, options.context, warm)
    member = Member(recipe.name, estimate.process, solver, 1.0, notes | estimate.diagnostics)
    ensemble = settled(Ensemble(runs, [member], options.inference, options.context, choices.inputs))
    return ensemble.with_members([replace(member, freedom=freedom_of(estimate.process, ensemble.runs))])


def _first_estimate(process: Process, runs: Runs, options: FitOptions) -> tuple[Process, Runs]:
    """A short search on some of the runs, and all the runs with the stand-ins that follow from it."""
    point = options.inference.start
    some = runs[leading_runs(runs, FIRST_RUNS, len(process.template.level_counts), options.context.seed)]
    brief = replace(point, steps=min(point.steps, REFINING_STEPS))
    fitted = brief.estimate(process.on_subset(some), some, Exact(), options.context, warm=True).process
    process = process.at(fitted.vector)
    first = Ensemble(runs, [Member("first", process, Exact())], brief, options.context)
    return process, started(first, FIRST_RUNS).runs


def sampled(point: Ensemble, options: FitOptions) -> Ensemble:
    """With draws of the leader's parameters, which start from its point estimate."""
    members, leader = [replace(member, weight=0.0) for member in point.members], point.members[point.leader]
    sampler = options.inference
    solver = direct_solver(leader.process, point.runs, options)[0] if options.automatic else leader.solver
    estimate = sampler.for_process(leader.process).estimate(leader.process, point.runs, solver, options.context, True)
    scores = {name: note for name, note in leader.notes.items() if name == "scores"}
    notes = scores | estimate.diagnostics
    members[point.leader] = replace(leader, process=estimate.process, solver=solver, weight=1.0, notes=notes)
    return Ensemble(point.runs, members, options.inference, options.context, point.inputs)


def direct_solver(process: Process, runs: Runs, options: FitOptions) -> tuple[Solver, dict[str, str]]:
    """The solver that fits one process to all the runs, with the user's own inference options, and a note of why."""
    if options.solver is not None:
        return options.solver, {}
    most = options.budget.repeated_fit if options.inference.samples else options.budget.exact_fit
    if len(runs) <= most:
        return Exact(), {"method choice": f"exact, as there are at most {most:,} runs"}
    cross = find_cross_array(process, runs)
    if cross and max(cross.shape) <= most:
        return Exact(), {"method choice": "exact, by Kronecker algebra on a {} x {} cross array".format(*cross.shape)}
    reason = f"approximate (Vecchia), as an exact fit of more than {most:,} runs is slow unless that method is named"
    return Vecchia(calibrate=False), {"method choice": reason}


def freedom_of(process: Process, runs: Runs) -> float:
    """The effective number of the kernel's parameters. A large table takes the count of them all, as an upper bound."""
    count = sum(parameter.size for parameter in process.template.declared.values())
    if count > NEGLIGIBLE_LEVERAGE * len(runs):
        some = runs[leading_runs(runs, FREEDOM_RUNS, len(process.template.level_counts), 0)]
        with suppress(FitError):
            return effective_parameters(ExactPosterior(process.central().on_subset(some), some))
    return float(count)


def update_ensemble(ensemble: Ensemble, runs: Runs, refit: bool, options: FitOptions) -> Ensemble:
    """The same members on more runs, with their parameters searched again from where they are if `refit`.

    Under method="auto", the work stays within the budget however many runs there now are.
    """
    runs = started(replace(ensemble, runs=replace(runs, x=ensemble.inputs(runs.x)))).runs
    members = list(ensemble.members)
    for index in ensemble.active:
        members[index] = _updated(ensemble, index, runs, refit, options)
    updated = settled(replace(ensemble, runs=runs, members=members))
    if not refit:
        updated.extend(ensemble)
    return updated


def _updated(ensemble: Ensemble, index: int, runs: Runs, refit: bool, options: FitOptions) -> Member:
    member = ensemble.members[index]
    process, solver, notes, freedom = member.process, member.solver, member.notes, member.freedom
    if process.known != bool(runs.known.any()):
        process = _with_known_noise(process, ensemble.posterior(index).scale)
    fitted_to, fitted_by = runs, solver
    if not options.automatic and solver.exact:
        solver, reason = direct_solver(process, runs, options)
        fitted_by, notes = solver, notes | reason
    elif options.solver is None and solver.exact and len(runs) > options.budget.repeated_fit:
        factors = len(process.template.level_counts)
        fitted_to = runs[leading_runs(runs, options.budget.stages[1], factors, ensemble.context.seed)]
        if not (conditions_exactly(runs, options) or find_cross_array(process, runs)):
            solver = large_solver()
            notes = notes | {"method choice": "Vecchia, as the runs outgrew the exact solver"}
    if refit:
        inference = ensemble.inference.for_process(process)
        if options.automatic and not inference.samples:
            inference = replace(inference.start, steps=min(inference.start.steps, BUDGETS["normal"].steps))
        estimate = inference.estimate(process.on_subset(fitted_to), fitted_to, fitted_by, ensemble.context, True)
        process, notes = estimate.process, notes | estimate.diagnostics
    # The default starts afresh before its count can change much.
    if freedom is None or (refit and not options.automatic):
        freedom = freedom_of(process, runs)
    return replace(member, process=process.on_subset(runs, levels=False), solver=solver, notes=notes, freedom=freedom)


def _with_known_noise(process: Process, scale: torch.Tensor) -> Process:
    """When runs start to carry variances, the profiled `scale` becomes the last parameter. When they stop, it goes."""
    if process.known:
        return replace(process, known=False, vector=process.vector[..., :-1])
    log_scale = scale.log().clamp(-25, 25).expand(*process.batch_shape, 1)
    return replace(process, known=True, vector=torch.cat([process.vector, log_scale], dim=-1))
