"""The Gaussian log density with its trend and scale profiled out, from what any solver can supply."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# A response that the trend explains exactly would otherwise have an infinite likelihood.
_LEAST_SQUARES = 1e-24


@dataclass(frozen=True)
class Evidence:
    """What the runs say about a process whose covariance is scale * K.

    Attributes:
        log_det: (...) log |K|, or NaN where K could not be factorised.
        gram: (..., r + 1, r + 1) [F y]ᵀ K⁻¹ [F y], for the trend's basis F.
        count: The number of runs.
    """

    log_det: Tensor
    gram: Tensor
    count: int

    @property
    def rank(self) -> int:
        """r"""
        return self.gram.shape[-1] - 1

    def trend_root(self) -> Tensor:
        """(..., r, r) Cholesky factor of Fᵀ K⁻¹ F."""
        root, failed = torch.linalg.cholesky_ex(self.gram[..., :-1, :-1])
        return root.masked_fill(failed[..., None, None] > 0, math.nan)

    def coefficients(self) -> Tensor:
        """(..., r, 1) generalised least-squares estimate of the trend."""
        return torch.cholesky_solve(self.gram[..., :-1, -1:], self.trend_root())

    def residual(self) -> tuple[Tensor, Tensor]:
        """(y - Fβ)ᵀ K⁻¹ (y - Fβ) and log |Fᵀ K⁻¹ F|, each (...)."""
        if self.rank == 1:  # the usual case, in a third of the operations
            information, cross, _, total = self.gram.flatten(-2).unbind(-1)
            squares, log_det = total - cross * cross / information, information.log()
        else:
            root = self.trend_root()
            explained = torch.linalg.solve_triangular(root, self.gram[..., :-1, -1:], upper=False)
            total = self.gram[..., -1, -1]
            squares = total - explained.square().sum((-2, -1))
            log_det = 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        # Below this the subtraction above leaves only rounding error.
        return squares.clamp(min=total.detach() * 1e-14 + _LEAST_SQUARES), log_det

    def scale(self, restricted: bool) -> Tensor:
        """(...) the estimate of the scale."""
        return self.residual()[0] / (self.count - restricted * self.rank)

    def log_density(self, scale: Tensor | None = None, restricted: bool = False) -> Tensor:
        """(...) the log likelihood at the best trend, and at the best scale unless one is given.

        If `restricted`, the trend is integrated out under a flat prior instead. With no `scale` given that is
        also, up to a constant, the density with the scale integrated out under the prior 1 / scale.
        """
        squares, trend_log_det = self.residual()
        freedom = self.count - restricted * self.rank
        log_det = self.log_det + trend_log_det if restricted else self.log_det
        if scale is None:
            return -0.5 * (log_det + freedom * squares.log() + freedom * (1 + math.log(2 * math.pi / freedom)))
        return -0.5 * (log_det + freedom * (2 * math.pi * scale).log() + squares / scale)
