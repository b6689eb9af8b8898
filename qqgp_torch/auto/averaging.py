"""Fitting the default's recipes and weighing them: on all the runs of a small table, and in stages on a large one."""

from __future__ import annotations

import fnmatch
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from ..context import progress_bar
from ..errors import FitError, InputError, listing
from ..gp.ensemble import Ensemble, Member
from ..gp.options import FitOptions
from ..gp.process import Process
from ..gp.recipe import Recipe
from ..gp.runs import Runs
from ..gp.sampling import leading_runs
from ..gp.solver import Solver
from ..inference.point.curvature import Curvature
from ..inference.point.search import GuidedSearch, PointInference
from ..likelihoods.noise import NoNoise
from ..linalg.memory import check_memory, dense_bytes, fits_in_memory
from ..solvers.exact.freedom import effective_parameters
from ..solvers.exact.solver import Exact, ExactPosterior
from ..solvers.stand_ins import started
from ..solvers.vecchia import Vecchia
from ..tuning import COMPARED_RUNS, FITTED_NEIGHBOURS, MISSED_RUN, PREDICTING_NEIGHBOURS, REFINING_STEPS
from ..validation.engine import hold_out_member
from ..validation.folds import Folds
from ..validation.held_out import HeldOut, clear_winner
from .choosing import Choices
from .weights import recipe_scores, stacking_weights

_NEIGHBOUR_FIT = Vecchia(m_fit=FITTED_NEIGHBOURS, n_fit=COMPARED_RUNS, tune=False, calibrate=False)


def large_solver(neighbours: int = PREDICTING_NEIGHBOURS[0]) -> Vecchia:
    """What conditions when the exact solver cannot. The mixture is calibrated as a whole, so this is not."""
    return replace(_NEIGHBOUR_FIT, m_predict=neighbours, tune=True)


def conditions_exactly(runs: Runs, options: FitOptions) -> bool:
    """Whether the budget and the memory allow a dense factor for each survivor."""
    budget, device = options.budget, runs.x.device
    return len(runs) <= budget.exact and fits_in_memory(dense_bytes(len(runs), device, budget.survivors + 2), device)


def average(
    recipes: Sequence[Recipe], runs: Runs, folds: Sequence[Folds], choices: Choices, options: FitOptions
) -> Ensemble:
    """Fit the recipes to standardised runs at the kernels' coordinates, and weigh them by their errors in the folds."""
    processes = {recipe.name: recipe.process(runs) for recipe in recipes}
    estimator = _estimator(options)
    names = list(dict.fromkeys(name for process in processes.values() for name in process.declared))
    for pattern in getattr(estimator, "priors", None) or {}:
        if not fnmatch.filter(names, pattern):
            message = f"priors names {pattern!r}, but this model's parameters are {listing(names)}."
            raise InputError(message, option="priors")
    if options.solver is not None and options.solver.exact:
        check_memory(len(runs), runs.x.device, 2.5 + options.budget.survivors)  # now, and not after the first stage
    stages = _Stages(runs, folds, options, estimator, choices.evenness)
    ensemble = stages.first(processes, choices)
    if len(runs) > options.budget.stages[0] and options.solver is None:
        ensemble = stages.refined(ensemble)
    return stages.finished(ensemble, choices)


def _estimator(options: FitOptions) -> PointInference:
    """The budget's search, except in the options that the user has set."""
    point = options.inference.start
    unset = [name for name in ("starts", "steps", "tolerance") if getattr(point, name) == getattr(type(point)(), name)]
    return replace(point, **{name: getattr(options.budget, name) for name in unset})


@torch.no_grad()
def _pass_through_exact_runs(ensemble: Ensemble) -> np.ndarray:
    """(active,) the members that pass through the runs which have no noise, or all of them if none does.

    A smooth kernel can grow its variance until the nugget, which is a share of that, acts as noise.
    """
    runs, passes = ensemble.runs, np.ones(len(ensemble.active), bool)
    estimates_noise = ensemble.members[0].process.noise != NoNoise()
    if estimates_noise or runs.likelihood is not None or runs.noise_var is None or runs.noise_var.all():
        return passes
    exact = runs[runs.noise_var == 0]
    for place, index in enumerate(ensemble.active):
        passes[place] = (ensemble.posterior(index).mean(exact.x) - exact.y).abs().max() <= MISSED_RUN
    return passes if passes.any() else ~passes


