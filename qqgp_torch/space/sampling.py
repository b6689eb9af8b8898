"""From points of the unit cube to the encoded rows of runs that a space allows."""

import math

import numpy as np

from .combinations import is_among
from .space import Space
from .ties import Among


def on_scales(space: Space, points: np.ndarray) -> np.ndarray:
    """Turn points (..., p) that are even in the unit cube into encoded values that keep to steps and listed values."""
    low, high = space.box
    values = low + points * (high - low)
    for k, scale in enumerate(space.scales.values()):
        if scale.discrete:
            values[..., k] = scale.encode(scale.quantile(points[..., k]))
    return values


def snapped(space: Space, rows: np.ndarray) -> np.ndarray:
    """Return encoded rows (m, d) with each range at the nearest value that it can take."""
    rows = rows.copy()
    p = space.n_quantitative
    rows[:, :p] = rows[:, :p].clip(*space.box)
    for k, scale in enumerate(space.scales.values()):
        if scale.discrete:
            rows[:, k] = scale.encode(scale.nearest(scale.decode(rows[:, k])))
    return rows


def with_ties_drawn(space: Space, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return encoded rows (m, d) with every tied input drawn afresh, evenly over what is allowed."""
    rows = rows.copy()
    for tie in space.ties:
        rows[:, tie.columns] = tie.draw(len(rows), rng)
    return rows


def held(space: Space, rows: np.ndarray, among: Among, rng: np.random.Generator) -> np.ndarray | None:
    """Return allowed rows (m, d) with some columns held `among` given values, or None if no such run is allowed.

    Inputs that are tied to a held one are drawn afresh, and all others stay. The result is blanked.
    """
    rows = rows.copy()
    for column, codes in among.items():
        others = ~is_among(rows[:, column], codes) | (len(codes) == 1)
        rows[others, column] = np.resize(codes, others.sum())
    for tie in space.ties:
        if not among.keys().isdisjoint(tie.columns):
            if tie.is_empty(among):
                return None
            rows[:, tie.columns] = tie.draw(len(rows), rng, among)
    return space.blank(rows)


def grid_size(space: Space) -> float:
    """The number of combinations of all values and levels, whether allowed or not. It may be infinite."""
    counts = [*(scale.count for scale in space.scales.values()), *space.level_counts]
    return math.inf if math.inf in counts else math.prod(counts)
