"""Quasi-random encoded rows, uniform over the ranges and the levels of a space."""

import numpy as np
from scipy.stats import qmc

from ..errors import check_count
from ..space.space import Space


def generator(seed: int) -> np.random.Generator:
    """A generator of our own, from a checked seed."""
    check_count("seed", seed, least=0)
    return np.random.default_rng(seed)


def spans(space: Space) -> np.ndarray:
    """(p,) the encoded width of each range: 1, or 0 if it holds one value."""
    return np.array([float(high > low) for low, high in space.ranges.values()])


def uniform_rows(space: Space, count: int, rng: np.random.Generator, sets: int = 1) -> np.ndarray:
    """(sets, count, d) independent sets of rows, from one scrambled Sobol' sequence."""
    p, d = space.n_quantitative, len(space.names)
    unit = qmc.Sobol(sets * d, rng=rng).random_base2(int(np.ceil(np.log2(count))))[:count]
    rows = unit.reshape(count, sets, d).swapaxes(0, 1).copy()
    rows[..., :p] *= spans(space)
    rows[..., p:] = np.floor(rows[..., p:] * space.level_counts)
    return rows
