"""The options of the Vecchia solver, and the course of its fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ...context import Context
from ...errors import check_count, check_switch
from ...gp.posterior import Posterior
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.sampling import ordered_runs
from ...gp.solver import Objective, Search, Solver
from ...likelihoods.gaussian import Evidence
from ...linalg.memory import check_bytes, working_bytes
from ...parallel.cluster import Spread
from ...validation.groups import run_groups, split_groups
from ...validation.held_out import clear_winner
from .metrics import Metric, comparison_size, metrics
from .objective import VecchiaObjective, conditioned_runs, conditioning_sets
from .posterior import VecchiaPosterior

# Before the last search: how many runs to condition, and how many steps to take, between refreshes of the neighbours.
_WARM_UP = ((1000, 12), (1000, 25))
_REFIT_NEIGHBOURS, _REFIT_RUNS, _REFIT_STEPS = 20, 300, 30
_EVIDENCE_RUNS = 2500  # conditionals that fix a posterior's trend and scale; the scale's standard error is then 3%


@dataclass(frozen=True, kw_only=True)
class Vecchia(Solver):
    """The Vecchia approximation: each run, and each new point, is conditioned on its nearest runs only.

    Args:
        m_fit: Neighbours of each run in the likelihood.
        m_predict: Neighbours of each new point.
        scaled: Whether distances are the kernel's own, refreshed during the fit (SVA), or fixed (VA).
        n_fit: The most runs whose conditional densities enter the likelihood, or None for all.
            Any run can be a neighbour.
        tune: Whether held-out training runs may choose how much factors count in distances, and may prefer
            parameters refitted with 20 neighbours to those fitted with 10 or fewer.
        calibrate: Whether to rescale variances so that 95% intervals cover 95% of held-out training runs.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(40)
        >>> model = qq.Emulator(kernel="ec", method=qq.Vecchia(m_fit=5, m_predict=10)).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    m_fit: int = 5
    m_predict: int = 35
    scaled: bool = True
    n_fit: int | None = 10_000
    tune: bool = True
    calibrate: bool = True
    name: ClassVar[str] = "vecchia"
    has_likelihood: ClassVar[bool] = True
    differentiable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for option in ("m_fit", "m_predict", *(() if self.n_fit is None else ("n_fit",))):
            check_count(option, getattr(self, option), least=10 if option == "n_fit" else 1)
            object.__setattr__(self, option, int(getattr(self, option)))  # the model file takes no NumPy integers
        for option in ("scaled", "tune", "calibrate"):
            check_switch(option, getattr(self, option))

    def memory(self, process: Process, n: int) -> float:
        cells, columns = min(n, self.n_fit or n) * (self.m_fit + 1) ** 2, process.template.n_quantitative
        columns += sum(process.template.level_counts)  # those of the coordinates, at most
        return 32 * n * columns + 40 * cells + 3 * working_bytes(process.vector.device)

    def objective(self, process: Process, runs: Runs, context: Context) -> Objective:
        """The neighbours are those of `process`, or of the first in its batch, and stay fixed."""
        return self._objective(process, runs, context, Spread(context.cluster))

    def fit(self, process: Process, runs: Runs, search: Search, context: Context) -> Process:
        starts = None
        with Spread(context.cluster) as spread:
            for most, steps in _WARM_UP:
                objective = self._at_most(most)._objective(process, runs, context, spread)
                process, starts = search.best(process, objective, runs=len(runs), starts=starts, steps=steps), 1
            objective = self._objective(process, runs, context, spread)
            process = search.best(process, objective, runs=len(runs), starts=1)
            if self._tunes(runs) and 2 * self.m_fit <= min(_REFIT_NEIGHBOURS, self.m_predict):
                process = self._refitted(process, runs, objective(process), search, context)
        return process

    @torch.no_grad()
    def condition(self, process: Process, runs: Runs, search: Search, context: Context) -> Posterior:
        evidence, choices = self._evidence(process, runs, context), metrics(process, runs.x, self.scaled, self.tune)
        best = 0
        if self._tunes(runs) and len(choices) > 1:
            first = (0,) * len(process.batch_shape)
            own = Evidence(evidence.log_det[first], evidence.gram[first], evidence.count)
            lone = process.at(process.vector[first])
            groups = run_groups(runs, process.template.n_quantitative, context.seed)
            best = clear_winner([self._errors(lone, runs, groups, own, metric, context) for metric in choices])
        posterior = self._posterior(process, runs, evidence, choices[best], context)
        posterior.validate(self.calibrate and runs.likelihood is None)  # the errors of stand-ins are not normal
        return posterior

    def _refitted(self, process: Process, runs: Runs, evidence: Evidence, search: Search, context: Context) -> Process:
        """A few neighbours cannot tell a smooth response's fine detail from noise, where `m_predict` of them can."""
        choices = metrics(process, runs.x, self.scaled, self.tune)
        groups = run_groups(runs, process.template.n_quantitative, context.seed)
        errors = [self._errors(process, runs, groups, evidence, metric, context) for metric in choices]
        best = clear_winner(errors)
        wider = replace(self._at_most(_REFIT_RUNS), m_fit=_REFIT_NEIGHBOURS)
        objective = wider._objective(process, runs, context, Spread(None), choices[best])  # too small to share out
        refitted = search.best(process, objective, runs=len(runs), starts=1, steps=_REFIT_STEPS)
        new_errors = self._errors(refitted, runs, groups, objective(refitted), choices[best], context)
        return refitted if clear_winner([errors[best], new_errors]) else process

    def _tunes(self, runs: Runs) -> bool:
        return self.tune and len(runs) > self.m_predict + 1

    def _at_most(self, conditionals: int) -> Vecchia:
        return replace(self, n_fit=min(conditionals, self.n_fit or conditionals))

    @torch.no_grad()
    def _objective(
        self, process: Process, runs: Runs, context: Context, spread: Spread, metric: Metric | None = None
    ) -> Objective:
        check_bytes(self.memory(process, len(runs)), runs.x.device, self.name, len(runs), "Lower `n_fit` or `m_fit`.")
        points = (metric or metrics(process, runs.x, self.scaled, self.tune)[0])(runs.x)
        conditioned = conditioned_runs(process, runs, self.n_fit, context.seed)
        return VecchiaObjective(process, runs, conditioning_sets(points, conditioned, self.m_fit, context.seed), spread)

    @torch.no_grad()
    def _evidence(self, process: Process, runs: Runs, context: Context) -> Evidence:
        return self._at_most(_EVIDENCE_RUNS)._objective(process, runs, context, Spread(None))(process)

    def _posterior(
        self, process: Process, runs: Runs, evidence: Evidence, metric: Metric, context: Context
    ) -> VecchiaPosterior:
        complete = evidence.count == len(runs) <= min(self.m_fit, self.m_predict) + 1
        return VecchiaPosterior(process, runs, evidence, metric, context, neighbours=self.m_predict, complete=complete)

    @torch.no_grad()
    def _errors(
        self, process: Process, runs: Runs, groups: Tensor | None, evidence: Evidence, metric: Metric, context: Context
    ) -> Tensor:
        """(m,) at a fixed sample of runs, each predicted from the others, or from other `groups` (n,)."""
        count, seed = comparison_size(self.m_predict), context.seed + 3
        if groups is None:
            rows = ordered_runs(count, runs, seed)
            return runs.y[rows] - self._posterior(process, runs, evidence, metric, context).loo_at(rows)[0]
        kept, rows = split_groups(groups, count, seed)
        return runs.y[rows] - self._posterior(process, runs[kept], evidence, metric, context).mean(runs.x[rows])
