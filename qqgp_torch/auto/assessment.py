"""Validating a fitted ensemble by the questions that its design leaves open, and calibrating it by the answers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..context import Context
from ..gp.inference import Inference
from ..gp.runs import Runs
from ..gp.sampling import random_order
from ..likelihoods.variance_model import VarianceModel
from ..solvers.exact.held_out import honest_loo, leave_group_out
from ..solvers.exact.solver import ExactPosterior
from ..transforms.distribution import Shape
from ..validation.calibration import Calibration, calibrate
from ..validation.design import Design
from ..validation.groups import near_distance, run_groups, split_groups
from ..validation.held_out import HeldOut
from ..validation.results import Check, Readings, Scheme, Validation
from .ensemble import Ensemble, Member, predicted_without
from .gap_trials import find_gaps
from .plan import PLANS
from .weights import explained

REFITTED, SPLIT, PLAIN = "leave-one-out with refits", "held-out runs", "leave-one-out"
_CHECKED_RUNS, _CALIBRATED_RUNS, _CHECKED_BY_REFITS = 200, 1_000, 30
_SURE_R2 = 0.995  # above this, flattery by the fit cannot change the verdict
_MOST_REFITTED_PARAMETERS = 300


def without_groups(member: Member, runs: Runs, inference: Inference, context: Context, most: int) -> HeldOut | None:
    """At most that many runs from a posterior that has nothing of their groups, if they form any."""
    groups = run_groups(runs, member.process.template.n_quantitative, context.seed)
    if groups is None:
        return None
    return predicted_without(member, runs, *split_groups(groups, most, context.seed), inference, context)


@dataclass(frozen=True)
class Assessment:
    """How to validate one response.

    Attributes:
        x: (n, d) the encoded inputs of the runs, before any input map.
        calibrated: Whether intervals follow the validation. A paper's model keeps its own.
        by_row: Whether their width may vary with the row, and their shape be other than normal.
        flattery: The factor by which the choice of scales, made on these same runs, has shrunk held-out errors.
    """

    x: Tensor
    readings: Readings
    calibrated: bool
    by_row: bool = False
    flattery: float = 1.0

    def afresh(self, ensemble: Ensemble, search: bool = True) -> None:
        """Validate members that no contest has tried on these runs. Unless `search`, no parameter is refitted."""
        members = [k for k, member in enumerate(ensemble.members) if member.weight > 0]
        results = [self._held_out(ensemble, k, search) for k in members]
        if not all(held.matches(results[0][0]) for held, _ in results):  # their costs allowed different checks
            members, results = [ensemble.leader], [results[members.index(ensemble.leader)]]
        weights = np.array([ensemble.members[k].weight for k in members])
        self.finish(ensemble, HeldOut.mixed([held for held, _ in results], weights / weights.sum()), results[0][1])

    def plainly(self, ensemble: Ensemble) -> None:
        """Validate by plain leave-one-out, which is honest for parameters that were not fitted to these runs."""
        runs, context = ensemble.runs, ensemble.context
        count = _CHECKED_BY_REFITS if ensemble.refits else _CALIBRATED_RUNS
        rows = random_order(len(runs), context.seed, runs.x.device)[:count]
        parts = []
        for member, (_, posterior) in zip(ensemble.members, ensemble.weighted(), strict=True):
            grouped = without_groups(member, runs, ensemble.inference, context, count)
            parts.append(replace(posterior.held_out(runs, rows), grouped=grouped))
        self.finish(ensemble, HeldOut.mixed(parts, np.array([member.weight for member in ensemble.members])), PLAIN)

    def _held_out(self, ensemble: Ensemble, index: int, search: bool) -> tuple[HeldOut, str]:
        member, posterior = ensemble.members[index], ensemble.posterior(index)
        runs, context, process = ensemble.runs, ensemble.context, member.process
        small = len(runs) <= PLANS["normal"].small and process.vector.shape[-1] <= _MOST_REFITTED_PARAMETERS
        count = _CALIBRATED_RUNS if self.calibrated else _CHECKED_RUNS
        count = _CHECKED_BY_REFITS if member.solver.refits else count
        held = posterior.held_out(runs, random_order(len(runs), context.seed, runs.x.device)[:count].sort().values)
        if not (small and member.solver.exact and not process.batch_shape):
            return replace(held, grouped=without_groups(member, runs, ensemble.inference, context, count)), PLAIN
        posterior = posterior if isinstance(posterior, ExactPosterior) else ExactPosterior(process, runs)
        groups = run_groups(runs, process.template.n_quantitative, context.seed)
        held = replace(held, grouped=None if groups is None else leave_group_out(posterior, groups))
        if not self.calibrated and explained(held, runs.y) > _SURE_R2:
            return held, PLAIN
        estimator = ensemble.inference.start.for_process(process)
        estimator = replace(estimator, steps=min(estimator.steps, PLANS["normal"].steps))
        start = process.at(process.vector.new_tensor(process.table("first")))
        # A paper's model is only scored, so it gets real refits only where they could cost it the top grade.
        refit = search and estimator.steps and (self.calibrated or explained(held, runs.y) > 0.95)
        return honest_loo(
            posterior, groups, context.seed, (start, estimator.search(context)) if refit else None
        ), REFITTED

    @torch.no_grad()
    def finish(self, ensemble: Ensemble, held: HeldOut, method: str) -> None:
        """Give the ensemble its validation and calibration, from held-out predictions of its mixture."""
        runs, held = ensemble.runs, held.magnified(self.flattery)
        template = ensemble.members[0].process.template
        results: dict[Scheme, HeldOut] = {"runs": held}
        if held.grouped is not None:
            results = {"groups": held.grouped} if runs.groups is not None else {"settings": held.grouped, "runs": held}
        # Draws from a sampler carry the uncertainty that a factor would stand in for.
        scaled = self.calibrated and not ensemble.inference.samples
        shape = None if self.by_row and self.readings.scale.transform.bears_heavy_tails and scaled else Shape()
        checks: list[Check] = []
        widths: list[VarianceModel] = []
        design = Design(self.x.cpu().numpy(), template.level_counts)
        for scheme, own in results.items():
            variances, groups = None, None
            if scheme != "runs" and (every := run_groups(runs, design.p, ensemble.context.seed)) is not None:
                groups = every[own.rows]
            if scaled:
                fitted, shape = calibrate(
                    own, runs, design.level_counts, by_row=self.by_row, shape=shape, groups=groups
                )
                widths, variances = [*widths, fitted.width], fitted.variances
            check = partial(self.readings.check, held=own, runs=runs, calibrated=variances, shape=shape)
            if scheme == "runs" and self.readings.pooled:
                checks += [check("settings")] if len(results) == 1 and not design.complete else []
                checks.append(check("runs", noise=ensemble.estimated_noise(runs.x[own.rows])))
            else:
                checks.append(check(scheme, groups=groups))
        overall = checks[0] if self.readings.pooled else checks[-1]
        calibration = Calibration(widths[-1], shape or Shape()) if scaled else Calibration()
        if len(widths) > 1:
            settings = runs.x[:, : template.n_quantitative].cpu().numpy()
            radius = near_distance(settings) / 2 if settings.size else 0.0
            calibration = (
                replace(calibration, new_setting=widths[0], radius=radius)
                if radius
                else Calibration(widths[0], calibration.shape)
            )
        found = list(find_gaps(ensemble, self.x, self.readings, design, overall))
        ensemble.calibration = replace(calibration, gaps=tuple(gap for gap, _ in found if self.calibrated))
        checks = [*reversed(checks), *(check for _, check in found if check is not None)]
        ensemble.validation = Validation(tuple(checks), len(runs), method, calibration.typical**0.5 if scaled else None)
