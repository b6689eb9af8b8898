"""Cholesky factorisation under the package's one nugget policy, and the adjoint of the Gaussian log density."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import FitError
from .memory import at_once

#: The nugget starts at this share of the kernel's variance, and grows tenfold only where a factorisation fails.
FIRST_NUGGET = 1e-12
LAST_NUGGET = 1e-3
_BLOCK = 256


@torch.no_grad()
def factorise(matrix: Tensor, noise: Tensor, kernel_variance: Tensor) -> tuple[Tensor, Tensor]:
    """Factorise matrix + diag(noise + nugget * kernel_variance), reading only the lower triangle.

    Args:
        matrix: (..., n, n). Its diagonal is borrowed and put back.
        noise: (..., n) or (..., 1)
        kernel_variance: (..., 1)

    Returns:
        The lower factor (..., n, n), which is NaN where no nugget helps, and the nugget (..., 1).
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    original = diagonal.clone()
    nugget = matrix.new_full((*matrix.shape[:-2], 1), FIRST_NUGGET)
    try:
        diagonal.add_(noise + nugget * kernel_variance)
        root, failed = _cholesky(matrix)
        if not failed.any():
            return root, nugget
        for _ in range(round(math.log10(LAST_NUGGET / FIRST_NUGGET))):
            retry = failed & original.isfinite().all(-1)
            if not retry.any():
                break
            nugget[retry] *= 10
            diagonal.copy_(original + noise + nugget * kernel_variance)
            if retry.all():
                del root
                root, failed = _cholesky(matrix)
            else:
                root[retry], failed[retry] = _cholesky(matrix[retry])
        if failed.any():
            root[failed] = math.nan
    finally:
        diagonal.copy_(original)
    return root, nugget


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    root, info = torch.linalg.cholesky_ex(matrix)
    return root, info > 0


def check_solved(*results: Tensor) -> None:
    """Raise if what was solved with a factor is not finite, which is how a failed factorisation shows."""
    if not all(result.isfinite().all() for result in results):
        raise FitError("The covariance matrix cannot be factorised. Check that the kernel is positive definite.")


def invert(root: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ from L (..., n, n), stored by rows."""
    if root.device.type == "cpu" or root.numel() > at_once(root.device, 0, 16):
        return torch.cholesky_inverse(root).mT
    # That one makes the host wait for a check of the factor, and needs one matrix less.
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    inverse = torch.linalg.solve_triangular(root, identity, upper=False)
    return inverse.mT @ inverse


def inverse_columns(root: Tensor, columns: Tensor) -> Tensor:
    """(..., n, k) the `columns` (k,) of L⁻¹. Each is zero above the diagonal, and skipping that saves two thirds."""
    n = root.shape[-1]
    ordered, order = columns.sort()
    units = torch.arange(n, device=root.device).unsqueeze(-1) == ordered
    result = units.to(root.dtype).expand(*root.shape[:-2], -1, -1).clone()
    for start in range(0, n, _BLOCK):
        stop = start + _BLOCK
        begun = int((ordered < stop).sum())
        block = result[..., start:stop, :begun]
        block.copy_(torch.linalg.solve_triangular(root[..., start:stop, start:stop], block, upper=False))
        result[..., stop:, :begun] -= root[..., stop:, start:stop] @ block
    return result[..., order.argsort()]


def log_determinant(root: Tensor) -> Tensor:
    """(...) log |L Lᵀ|"""
    return 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class _GaussianTerms(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, noise: Tensor, variance: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        root, nugget = factorise(matrix.data, noise, variance)
        whitened = torch.linalg.solve_triangular(root, targets, upper=False)
        ctx.save_for_backward(root, whitened, nugget)
        ctx.shapes = noise.shape, variance.shape, targets.shape
        return log_determinant(root), whitened.mT @ whitened

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_log_det: Tensor, d_gram: Tensor) -> tuple[Tensor | None, ...]:
        root, whitened, nugget = ctx.saved_tensors
        solved = torch.linalg.solve_triangular(root.mT, whitened, upper=True)
        weighted = solved @ ((d_gram + d_gram.mT) / 2)
        adjoint = invert(root)
        if adjoint.dim() == 2 and adjoint.device.type != "cpu":  # reading the number would wait for the card
            adjoint.mul_(d_log_det).addmm_(weighted, solved.mT, alpha=-1)
        elif adjoint.dim() == 2:  # one pass over the matrix
            adjoint.addmm_(weighted, solved.mT, beta=d_log_det.item(), alpha=-1)
        else:
            adjoint.mul_(d_log_det[..., None, None]).sub_(weighted @ solved.mT)
        on_diagonal = adjoint.diagonal(dim1=-2, dim2=-1)
        return (
            adjoint,
            on_diagonal.sum_to_size(ctx.shapes[0]).clone(),
            (on_diagonal * nugget).sum_to_size(ctx.shapes[1]),
            2 * weighted.sum_to_size(ctx.shapes[2]) if ctx.needs_input_grad[3] else None,
        )


def gaussian_terms(matrix: Tensor, noise: Tensor, kernel_variance: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """log |K| (...) and targetsᵀ K⁻¹ targets (..., t, t), for K as in `factorise` and targets (..., n, t).

    Differentiable for the cost of one inverse. The gradient for `matrix` is the symmetric one.
    """
    batch = np.broadcast_shapes(matrix.shape[:-2], noise.shape[:-1], targets.shape[:-2])
    if matrix.shape[:-2] != batch:
        matrix = matrix.expand(*batch, -1, -1).clone()
    return _GaussianTerms.apply(matrix, noise, kernel_variance, targets)
