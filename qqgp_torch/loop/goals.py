"""The best runs so far, and whether a goal has stopped improving."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..analysis.search.improvement import trade_offs
from ..analysis.views import View
from ..tuning import LEAST_EXPECTED_GAIN, LEAST_GAIN, LEAST_PATIENCE, PATIENCE_PER_INPUT
from .snapshot import Snapshot


def patience(snapshot: Snapshot) -> int:
    """How many runs may bring no gain."""
    return max(LEAST_PATIENCE, PATIENCE_PER_INPUT * len(snapshot.plan.space.names))


def has_stalled(snapshot: Snapshot, planned: np.ndarray) -> bool:
    """Whether the latest runs gained nothing on those before them, and the `planned` rows (m, d) promise little.

    Runs are judged by the model and not by their results, so that a lucky result is no mark to beat. The first design
    does not count among the latest runs.
    """
    x, aim = snapshot.x, snapshot.aim
    earlier = len(x) - patience(snapshot)
    if earlier < snapshot.plan.first_sizes[-1]:
        return False
    rows = np.concatenate([x, planned])
    means, stds = aim.moments(rows)
    usable = np.flatnonzero(aim.within(means) & _are_eligible(snapshot, rows))
    old, latest, coming = np.split(usable, usable.searchsorted([earlier, len(x)]))
    merits = aim.merits(means)
    if not len(old) or _some_row_leads(merits[latest, None] - merits[old], LEAST_GAIN):
        return False
    marks = merits[np.r_[old, latest]]
    expected = [
        np.exp(goal.excess(means[goal.view, coming, None], stds[goal.view, coming, None], marks[:, k]))
        for k, goal in enumerate(aim.goals)
    ]
    return not _some_row_leads(np.stack(expected, axis=-1), LEAST_EXPECTED_GAIN)


def _are_eligible(snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
    """(m,) whether encoded rows (m, d) keep the limits on inputs and on chances, and have not failed."""
    return (snapshot.aim.shortfall(rows) == 0) & snapshot.plan.region.allows(rows) & ~snapshot.is_lost(rows)


def _some_row_leads(gains: np.ndarray, least: float) -> bool:
    """Whether some row beats every run at one goal or another, from the gains (rows, runs, goals)."""
    return bool(np.all(gains.max(axis=2) > least, axis=1).any())


def best_runs(snapshot: Snapshot) -> dict[int, dict[str, Any]]:
    """By its number, the results of the best run that keeps the limits, or with several goals of each on the front."""
    aim, x = snapshot.aim, snapshot.model.x_
    values = np.array([_results(view, x) for view in aim.views])
    merits = np.column_stack(
        [g.sign * values[g.view] if g.sign else -np.abs(values[g.view] - g.value) for g in aim.goals]
    )
    kept = _are_eligible(snapshot, x) & ~np.isnan(merits).any(axis=1)
    for limit in aim.limits:
        kept &= (limit.ends[0] <= values[limit.view]) & (values[limit.view] <= limit.ends[1])
    if not len(usable := np.flatnonzero(kept)):
        return {}
    best = usable[trade_offs(merits[usable])] if len(aim.goals) > 1 else usable[[merits[usable, 0].argmax()]]
    labels = [view.label for view in aim.views]
    return {int(snapshot.model.rows_[k]): dict(zip(labels, values[:, k].tolist(), strict=True)) for k in best}


def _results(view: View, x: np.ndarray) -> np.ndarray:
    """(n,) at the model's runs x (n, d), with NaN for a gap. For a pass or fail or a count, the chance or the rate."""
    if view.output.discrete is not None:
        return view.outputs(x)[:, 0]
    values = np.full(len(x), np.nan)
    values[view.rows] = view.observed.ravel()
    return values
