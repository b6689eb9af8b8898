"""The encoded rows that `suggest` may choose from. None of them repeats a run or another candidate."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...designs.levels import all_combinations
from ...errors import InputError, QQGPWarning
from ...space.sampling import grid_size, snapped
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


def usable(space: Space, rows: np.ndarray, runs: np.ndarray, wanted: int) -> np.ndarray:
    """The positions of the user's candidates (m, d) that can be made and are new. They may lie beyond the ranges."""
    allowed = np.flatnonzero(space.allows(rows, extrapolate=True))
    if len(allowed) < len(rows):
        count = f"{len(rows) - len(allowed):,} of the {len(rows):,} candidates"
        message = f"{count} break the space's steps, listed values, constraints or forbidden combinations"
        if not len(allowed):
            raise InputError(f"There is nothing to suggest: {message}.")
        warnings.warn(f"{message}, and were left out.", QQGPWarning, stacklevel=3)
    new = allowed[fresh(rows[allowed], runs)]
    check_enough(len(new), wanted, f"{len(allowed):,} candidates")
    return new


def spread_over(space: Space, runs: np.ndarray, count: int, wanted: int, rng: np.random.Generator) -> np.ndarray:
    """About `count` new rows from all over the space, and at least `wanted`. A small finite space is listed whole."""
    total, source = grid_size(space), "points tried"
    if total <= 4 * (count + len(runs)):
        choices = [space.choices(column) for column in range(len(space.names))]
        positions = all_combinations(list(map(len, choices))).T
        rows = space.blank(np.column_stack([values[k] for values, k in zip(choices, positions, strict=True)]))
        rows = rows[space.allows(rows)]
        source = f"{len(np.unique(rows, axis=0)):,} {'allowed runs' if space.restricted else 'combinations of levels'}"
    else:
        rows = uniform_rows(space, count, rng)[0]
    new = fresh(rows, runs, _NEAR)
    rows = rows[new if len(new) >= wanted else fresh(rows, runs)]
    check_enough(len(rows), wanted, source)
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
    # Inputs in a constraint move along it, unless a rule treats their values as levels.
    loose = ~np.isin(range(p), [column for tie in space.ties for column in tie.solved if column not in tie.listed])
    for step in _STEPS:
        source = np.arange(count) % len(starts)
        rows = best[source]
        rows[:, :p] += step * rng.standard_normal((count, p)) * loose
        levels = np.floor(rng.random((count, len(space.factors))) * space.level_counts)
        rate = (0.3 if spans(space).any() else 1.0) / max(len(space.factors), 1)
        rows[:, p:] = np.where(rng.random(levels.shape) < rate, levels, rows[:, p:])
        rows = snapped(space, rows)
        for tie in space.ties:
            rows = tie.nudge(rows, step, rng)
        rows = space.blank(rows)
        new = fresh(rows, runs, _NEAR)
        new = new[space.allows(rows[new])]
        for start, row, value in zip(source[new], rows[new], score(rows[new]) if len(new) else (), strict=True):
            if value > top[start]:
                best[start], top[start] = row, value
    return best[np.isfinite(top)]
