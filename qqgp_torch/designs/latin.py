"""Latin hypercubes of any size, with balanced levels."""

import numpy as np
import pandas as pd

from ..space.sampling import with_ties_drawn
from ..space.space import Space
from ._request import checked, encoded, size_error
from .annealing import Exchange, anneal, partners, swap
from .criteria import MAX_OPTIMISED_RUNS, Crowding, LevelImbalance
from .levels import balanced_levels
from .restricted import with_tie_placed, without_repeats


def random_cells(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """Return p independent permutations of 0, ..., n - 1, shape (n, p)."""
    return rng.permuted(np.tile(np.arange(n)[:, None], (1, p)), axis=0)


def centres(cells: np.ndarray) -> np.ndarray:
    """Return the points (n, p) in the unit cube at the centres of `cells` (n, p)."""
    return (cells + 0.5) / len(cells)


def scattered(cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return points (n, p) in the unit cube, each anywhere in its cell."""
    return (cells + rng.random(cells.shape)) / len(cells)


def random_points(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """Return a random Latin hypercube (n, p) in the unit cube."""
    return scattered(random_cells(n, p, rng), rng)


def _maximin_cells(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    cells = random_cells(n, p, rng)
    if n < 3 or p < 2:  # every choice has the same distances
        return cells
    crowding = Crowding(cells)

    def move_crowded(column: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        weights = np.sqrt(np.abs(crowding.by_run)).cumsum()
        first = column[weights.searchsorted(rng.random(count) * weights[-1])]
        return swap(column, first, partners(first, n, rng))

    return anneal(crowding, [Exchange(move_crowded)], rng)


def _any_two(column: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    first = rng.integers(len(column), size=count)
    return swap(column, first, (first + rng.integers(1, len(column), size=count)) % len(column))


def _check_searchable(n: int) -> None:
    if n > MAX_OPTIMISED_RUNS:
        raise size_error("A maximin design", n, f"its limit is {MAX_OPTIMISED_RUNS:,}", MAX_OPTIMISED_RUNS, None)


def maximin_points(codes: np.ndarray, p: int, rng: np.random.Generator) -> np.ndarray:
    """Return a maximin Latin hypercube (n, p), ordered so that each level of `codes` (n, q) covers the unit cube."""
    n = len(codes)
    if p:
        _check_searchable(n)
    cells = _maximin_cells(n, p, rng)
    if p and (codes != codes[0]).any():
        cells = cells[anneal(LevelImbalance(cells, codes), [Exchange(_any_two)], rng)[:, 0].argsort()]
    return centres(cells)


def lhd(space: Space, n: int, *, seed: int = 0) -> pd.DataFrame:
    """A random Latin hypercube of any size.

    Each of the n equal parts of a range holds one run. The levels of each factor, and their combinations, are used
    equally often to within one run. Inputs that rules tie are drawn evenly from what the rules allow.

    Args:
        space: The inputs, and any rules on them.
        n: The number of runs.
        seed: The same seed gives the same design.

    Returns:
        A table (n, p + q) of runs, in the space's labels and units.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
        >>> runs = qq.designs.lhd(space, 6)
        >>> runs.shape
        (6, 2)
        >>> runs["wood"].value_counts().tolist()
        [3, 3]
    """
    n, rng = checked(space, n, seed)
    rows = encoded(space, random_points(n, len(space.ranges), rng), balanced_levels(space.level_counts, n, rng))
    return space.decode(with_ties_drawn(space, rows, rng))


def maximin_lhd(space: Space, n: int, *, seed: int = 0) -> pd.DataFrame:
    """A Latin hypercube whose runs are far apart, with the runs at each level spread over the ranges.

    It can have any size up to 10,000, and its levels are balanced as in `lhd`. Inputs that rules tie are spread over
    what the rules allow. The search minimises the sum of distance⁻¹⁶ over pairs of runs, and then exchanges levels
    until the runs of each resemble the whole.

    Args:
        space: The inputs, and any rules on them.
        n: The number of runs.
        seed: The same seed gives the same design.

    Returns:
        A table (n, p + q) of runs, in the space's labels and units.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
        >>> runs = qq.designs.maximin_lhd(space, 6)
        >>> runs.shape
        (6, 2)
        >>> runs["wood"].value_counts().tolist()
        [3, 3]
    """
    n, rng = checked(space, n, seed)
    if space.restricted:
        _check_searchable(n)
    codes = balanced_levels(space.level_counts, n, rng)
    rows = encoded(space, maximin_points(codes, len(space.ranges), rng), codes)
    for tie in space.ties:
        rows = with_tie_placed(space, tie, rows, rng, search=True)
    return space.decode(without_repeats(space, rows, rng) if space.restricted else rows)
