"""How the errors of local predictions go together, which joint samples need."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...errors import InputError, mention
from ...linalg.cholesky import FIRST_NUGGET
from .subsets import SubsetModel, batches

_MOST_RUNS = 30_000
_HELD_VALUES = 2**22


@torch.no_grad()
def error_correlation(model: SubsetModel, x: Tensor, subsets: Sequence[Tensor]) -> Tensor:
    """(m, m) under the pooled process, of the errors made at x (m, d) by kriging each row from its own subset.

    An error is f(x) - wᵀy, a linear map E of the process at the rows and the runs, so the covariance is E K Eᵀ.
    """
    used = torch.cat(list(subsets)).unique()
    if len(used) > _MOST_RUNS:
        raise InputError(
            f"Joint samples at these {len(x):,} rows would involve {len(used):,} runs, and the limit for a local "
            f"method is {_MOST_RUNS:,}. Ask for fewer rows, or use {mention('method', 'vecchia')}.",
            option="method",
        )
    points = torch.cat([model.runs.x[used], x])
    maps = []  # for each batch: its rows, and the columns and values of E in them
    for batch in batches([(len(subset),) for subset in subsets], x.device):
        rows, index = torch.as_tensor(batch, device=x.device), torch.stack([subsets[k] for k in batch])
        columns = torch.cat([torch.searchsorted(used, index), len(used) + rows.unsqueeze(-1)], dim=-1)
        maps.append((rows, columns, torch.nn.functional.pad(-model.kriging_weights(index, x[rows]), (0, 1), value=1)))

    def mapped(matrix: Tensor) -> Tensor:
        product, matrix = matrix.new_empty(len(x), matrix.shape[-1]), matrix.contiguous()
        for rows, columns, values in maps:
            product[rows] = torch.nn.functional.embedding_bag(columns, matrix, per_sample_weights=values, mode="sum")
        return product

    variance, noise = model.added_diagonal()
    diagonal = torch.cat([noise[used], x.new_zeros(len(x))]) + FIRST_NUGGET * variance
    width, half = max(16, _HELD_VALUES // len(points)), x.new_empty(len(points), len(x))
    for start in range(0, len(points), width):
        block = model.process.kernel.dense(points, points[start : start + width])
        block.diagonal(-start).add_(diagonal[start : start + width])
        half[start : start + width] = mapped(block).mT
    covariance = mapped(half)
    deviation = covariance.diagonal().sqrt()
    return (covariance + covariance.mT) / (2 * deviation * deviation.unsqueeze(-1))
