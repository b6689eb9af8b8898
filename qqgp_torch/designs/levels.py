"""Assignments of level codes to runs."""

import math
from collections.abc import Sequence

import numpy as np


def balanced_levels(counts: Sequence[int], n: int, rng: np.random.Generator) -> np.ndarray:
    """Return random codes (n, q) in which each factor's levels, and all combinations, are used equally to within one.

    Each factor is dealt out in rotation to runs grouped by their earlier factors, so no combination is ever listed.
    """
    codes = np.empty((n, len(counts)), dtype=np.int64)
    group = np.zeros(n, dtype=np.int64)
    for k, count in enumerate(counts):
        order = np.lexsort((rng.random(n), rng.permutation(n)[group]))
        codes[order, k] = rng.permutation(count)[np.arange(n) % count]
        group = np.unique(group * count + codes[:, k], return_inverse=True)[1]
    return codes


def all_combinations(counts: Sequence[int], repeats: int = 1) -> np.ndarray:
    """Return codes (repeats * combinations, q): each combination `repeats` times in a row, the last factor fastest."""
    index = np.arange(math.prod(counts)).repeat(repeats)
    codes = np.empty((len(index), len(counts)), dtype=np.int64)
    for k in reversed(range(len(counts))):
        index, codes[:, k] = np.divmod(index, counts[k])
    return codes
