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
from ..linalg.memory import usable_memory
from ..solvers.base import Solver
from ..solvers.exact.held_out import HeldOut, cross_fitted_loo, refitted_loo
from ..solvers.exact.solver import Exact, ExactPosterior
from ..solvers.vecchia import Vecchia
from ..validation.design import leave_group_out, split_groups, twin_groups
from .plan import PRECISE_ONLY, Plan
from .trials import Trial, adapted, covering_order
from .weighing import risk, scores

# Beyond this leverage a first-order correction falls short. Free level correlations can hop between optima, so
# they reach that point sooner.
_TRUSTED_LEVERAGE, _TRUSTED_WITH_FREE_LEVELS = 0.4, 0.22
_LEAST_CROSS_FITTED = 10
_PRECISE_R2 = 0.95
_MOST_HELD = 1_000
_MOST_HELD_BY_REFITS = 150  # each costs a local fit
_SCREEN_CONDITION = 1_500  # runs that the first fits are conditioned on, to be compared
_SURVIVING_RISK = 0.7  # a candidate goes on if its mean squared error is within about twice the best
_REFINE_STEPS = 30
_CLEARLY_BETTER = 0.1  # in risk: what a costlier choice must gain
_LOCAL_FIT = Vecchia(m_fit=20, n_fit=1_500, tune=False, calibrate=False)
_NEIGHBOURS = (60, 150)

_Item = TypeVar("_Item")


def large_solver(neighbours: int = _NEIGHBOURS[0]) -> Vecchia:
    """What conditions when the exact solver cannot. The mixture is calibrated as a whole, so this is not."""
    return replace(_LOCAL_FIT, m_predict=neighbours, tune=True)


def conditions_exactly(plan: Plan, runs: Runs) -> bool:
    """Whether the budget and the memory allow a dense factor for each survivor."""
    needed = 8 * len(runs) ** 2 * (plan.survivors + 2)
    return len(runs) <= plan.exact and (needed < 2**28 or needed < usable_memory(runs.x.device))


