"""Recognising runs that form a cross array, across which the kernel is a product."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ...gp.process import Process
from ...gp.runs import Runs

LEAST_RUNS = 100  # below this one Cholesky factor is as quick
_MOST_GROUPS = 10
_MOST_TRIALS = 40
_PROBES = 12


@dataclass(frozen=True)
class CrossArray:
    """Runs that join each of a settings of some columns to each of b settings of the others, once.

    Attributes:
        on_left: (d,) which columns belong to the left factor.
        order: (a, b) the position of each cell among the runs.
    """

    on_left: Tensor
    order: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        """(a, b)"""
        return self.order.shape[0], self.order.shape[1]

    def sides(self, x: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
        """x (..., m, d) with its right columns, and then with its left columns, set to those of `anchor` (d,).

        For a product kernel, k(x, x') k(anchor, anchor) = k(left, left') k(right, right').
        """
        return torch.where(self.on_left, x, anchor), torch.where(self.on_left, anchor, x)

    def edges(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `sides` (a, d) and (b, d) of the runs x themselves. Both start with the anchor."""
        return x[self.order[:, 0]], x[self.order[0]]

    def grids(self, columns: Tensor) -> Tensor:
        """(..., n, t) in the order of the runs -> (..., t, a, b)"""
        return columns.mT[..., self.order]

    def in_run_order(self, grids: Tensor) -> Tensor:
        """(..., a, b) -> (..., n)"""
        return grids.flatten(-2)[..., self.order.flatten().argsort()]


def find_cross_array(process: Process, runs: Runs, least_runs: int = LEAST_RUNS) -> CrossArray | None:
    """The most even cross array on which the covariance is A ⊗ B + noise I, or None. Takes about n log n time."""
    x, noise = runs.x, runs.noise_var
    independent = process.noise.shared(process.raw) is None
    uniform = process.noise.uniform and independent and (noise is None or (noise == noise[..., :1]).all())
    if x.dim() != 2 or len(runs) < least_runs or not uniform or runs.likelihood is not None:
        return None
    for on_left, order in _layouts(x.detach().cpu().numpy()):
        cross = CrossArray(torch.as_tensor(on_left, device=x.device), torch.as_tensor(order, device=x.device))
        if _is_product(process, x, cross):
            return cross
    return None


def _joined(codes: list[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of some columns of codes 0, 1, ..."""
    joined = codes[0]
    for code in codes[1:]:
        joined = np.unique(joined * (code.max() + 1) + code, return_inverse=True)[1]
    return joined


def _layouts(x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The ways to read x (n, d) as a cross array, the most even first."""
    n, d = x.shape
    codes = []
    for column in x.T:
        _, code, counts = np.unique(column, return_inverse=True, return_counts=True)
        if np.gcd.reduce(counts) == 1:  # each value would appear once for each setting of the other side
            return
        codes.append(code)
    sizes = [int(code.max()) + 1 for code in codes]
    linked = np.zeros((d, d), bool)
    for i, j in combinations(range(d), 2):
        cells = sizes[i] * sizes[j]
        linked[i, j] = cells > n or not np.bincount(codes[i] * sizes[j] + codes[j], minlength=cells).all()
    count, group = connected_components(linked, directed=False)
    groups = [_joined([codes[i] for i in np.flatnonzero(group == g)]) for g in range(count)]
    varied = [g for g in range(count) if groups[g].any()]
    if len(varied) < 2 or _joined(groups).max() + 1 < n:
        return
    first, *others = varied
    free = others[-_MOST_GROUPS:]
    choices = [right for size in range(1, len(free) + 1) for right in combinations(free, size)]
    log_sizes = np.log([code.max() + 1 for code in groups])
    choices.sort(key=lambda right: abs(2 * log_sizes[list(right)].sum() - log_sizes.sum()))
    # A product over the last columns, the factors, is the commonest kind, however uneven.
    tails = [tuple(others[k:]) for k in range(len(others))]
    for right in dict.fromkeys([*choices[:_MOST_TRIALS], *tails]):
        rows = _joined([groups[g] for g in (first, *others) if g not in right])
        columns = _joined([groups[g] for g in right])
        if (rows.max() + 1) * (columns.max() + 1) == n:
            order = np.empty((rows.max() + 1, columns.max() + 1), np.int64)
            order[rows, columns] = np.arange(n)
            yield ~np.isin(group, right), order


@torch.no_grad()
def _is_product(process: Process, x: Tensor, cross: CrossArray) -> bool:
    """Test the identity of `sides` at arbitrary parameters, where it holds only if it holds at all parameters."""
    generator = np.random.default_rng(0)
    centre = process.table("centre")
    kernel = process.at(x.new_tensor(centre + 0.3 * generator.standard_normal(len(centre)))).kernel
    probes = torch.as_tensor(generator.permutation(len(x))[:_PROBES], device=x.device)
    anchor = x[cross.order[0, 0]]
    whole, left, right = (
        torch.cat([kernel.dense(rows[probes], rows), kernel.diagonal(rows).unsqueeze(0)])
        for rows in (x, *cross.sides(x, anchor))
    )
    product = left * right / kernel.diagonal(anchor.unsqueeze(0))
    related = (whole[:-1] != 0).sum() > 2 * len(probes)  # zeros alone would prove nothing
    return bool(related) and torch.allclose(whole, product, rtol=1e-10, atol=0)
