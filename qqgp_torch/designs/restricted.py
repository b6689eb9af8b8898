"""Bringing a design for the whole box into the allowed region of a space, so that it fills that region."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ..space.sampling import on_scales, with_ties_drawn
from ..space.space import Space
from ..space.ties import Tie
from .levels import balanced_levels

_POOL = 4096
_PAIRS_AT_ONCE = 2**21
_EXCHANGE_PAIRS = 1e8
_MOST_SWEEPS = 8
_MATCHED_AT_ONCE = 1000


def with_tie_placed(
    space: Space, tie: Tie, rows: np.ndarray, rng: np.random.Generator, *, search: bool, keep_levels: bool = False
) -> np.ndarray:
    """Return encoded rows (n, d) with allowed values for the inputs of `tie`. The other inputs stay as they are.

    Args:
        search: Whether to spread the values out, and to give each run values near those it had. Else they are random.
        keep_levels: Whether the tie's factors stay too. Their levels must then be allowed.
    """
    rows, p = rows.copy(), space.n_quantitative
    kept = [column for column in tie.listed if column >= p and keep_levels]
    settings, member = np.unique(rows[:, kept], axis=0, return_inverse=True)
    for number, setting in enumerate(settings):
        cells = np.ix_(member.ravel() == number, tie.columns)
        n, among = len(cells[0]), dict(zip(kept, setting[:, None], strict=True))
        size = max(_POOL // len(settings), 4 * n) if search else n
        drawn = tie.draw(size, rng, among)
        if search:
            pool = np.zeros((size, rows.shape[1]))
            pool[:, tie.columns] = drawn
            drawn, ranges = space.blank(pool)[:, tie.columns], sum(column < p for column in tie.columns)
            drawn = _matched(drawn[spread(drawn, ranges, pool[:, tie.listed], n)], rows[cells], ranges, rng)
        rows[cells] = drawn
    return rows


def without_repeats(space: Space, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return allowed rows (n, d) as they are if all differ. Else choose n that repeat only once all have been used."""
    n, p = len(rows), space.n_quantitative
    if len(np.unique(space.blank(rows), axis=0)) == n:
        return rows
    size = max(_POOL, 4 * n)
    pool = np.hstack([on_scales(space, rng.random((size, p))), balanced_levels(space.level_counts, size, rng)])
    pool = space.blank(with_ties_drawn(space, pool, rng))
    return pool[spread(pool, p, pool, n)]


def spread(pool: np.ndarray, p: int, kinds: np.ndarray, n: int) -> np.ndarray:
    """(n,) the positions of rows that stand for the whole `pool` (m, p + q), whose last q columns are level codes.

    They are chosen one by one and then exchanged, for a low maximum mean discrepancy from the pool (kernel herding).
    Rows that are equal in `kinds` (m, any) are of one kind, and the kinds are used equally often to within one.
    """
    points, codes = pool[:, :p], pool[:, p:]
    points = points / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    kind = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()

    def kernel(some: slice) -> np.ndarray:
        return np.exp(-_distances(points[some], codes[some], points, codes, "euclidean"))

    block = max(1, _PAIRS_AT_ONCE // len(pool))
    attraction = np.concatenate([kernel(slice(k, k + block)).mean(1) for k in range(0, len(pool), block)])
    chosen, repulsion, uses = np.zeros(n, int), np.zeros(len(pool)), np.zeros(kind.max() + 1)
    for sweep in range(1 + min(_MOST_SWEEPS, int(_EXCHANGE_PAIRS / (n * len(pool))))):
        for run, old in enumerate(chosen):
            if sweep:
                repulsion -= kernel(slice(old, old + 1))[0]
                uses[kind[old]] -= 1
            costs = repulsion - (n if sweep else run + 1) * attraction
            chosen[run] = new = np.where(uses[kind] == uses.min(), costs, np.inf).argmin()
            repulsion += kernel(slice(new, new + 1))[0]
            uses[kind[new]] += 1
    return chosen


def _matched(new: np.ndarray, old: np.ndarray, p: int, rng: np.random.Generator) -> np.ndarray:
    """Order `new` (n, p + q) to lie near `old` (n, p + q), which keeps what a search did for the other inputs."""
    new = rng.permutation(new)
    for runs in np.array_split(rng.permutation(len(old)), -(-len(old) // _MATCHED_AT_ONCE)):
        costs = _distances(old[runs, :p], old[runs, p:], new[runs, :p], new[runs, p:], "sqeuclidean")
        new[runs] = new[runs][linear_sum_assignment(costs)[1]]
    return new


def _distances(x: np.ndarray, z: np.ndarray, other_x: np.ndarray, other_z: np.ndarray, metric: str) -> np.ndarray:
    """(n, m) the distances between points, plus the number of factors that differ."""
    distances = cdist(x, other_x, metric) if x.shape[1] else np.zeros((len(x), len(other_x)))
    return distances + (z.shape[1] * cdist(z, other_z, "hamming") if z.shape[1] else 0.0)
