"""Designs with a Latin hypercube in each slice, that is, at each combination of levels.

Runs are listed slice by slice. With s slices of m runs, each range has m bins of s cells. A slice has one run in each
bin, and the whole design has one in each cell.
"""

import math
from functools import partial

import numpy as np
import pandas as pd

from ..space.space import Space
from ._request import checked, runs_per_slice, table
from .annealing import Exchange, anneal, partners, swap
from .criteria import MAX_OPTIMISED_RUNS, Discrepancy
from .latin import centres, scattered
from .levels import all_combinations


def _cells(n: int, m: int, p: int, rng: np.random.Generator, *, clustered: bool) -> np.ndarray:
    """(n, p) random sliced cells. If `clustered`, every slice visits the bins in one order: Huang's Algorithm 1."""
    s = n // m
    bins = rng.permuted(np.tile(np.arange(m)[:, None], (1 if clustered else s, 1, p)), axis=1)
    offsets = rng.permuted(np.tile(np.arange(s)[:, None, None], (1, m, p)), axis=0)  # (s, bin, p)
    return (bins * s + np.take_along_axis(offsets, bins, axis=1)).reshape(n, p)


def _within_bin(column: np.ndarray, count: int, rng: np.random.Generator, s: int) -> tuple[np.ndarray, np.ndarray]:
    """Two slices exchange their cells in one bin: Step 3 of Huang's Algorithm 2."""
    first = rng.integers(len(column), size=count)
    offset = first % s
    return swap(column, first, first - offset + partners(offset, s, rng))


