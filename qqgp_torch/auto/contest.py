"""How candidates compete: on all runs of a small table, and in stages on a large one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import torch

from ..context import Context, progress_bar
from ..errors import FitError
from ..gp.posterior import Posterior
from ..gp.process import Process
from ..gp.runs import Runs
from ..gp.sampling import covering_order
from ..gp.solver import Solver
from ..inference.point.curvature import Curvature
from ..inference.point.search import GuidedSearch, PointInference
from ..linalg.memory import dense_bytes, fits_in_memory
from ..solvers.exact.held_out import honest_loo
from ..solvers.exact.solver import Exact, ExactPosterior
from ..solvers.vecchia import Vecchia
from ..validation.groups import run_groups
from ..validation.held_out import HeldOut
from .assessment import without_groups
from .ensemble import Member, predicted_without
from .plan import PRECISE_ONLY, Plan
from .weights import explained, risk, weigh

_PRECISE_R2 = 0.95
_MOST_HELD = 1_000
_MOST_HELD_BY_REFITS = 150  # each costs a local fit
_SCREEN_CONDITION = 1_500  # runs that the first fits are conditioned on, to be compared
_SURVIVING_RISK = 0.7  # a candidate goes on if its mean squared error is within about twice the best
_REFINE_STEPS = 30
_STILL_LEARNING = 0.15  # in risk: what more runs must have gained, for the parameters to be given more still
_CLEARLY_BETTER = 0.1  # in risk: what a costlier choice must gain
_LOCAL_FIT = Vecchia(m_fit=20, n_fit=1_500, tune=False, calibrate=False)
_NEIGHBOURS = (60, 150)

_Item = TypeVar("_Item")


def large_solver(neighbours: int = _NEIGHBOURS[0]) -> Vecchia:
    """What conditions when the exact solver cannot. The mixture is calibrated as a whole, so this is not."""
    return replace(_LOCAL_FIT, m_predict=neighbours, tune=True)


def conditions_exactly(plan: Plan, runs: Runs) -> bool:
    """Whether the budget and the memory allow a dense factor for each survivor."""
    device = runs.x.device
    return len(runs) <= plan.exact and fits_in_memory(dense_bytes(len(runs), device, plan.survivors + 2), device)


@dataclass(frozen=True)
class Trial:
    """A fitted candidate and its held-out predictions. `posterior` is there if it is conditioned on all the runs."""

    member: Member
    held: HeldOut
    posterior: Posterior | None = None


@dataclass(frozen=True)
class Contest:
    """The runs and the rules. `solver` is the user's, or None to choose one."""

    runs: Runs
    plan: Plan
    estimator: PointInference
    solver: Solver | None
    context: Context
    _curvatures: dict[str, Curvature | None] = field(default_factory=dict, init=False)

    def _fitted(self, name: str, process: Process, runs: Runs, solver: Solver, steps: int | None = None) -> Process:
        """A candidate's first fit, or with `steps` a further one, which goes on from where the last one ended."""
        options = self.estimator.for_process(process)
        if warm := steps is not None or not options.steps:
            options = replace(options, starts=1, steps=min(options.steps, steps or 0))
        search = GuidedSearch(options, self.context, self._curvatures.get(name) if warm else None)
        process = search.fit(process, runs, solver, warm)
        self._curvatures[name] = search.curvature
        return process

    def small(self, processes: Mapping[str, Process]) -> list[Trial]:
        """Fit each to all the runs."""
        template, seed = next(iter(processes.values())).template, self.context.seed
        groups = run_groups(self.runs, template.n_quantitative, seed)

        def attempt(name: str) -> Trial:
            process = self._fitted(name, processes[name], self.runs, Exact())
            posterior = ExactPosterior(process, self.runs)
            search = GuidedSearch(self.estimator.for_process(process), self.context)
            held = honest_loo(posterior, groups, seed, (process.at(processes[name].vector), search))
            return Trial(Member(name, process, Exact()), held, posterior)

        first = [name for name in processes if name not in PRECISE_ONLY] or list(processes)
        trials = self._each("Fitting candidates", first, attempt)
        if any(explained(trial.held, self.runs.y) > _PRECISE_R2 for trial in trials):
            with suppress(FitError):
                trials += self._each("Fitting candidates", [name for name in processes if name not in first], attempt)
        if self.solver is None or self.solver.exact:
            return trials
        rows = trials[0].held.rows
        if self.solver.refits:
            order = covering_order(self.runs, len(template.level_counts), seed)
            trials, rows = [min(trials, key=lambda trial: risk(trial.held))], order[-_MOST_HELD_BY_REFITS:]
        return [self._transferred(trial, self.solver, rows) for trial in trials]

    def _transferred(self, trial: Trial, solver: Solver, rows: torch.Tensor) -> Trial:
        """Under another solver, adding to its leave-one-out errors what a refit added to the exact ones."""
        assert trial.posterior is not None
        exact, other = (
            trial.posterior.held_out(self.runs, rows),
            self._tried(replace(trial.member, solver=solver), rows),
        )
        errors = other.held.errors + trial.held.errors[rows] - exact.errors
        variances = other.held.variances * trial.held.variances[rows] / exact.variances
        return replace(other, held=replace(trial.held, rows=rows, errors=errors, variances=variances))

    def large(self, processes: Mapping[str, Process]) -> tuple[list[Trial], list[Trial]]:
        """The survivors, tried on runs that no fit saw, and the others as they stood when dropped."""
        any_process = next(iter(processes.values()))
        order = covering_order(self.runs, len(any_process.template.level_counts), self.context.seed)
        count = min(len(order) // 4, _MOST_HELD_BY_REFITS if self.solver and self.solver.refits else _MOST_HELD)
        free, rows, trend = order[:-count], order[-count:], any_process.trend.kind
        first = self.runs[free[: self.plan.screen]]
        compared = self.runs[torch.cat([rows, free[: _SCREEN_CONDITION - count // 2]])[count // 2 :]]
        places = torch.arange(count - count // 2, device=rows.device)

        def compare(name: str, process: Process) -> Trial:
            member = Member(name, process.on_subset(compared, levels=False, trend=trend), Exact())
            held = ExactPosterior(member.process, compared).held_out(compared, places)
            grouped = without_groups(member, compared, self.estimator, self.context, _MOST_HELD // 2)
            return Trial(member, replace(held, grouped=grouped))

        def screen(name: str) -> Trial:
            return compare(name, self._fitted(name, processes[name].on_subset(first), first, Exact()))

        def refit(trial: Trial, size: int, effort: float = 1.0) -> Trial:
            member = self._refit(trial.member, self.runs[free[:size]], Exact(), trend, effort)
            how = f"parameters fitted exactly to {min(size, len(free)):,} runs"
            return Trial(replace(member, notes={"method choice": how}), compare(member.name, member.process).held)

        def conditioned(trial: Trial) -> Trial:
            if self.solver is not None:
                return self._tried(self._refit(trial.member, self.runs[free], self.solver, trend), rows)
            return self._conditioned(trial.member, trial.member.notes["method choice"], free, rows, trend)

        screened = sorted(self._each("Screening candidates", processes, screen), key=lambda trial: risk(trial.held))
        enough = 2 * math.log(self.plan.enough)
        most = 1 if risk(screened[0].held) < enough or (self.solver and self.solver.refits) else self.plan.survivors
        kept = sum(risk(trial.held) <= risk(screened[0].held) + _SURVIVING_RISK for trial in screened[:most])
        going, dropped = screened[:kept], screened[kept:]
        if self.solver is None:
            going = self._each("Refining", going, lambda trial: refit(trial, self.plan.refine))
            going.sort(key=lambda trial: risk(trial.held))
            weights = weigh([trial.held for trial in going])
            going, dropped = going[: np.count_nonzero(weights)], going[np.count_nonzero(weights) :] + dropped
            learning = enough < risk(going[0].held) < risk(screened[0].held) - _STILL_LEARNING
            if learning and len(free) > 1.4 * self.plan.refine:
                with suppress(FitError):
                    going[0] = refit(going[0], 2 * self.plan.refine, 0.5)
        return self._each("Conditioning", going, conditioned), dropped

    def _conditioned(self, member: Member, fitted: str, free: torch.Tensor, rows: torch.Tensor, trend: str) -> Trial:
        """On all the runs, by the solver that suits them."""
        if conditions_exactly(self.plan, self.runs):
            return self._tried(
                replace(member, notes={"method choice": f"{fitted}, then conditioned exactly on all"}), rows
            )
        # A subset sees the broad shape and neighbours see the fine detail; either can suit the conditioning better.
        local = self._refit(member, self.runs[free], _LOCAL_FIT, trend)
        fits = {fitted: member, f"parameters fitted with {_LOCAL_FIT.m_fit} neighbours": local}
        few, many = _NEIGHBOURS
        tried = {how: self._tried(replace(fit, solver=large_solver(few)), rows) for how, fit in fits.items()}
        how = min(tried, key=lambda name: risk(tried[name].held))
        wider = self._tried(replace(fits[how], solver=large_solver(many)), rows)
        best, neighbours = (
            (wider, many) if risk(wider.held) < risk(tried[how].held) - _CLEARLY_BETTER else (tried[how], few)
        )
        lack = "too many runs" if len(self.runs) > self.plan.exact else "too little free memory"
        reason = f"{lack} for exact; {how} and predictions from {neighbours} did best on held-out runs"
        return replace(best, member=replace(best.member, notes={"method choice": reason}))

    def _refit(self, member: Member, runs: Runs, solver: Solver, trend: str, effort: float = 1.0) -> Member:
        steps = int(effort * _REFINE_STEPS * self.plan.starts)
        process = self._fitted(member.name, member.process.on_subset(runs, trend=trend), runs, solver, steps)
        return Member(member.name, process.on_subset(self.runs, levels=False, trend=trend), solver)

    def _tried(self, member: Member, rows: torch.Tensor) -> Trial:
        posterior, refits = member.condition(self.runs, self.estimator, self.context), member.solver.refits
        if len(self.runs) <= self.plan.small:
            return Trial(member, posterior.held_out(self.runs, rows), posterior)
        if refits:  # leave-one-out would skip the local fits that a new row gets
            kept = torch.isin(torch.arange(len(self.runs), device=rows.device), rows, invert=True).nonzero().squeeze(-1)
            held = predicted_without(member, self.runs, kept, rows, self.estimator, self.context)
        else:
            held = posterior.held_out(self.runs, rows)
        most = _MOST_HELD_BY_REFITS if refits else _MOST_HELD // 2
        grouped = without_groups(member, self.runs, self.estimator, self.context, most)
        return Trial(member, replace(held, grouped=grouped), posterior)

    def _each(self, label: str, items: Iterable[_Item], attempt: Callable[[_Item], Trial]) -> list[Trial]:
        """A candidate that fails numerically is dropped, unless all do."""
        items, trials, failure = list(items), [], None
        with progress_bar(self.context.progress, label, len(items), "kernel") as bar:
            for item in items:
                try:
                    trials.append(attempt(item))
                except FitError as error:
                    failure = error
                bar.update()
        if failure is not None and not trials:
            raise failure
        return trials
