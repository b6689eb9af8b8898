"""The runs that reduce the error most, in the units of the response."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..analysis.sampling import generator
from ..analysis.views import View, views_of
from ..tuning import WEIGHTED_CANDIDATES
from .accuracy import Accuracy
from .snapshot import Snapshot


def exploring_runs(snapshot: Snapshot, accuracy: Accuracy, size: int, pending: np.ndarray) -> np.ndarray:
    """(size, d + 1) the runs to make beside the `pending` rows (m, d), for the response that needs them most."""
    plan, model = snapshot.plan, snapshot.model
    options: dict[str, Any] = {"subject_to": plan.subject_to}
    if plan.target_curve is not None and any("distance" in text for text in plan.subject_to):
        options["target_curve"] = plan.target_curve
    if plan.error is None:
        return snapshot.suggested(size, pending, response=plan.response, **options)
    views = [view for view in views_of(model) if accuracy.lagging in (view.label, None)]
    if len(views) < len(views_of(model)):
        options["response"] = accuracy.lagging
    rows = snapshot.audit_rows[len(pending) :]
    count = max(WEIGHTED_CANDIDATES, 4 * size)
    if len(views) == 1 and not views[0].scale.linear and len(rows) > count:
        rows = _drawn_by_slope(views[0], rows, count, generator(snapshot.seed))
        options["candidates"] = plan.space.decode(rows)
    return snapshot.suggested(size, pending, **options)


def _drawn_by_slope(view: View, rows: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Of the rows (m, d), `count` that are drawn in proportion to the squared slope of the response's scale.

    `suggest` reduces the variance on the model's scale, on average over its candidates. Over these, that is the
    variance in the response's units. On a logarithmic scale the two differ much, as large values hold all the error.
    """
    stds = view.function(rows).std
    variances = np.square(stds / max(stds.max(), 1e-300)).mean(axis=1)
    weights = variances / np.maximum(view.latent_moments(rows)[1], 1e-24)
    keys = rng.exponential(size=len(rows)) / np.maximum(weights, 1e-200)  # Efraimidis and Spirakis (2006)
    return rows[np.argsort(keys)[:count]]
