"""Quasi-random encoded rows, uniform over the runs that a space allows."""

import numpy as np

from ..errors import InputError, check_count
from ..space.sampling import held
from ..space.space import Space
from .input_laws import InputLaws


def generator(seed: int) -> np.random.Generator:
    """A generator of our own, from a checked seed."""
    check_count("seed", seed, least=0)
    return np.random.default_rng(seed)


def uniform_rows(space: Space, count: int, rng: np.random.Generator, sets: int = 1) -> np.ndarray:
    """(sets, count, d) independent sets of allowed rows."""
    return space.blank(InputLaws(space).rows(count, rng, sets))


def axis_values(space: Space, column: int, count: int) -> np.ndarray:
    """Up to `count` values of a range in the user's units, even on its scale from the least to the greatest allowed."""
    scale = space.scales[space.columns[column]]
    low, high = next((tie.extent(column) for tie in space.ties if column in tie.solved), (scale.low, scale.high))
    if scale.count <= count:
        return scale.grid[(low <= scale.grid) & (scale.grid <= high)]
    return np.unique(scale.nearest((np.geomspace if scale.log else np.linspace)(low, high, count)))


def rows_at(
    space: Space, rows: np.ndarray, columns: list[int], cells: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Set `columns` of unblanked rows (m, d) to each of `cells` (g, columns), and the other inputs so that they apply.

    Returns the sets (a, m, d) for the cells that some allowed run has, and (g,) which cells those are.
    """
    needed: dict[int, np.ndarray] = {}
    for column in columns:
        condition = space.conditions.get(space.columns[column])
        for switch, codes in condition.codes.items() if condition else ():
            needed[switch] = np.intersect1d(needed.get(switch, codes), codes)
    if not all(map(len, needed.values())):
        raise InputError(f"{' and '.join(space.columns[column] for column in columns)} never apply in the same run.")
    # Every cell gets the same random numbers, so that the averages change smoothly from one to the next.
    sets = [held(space, rows, needed | dict(zip(columns, c[:, None], strict=True)), generator(seed)) for c in cells]
    return np.array([one for one in sets if one is not None]), np.array([one is not None for one in sets])
