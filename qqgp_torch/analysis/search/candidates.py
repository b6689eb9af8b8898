"""The encoded rows that `suggest` may choose from. None of them repeats a run or another candidate."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...designs.levels import all_combinations
from ...errors import InputError
from ...space.space import Space
from ..sampling import spans, uniform_rows

_SAME = 1e-7  # of a range: the same run, after a round trip through a text file
_NEAR = 1e-4  # of a range: too near a run to be worth proposing
_STEPS = (0.2, 0.06, 0.02)


def fresh(rows: np.ndarray, runs: np.ndarray, tolerance: float = _SAME) -> np.ndarray:
    """The positions of the rows (m, d) that are neither among the runs (n, d) nor repeats of an earlier row."""
    new = np.isinf(KDTree(runs).query(rows, p=np.inf, distance_upper_bound=tolerance)[0])
    return np.flatnonzero(new & ~pd.DataFrame(np.round(rows / tolerance)).duplicated().to_numpy())


def check_enough(left: int, wanted: int, source: str) -> None:
    """Raise if fewer new runs are left than were asked for."""
    if left == 0:
        raise InputError(f"There is nothing left to suggest: all {source} have been run.")
    if left < wanted:
        raise InputError(f"Only {left:,} of the {source} have not been run, so {wanted:,} cannot be suggested.")


def spread_over(space: Space, runs: np.ndarray, count: int, wanted: int, rng: np.random.Generator) -> np.ndarray:
    """About `count` new rows from all over the space, and at least `wanted`. A small finite space is listed whole."""
    total, finite = math.prod(space.level_counts), not spans(space).any()
    if finite and total <= 4 * (count + len(runs)):
        rows = np.hstack([np.zeros((total, space.n_quantitative)), all_combinations(space.level_counts)])
    else:
        rows = uniform_rows(space, count, rng)[0]
    new = fresh(rows, runs, _NEAR)
    rows = rows[new if len(new) >= wanted else fresh(rows, runs)]
    check_enough(len(rows), wanted, f"{total:,} combinations of levels" if finite else "points tried")
    return rows


def climb(
    space: Space,
    starts: np.ndarray,
    runs: np.ndarray,
    score: Callable[[np.ndarray], np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Improve each start (s, d) by ever smaller random steps, `count` at a time in all. Needs no gradient."""
    p, best, top = space.n_quantitative, starts.copy(), np.full(len(starts), -np.inf)
    for step in _STEPS:
        source = np.arange(count) % len(starts)
        rows = best[source]
        rows[:, :p] = (rows[:, :p] + step * rng.standard_normal((count, p))).clip(0, spans(space))
        levels = np.floor(rng.random((count, len(space.factors))) * space.level_counts)
        rate = (0.3 if spans(space).any() else 1.0) / max(len(space.factors), 1)
        rows[:, p:] = np.where(rng.random(levels.shape) < rate, levels, rows[:, p:])
        new = fresh(rows, runs, _NEAR)
        for start, row, value in zip(source[new], rows[new], score(rows[new]) if len(new) else (), strict=True):
            if value > top[start]:
                best[start], top[start] = row, value
    return best[np.isfinite(top)]
