"""A group of Vecchia blocks: the unit of work that stays in one process and is scored again and again."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...gp.process import Process
from ...gp.runs import Runs
from ...kernels.pairs import Pairs
from ...likelihoods.vecchia import MOST_ELIMINATED, Conditionals
from ...linalg.cholesky import FIRST_NUGGET, factorise
from ...linalg.memory import at_once

_CPU_CELLS = 2**18  # matrix entries that are factorised at once
_CPU_PAIRS = 2**15  # pairs that are evaluated at once


class PairTable:
    """The distinct pairs of runs in some blocks. Blocks overlap, so these are several times fewer than their cells.

    Attributes:
        left, right: (R, 1) and (R, C) runs. Pairs that share their left run lie in rows, as kernels prefer.
        diagonal: (n,) the place of each run's pair with itself among the R * C.
        cells: (B, k, k) the place of each cell. Places R * C and R * C + 1 stand for 0 and 1, which pad short blocks.
    """

    def __init__(self, sets: Tensor, n: int) -> None:
        members = sets.cpu().numpy().astype(np.int64)
        rows, columns = np.tril_indices(members.shape[1])
        first, second = members[:, rows], members[:, columns]
        low = np.minimum(first, second)
        keys, places = _distinct(np.where(low < 0, 0, np.maximum(first, second) * n + low).ravel())
        left, right = np.divmod(keys, n)
        counts = np.bincount(left, minlength=n)
        width = 16 if len(keys) >= 64 * n else 4 if len(keys) >= 16 * n else 1
        heights = -(-counts // width)
        place = np.arange(len(keys)) + ((heights.cumsum() - heights) * width - (counts.cumsum() - counts))[left]
        table = np.zeros(heights.sum() * width, np.int64)
        table[place] = right
        packed = np.where(low < 0, len(table) + (rows == columns), place[places].reshape(low.shape)).astype(np.int32)
        unpack = np.empty((members.shape[1],) * 2, np.int64)
        unpack[rows, columns] = unpack[columns, rows] = np.arange(len(rows))
        arrays = np.arange(n).repeat(heights)[:, None], table.reshape(-1, width), place[left == right]
        self.left, self.right, self.diagonal = (torch.as_tensor(array, device=sets.device) for array in arrays)
        self.cells = torch.as_tensor(packed.take(unpack, axis=1), device=sets.device)


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, by one plain sort, which is several times quicker than an indirect one."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        return np.unique(keys, return_inverse=True)
    tagged = np.sort(keys << bits | np.arange(len(keys)))
    ordered = tagged >> bits
    fresh = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    inverse = np.empty_like(keys)
    inverse[tagged & ((1 << bits) - 1)] = fresh.cumsum() - 1
    return ordered[fresh], inverse


@dataclass
class _Scored:
    """What one evaluation leaves for its gradient. `values` have their graph, back to `point`, or are None."""

    point: Tensor
    values: list[Tensor] | None
    conditionals: list[Conditionals]


class BlockGroup:
    """Some blocks, with just the runs that they need.

    A `point` (D + 1,) is a process's vector followed by the mean variance of its kernel.

    Args:
        sets: (B, k) the runs of each block, the conditioned one last, with -1 for none.
        room: Bytes that may be kept between calls to spare work.
    """

    def __init__(self, runs: Runs, sets: Tensor, room: int) -> None:
        used, local = sets.unique(return_inverse=True)
        padded = int(used[0] < 0)
        self.runs, self.sets, self.room = runs[used[padded:]], (local - padded).int(), room
        self._pairs: list[Pairs] | None = None
        self._slabs: list[tuple[Tensor, Tensor]] = []
        self._scored: list[_Scored] = []

    def terms(self, process: Process, points: Tensor, differentiable: bool) -> Tensor:
        """(b, 1 + t²) the log determinant and the Gram matrix at each of the points (b, D + 1)."""
        self._scored, terms = [], []
        graph = differentiable and len(points) * self._graph_bytes() <= self.room
        for point in points:
            scored = self._score(process, point, graph)
            terms.append(torch.stack([part.terms() for part in scored.conditionals]).sum(0))
            solved = sum(part.row.nbytes + part.solved.nbytes for part in scored.conditionals)
            if differentiable and len(points) * solved <= self.room:
                self._scored.append(scored)
        return torch.stack(terms)

    def gradient(self, process: Process, points: Tensor, d_terms: Tensor) -> Tensor:
        """(b, D + 1) the gradient in `points`, given that in `terms`. Reuses the last evaluation if it was there."""
        kept, self._scored, gradients = self._scored, [], []
        for k, point in enumerate(points):
            same = k < len(kept) and torch.equal(kept[k].point, point)
            scored = kept[k] if same else self._score(process, point, graph=False)
            gradients.append(self._pull_back(process, scored, d_terms[k]))
        return torch.stack(gradients)

    @cached_property
    def _table(self) -> PairTable:
        return PairTable(self.sets, len(self.runs))

    @property
    def _eliminates(self) -> bool:
        return self.sets.shape[1] <= MOST_ELIMINATED

    def _graph_bytes(self) -> int:
        """An estimate: kernels keep a few values for each pair and input."""
        return 8 * self._table.right.numel() * (12 + 6 * self.runs.x.shape[-1])

    def _pieces(self, process: Process) -> Iterator[Pairs] | list[Pairs]:
        if self._pairs is not None:
            return self._pairs
        table, columns = self._table, self.runs.x.mT.contiguous()
        count = -(-table.right.numel() // at_once(columns.device, _CPU_PAIRS, process.template.pair_bytes))

        def gathered(index: Tensor) -> Tensor:
            return columns.index_select(1, index.flatten()).unflatten(1, index.shape).movedim(0, -1)

        pieces = (
            Pairs(gathered(left), gathered(right), process.template.level_counts)
            for left, right in zip(table.left.chunk(count), table.right.chunk(count), strict=True)
        )
        if 8 * table.right.numel() * 3 * len(columns) > self.room:
            return pieces
        self._pairs = list(pieces)
        return self._pairs

    def _prepare(self, process: Process) -> None:
        """Cut the blocks into slabs that stay in cache: their cells, and their targets (k, t, B)."""
        targets = torch.nn.functional.pad(process.targets(self.runs), (0, 0, 0, 1))  # -1 finds this row of zeros
        cells = self._table.cells
        count = -(-cells.numel() // at_once(cells.device, _CPU_CELLS, 48))
        slabs = []
        for part, sets in zip(cells.chunk(count), self.sets.chunk(count), strict=True):
            own = targets[sets.long()].permute(1, 2, 0)
            slabs.append((part.permute(1, 2, 0).contiguous(), own.contiguous()) if self._eliminates else (part, own))
        self._slabs = slabs

    def _values(self, process: Process, point: Tensor) -> Iterator[Tensor]:
        """The kernel at each piece of the table, and last what is added to its diagonal."""
        at, variance = process.at(point[:-1]), point[-1:]
        for pairs in self._pieces(process):
            yield at.kernel.evaluate(pairs).flatten()
        yield (at.noise_diagonal(variance, self.runs) + FIRST_NUGGET * variance).expand(len(self.runs))

    def _score(self, process: Process, point: Tensor, graph: bool) -> _Scored:
        if not self._slabs:
            self._prepare(process)
        point = point.detach().requires_grad_()
        with torch.set_grad_enabled(graph):
            values = list(self._values(process, point))
        with torch.no_grad():
            table = torch.cat([*values[:-1], point.new_tensor([0.0, 1.0])])
            table.index_add_(0, self._table.diagonal, values[-1])
            conditionals = [self._solve(table, *slab, point[-1:]) for slab in self._slabs]
        return _Scored(point, values if graph else None, conditionals)

    def _solve(self, table: Tensor, cells: Tensor, targets: Tensor, variance: Tensor) -> Conditionals:
        def matrices() -> Tensor:
            return table.index_select(0, cells.flatten()).view(cells.shape)

        if self._eliminates:
            result = Conditionals.by_elimination(matrices(), targets)
            if result.row[0].sum().isfinite():
                return result
        matrix = matrices().permute(2, 0, 1) if self._eliminates else matrices()
        # The table already holds the first nugget.
        return Conditionals.from_root(factorise(matrix.mT, -FIRST_NUGGET * variance, variance)[0], targets)

    def _pull_back(self, process: Process, scored: _Scored, d_terms: Tensor) -> Tensor:
        with torch.no_grad():
            d_table = d_terms.new_zeros(self._table.right.numel() + 2)
            for (cells, _), part in zip(self._slabs, scored.conditionals, strict=True):
                u, v = part.row, part.adjoint(d_terms)
                outer = u[:, None] * v if self._eliminates else u.mT[:, :, None] * v.mT[:, None]
                d_table.index_add_(0, cells.flatten(), outer.flatten())
            d_table = torch.cat([d_table[:-2], d_table[self._table.diagonal]])
        with torch.enable_grad():
            if scored.values is not None:
                return _gradient(torch.cat(scored.values), scored.point, d_table)
            total, start = torch.zeros_like(scored.point), 0
            for values in self._values(process, scored.point):  # one piece's graph at a time
                total += _gradient(values, scored.point, d_table[start : start + len(values)], retain=True)
                start += len(values)
            return total


def _gradient(values: Tensor, point: Tensor, weights: Tensor, retain: bool = False) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(point)
    # A scalar output, because torch spends a second importing SymPy the first time it is given `grad_outputs`.
    # On this thread, because a card has only one for autograd, and the caller's backward pass may be waiting in it.
    with torch.autograd.set_multithreading_enabled(False):
        return torch.autograd.grad(values @ weights, point, retain_graph=retain)[0]
