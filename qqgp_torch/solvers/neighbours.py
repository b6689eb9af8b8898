"""Ordering runs and finding their nearest neighbours. The work is on the CPU; results return to the inputs' device."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

_EXACTLY_ORDERED = 256  # points that are chosen one at a time
_SPREAD = 16_384  # points after which the order is random, which at that density conditions as well
_CANDIDATES = 3  # looked at for each point that a round of the ordering keeps
_DIRECT = 1024  # points up to which comparing all pairs beats a tree in any dimension
_AT_ONCE = 2**21  # distances or neighbours held at once


class NeighbourSearch:
    """A k-d tree on points (n, D). Each query is answered alone, so ties break the same way in any company."""

    def __init__(self, points: Tensor) -> None:
        self.tree = _tree(_array(points))

    def nearest(self, queries: Tensor, count: int) -> Tensor:
        """(m, min(count, n)) positions of the points nearest to each of the queries (m, D), nearest first."""
        return torch.as_tensor(_query(self.tree, _array(queries), min(count, self.tree.n)), device=queries.device)

    def others(self, rows: Tensor, count: int) -> Tensor:
        """(m, min(count, n - 1)) the points nearest to each of the points `rows` (m,), apart from itself."""
        own = rows.cpu().numpy()
        found = _query(self.tree, self.tree.data[own], min(count + 1, self.tree.n))
        dropped = found == own[:, None]
        dropped[~dropped.any(-1), -1] = True  # crowded out by its own repeats
        return torch.as_tensor(found[~dropped].reshape(len(own), found.shape[1] - 1), device=rows.device)


def maximin_order(points: Tensor, seed: int = 0) -> Tensor:
    """(n,) an order of the points (n, D) in which each is about as far as possible from those before it.

    Exact for up to 256 points. Beyond that, each round adds the farthest of a sample of candidates.
    """
    data = _array(points)
    order = np.random.default_rng(seed).permutation(len(data))
    pool = order[: _CANDIDATES * _EXACTLY_ORDERED]
    placed = min(len(data), _EXACTLY_ORDERED)
    pool[:] = pool[_farthest_first(data[pool], placed)]
    while placed < min(len(data) // 2, _SPREAD):
        pool = order[placed : placed * (1 + _CANDIDATES)]
        distance = _tree(data[order[:placed]]).query(data[pool], eps=1.0)[0]
        ranked = np.argsort(-distance, kind="stable")
        best = ranked[:placed]
        # Of two candidates that fill the same gap, the second waits.
        gap, rival = _tree(data[pool[best]]).query(data[pool[best]], k=[2], eps=1.0)
        waits = (gap[:, 0] < distance[best[-1]]) & (rival[:, 0] < np.arange(len(best)))
        waits &= np.cumsum(waits) <= len(best) // 2
        pool[:] = pool[np.concatenate([best[~waits], best[waits], ranked[placed:]])]
        placed += int((~waits).sum())
    return torch.as_tensor(order, device=points.device)


def earlier_neighbours(points: Tensor, rows: Tensor, count: int) -> Tensor:
    """(m, count) for each of `rows` (m,), the nearest of the points (n, D) before it, and -1 where there are none."""
    data, own = _array(points), rows.cpu().numpy()
    found = np.full((len(own), count), -1)
    start, stop = 0, max(_DIRECT, 4 * count)
    while count and start < len(data):
        members = np.flatnonzero((start <= own) & (own < stop))
        if len(members):
            search = _earlier_by_tree if start else _earlier_directly
            result = search(data[: own[members].max() + 1], own[members], count)
            found[members, : result.shape[1]] = result
        start, stop = stop, 2 * stop
    return torch.as_tensor(found, device=rows.device)


def grouped_order(points: Tensor) -> Tensor:
    """(n,) an order of the points (n, D) in which any stretch is compact."""
    return torch.as_tensor(_tree(_array(points)).indices, device=points.device)


def _array(points: Tensor) -> np.ndarray:
    data = points.detach().cpu().numpy()
    return data if data.shape[1] else np.zeros((len(data), 1))


def _tree(data: np.ndarray) -> KDTree:
    return KDTree(data, leafsize=24, balanced_tree=False)


def _query(tree: KDTree, queries: np.ndarray, count: int) -> np.ndarray:
    if not count:
        return np.zeros((len(queries), 0), int)
    workers = torch.get_num_threads() if len(queries) >= 256 else 1
    return tree.query(queries, k=count, workers=workers)[1].reshape(len(queries), count)


def _squared_distances(left: np.ndarray, right: np.ndarray) -> Tensor:
    """By torch, so that NumPy's threads stay asleep."""
    a, b = (torch.from_numpy(side - right[0]) for side in (left, right))
    return torch.addmm(b.square().sum(-1), a, b.mT, alpha=-2).add_(a.square().sum(-1, keepdim=True))


def _farthest_first(data: np.ndarray, count: int) -> np.ndarray:
    """An order whose first `count` points are exactly maximin, starting from the most central."""
    squares = _squared_distances(data, data).numpy()
    nearest, chosen = np.full(len(data), np.inf), [int(squares.sum(-1).argmin())]
    for _ in range(count - 1):
        np.minimum(nearest, squares[chosen[-1]], out=nearest)
        nearest[chosen[-1]] = -np.inf
        chosen.append(int(nearest.argmax()))
    return np.concatenate([chosen, np.setdiff1d(np.arange(len(data)), chosen)])


def _earlier_directly(data: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    found = []
    for part in np.array_split(rows, min(len(rows), 1 + len(rows) * len(data) // _AT_ONCE)):
        squares = _squared_distances(data[part], data)
        squares.masked_fill_(torch.from_numpy(np.arange(len(data)) >= part[:, None]), torch.inf)
        values, index = squares.topk(min(count, len(data)), largest=False)
        found.append(index.masked_fill_(values.isinf(), -1).numpy())
    return np.concatenate(found)


def _earlier_by_tree(data: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """For rows in the later half of `data`, about half of whose neighbours, or more, come before them."""
    tree, found = _tree(data), np.empty((len(rows), count), int)
    waiting, asked = np.arange(len(rows)), 3 * count // 2 + 3
    while len(waiting):
        asked, short = min(asked, len(data)), []
        for part in np.array_split(waiting, min(len(waiting), 1 + len(waiting) * asked // _AT_ONCE)):
            near = _query(tree, data[rows[part]], asked)
            earlier = near < rows[part, None]
            enough = earlier.sum(-1) >= count
            kept = earlier & (earlier.cumsum(-1) <= count) & enough[:, None]
            found[part[enough]] = near[kept].reshape(-1, count)
            short.append(part[~enough])
        waiting, asked = np.concatenate(short), 2 * asked
    return found
