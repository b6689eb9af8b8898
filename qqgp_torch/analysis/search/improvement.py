"""Expected improvement of a front of one or more goals, in closed form and in logarithms."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import erfcx, log_ndtr, logsumexp, ndtr

#: Thresholds (b, 1) -> (b, m) the logarithm of the amount by which each candidate's merit is expected to exceed them.
Excess = Callable[[np.ndarray], np.ndarray]

_MOST_ON_FRONT = {2: 100, 3: 25}  # by the number of goals; the boxes grow as a power of this
_FEW_ON_FRONT = 8
_LEAST_TRADE = 0.01


def log_improvement(z: np.ndarray) -> np.ndarray:
    """log(φ(z) + z Φ(z)), the expected improvement of a unit normal, which keeps its order where that underflows."""
    above = np.maximum(z, 0)
    below = np.maximum(-z, 0)
    near = np.log(np.exp(-(above**2) / 2) / math.sqrt(2 * math.pi) + above * ndtr(above))
    bounded = np.minimum(below, 1e4)
    rest = np.log1p(-bounded * math.sqrt(math.pi / 2) * erfcx(bounded / math.sqrt(2)))
    return np.where(z >= 0, near, rest - below**2 / 2 - math.log(2 * math.pi) / 2)


def log_closeness(offset: np.ndarray, std: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """log E[max(reach - |y|, 0)] for a normal y with the mean `offset`. That tent is three hinges."""
    z = -np.abs(offset) / std
    width = np.maximum(reach, 1e-150) / std
    near, middle, far = (log_improvement(z + shift) for shift in (width, 0.0, -width))
    tent = near + np.log(np.maximum(1 - 2 * np.exp(middle - near) + np.exp(far - near), 1e-300))
    narrow = 2 * np.log(width) - z**2 / 2 - math.log(2 * math.pi) / 2  # where the hinges would cancel
    return np.log(std) + np.where(width * (1 - z) < 1e-3, narrow, tent)


def log_between(mean: np.ndarray, std: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """The log probability that a normal value lies between two limits, either of which may be infinite."""
    lower, upper = (low - mean) / std, (high - mean) / std
    lower, upper = np.where(lower > 0, (-upper, -lower), (lower, upper))  # the far tail has the digits
    return _log_difference(log_ndtr(upper), log_ndtr(lower))


def _log_difference(larger: np.ndarray, smaller: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return larger + np.log(np.maximum(-np.expm1(np.fmin(smaller - larger, 0)), 1e-300))


def non_dominated(merits: np.ndarray) -> np.ndarray:
    """The positions of the rows (n, k) that no other row matches or beats in every column, best first in the first."""
    left = np.lexsort(-merits.T[::-1])
    kept = []
    while len(left):
        kept.append(left[0])
        left = left[(merits[left] > merits[left[0]]).any(1)]
    return np.array(kept, int)


def trade_offs(merits: np.ndarray) -> np.ndarray:
    """`non_dominated`, less the rows that lose a hundred times more of one goal's spread than they gain of another's.

    Those owe their place to small errors in a prediction that is really flat.
    """
    shares = merits / np.maximum(merits.std(0), 1e-300)
    return non_dominated(shares + _LEAST_TRADE * shares.sum(1, keepdims=True))


def spread_along(merits: np.ndarray, count: int) -> np.ndarray:
    """The positions, in order, of up to `count` rows of a front (n, k): its ends, then always the farthest."""
    if len(merits) <= count:
        return np.arange(len(merits))
    points = merits / np.maximum(np.ptp(merits, axis=0), 1e-300)
    chosen = []
    distance = np.full(len(points), np.inf)
    for turn in range(count):
        chosen.append(points[:, turn].argmax() if turn < points.shape[1] else distance.argmax())
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.unique(chosen)


def open_boxes(merits: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(b, 2, k) the lower and upper corners of boxes that fill what lies above `reference` and no row (n, k) beats."""
    merits = merits[(merits > reference).all(1)]
    if len(reference) == 1:
        return np.array([[[merits.max(initial=reference[0])], [np.inf]]])
    merits = merits[non_dominated(merits)]
    merits = merits[spread_along(merits, _MOST_ON_FRONT.get(len(reference), _FEW_ON_FRONT))]
    edges = np.r_[reference[-1], np.unique(merits[:, -1]), np.inf]
    slabs = []
    for ends in pairwise(edges):
        below = open_boxes(merits[merits[:, -1] >= ends[1], :-1], reference[:-1])
        slabs.append(np.concatenate([below, np.tile(np.array(ends)[:, None], (len(below), 1, 1))], axis=-1))
    return np.concatenate(slabs)


def log_hypervolume_gain(excesses: Sequence[Excess], boxes: np.ndarray) -> np.ndarray:
    """(m,) the log expected volume of the boxes (b, 2, k) that each candidate would beat, for independent goals.

    With one goal this is the expected improvement (Emmerich, Deutz and Klinkenberg 2011).
    """
    total = np.zeros((len(boxes), 1))
    for excess, ends in zip(excesses, boxes.transpose(2, 1, 0), strict=True):
        edges, place = np.unique(ends, return_inverse=True)
        finite = excess(edges[:-1, None])  # the last edge is infinite, and nothing exceeds it
        lower, upper = np.vstack([finite, np.full(finite.shape[1], -np.inf)])[place.reshape(ends.shape)]
        total = total + _log_difference(lower, upper)
    return logsumexp(total, axis=0)
