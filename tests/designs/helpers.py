import numpy as np

from qqgp_torch import Space


def unit_space(p, counts=()):
    return Space({f"x{k}": (0, 1) for k in range(p)} | {f"z{k}": list(range(m)) for k, m in enumerate(counts)})


def split(space, runs):
    """The points (n, p) and level codes (n, q) of a design."""
    rows, p = space.encode(runs), len(space.ranges)
    return rows[:, :p], rows[:, p:].astype(int)


def is_latin(points):
    n = len(points)
    return bool((np.sort(np.floor(points * n), axis=0) == np.arange(n)[:, None]).all())
