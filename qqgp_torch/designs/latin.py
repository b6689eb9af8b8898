"""Latin hypercubes of any size, with balanced levels."""

import numpy as np
import pandas as pd

from ..space import Space
from ._request import checked, table
from .levels import balanced_levels


def random_cells(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """Return p independent permutations of 0, ..., n - 1, shape (n, p)."""
    return rng.permuted(np.tile(np.arange(n)[:, None], (1, p)), axis=0)


def random_points(n: int, p: int, rng: np.random.Generator) -> np.ndarray:
    """Return a random Latin hypercube (n, p) in the unit cube."""
    return (random_cells(n, p, rng) + rng.random((n, p))) / n


def lhd(space: Space, n: int, *, seed: int = 0) -> pd.DataFrame:
    """A random Latin hypercube of any size.

    Each of the n equal parts of a range holds one run. The levels of each factor, and their combinations, are used
    equally often to within one run.
    """
    n, rng = checked(space, n, seed)
    return table(space, random_points(n, len(space.ranges), rng), balanced_levels(space.level_counts, n, rng))
