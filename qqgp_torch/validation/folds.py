"""Folds: which runs are predicted, and which others each must do without."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

#: What a prediction must do without: its run, its setting or its group, or its value or level of one input.
Scheme = Literal["runs", "settings", "groups", "values", "levels"]

_LEAST_BLOCKS = 5  # that a sample holds, however large they are


@dataclass(frozen=True, eq=False)
class Folds:
    """Each of the runs `rows` (k,) is predicted without the runs that share its number in `blocks` (n,).

    Attributes:
        columns: For values and levels, the inputs whose values the blocks share.
        among: The only runs that take part, if the table is too large for all to.
    """

    scheme: Scheme
    blocks: np.ndarray
    rows: np.ndarray
    columns: tuple[int, ...] = ()
    among: np.ndarray | None = None

    @classmethod
    def sampled(cls, scheme: Scheme, blocks: np.ndarray, most: int, seed: int) -> Folds:
        """With at most that many rows, from as few random blocks as will supply them."""
        blocks = np.unique(blocks, return_inverse=True)[1]
        generator, sizes = np.random.default_rng(seed), np.bincount(blocks)
        order = generator.permutation(len(sizes))
        count = max(int(np.searchsorted(sizes[order].cumsum(), most)) + 1, _LEAST_BLOCKS)
        rows = np.flatnonzero(np.isin(blocks, order[:count]))
        return cls(scheme, blocks, np.sort(generator.permutation(rows)[:most]))

    @classmethod
    def single(cls, count: int, rows: np.ndarray | None = None) -> Folds:
        """Leave-one-out of these `rows`, or of all, among that many runs."""
        return cls("runs", np.arange(count), np.arange(count) if rows is None else rows)

    @cached_property
    def block_count(self) -> int:
        """How many blocks there are among the runs that take part."""
        return len(np.unique(self.blocks if self.among is None else self.blocks[self.among]))

    @property
    def run_count(self) -> int:
        """How many runs take part."""
        return len(self.blocks if self.among is None else self.among)

    @property
    def alone(self) -> bool:
        """Whether every block is one run."""
        return self.block_count == self.run_count

    def confined(self) -> Folds:
        """The same folds, with the runs `among` numbered from 0."""
        if self.among is None:
            return self
        return replace(self, blocks=self.blocks[self.among], rows=np.searchsorted(self.among, self.rows), among=None)

    def pooled(self, run: np.ndarray) -> Folds:
        """Where each row here is one reading of the pooled run `run` (n,), the folds of those runs."""
        first = np.unique(run, return_index=True)[1]
        among = None if self.among is None else np.unique(run[self.among])
        return replace(self, blocks=self.blocks[first], rows=np.unique(run[self.rows]), among=among)
