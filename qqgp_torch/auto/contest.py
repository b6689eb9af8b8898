"""How candidates compete: on all runs of a small table, and in stages on a large one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from ..context import Context, progress_bar
from ..errors import FitError
from ..inference.point.search import PointInference
from ..likelihoods.process import Process, Runs
from ..linalg.memory import dense_bytes, fits_in_memory
from ..solvers.base import Posterior, Solver
from ..solvers.exact.held_out import honest_loo
from ..solvers.exact.solver import Exact, ExactPosterior
from ..solvers.vecchia import Vecchia
from ..validation.groups import run_groups
from ..validation.held_out import HeldOut
from ..validation.sampling import covering_order
from .assessment import predicted_without, without_groups
from .ensemble import Member
from .plan import PRECISE_ONLY, Plan
from .weights import explained, risk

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

    def small(self, processes: Mapping[str, Process]) -> list[Trial]:
        """Fit each to all the runs."""
        template, seed = next(iter(processes.values())).template, self.context.seed
        groups = run_groups(self.runs, template.n_quantitative, seed)

        def attempt(name: str) -> Trial:
            estimator = self.estimator.for_process(processes[name])
            process = estimator.estimate(processes[name], self.runs, Exact(), self.context).process
            posterior = ExactPosterior(process, self.runs)
            held = honest_loo(
                posterior, groups, seed, (process.at(processes[name].vector), estimator.search(self.context))
            )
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
            estimator = self.estimator.for_process(processes[name])
            return compare(
                name, estimator.estimate(processes[name].on_subset(first), first, Exact(), self.context).process
            )

        def refine(trial: Trial) -> Trial:
            member, sizes = trial.member, (self.plan.refine, min(2 * self.plan.refine, len(free)))
            if self.solver is not None:
                return self._tried(self._refit(member, self.runs[free], self.solver, trend), rows)
            member, size = self._refit(member, self.runs[free[: sizes[0]]], Exact(), trend), min(sizes[0], len(free))
            if trial is ranked[0] and sizes[1] > 1.4 * size:
                gain = risk(trial.held) - risk(compare(member.name, member.process).held)
                if gain > _STILL_LEARNING:
                    member, size = self._refit(member, self.runs[free[: sizes[1]]], Exact(), trend, 0.5), sizes[1]
            return self._conditioned(member, f"parameters fitted exactly to {size:,} runs", free, rows, trend)

        ranked = sorted(self._each("Screening candidates", processes, screen), key=lambda trial: risk(trial.held))
        most = 1 if self.solver and self.solver.refits else self.plan.survivors
        kept = sum(risk(trial.held) <= risk(ranked[0].held) + _SURVIVING_RISK for trial in ranked[:most])
        return self._each("Refining", ranked[:kept], refine), ranked[kept:]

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
        steps = min(self.estimator.steps, int(effort * _REFINE_STEPS * self.plan.starts))
        estimator = replace(self.estimator.for_process(member.process), steps=steps)
        process = estimator.estimate(
            member.process.on_subset(runs, trend=trend), runs, solver, self.context, True
        ).process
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
