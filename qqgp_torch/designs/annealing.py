"""Simulated annealing of a Latin hypercube, one column at a time."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .criteria import Criterion

_BATCH_TERMS = 2**15  # pair terms scored in one step: enough to pay for the Python, few enough to stay in cache
_MAX_BATCH = 24
_FIRST_UPHILL_RATE = 0.3


class Exchange(NamedTuple):
    """A kind of move, which keeps a design's structure.

    Attributes:
        draw: Maps a column of cells (N,), a count B and a generator to the `rows` (B, r) and new `cells` (B, r).
        size: r, the number of runs that it moves.
    """

    draw: Callable[[np.ndarray, int, np.random.Generator], tuple[np.ndarray, np.ndarray]]
    size: int = 2


def partners(first: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """For each of `first`, draw another of 0, ..., count - 1. Near ones are likelier: a good design needs nudges."""
    u = rng.random((2, len(first)))
    step = (count ** u[0]).astype(np.int64)
    return (first + np.where(u[1] < 0.5, step, -step)) % count


def swap(column: np.ndarray, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the moves in which the runs that hold the cells `first` (B,) and `second` (B,) exchange them."""
    holder = np.empty_like(column)
    holder[column] = np.arange(len(column))
    cells = np.array([first, second]).T
    return holder[cells], cells[:, ::-1]


def anneal(criterion: Criterion, exchanges: Sequence[Exchange], rng: np.random.Generator) -> np.ndarray:
    """Return the best cells (N, p) met while annealing `criterion`.

    A step scores a batch of moves at once and takes one, or none, with Boltzmann probabilities. The scale of a change
    depends on the criterion, the size and the kind of move, so each kind has a temperature, steered to make the share
    of uphill steps fall to zero.
    """
    n, p = criterion.cells.shape
    best, lowest = criterion.cells.copy(), criterion.value
    if not exchanges:
        return best
    affordable = np.array([_BATCH_TERMS / (exchange.size * n) for exchange in exchanges])
    batches = affordable.clip(1, _MAX_BATCH).astype(int)
    chances = np.minimum(affordable, 1)  # a move too big for one batch comes up less often
    steps = min(max(5 * n * p, 3_000), 20_000, 200 * n * p)
    kinds = rng.choice(len(exchanges), steps, p=chances / chances.sum())
    temperatures = [1e-3 / n] * len(exchanges)
    for step, (kind, column) in enumerate(zip(kinds.tolist(), rng.integers(p, size=steps).tolist(), strict=True)):
        rate = _FIRST_UPHILL_RATE * max(1 - step / (0.9 * steps), 0) ** 2
        rows, cells = exchanges[kind].draw(criterion.cells[:, column], batches[kind], rng)
        changes = criterion.changes(column, rows, cells)
        noise = rng.gumbel(size=len(changes) + 1) * (temperatures[kind] if rate else 0)
        scores = changes / criterion.value - noise[1:]
        choice = scores.argmin()
        taken = scores[choice] < -noise[0]
        uphill = taken and changes[choice] > 1e-12 * criterion.value
        if uphill and criterion.value < lowest:
            best, lowest = criterion.cells.copy(), criterion.value
        if taken:
            criterion.move(column, rows[choice], cells[choice], changes[choice])
        temperatures[kind] *= math.exp(0.3 * (rate - uphill))
    return criterion.cells if criterion.value < lowest else best
