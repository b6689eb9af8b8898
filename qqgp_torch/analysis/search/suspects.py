"""Runs that were left out as outliers although they were the best. Only another run can tell a peak from a slip."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...auto.outliers import is_marker
from ...errors import QQGPWarning, mention
from ..views import View
from .aims import Aim
from .region import Region, fresh

_SAME_SETTING = 1e-3  # of a range, since a repeat may be typed with fewer digits


def _best_left_out(aim: Aim) -> Iterator[tuple[View, np.ndarray]]:
    """For each goal, the positions of the outliers that beat every run in the fit, the best first."""
    for goal in aim.goals if aim.kind == "improve" else ():
        view = aim.views[goal.view]
        dropped = view.output.rows.source < 0
        if dropped.any():
            observed = view.observed.ravel()
            merits = goal.sign * observed if goal.sign else -np.abs(observed - goal.value)
            best = np.flatnonzero(dropped & (merits > merits[~dropped].max()))
            best = best[[not is_marker(value, observed[~dropped]) for value in observed[best]]]
            if len(best):
                yield view, best[np.argsort(-merits[best])]


def runs_to_repeat(aim: Aim, region: Region, spared: np.ndarray, candidates: Any, most: int) -> pd.DataFrame:
    """Up to `most` such runs, if they were made only once and may be made again, in the user's labels and units.

    Args:
        spared: (m, d) the runs that failed or are under way.
        candidates: None, or the table of possible runs, whose rows are then returned.
    """
    suspects = spared[:0]
    for view, best in _best_left_out(aim):
        made = KDTree(view.x).query_ball_point(view.x[best], _SAME_SETTING, p=np.inf, return_length=True)
        suspects = np.concatenate([suspects, view.x[best[made == 1]]])
    if len(suspects):
        suspects = suspects[fresh(suspects, spared, _SAME_SETTING)]
        suspects = suspects[region.limited.allows(suspects, extrapolate=candidates is not None)][:most]
    if not len(suspects):
        return pd.DataFrame()
    if candidates is None:
        table = region.table(suspects)
    else:
        distances, nearest = KDTree(region.declared.encode(candidates)).query(suspects, p=np.inf)
        table = region.declared.select(candidates).iloc[nearest[distances < _SAME_SETTING]]
    if len(table):
        message = (
            f"The batch begins with {len(table)} of the runs that were left out as outliers, because none in the fit "
            "did better. If a repeat gives much the same result, an update will keep both."
        )
        warnings.warn(message, QQGPWarning, stacklevel=4)
    return table


def warn_of_better_runs(aim: Aim) -> None:
    """Say that an optimum takes no account of such runs."""
    for view, best in _best_left_out(aim):
        warnings.warn(
            f"The best result of {view.label!r}, {view.observed[best[0]]:g}, was left out of the fit as an outlier, so "
            f"this optimum ignores it. Make that run again, or fit with {mention('outliers', False)}.",
            QQGPWarning,
            stacklevel=4,
        )
