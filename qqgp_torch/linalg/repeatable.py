"""Stand-ins for the few operations that CUDA refuses under `torch.use_deterministic_algorithms(True)`."""

import torch
from torch import Tensor


def running_sum(values: Tensor) -> Tensor:
    """`cumsum` along the last axis, which must be short."""
    count = values.shape[-1]
    return values @ torch.ones(count, count, dtype=values.dtype, device=values.device).triu()


def ranked(values: Tensor, rank: int, dim: int = -1) -> Tensor:
    """The value at that place along an axis, counted from 0 at the smallest."""
    return values.sort(dim).values.select(dim, rank)


def middle(rows: Tensor) -> Tensor:
    """(D,) the median of each column of (S, D), and the lower one if S is even."""
    return ranked(rows, (len(rows) - 1) // 2, 0)
