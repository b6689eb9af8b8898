"""The joint distribution of prediction errors, as a chain in which each row depends on a few earlier ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from torch import Tensor

_MOST_DENSE = 2048  # rows; beyond this their variances under the chain are estimated from draws
_PROBES = (8, 64)  # batches of draws, and their size


@dataclass(frozen=True)
class Chain:
    """e_i = Σ_j weights_ij e_(earlier_ij) + deviation_i z_i + trend_i · ζ, for independent standard normals z and ζ.

    Only its correlations are used. Each row keeps the variance that it has when predicted alone.

    Attributes:
        order: (m,) the caller's row at each place in the chain.
        earlier: (m, k) places, or -1 with a weight of 0.
        weights: (..., m, k)
        deviation: (..., m)
        trend: (..., m, r)
    """

    order: Tensor
    earlier: Tensor
    weights: Tensor
    deviation: Tensor
    trend: Tensor

    def correlation(self) -> Tensor:
        """(..., m, m) in the caller's order."""
        root = self._dense_root()
        root = (root / torch.linalg.vector_norm(root, dim=-1, keepdim=True))[..., self.order.argsort(), :]
        return root @ root.mT

    def correlate(self, normals: Tensor) -> Tensor:
        """Turn independent standard normals (m, s) into correlated ones, in the caller's order. For no batch."""
        if len(normals) <= _MOST_DENSE:
            spread = torch.linalg.vector_norm(self._dense_root(), dim=-1)
        else:
            generator, (batches, size) = np.random.default_rng(0), _PROBES
            probes = (normals.new_tensor(generator.standard_normal((len(normals), size))) for _ in range(batches))
            spread = torch.stack([self._draw(probe).square().mean(-1) for probe in probes]).mean(0).sqrt()
        return (self._draw(normals) / spread.unsqueeze(-1))[self.order.argsort()]

    def _dense_root(self) -> Tensor:
        """(..., m, m + r) the errors in terms of z and ζ."""
        own = torch.diag_embed(self.deviation)
        links = torch.zeros_like(own).scatter_add(-1, self.earlier.clamp(min=0).expand_as(self.weights), -self.weights)
        return torch.linalg.solve_triangular(links, torch.cat([own, self.trend], -1), upper=False, unitriangular=True)

    def _draw(self, normals: Tensor) -> Tensor:
        # The square root of I + H Hᵀ lets m normals do the work of z and ζ.
        directions, lengths, _ = torch.linalg.svd(self.trend / self.deviation.unsqueeze(-1), full_matrices=False)
        normals = normals + (directions * ((1 + lengths.square()).sqrt() - 1)) @ (directions.mT @ normals)
        earlier, weights = self.earlier.cpu().numpy(), self.weights.cpu().numpy()
        rows, columns = np.nonzero(earlier >= 0)
        size = len(earlier)
        places = rows.astype(np.int32), earlier[rows, columns].astype(np.int32)  # SciPy before 1.17 refuses int64
        links = sparse.csc_array((weights[rows, columns], places), shape=(size, size))
        shocks = (self.deviation.unsqueeze(-1) * normals).cpu().numpy()
        solved = spsolve_triangular(sparse.eye_array(size, format="csc") - links, shocks, unit_diagonal=True)
        return normals.new_tensor(solved)
