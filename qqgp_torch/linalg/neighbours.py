"""Ordering runs and finding their nearest neighbours. The work is on the CPU; results return to the inputs' device."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

_EXACTLY_ORDERED = 256  # points that are chosen one at a time
_SPREAD = 16_384  # points after which the order is random
_CANDIDATES = 3  # looked at for each point that a round of the ordering keeps
_MOST_SCANNED = 32_768  # points; beyond this a tree is used in any dimension
_DISTANCES_AT_ONCE = 2**17
_NEIGHBOURS_AT_ONCE = 2**21


class NeighbourSearch:
    """Finds the nearest of the points (n, D). Ties break the same way whatever else is asked in the same call."""

    def __init__(self, points: Tensor) -> None:
        self.data = _array(points)
        self.index = _index(self.data)

    def nearest(self, queries: Tensor, count: int) -> Tensor:
        """(m, min(count, n)) positions of the points nearest to each of the queries (m, D), nearest first."""
        neighbours = self.index.nearest(_array(queries), min(count, len(self.data)))
        return torch.as_tensor(neighbours, device=queries.device)

    def others(self, rows: Tensor, count: int) -> Tensor:
        """(m, min(count, n - 1)) the points nearest to each of the points `rows` (m,), apart from itself."""
        positions = rows.cpu().numpy()
        neighbours = self.index.nearest(self.data[positions], min(count + 1, len(self.data)))
        dropped = neighbours == positions[:, None]
        dropped[~dropped.any(-1), -1] = True  # crowded out by its own repeats
        return torch.as_tensor(
            neighbours[~dropped].reshape(len(positions), neighbours.shape[1] - 1), device=rows.device
        )


def nearest_point(points: Tensor, queries: Tensor) -> tuple[Tensor, Tensor]:
    """For queries (..., D), the squared distance (...) to the nearest of the points (n, D), and its position (...).

    The distance is differentiable. A few queries are answered by torch alone, so that an export can follow.
    """
    flat = queries.detach().reshape(-1, queries.shape[-1])
    if len(flat) == 1 or flat.numel() * len(points) <= _DISTANCES_AT_ONCE:
        position = (flat.unsqueeze(1) - points).square().sum(-1).argmin(-1)
    else:
        position = torch.as_tensor(KDTree(_array(points)).query(_array(flat))[1], device=points.device)
    return (queries - points[position].view_as(queries)).square().sum(-1), position.view(queries.shape[:-1])


def maximin_order(points: Tensor, seed: int = 0) -> Tensor:
    """(n,) an order of the points (n, D) in which each is about as far as possible from those before it.

    Exact for up to 256 points. Beyond that, each round adds the farthest of a sample of candidates, until a quarter
    of the points, or 16,384, are placed. The rest fill gaps that are all alike, and follow at random.
    """
    data = _array(points)
    order = np.random.default_rng(seed).permutation(len(data))
    pool = order[: 2 * _EXACTLY_ORDERED]
    placed = min(len(data), _EXACTLY_ORDERED)
    pool[:] = pool[_farthest_first(data[pool], placed)]
    while placed < min(len(data) // 4, _SPREAD):
        pool = order[placed : placed * (1 + _CANDIDATES)]
        chosen = data[order[:placed]]
        distance = np.linalg.norm(data[pool] - chosen[_index(chosen).nearest(data[pool], 1)[:, 0]], axis=-1)
        ranked = np.argsort(-distance, kind="stable")
        best = ranked[:placed]
        farthest = data[pool[ranked[:placed]]]
        # Of two candidates that fill the same gap, the second waits.
        rival = _index(farthest).nearest(farthest, 2)[:, 1]
        waits = (np.linalg.norm(farthest - farthest[rival], axis=-1) < distance[best[-1]]) & (rival < np.arange(placed))
        waits &= np.cumsum(waits) <= placed // 2
        pool[:] = pool[np.concatenate([best[~waits], best[waits], ranked[placed:]])]
        placed += int((~waits).sum())
    return torch.as_tensor(order, device=points.device)


def earlier_neighbours(points: Tensor, rows: Tensor, count: int) -> Tensor:
    """(m, count) for each of `rows` (m,), the nearest of the points (n, D) before it, and -1 where there are none."""
    data = _array(points)
    positions = rows.cpu().numpy()
    neighbours = np.full((len(positions), count), -1)
    start, stop = 0, max(512, 4 * count)
    while count and start < len(data):
        members = np.flatnonzero((start <= positions) & (positions < stop))
        if len(members):
            members = members[positions[members].argsort()]
            before = data[: positions[members[-1]] + 1]
            index = _index(before, len(members)) if start else _Scan(before)
            result = index.earlier(positions[members], count)
            neighbours[members, : result.shape[1]] = result
        start, stop = stop, 2 * stop
    return torch.as_tensor(neighbours, device=rows.device)


def grouped_order(points: Tensor) -> Tensor:
    """(n,) an order of the points (n, D) in which any stretch is compact."""
    return torch.as_tensor(_Tree(_array(points)).tree.indices, device=points.device)


class _Tree:
    """A k-d tree."""

    def __init__(self, data: np.ndarray) -> None:
        self.tree = KDTree(data, leafsize=24, balanced_tree=False)

    def nearest(self, queries: np.ndarray, count: int) -> np.ndarray:
        workers = torch.get_num_threads() if len(queries) >= 256 else 1
        return self.tree.query(queries, k=count, workers=workers)[1].reshape(len(queries), count)

    def earlier(self, rows: np.ndarray, count: int) -> np.ndarray:
        """For rows in the later half of the points, most of whose neighbours come before them."""
        neighbours = np.empty((len(rows), count), int)
        waiting = np.arange(len(rows))
        asked = 3 * count // 2 + 3
        while len(waiting):
            asked = min(asked, self.tree.n)
            short = []
            for part in np.array_split(waiting, min(len(waiting), 1 + len(waiting) * asked // _NEIGHBOURS_AT_ONCE)):
                near = self.nearest(self.tree.data[rows[part]], asked)
                earlier = near < rows[part, None]
                enough = earlier.sum(-1) >= count
                kept = earlier & (earlier.cumsum(-1) <= count) & enough[:, None]
                neighbours[part[enough]] = near[kept].reshape(-1, count)
                short.append(part[~enough])
            waiting = np.concatenate(short)
            asked = 2 * asked
        return neighbours


class _Scan:
    """Compares every pair by a matrix product: in torch, so that NumPy's threads stay asleep."""

    def __init__(self, data: np.ndarray) -> None:
        self.centre = data.mean(0)
        self.points = torch.from_numpy(data - self.centre)
        norms = self.points.square().sum(-1)
        # The product rounds differently in different company, so ties are settled by a larger step: earlier wins.
        self.norms = norms + 1e-10 * (norms.max() + 1e-100) * torch.from_numpy(np.linspace(0, 1, len(data)))

    def nearest(self, queries: np.ndarray, count: int) -> np.ndarray:
        parts = torch.from_numpy(queries - self.centre).split(self._rows_at_once)
        return torch.cat([self._scores(part, None).topk(count, largest=False).indices for part in parts]).numpy()

    def earlier(self, rows: np.ndarray, count: int) -> np.ndarray:
        """For rows in increasing order."""
        neighbours = []
        count = min(count, len(self.points))
        for part in torch.from_numpy(rows).split(self._rows_at_once):
            first, stop = int(part[0]), max(int(part[-1]), count)
            scores = self._scores(self.points[part], stop)
            scores[:, first:].masked_fill_(torch.arange(first, stop, device="cpu") >= part[:, None], torch.inf)
            values, index = scores.topk(count, largest=False)
            neighbours.append(index.masked_fill_(values.isinf(), -1))
        return torch.cat(neighbours).numpy()

    @property
    def _rows_at_once(self) -> int:
        return max(16, _DISTANCES_AT_ONCE // len(self.points))

    def _scores(self, queries: Tensor, stop: int | None) -> Tensor:
        """Squared distances to the first `stop` points, less a constant for each query."""
        return torch.addmm(self.norms[:stop], queries, self.points[:stop].mT, alpha=-2)


def _index(data: np.ndarray, queries: float = np.inf) -> _Tree | _Scan:
    """A tree prunes well only when there are many points for the number of directions in which they spread."""
    if len(data) > _MOST_SCANNED:
        return _Scan(data) if queries < 64 else _Tree(data)
    spread = data[:: 1 + len(data) // 512].std(0)
    directions = (spread > 0.1 * spread.max()).sum()
    return _Scan(data) if len(data) <= 2 ** (4 + directions / 2) else _Tree(data)


def _array(points: Tensor) -> np.ndarray:
    data = points.detach().cpu().numpy()
    return data if data.shape[1] else np.zeros((len(data), 1))


def _farthest_first(data: np.ndarray, count: int) -> np.ndarray:
    """An order whose first `count` points are exactly maximin, starting from the most central."""
    centred = torch.from_numpy(data - data.mean(0))
    norms = centred.square().sum(-1)
    squares = torch.addmm(norms + norms[:, None], centred, centred.mT, alpha=-2).fill_diagonal_(-torch.inf).numpy()
    nearest = np.full(len(data), np.inf)
    chosen = [int(norms.argmin())]
    for _ in range(count - 1):
        np.minimum(nearest, squares[chosen[-1]], out=nearest)
        chosen.append(int(nearest.argmax()))
    return np.concatenate([chosen, np.setdiff1d(np.arange(len(data)), chosen)])