@dataclass(eq=False)
class _Stages:
    """Between stages, the members stand in an ensemble on the runs that they are compared on: all, or a sample."""

    runs: Runs
    folds: Sequence[Folds]
    options: FitOptions
    estimator: PointInference
    evenness: float
    _curvatures: dict[str, Curvature | None] = field(default_factory=dict)
    _errors: dict[str, torch.Tensor] = field(default_factory=dict)

    def _leading(self, count: int, process: Process) -> torch.Tensor:
        return leading_runs(self.runs, count, len(process.template.level_counts), self.options.context.seed)

    def _ensemble(self, runs: Runs, members: list[Member]) -> Ensemble:
        return Ensemble(runs, members, self.estimator, self.options.context)

    def _fitted(self, name: str, process: Process, runs: Runs, solver: Solver, warm: bool) -> Process:
        """A recipe's first fit, or if `warm` a further one, which goes on from where the last one ended."""
        estimator = self.estimator.for_process(process)
        if warm or not estimator.steps:
            steps = min(estimator.steps, REFINING_STEPS * self.options.budget.starts)
            estimator = replace(estimator, starts=1, steps=steps)
        search = GuidedSearch(estimator, self.options.context, self._curvatures.get(name))
        fitted = search.fit(process.on_subset(runs, trend=self.options.trend), runs, solver, warm)
        self._curvatures[name] = search.curvature
        return fitted

    def first(self, processes: dict[str, Process], choices: Choices) -> Ensemble:
        """Every recipe, fitted to the runs of the first stage. One that fails numerically is dropped, unless all do."""
        any_process = next(iter(processes.values()))
        runs = self.runs[self._leading(self.options.budget.stages[0], any_process)]
        members, failure = [], None
        with progress_bar(self.options.context.progress, "Fitting recipes", len(processes), "recipe") as bar:
            for name, process in processes.items():
                try:
                    process = self._fitted(name, self._started(name, process, choices), runs, Exact(), warm=False)
                    runs = started(self._ensemble(runs, [Member(name, process, Exact())])).runs
                    freedom = effective_parameters(ExactPosterior(process, runs)) + choices.freedom
                    members.append(Member(name, process, Exact(), freedom=freedom))
                except FitError as error:
                    failure = error
                bar.update()
        if failure is not None and not members:
            raise failure
        solver, most = self.options.solver, None
        if self.options.inference.samples or (solver is not None and solver.refits):
            most = 1  # each member would cost a sampler, or a fit for every prediction
        elif len(runs) < len(self.runs):
            most = self.options.budget.survivors
        return self._weighed(members, most)

    def _started(self, name: str, process: Process, choices: Choices) -> Process:
        """At the pilot's parameters, if this is its recipe."""
        pilot = choices.pilot
        if pilot is None or pilot.name != name or not self.estimator.steps:
            return process
        self._curvatures[name] = pilot.curvature
        values = [pilot.process.raw.get(parameter, raw) for parameter, raw in process.raw.items()]
        return process.at(torch.cat([value.flatten() for value in values]))

    def _weighed(self, members: list[Member], most: int | None = None) -> Ensemble:
        """With the weights and the scores of the members that have weight brought up to date."""
        compared = self._leading(COMPARED_RUNS, members[0].process)
        runs, folds = self.runs, self.folds
        if len(compared) < len(runs):
            runs, kept, seed = runs[compared], compared.cpu().numpy(), self.options.context.seed
            folds = [Folds.sampled(each.scheme, each.blocks[kept], len(each.rows), seed) for each in folds]
        trend = self.options.trend
        members = [replace(member, process=member.process.on_subset(runs, trend=trend)) for member in members]
        ensemble = started(self._ensemble(runs, members), self.options.budget.stages[0])
        active = ensemble.active
        held = [[hold_out_member(ensemble, index, each) for each in folds] for index in active]
        errors = [torch.cat([each.residuals for each in predictions]) for predictions in held]
        eligible = _pass_through_exact_runs(ensemble)
        weights = np.zeros(len(active))
        weights[eligible] = stacking_weights(torch.stack(errors).cpu().numpy()[eligible], most, self.evenness)
        members = list(members)
        for index, weight, predictions, own_errors in zip(active, weights.tolist(), held, errors, strict=True):
            worst = max(predictions, key=lambda each: each.residuals.square().mean())
            notes = members[index].notes | {"scores": recipe_scores(worst, self.runs)}
            members[index] = replace(members[index], weight=weight, notes=notes)
            self._errors[members[index].name] = own_errors
        return ensemble.with_members(members)

    def refined(self, ensemble: Ensemble) -> Ensemble:
        """Fit the survivors to more runs. Only the leader goes further, and only while more runs clearly help it."""
        budget, fitted_to = self.options.budget, self.options.budget.stages[0]
        going = ensemble.active
        for size in budget.stages[1:]:
            members, leader = list(ensemble.members), ensemble.members[ensemble.leader]
            runs, before = self.runs[self._leading(size, leader.process)], self._errors[leader.name]
            with progress_bar(self.options.context.progress, "Refining", len(going), "recipe") as bar:
                for index in going:
                    with suppress(FitError):
                        member = members[index]
                        process = self._fitted(member.name, member.process, runs, Exact(), warm=True)
                        members[index] = replace(member, process=process)
                    bar.update()
            ensemble, fitted_to = self._weighed(members), len(runs)
            after = self._errors[leader.name]
            precise = float(after.square().mean()) < budget.negligible**2
            if precise or len(self.runs) < 1.4 * size or not clear_winner([before, after]):
                break
            going = [ensemble.leader]
        note = {"method choice": f"parameters fitted exactly to up to {fitted_to:,} runs"}
        return ensemble.with_members([replace(member, notes=member.notes | note) for member in ensemble.members])

    def finished(self, compared: Ensemble, choices: Choices) -> Ensemble:
        """The members on all the runs, under the solver that suits those."""
        options, runs = self.options, self.runs
        members = list(compared.members)
        if len(compared.runs) < len(runs):
            for index in compared.active:
                process = members[index].process.on_subset(runs, trend=options.trend)
                members[index] = replace(members[index], process=process)
            compared = self._ensemble(runs, members)
        if len(runs) > options.budget.stages[0]:
            compared = started(compared)
        self.runs = runs = compared.runs
        compared.inputs = choices.inputs
        if options.solver is None and not conditions_exactly(runs, options):
            return self._approximated(compared)
        for index in compared.active if options.solver is not None else ():
            member, solver = members[index], options.solver or Exact()
            if len(runs) > options.budget.stages[0]:
                member = replace(member, process=self._fitted(member.name, member.process, runs, solver, warm=True))
            members[index] = replace(member, solver=solver)
        return compared.with_members(members)

    def _approximated(self, ensemble: Ensemble) -> Ensemble:
        """Each survivor under the Vecchia approximation, weighed again by how it predicts there."""
        members, errors = list(ensemble.members), []
        for index in ensemble.active:
            members[index], held = self._with_neighbours(ensemble, members[index])
            errors.append(held.residuals.cpu().numpy())
        for index, weight in zip(ensemble.active, stacking_weights(np.stack(errors)).tolist(), strict=True):
            members[index] = replace(members[index], weight=weight)
        return ensemble.with_members(members)

    def _with_neighbours(self, ensemble: Ensemble, member: Member) -> tuple[Member, HeldOut]:
        """A subset sees the broad shape, and neighbours the fine detail. The costlier choice must clearly win."""

        def tried(candidate: Member) -> tuple[Member, HeldOut]:
            return candidate, hold_out_member(ensemble.with_members([candidate]), 0, self.folds[-1])

        def better(first: tuple[Member, HeldOut], second: tuple[Member, HeldOut]) -> tuple[Member, HeldOut]:
            return (first, second)[clear_winner([first[1].residuals, second[1].residuals])]

        few, many = PREDICTING_NEIGHBOURS
        best = tried(replace(member, solver=large_solver(few)))
        if best[1].squared_error > self.options.budget.negligible**2:
            refitted = self._fitted(member.name, member.process, self.runs, _NEIGHBOUR_FIT, warm=True)
            notes = member.notes | {"method choice": f"parameters fitted with {FITTED_NEIGHBOURS} neighbours"}
            best = better(best, tried(replace(best[0], process=refitted, notes=notes)))
            best = better(best, tried(replace(best[0], solver=large_solver(many))))
        member, held = best
        lack = "too many runs" if len(self.runs) > self.options.budget.exact else "too little free memory"
        reason = f"{lack} for exact; {member.notes.get('method choice', 'parameters fitted exactly')}"
        return replace(member, notes=member.notes | {"method choice": reason}), held