@dataclass(frozen=True)
class Contest:
    """The runs and the rules. `solver` is the user's, or None to choose one."""

    runs: Runs
    plan: Plan
    estimator: PointInference
    solver: Solver | None
    factors: int
    trend: str
    context: Context

    def small(self, processes: Mapping[str, Process]) -> tuple[list[Trial], torch.Tensor]:
        """Fit each to all the runs. Returns the trials and the rows that their predictions are of."""
        rows, groups = torch.arange(len(self.runs), device=self.runs.x.device), self._groups(self.runs)

        def attempt(name: str) -> Trial:
            process = self.estimator.estimate(processes[name], self.runs, Exact(), self.context).process
            posterior = ExactPosterior(process, self.runs)
            held = refitted_loo(posterior, self.context.seed)
            apart = None if groups is None else leave_group_out(posterior, groups, held.leverage)
            free_levels = any(family.per_level for family in getattr(process.template, "families", ()))
            trusted = _TRUSTED_WITH_FREE_LEVELS if free_levels else _TRUSTED_LEVERAGE
            if held.leverage > trusted and len(self.runs) >= _LEAST_CROSS_FITTED:
                start = process.at(processes[name].vector)
                held = cross_fitted_loo(start, self.runs, self.estimator.search(self.context), self.context.seed)
            return Trial(name, process, Exact(), replace(held, apart=apart), posterior)

        first = [name for name in processes if name not in PRECISE_ONLY] or list(processes)
        trials = self._each("Fitting candidates", first, attempt)
        if any(scores(trial.held, self.runs.y).get("r2", 0) > _PRECISE_R2 for trial in trials):
            with suppress(FitError):
                trials += self._each("Fitting candidates", [name for name in processes if name not in first], attempt)
        if self.solver is None or isinstance(self.solver, Exact):
            return trials, rows
        if self.solver.refits:
            trials, rows = [min(trials, key=lambda trial: risk(trial.held))], self._order()[-_MOST_HELD_BY_REFITS:]
        return [self._transferred(trial, self.solver, rows) for trial in trials], rows

    def _transferred(self, trial: Trial, solver: Solver, rows: torch.Tensor) -> Trial:
        """Under another solver, adding to its leave-one-out errors what a refit added to the exact ones."""
        assert trial.posterior is not None
        exact, other = HeldOut.of(trial.posterior, self.runs, rows), self._tried(trial, trial.process, solver, rows)
        errors = other.held.errors + trial.held.errors[rows] - exact.errors
        variances = other.held.variances * trial.held.variances[rows] / exact.variances
        return replace(other, held=replace(trial.held, errors=errors, variances=variances))

    def large(self, processes: Mapping[str, Process]) -> tuple[list[Trial], list[Trial], torch.Tensor]:
        """Returns the survivors, the others as they stood when dropped, and the held-out rows, which no fit sees."""
        order = self._order()
        count = min(len(order) // 4, _MOST_HELD_BY_REFITS if self.solver and self.solver.refits else _MOST_HELD)
        free, rows = order[:-count], order[-count:]
        first = self.runs[free[: self.plan.screen]]
        compared = self.runs[torch.cat([rows, free[: _SCREEN_CONDITION - count // 2]])[count // 2 :]]
        places = torch.arange(count - count // 2, device=rows.device)

        def screen(name: str) -> Trial:
            process = adapted(processes[name], first, self.trend)
            process = self.estimator.estimate(process, first, Exact(), self.context).process
            posterior = ExactPosterior(adapted(process, compared, self.trend, levels=False), compared)
            held = replace(HeldOut.of(posterior, compared, places), apart=self._apart(process, compared, Exact()))
            return Trial(name, process, Exact(), held)

        ranked = sorted(self._each("Screening candidates", processes, screen), key=lambda trial: risk(trial.held))
        most = 1 if self.solver and self.solver.refits else self.plan.survivors
        kept = sum(risk(trial.held) <= risk(ranked[0].held) + _SURVIVING_RISK for trial in ranked[:most])
        survivors = self._each("Refining", ranked[:kept], lambda trial: self._refined(trial, free, rows))
        return survivors, ranked[kept:], rows

    def _refined(self, trial: Trial, free: torch.Tensor, rows: torch.Tensor) -> Trial:
        if self.solver is not None:
            process = self._refit(trial.process, self.runs[free], self.solver)
            return self._tried(trial, process, self.solver, rows)
        subset = self.runs[free[: self.plan.refine]]
        process = self._refit(trial.process, subset, Exact())
        fitted = f"parameters fitted exactly to {len(subset):,} runs"
        if conditions_exactly(self.plan, self.runs):
            return self._tried(trial, process, Exact(), rows, f"{fitted}, then conditioned exactly on all")
        # A subset sees the broad shape and neighbours see the fine detail; either can suit the conditioning better.
        local = self._refit(process, self.runs[free], _LOCAL_FIT)
        fits = {fitted: process, f"parameters fitted with {_LOCAL_FIT.m_fit} neighbours": local}
        few, many = _NEIGHBOURS
        tried = {how: self._tried(trial, fit, large_solver(few), rows) for how, fit in fits.items()}
        how = min(tried, key=lambda name: risk(tried[name].held))
        wider = self._tried(trial, fits[how], large_solver(many), rows)
        best, neighbours = (
            (wider, many) if risk(wider.held) < risk(tried[how].held) - _CLEARLY_BETTER else (tried[how], few)
        )
        reason = f"too many runs for exact; {how} and predictions from {neighbours} did best on held-out runs"
        return replace(best, notes={"method choice": reason})

    def _refit(self, process: Process, runs: Runs, solver: Solver) -> Process:
        estimator = replace(self.estimator, steps=min(self.estimator.steps, _REFINE_STEPS * self.plan.starts))
        return estimator.estimate(adapted(process, runs, self.trend), runs, solver, self.context, warm=True).process

    def _tried(self, trial: Trial, process: Process, solver: Solver, rows: torch.Tensor, why: str = "") -> Trial:
        process = adapted(process, self.runs, self.trend, levels=False)
        posterior = self.estimator.condition(process, self.runs, solver, self.context)
        held = HeldOut.of(posterior, self.runs, rows)
        if len(self.runs) > self.plan.small:
            held = replace(held, apart=self._apart(process, self.runs, solver))
        return Trial(trial.name, process, solver, held, posterior, {"method choice": why} if why else {})

    def _groups(self, runs: Runs) -> torch.Tensor | None:
        return twin_groups(runs.x[:, : runs.x.shape[1] - self.factors], self.context.seed)

    def _apart(self, process: Process, runs: Runs, solver: Solver) -> HeldOut | None:
        """Predictions of some runs from a posterior that has none of their twins, if they have any."""
        if (groups := self._groups(runs)) is None:
            return None
        most = _MOST_HELD_BY_REFITS if solver.refits else _MOST_HELD // 2
        kept, out = split_groups(runs, groups, most, self.context.seed)
        process = adapted(process, kept, self.trend, levels=False)
        posterior = self.estimator.condition(process, kept, solver, self.context)
        with torch.no_grad():
            mean, variance = posterior.moments(out.x)
        return HeldOut(out.y - mean, variance + (posterior.noise if out.noise_var is None else out.noise_var))

    def _order(self) -> torch.Tensor:
        return covering_order(self.runs, self.factors, self.context.seed)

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
