"""Measures of how evenly runs fill the ranges, with cheap updates for a change to a few runs.

A design is held as `cells` (N, p): each column orders 0, ..., N - 1, and a run lies at the centre of its cell.
A batch of B moves gives new `cells` (B, r) to the runs `rows` (B, r) in one column. Scoring or making a move takes
O(r N) work, against O(N² p) from the start.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from ..errors import InputError
from ..space.space import Space
from ._request import check_space

MAX_OPTIMISED_RUNS = 10_000  # a criterion holds one N x N matrix


def discrepancy(space: Space, runs: Any) -> float:
    """The squared centred L2 discrepancy of the quantitative inputs of `runs`. Lower is more uniform.

    Each range counts as [0, 1] on its own scale. Factors, ranges of no width and those with a `when` are left out.

    Args:
        space: The inputs.
        runs: A table of n runs in that space.

    Returns:
        One number of at least 0.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"x": (0, 1)})
        >>> round(qq.designs.discrepancy(space, {"x": [0.25, 0.75]}), 4)
        0.0208
        >>> round(qq.designs.discrepancy(space, {"x": [0.1, 0.2]}), 4)
        0.1833
    """
    check_space(space)
    if space.constraints:
        raise InputError("The discrepancy compares runs with the whole box of ranges, which constraints cut down.")
    varied = {name: own.changed() for name, own in space.scales.items() if own.low < own.high and not own.when}
    if not varied:
        raise InputError("The discrepancy measures quantitative inputs, and this space has none that varies.")
    frame = space.select(runs)
    points = Space(varied).encode(frame)
    for row, k in np.argwhere(np.abs(points - 0.5) > 0.5 + 1e-9)[:1]:
        name = list(varied)[k]
        raise InputError(
            f"Column {name!r} has {frame[name].iloc[row]} in row {frame.index[row]}, outside its range "
            f"{space.ranges[name]}."
        )
    return float(qmc.discrepancy(points.clip(0, 1), method="CD"))


def _blocks(n: int) -> Iterator[slice]:
    rows = max(1, 2**16 // n)
    return (slice(start, start + rows) for start in range(0, n, rows))


class Criterion(ABC):
    """A positive `value` to minimise, made of one term for each pair of runs."""

    cells: np.ndarray
    value: float

    @abstractmethod
    def changes(self, column: int, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return what each of B moves would add to `value`, shape (B,)."""

    @abstractmethod
    def move(self, column: int, rows: np.ndarray, cells: np.ndarray, change: float) -> None:
        """Make one move, with `rows` and `cells` of shape (r,), whose `change` is already known."""

    def _moved(self, column: int, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """(B, N) the column after each move."""
        moved = np.repeat(self.cells[None, :, column], len(rows), axis=0)
        moved[np.arange(len(rows))[:, None], rows] = cells
        return moved

    @staticmethod
    def _over_pairs(terms: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Sum symmetric terms, given as their moved rows (B, r, N), over all ordered pairs with a moved run."""
        by_run = terms.sum(1)
        return 2 * by_run.sum(1) - by_run[np.arange(len(rows))[:, None], rows].sum(1)


class Discrepancy(Criterion):
    """The squared centred L2 discrepancy (Hickernell 1998), divided by the constant (13/12)^p.

    With `slices` > 1 it adds that of each slice of consecutive runs, divided by slices², which gives the whole and
    its parts about equal weight.

    Attributes:
        pairs: (N, N) the terms of its double sum.
    """

    def __init__(self, cells: np.ndarray, slices: int = 1) -> None:
        n, p = cells.shape
        self.cells = cells
        self._slice = np.arange(n) // (n // slices) if slices > 1 else None
        self._copies = 1 + 1 / slices if slices > 1 else 1
        # With u, v measured from the centre, 1 + (|u| + |v| - |u - v|) / 2 is 1 + the length that [0, u] and [0, v]
        # share.
        self._u = (np.arange(n) + 0.5) / n - 0.5
        self._single = 1 + (np.abs(self._u) - self._u**2) / 2
        self._singles = (self._single[cells] * (12 / 13)).prod(1)
        self.pairs = np.full((n, n), (12 / 13) ** p / n**2)
        for block in _blocks(n):
            for column in cells.T:
                self.pairs[block] *= self._shared(column[block], column)
            if self._slice is not None:
                self.pairs[block] *= 1 + (self._slice[block, None] == self._slice)
        self.value = float(self._copies * (1 - 2 * self._singles.mean()) + self.pairs.sum())

    def _shared(self, some: np.ndarray, every: np.ndarray) -> np.ndarray:
        """(..., r, N) one column's factor in the pair terms of cells (..., r) and (..., N)."""
        u = self._u[some][..., None]
        shared = self._u[every][..., None, :] * np.sign(u)
        np.minimum(np.maximum(shared, 0, out=shared), np.abs(u), out=shared)
        shared += 1
        return shared

    def changes(self, column: int, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        old = self.cells[:, column]
        terms = self._shared(cells, self._moved(column, rows, cells))
        terms /= self._shared(old[rows], old)
        terms -= 1
        terms *= self.pairs[rows]
        singles = self._singles[rows] * (self._single[cells] / self._single[old[rows]] - 1)
        return self._over_pairs(terms, rows) - 2 * self._copies / len(old) * singles.sum(1)

    def move(self, column: int, rows: np.ndarray, cells: np.ndarray, change: float) -> None:
        values = self.cells[:, column]
        others = self.pairs[rows] / self._shared(values[rows], values)
        self._singles[rows] *= self._single[cells] / self._single[values[rows]]
        values[rows] = cells
        self.pairs[rows] = pairs = others * self._shared(cells, values)
        self.pairs[:, rows] = pairs.T
        self.value += change


class Crowding(Criterion):
    """The sum of distance^-16 over pairs of runs, which the closest pairs dominate (Morris and Mitchell 1995).

    Attributes:
        by_run: (N,) each run's share of `value`.
    """

    def __init__(self, cells: np.ndarray) -> None:
        self.cells = cells
        self._squares = cdist(cells, cells, "sqeuclidean")
        np.fill_diagonal(self._squares, np.inf)
        self._add_up()

    def _add_up(self) -> None:
        self.by_run = np.concatenate([self._terms(self._squares[block]).sum(1) for block in _blocks(len(self.cells))])
        self.value = self._peak = float(self.by_run.sum())

    @staticmethod
    def _terms(squares: np.ndarray) -> np.ndarray:
        terms = 1 / squares
        for _ in range(3):
            terms *= terms
        return terms

    def _new_squares(self, column: int, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        old, new = self.cells[:, column].astype(float), self._moved(column, rows, cells).astype(float)
        return self._squares[rows] + ((cells[..., None] - new[:, None]) ** 2 - (old[rows][..., None] - old) ** 2)

    def changes(self, column: int, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        terms = self._terms(self._new_squares(column, rows, cells)) - self._terms(self._squares[rows])
        return self._over_pairs(terms, rows)

    def move(self, column: int, rows: np.ndarray, cells: np.ndarray, change: float) -> None:
        squares = self._new_squares(column, rows[None], cells[None])[0]
        terms = self._terms(squares)
        self.by_run += (terms - self._terms(self._squares[rows])).sum(0)
        self.by_run[rows] = terms.sum(1)
        self._squares[rows], self._squares[:, rows] = squares, squares.T
        self.cells[rows, column] = cells
        self.value += change
        self._peak = max(self._peak, self.value)
        if self.value < 1e-4 * self._peak:  # the sum falls by many powers of ten, and rounding would swamp it
            self._add_up()


class LevelImbalance(Criterion):
    """How unlike the whole design the runs at each level, and at each combination, are, by the discrepancy's kernel.

    The points `fixed` (N, p), in cells, stay put. Here `cells` (N, 1) gives each point its row of `codes` (N, q).
    """

    def __init__(self, fixed: np.ndarray, codes: np.ndarray) -> None:
        n, q = codes.shape
        self.cells = np.arange(n)[:, None]
        self._kernel = Discrepancy(fixed).pairs
        self._kernel -= self._kernel.mean(0)
        self._kernel -= self._kernel.mean(1, keepdims=True)
        self._common = np.empty((n, n), dtype=np.int16)  # factors that two rows share, and one more if all
        self.value = 0.0
        for block in _blocks(n):
            differ = np.rint(q * cdist(codes[block], codes, "hamming"))
            self._common[block] = q - differ + (differ == 0)
            self.value += float((self._kernel[block] * self._common[block]).sum())

    def changes(self, column: int, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """As for any criterion, but only for exchanges between two points."""
        now = self.cells[:, 0]
        gain = (self._common[cells[:, 0]] - self._common[cells[:, 1]])[:, now]
        terms = (self._kernel[rows[:, 0]] - self._kernel[rows[:, 1]]) * gain
        terms[np.arange(len(rows))[:, None], rows] = 0  # the two share as much with each other as before
        return 2 * terms.sum(1)

    def move(self, column: int, rows: np.ndarray, cells: np.ndarray, change: float) -> None:
        self.cells[rows, 0] = cells
        self.value += change
