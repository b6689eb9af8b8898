"""Linear algebra of K = A ⊗ B + noise I, for the cost of one eigendecomposition of each factor.

A vector of length a b is held as an a x b grid, so K acts on the grid G as A G B + noise G.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .cholesky import FIRST_NUGGET

_INDEFINITE = 1e-8  # a negative eigenvalue beyond this share of the largest is more than rounding


def kronecker_nugget(n: int) -> float:
    """The share of the kernel's variance to add to the noise: just above the rounding error of n eigenvalues."""
    return max(FIRST_NUGGET, 2 * n * torch.finfo(torch.float64).eps)


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues of at least 0, or NaN for what is no covariance matrix, and eigenvectors. Reads the lower half."""
    lower = matrix.tril()
    broken = ~lower.isfinite().all(-1).all(-1)
    values, vectors = torch.linalg.eigh(lower.masked_fill_(broken[..., None, None], 0))
    broken = broken | (values[..., 0] < -_INDEFINITE * values[..., -1])
    return values.clamp(min=0).masked_fill(broken.unsqueeze(-1), math.nan), vectors


class KroneckerFactor:
    """K in its eigenbasis. Not differentiable: see `kronecker_terms`.

    Args:
        left, right: A (..., a, a) and B (..., b, b). Only the lower triangles are read.
        noise: (..., 1), above 0.

    Attributes:
        inverse_values: (..., a, b) the eigenvalues of K⁻¹.
    """

    @torch.no_grad()
    def __init__(self, left: Tensor, right: Tensor, noise: Tensor) -> None:
        self.left_values, self.left_vectors = _eigen(left)
        self.right_values, self.right_vectors = _eigen(right)
        values = self.left_values.unsqueeze(-1) * self.right_values.unsqueeze(-2) + noise.unsqueeze(-1)
        self.inverse_values = values.reciprocal()

    def log_determinant(self) -> Tensor:
        """(...)"""
        return -self.inverse_values.log().sum((-2, -1))

    def rotate(self, grids: Tensor) -> Tensor:
        """Take grids (..., t, a, b) into the eigenbasis."""
        return self.left_vectors.mT.unsqueeze(-3) @ grids @ self.right_vectors.unsqueeze(-3)

    def restore(self, grids: Tensor) -> Tensor:
        """The inverse of `rotate`."""
        return self.left_vectors.unsqueeze(-3) @ grids @ self.right_vectors.mT.unsqueeze(-3)

    def solve(self, grids: Tensor) -> tuple[Tensor, Tensor]:
        """For T (..., t, a, b): K⁻¹ T in the eigenbasis (..., t, a, b), and Tᵀ K⁻¹ T (..., t, t)."""
        rotated = self.rotate(grids)
        solved = rotated * self.inverse_values.unsqueeze(-3)
        return solved, rotated.flatten(-2) @ solved.flatten(-2).mT

    def inverse_diagonal(self) -> Tensor:
        """(..., a, b) the diagonal of K⁻¹."""
        return self.left_vectors.square() @ self.inverse_values @ self.right_vectors.square().mT


class _KroneckerTerms(torch.autograd.Function):
    """Autograd's own rule for `eigh` divides by gaps between eigenvalues. This adjoint needs only K⁻¹."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, noise: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        ctx.factor = KroneckerFactor(left, right, noise)
        ctx.solved, gram = ctx.factor.solve(targets)
        ctx.shapes = left.shape, right.shape, noise.shape, targets.shape
        return ctx.factor.log_determinant().expand(gram.shape[:-2]).clone(), gram

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_log_det: Tensor, d_gram: Tensor) -> tuple[Tensor | None, ...]:
        factor = ctx.factor
        solved = ctx.solved
        weighted = ((d_gram + d_gram.mT) / 2 @ solved.flatten(-2)).reshape(solved.shape)
        inverse = factor.inverse_values * d_log_det[..., None, None]
        d_left = _adjoint(factor.left_vectors, factor.right_values, inverse, weighted, solved)
        d_right = _adjoint(factor.right_vectors, factor.left_values, inverse.mT, weighted.mT, solved.mT)
        d_noise = inverse.sum((-2, -1)) - (weighted * solved).sum((-3, -2, -1))
        return (
            d_left.sum_to_size(ctx.shapes[0]),
            d_right.sum_to_size(ctx.shapes[1]),
            d_noise.unsqueeze(-1).sum_to_size(ctx.shapes[2]),
            2 * factor.restore(weighted).sum_to_size(ctx.shapes[3]) if ctx.needs_input_grad[3] else None,
        )


def _adjoint(vectors: Tensor, other_values: Tensor, inverse: Tensor, weighted: Tensor, solved: Tensor) -> Tensor:
    """The gradient for one factor: the adjoint of K, contracted with the other factor."""
    inner = -torch.einsum("...tib,...tjb->...ij", weighted * other_values[..., None, None, :], solved)
    inner.diagonal(dim1=-2, dim2=-1).add_((inverse * other_values.unsqueeze(-2)).sum(-1))
    return vectors @ inner @ vectors.mT


def kronecker_terms(left: Tensor, right: Tensor, noise: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """log |K| (...) and Tᵀ K⁻¹ T (..., t, t), for K as in `KroneckerFactor` and T = `targets` (..., t, a, b).

    Differentiable, also where eigenvalues repeat or vanish. The gradients for the two factors are symmetric.
    """
    return _KroneckerTerms.apply(left, right, noise, targets)
