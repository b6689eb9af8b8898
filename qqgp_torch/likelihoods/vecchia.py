"""The Vecchia log density, a sum over small blocks of runs, and its adjoint.

A block is a run, last, after the runs that it is conditioned on. With the block's covariance K = L Lᵀ, the last
row u of L⁻¹ turns the block's targets T into the run's standardised residuals w = Tᵀu. The block then adds
-2 log u[-1] to `Evidence.log_det` and w wᵀ to `Evidence.gram`.

Blocks lie along the last axis, so that each step below is one vectorised pass over all of them.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

#: The largest block that is quicker to eliminate across the batch than to hand to LAPACK.
MOST_ELIMINATED = 12


@dataclass(frozen=True)
class Conditionals:
    """B blocks of k runs, solved. Entries are not finite for a block that is not positive definite.

    Attributes:
        row: (k, B) u
        solved: (k, t, B) K⁻¹ T
        white: (t, B) w
    """

    row: Tensor
    solved: Tensor
    white: Tensor

    @classmethod
    def by_elimination(cls, matrix: Tensor, targets: Tensor) -> Conditionals:
        """From `matrix` (k, k, B), which is overwritten, and `targets` (k, t, B)."""
        size = len(matrix)
        sides = torch.cat([targets, torch.zeros_like(targets[:, :1])], dim=1)
        forward = sides[:, :-1]
        for j in range(size):
            inverse = matrix[j, j].rsqrt_()
            done = forward[j].mul_(inverse)
            if j + 1 < size:
                column = matrix[j + 1 :, j : j + 1].mul_(inverse)
                matrix[j + 1 :, j + 1 :].addcmul_(column, column.transpose(0, 1), value=-1)
                forward[j + 1 :].addcmul_(column, done, value=-1)
        white = forward[-1].clone()
        sides[-1, -1] = 1
        for j in reversed(range(size)):
            done = sides[j].mul_(matrix[j, j])
            sides[:j].addcmul_(matrix[j, :j, None], done, value=-1)
        return cls(sides[:, -1], forward, white)

    @classmethod
    def from_root(cls, root: Tensor, targets: Tensor) -> Conditionals:
        """From L (B, k, k) and `targets` (k, t, B)."""
        forward = torch.linalg.solve_triangular(root, targets.permute(2, 0, 1), upper=False).mT
        last = torch.zeros_like(forward[:, :1])
        last[..., -1] = 1
        sides = torch.linalg.solve_triangular(root.mT, torch.cat([forward, last], dim=1).mT, upper=True)
        sides = sides.permute(1, 2, 0)
        return cls(sides[:, -1], sides[:, :-1], forward[..., -1].mT.contiguous())

    def terms(self) -> Tensor:
        """(1 + t²) the blocks' log determinant, and then their Gram matrix."""
        return torch.cat([-2 * self.row[-1].log().sum(0, keepdim=True), (self.white @ self.white.mT).flatten()])

    def adjoint(self, d_terms: Tensor) -> Tensor:
        """(k, B) the v for which u vᵀ is the gradient in each K, given the gradient (1 + t²) in `terms`.

        It follows from d log u[-1] = -uᵀ dK u / 2 and du = (uᵀ dK u) u / 2 - K⁻¹ dK u.
        """
        d_gram = d_terms[1:].unflatten(0, (len(self.white), -1))
        d_white = (d_gram + d_gram.mT) @ self.white
        result = self.row * (d_terms[0] + (d_white * self.white).sum(0) / 2)
        for solved, weight in zip(self.solved.unbind(1), d_white, strict=True):
            result.addcmul_(solved, weight, value=-1)
        return result