def _between_bins(
    column: np.ndarray, count: int, rng: np.random.Generator, s: int, *, clustered: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Two runs of one slice exchange their cells or, if `clustered`, two clusters their bins (Step 2 there)."""
    m = len(column) // s
    holder = np.empty((s, m), dtype=np.int64)  # the run of each slice in each bin
    holder[np.arange(len(column)) // m, column // s] = np.arange(len(column))
    first = rng.integers(m, size=count)
    bins = np.array([first, partners(first, m, rng)]).T
    if not clustered:
        rows = holder[rng.integers(s, size=(count, 1)), bins]
        return rows, column[rows[:, ::-1]]
    # Each run keeps its place within the bin, so a cluster keeps the shape that the search has given it.
    rows = holder.T[bins]
    return rows.reshape(count, -1), (bins[:, ::-1, None] * s + column[rows] % s).reshape(count, -1)


def _optimised(n: int, m: int, p: int, rng: np.random.Generator, *, clustered: bool) -> np.ndarray:
    """(n, p) sliced cells of low discrepancy. The slices of a clustered design are as even as the whole."""
    s, cells = n // m, _cells(n, m, p, rng, clustered=clustered)
    slices = 1 if clustered else s
    if p == 0 or (p == 1 and slices == 1):  # every choice has the same discrepancy
        return cells
    exchanges = [Exchange(partial(_within_bin, s=s))] if s > 1 else []
    if m > 1:
        exchanges.append(Exchange(partial(_between_bins, s=s, clustered=clustered), 2 * s if clustered else 2))
    return anneal(Discrepancy(cells, slices), exchanges, rng)


def slhd(space: Space, n: int, *, seed: int = 0) -> pd.DataFrame:
    """A random sliced Latin hypercube: the whole is a Latin hypercube, and so is each level combination's share.

    Args:
        space: The inputs, and any rules on them.
        n: The number of runs in all, a multiple of the number of level combinations.
        seed: The same seed gives the same design.

    Returns:
        A table (n, p + q) of runs, in the space's labels and units.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
        >>> runs = qq.designs.slhd(space, 6)
        >>> runs.shape
        (6, 2)
        >>> runs["wood"].value_counts().tolist()
        [3, 3]
    """
    n, rng = checked(space, n, seed)
    m = runs_per_slice("A sliced design", space, n)
    cells = _cells(n, m, len(space.ranges), rng, clustered=False)
    return table(space, scattered(cells, rng), all_combinations(space.level_counts, m))


def uniform_slhd(space: Space, n: int, *, seed: int = 0) -> pd.DataFrame:
    """A sliced Latin hypercube annealed for a low discrepancy, both of the whole and of each slice.

    The search minimises that of the whole, plus the mean of the slices' divided by their number.

    Args:
        space: The inputs, and any rules on them.
        n: The number of runs in all, a multiple of the number of level combinations.
        seed: The same seed gives the same design.

    Returns:
        A table (n, p + q) of runs, in the space's labels and units.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
        >>> runs = qq.designs.uniform_slhd(space, 6)
        >>> runs.shape
        (6, 2)
        >>> runs["wood"].value_counts().tolist()
        [3, 3]
    """
    n, rng = checked(space, n, seed)
    m = runs_per_slice("A uniform sliced design", space, n, MAX_OPTIMISED_RUNS)
    cells = _optimised(n, m, len(space.ranges), rng, clustered=False)
    return table(space, centres(cells), all_combinations(space.level_counts, m))


def identical_lhd(space: Space, n: int, *, seed: int = 0) -> pd.DataFrame:
    """One Latin hypercube of low discrepancy, repeated at each level combination, with `n` runs in all.

    Args:
        space: The inputs, and any rules on them.
        n: The number of runs in all, a multiple of the number of level combinations.
        seed: The same seed gives the same design.

    Returns:
        A table (n, p + q) of runs, in the space's labels and units.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
        >>> runs = qq.designs.identical_lhd(space, 6)
        >>> runs.shape
        (6, 2)
        >>> runs["wood"].value_counts().tolist()
        [3, 3]
    """
    n, rng = checked(space, n, seed)
    most = MAX_OPTIMISED_RUNS * math.prod(space.level_counts)
    m = runs_per_slice("An identical design for each slice", space, n, most)
    points = centres(_optimised(m, m, len(space.ranges), rng, clustered=False))
    return table(space, np.tile(points, (n // m, 1)), all_combinations(space.level_counts, m))


def cslhd(space: Space, n: int, *, seed: int = 0, centered: bool = True) -> pd.DataFrame:
    """A random clustered-sliced Latin hypercube: Algorithm 1 of Huang, Lin, Liu and Yang (2016).

    The i-th runs of all slices lie close together, so the slices' responses can be compared run by run.

    Args:
        space: The inputs, and any rules on them.
        n: The number of runs in all, a multiple of the number of level combinations.
        seed: The same seed gives the same design.
        centered: Whether runs are at the centres of their cells, or anywhere in them.

    Returns:
        A table (n, p + q) of runs, in the space's labels and units.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
        >>> runs = qq.designs.cslhd(space, 6)
        >>> runs.shape
        (6, 2)
        >>> runs["wood"].value_counts().tolist()
        [3, 3]
    """
    n, rng = checked(space, n, seed)
    m = runs_per_slice("A clustered-sliced design", space, n)
    cells = _cells(n, m, len(space.ranges), rng, clustered=True)
    return table(space, centres(cells) if centered else scattered(cells, rng), all_combinations(space.level_counts, m))


def ocslhd(space: Space, n: int, *, seed: int = 0) -> pd.DataFrame:
    """An optimal clustered-sliced Latin hypercube: `cslhd`, annealed for a low discrepancy (their Algorithm 2).

    Args:
        space: The inputs, and any rules on them.
        n: The number of runs in all, a multiple of the number of level combinations.
        seed: The same seed gives the same design.

    Returns:
        A table (n, p + q) of runs, in the space's labels and units.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
        >>> runs = qq.designs.ocslhd(space, 6)
        >>> runs.shape
        (6, 2)
        >>> runs["wood"].value_counts().tolist()
        [3, 3]
    """
    n, rng = checked(space, n, seed)
    m = runs_per_slice("An optimal clustered-sliced design", space, n, MAX_OPTIMISED_RUNS)
    cells = _optimised(n, m, len(space.ranges), rng, clustered=True)
    return table(space, centres(cells), all_combinations(space.level_counts, m))
