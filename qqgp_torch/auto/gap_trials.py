"""How much worse a model predicts in the gaps of its design, found by opening such gaps among the runs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..gp.sampling import covering_order
from ..solvers.exact.solver import Exact, ExactPosterior
from ..transforms.inputs import InputMap
from ..validation.design import Design
from ..validation.gaps import BetweenBundles, BetweenValues, Gap, Interactions, NewLevels, OffPlane
from ..validation.held_out import HeldOut
from ..validation.results import Check, Readings, Scheme
from .ensemble import Ensemble, Member, predicted_without

_GAP_RUNS = 400  # of a larger table, from which gaps are judged
_VALUE_FOLDS, _LEVEL_FOLDS, _BUNDLE_FOLDS = 3, 8, 24
_HALVING = 0.5  # how much of an interpolation error is left when the gap is halved, if a kink caused it
_UNSEEN_BEND = 0.2  # of the change between two values: how far the response may bend between them
_UNSEEN_HUMPS = {2: 0.45, 3: 0.25}  # of the response's spread: what may hide between so few values, whatever they show


def find_gaps(
    ensemble: Ensemble, x: Tensor, readings: Readings, design: Design, overall: Check
) -> Iterator[tuple[Gap, Check | None]]:
    """What the runs x (n, d) leave open, each with the check that measured it where they allow one."""
    points = design.x[:, : design.p]
    for direction in design.planes:
        along = points @ direction
        yield OffPlane(tuple(direction.tolist()), float(along.mean()), float(np.ptp(along)) + 1e-9), None
    if design.baseline is not None:
        yield _interactions(design, ensemble.runs.y.cpu().numpy()), None
    if not (design.shared_values or design.unrun) or overall.r2 is None:
        return
    trial = _GapTrial(ensemble, x, readings, overall)
    for column, values in design.shared_values.items():
        if any(column in bundle for bundle in design.bundles) or _leaves_with_group(x[:, column], ensemble.runs.groups):
            continue
        change = trial.change(column, values)
        excess, check = trial.without("values", column, values[1:-1], _VALUE_FOLDS)
        # An error that is small beside the input's whole effect shrinks faster as the gap closes.
        left = min(_HALVING, 0.1 + 2 * math.sqrt(excess) / (change + 1e-12)) * math.sqrt(excess)
        unseen = max(_UNSEEN_BEND * change / 5 ** (len(values) - 2), _UNSEEN_HUMPS.get(len(values), 0.0))
        yield BetweenValues(column, tuple(values.tolist()), max(left, unseen) ** 2), check
    for bundle in design.bundles:
        if _leaves_with_group(x[:, bundle[0]], ensemble.runs.groups):
            continue
        # A row between two values of one input is no nearer to the runs in the others, so here no gap closes.
        known, values = np.unique(points[:, bundle], axis=0), design.shared_values[bundle[0]]
        excess, check = trial.without("values", bundle[0], values, _BUNDLE_FOLDS)
        reach = math.sqrt(np.square(KDTree(known).query(known, 2)[0][:, 1]).mean())
        yield BetweenBundles(tuple(bundle), tuple(known.ravel().tolist()), reach, _next(excess, len(values))), check
    for column, codes in design.unrun.items():
        levels = np.unique(design.x[:, column])
        excess, check = trial.without("levels", column, levels if len(levels) > 1 else levels[:0], _LEVEL_FOLDS)
        height = 1.0 if check is None else _next(excess, len(levels))
        yield NewLevels(column, tuple(codes.astype(float).tolist()), height), check


def _leaves_with_group(values: Tensor, groups: Tensor | None) -> bool:
    """Whether each of the `values` (n,) belongs to one of the `groups` (n,), whose own check then holds it out."""
    if groups is None:
        return False
    pairs = np.column_stack([values.cpu().numpy(), groups.cpu().numpy()])
    return len(np.unique(pairs, axis=0)) == len(np.unique(pairs[:, 0])) > max(_UNSEEN_HUMPS)


def _next(excess: float, count: int) -> float:
    """So few levels or bundles say little about the next, much as with Student's t."""
    return excess * (1 + 3 / min(count, _LEVEL_FOLDS))


