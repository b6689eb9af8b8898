"""Kriging each of many points from its own set of neighbours."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ...gp.process import Process
from ...linalg.cholesky import factorise
from ...linalg.memory import at_once
from ..exact.matrix import folded_pairs

_CPU_CELLS = 2**17  # matrix entries at once


@dataclass(frozen=True)
class Kriged:
    """Simple kriging of m points from k neighbours each, in the units of the kernel.

    Attributes:
        weights: (..., m, k)
        variance: (..., m) what the neighbours leave unexplained, with the nugget.
        nugget: (..., m) as a share of the kernel's variance.
    """

    weights: Tensor
    variance: Tensor
    nugget: Tensor


def rows_at_once(process: Process, neighbours: int) -> int:
    """How many points to krige together."""
    cells = at_once(process.vector.device, _CPU_CELLS, process.template.pair_bytes // 2)
    return max(1, cells // (math.prod(process.batch_shape) * (neighbours + 1) ** 2))


def krige(
    process: Process, x: Tensor, near: Tensor, noise: Tensor, kernel_variance: Tensor, present: Tensor | None = None
) -> Kriged:
    """Krige the points x (m, d) from their neighbours `near` (m, k, d). Differentiable in both.

    Args:
        noise: (..., m, k) or (..., 1, 1), of the neighbours.
        kernel_variance: (..., 1)
        present: (m, k) which neighbours are real, if not all.
    """
    size = near.shape[-2] + 1
    runs = torch.cat([near, x.unsqueeze(-2)], dim=-2)
    kernel = (process.at(process.vector.unsqueeze(-2)) if process.batch_shape else process).kernel
    values = kernel.evaluate(folded_pairs(runs, kernel.level_counts)).flatten(-2)
    values = values.expand(*process.batch_shape, len(x), -1)
    among, towards = (
        values.gather(-1, torch.as_tensor(cells, device=x.device).expand(*values.shape[:-1], -1))
        for cells in _folded_cells(size)
    )
    matrix, cross, own = among.unflatten(-1, (size - 1, size - 1)).mT, towards[..., :-1], towards[..., -1]
    variance = kernel_variance.unsqueeze(-2)
    if present is not None:
        matrix, cross = matrix * (present.unsqueeze(-1) & present.unsqueeze(-2)), cross * present
        noise = noise + ~present * variance
    root, nugget = factorise(matrix.detach(), noise, variance)
    if near.requires_grad:
        root = torch.linalg.cholesky(matrix + torch.diag_embed((noise + nugget * variance).expand(cross.shape)))
    white = torch.linalg.solve_triangular(root, cross.unsqueeze(-1), upper=False)
    weights = torch.linalg.solve_triangular(root.mT, white, upper=True).squeeze(-1)
    left = (own - white.square().sum((-2, -1))).clamp(min=0)
    return Kriged(weights, left + (nugget * variance).squeeze(-1), nugget.squeeze(-1))


@lru_cache(maxsize=8)
def _folded_cells(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the folded pairs hold the matrix of all but the last run, and the last run's row."""
    row, width = np.arange(size)[:, None], size // 2 + 1
    ahead = (row.T - row) % size
    cells = np.where(ahead < width, row * width + ahead, row.T * width + size - ahead)
    return cells[:-1, :-1].flatten(), cells[-1].copy()