class _GapTrial:
    """The leading member, conditioned exactly on a sample of the runs, from which values or levels are taken away."""

    def __init__(self, ensemble: Ensemble, x: Tensor, readings: Readings, overall: Check) -> None:
        process = ensemble.members[ensemble.leader].process.central()
        self.ensemble, self.readings, self.overall = ensemble, readings, overall
        self.rows = covering_order(ensemble.runs, len(process.template.level_counts), ensemble.context.seed)[:_GAP_RUNS]
        self.runs, self.x = ensemble.runs[self.rows], x[self.rows]
        self.member = Member("", process.on_subset(self.runs), Exact())
        self.posterior = ExactPosterior(self.member.process, self.runs)
        self.alone = self.posterior.held_out(self.runs, torch.arange(len(self.rows), device=self.rows.device))

    def change(self, column: int, values: np.ndarray) -> float:
        """How far the prediction typically moves as one input goes through its values."""
        x = self.x[:32].repeat(len(values), 1, 1)
        x[..., column] = x.new_tensor(values).unsqueeze(-1)
        means = self.posterior.mean(self.ensemble.inputs(x.flatten(0, 1))).view(len(values), -1)
        return float((means.amax(0) - means.amin(0)).square().mean().sqrt())

    def without(self, scheme: Scheme, column: int, values: np.ndarray, folds: int) -> tuple[float, Check | None]:
        """What holding out some of these values of a column adds to the squared error, and the check's scores."""
        parts, ensemble = [], self.ensemble
        for k in np.unique(np.linspace(0, len(values) - 1, folds).round().astype(int))[: len(values)]:
            out = self.x[:, column] == values[k]
            if out.any() and (~out).sum() > 1:
                inputs: InputMap = ensemble.inputs.without(column, values[k : k + 1])
                kept, rows = (mask.nonzero().squeeze(-1) for mask in (~out, out))
                runs = replace(self.runs, x=inputs(self.x))
                parts.append(
                    predicted_without(self.member, runs, kept, rows, ensemble.inference.start, ensemble.context)
                )
        if not parts:
            return 0.0, None
        held = HeldOut.joined(parts)
        alone = HeldOut(held.rows, self.alone.errors[held.rows], self.alone.variances[held.rows])
        check, usual = (
            self.readings.check(scheme, own.within(self.rows), ensemble.runs, column=column) for own in (held, alone)
        )
        # A sample of the runs predicts worse than all do, so only the loss beside its own leave-one-out counts.
        r2 = (self.overall.r2 or 0.0) - max((usual.r2 or 0.0) - (check.r2 or 0.0), 0.0)
        return max(held.squared_error - alone.squared_error, 0.0), replace(check, r2=r2)


def _interactions(design: Design, y: np.ndarray) -> Interactions:
    assert design.baseline is not None
    columns = np.flatnonzero(np.isfinite(design.baseline) & (np.ptp(design.x, axis=0) > 0))
    offsets, crossed = design.x[:, columns] - design.baseline[columns], design.x[:, np.isnan(design.baseline)]
    cell = np.unique(crossed, axis=0, return_inverse=True)[1].ravel() if crossed.size else np.zeros(len(y), int)
    changes = y - np.array([np.median(y[cell == k]) for k in range(cell.max() + 1)])[cell]
    moved = offsets != 0
    steps = np.sqrt(np.square(offsets).sum(0) / moved.sum(0)) * (columns < design.p)
    effects = np.square(changes) @ moved / moved.sum(0)
    parts = (columns, design.baseline[columns], steps, effects)
    return Interactions(*(tuple(part.tolist()) for part in parts))
