"""How far a row is from the runs: its variance under a quadratic response surface, which needs no response.

A row can lie inside every input's range and still combine them as no run did. Regression calls that hidden
extrapolation, and finds it by leverage. One measure then serves a constant input, a blend, inputs that changed one at
a time or only together, and a level with one run.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..tuning import LEVERAGE_FLOOR, LEVERAGE_MARGIN, LEVERAGE_NOISES

_MOST_ANCHORS = 200
_ROWS_AT_ONCE = 2**10
_HIGHEST_FLOOR = 4.0  # times the response's variance


@dataclass(frozen=True, eq=False)
class Leverage:
    """The posterior variance under the kernel 1 + s + s² / 2, for the mean product s of standardised inputs.

    It is worked out for two levels of noise.

    Attributes:
        centre, spread: (p,) that standardise the quantitative inputs.
        anchors: (a, d) the runs that span the features of all runs, standardised.
        axes: (a, a) turns covariances with the anchors into features along the principal axes of the runs.
        learned: (a, 2) the share of each feature's variance that the runs explain.
        usual: (2,) the variance up to which held-out runs speak for a row.
    """

    level_counts: tuple[int, ...]
    centre: Tensor
    spread: Tensor
    anchors: Tensor
    axes: Tensor
    learned: Tensor
    usual: Tensor

    @classmethod
    def of(cls, x: np.ndarray, level_counts: tuple[int, ...], blocks: np.ndarray) -> Leverage:
        """For the distinct runs x (n, d), which are held out in these `blocks` (n,). It is worked out on the CPU."""
        runs = torch.from_numpy(x.copy())
        p = x.shape[1] - len(level_counts)
        low, high = runs[:, :p].amin(0), runs[:, :p].amax(0)
        centre = (low + high) / 2
        spread = torch.where(high > low, high - low, 1.0) / 12**0.5
        runs[:, :p] = (runs[:, :p] - centre) / spread
        chosen, features, unexplained = _pivoted_cholesky(runs, level_counts)
        # Bayesian regression on those features, whose coefficients are standard normal.
        noises = runs.new_tensor(LEVERAGE_NOISES)
        values, vectors = torch.linalg.eigh(features.mT @ features)
        values = values.clamp(min=0).unsqueeze(-1)
        axes = torch.linalg.solve_triangular(features[chosen].tril().mT, vectors, upper=True)
        left_out = _left_out_variances(features @ vectors, values, noises, blocks)
        usual = LEVERAGE_MARGIN * (left_out.quantile(0.8, dim=0) + unexplained.max()) + noises
        return cls(level_counts, centre, spread, runs[chosen], axes, values / (values + noises), usual)

    def floor(self, x: Tensor) -> Tensor:
        """(...) the least variance of the function at encoded rows (..., d), as a share of the response's."""
        centre, spread, anchors = self.centre.to(x), self.spread.to(x), self.anchors.to(x)
        axes, learned, usual = self.axes.to(x), self.learned.to(x), self.usual.to(x)
        p = len(centre)
        rows = x.reshape(-1, x.shape[-1])
        rows = torch.cat([(rows[:, :p] - centre) / spread, rows[:, p:]], dim=-1)
        known = [
            (_covariance(part, anchors, self.level_counts) @ axes).square() @ learned
            for part in rows.split(_ROWS_AT_ONCE)
        ]
        exact, noisy = (_variance(rows, p).unsqueeze(-1) - torch.cat(known) - usual).unbind(-1)
        return (LEVERAGE_FLOOR * torch.maximum(exact, noisy)).clamp(0, _HIGHEST_FLOOR).view(x.shape[:-1])


def _left_out_variances(features: Tensor, values: Tensor, noises: Tensor, blocks: np.ndarray) -> Tensor:
    """(k, 2) the variance at runs without their blocks, for orthogonal features (n, a) with squared norms (a, 1)."""
    numbers, sizes = np.unique(blocks, return_counts=True)
    shrunk = (1 / (values + noises)).mT.unsqueeze(-2)  # (2, 1, a)
    variances = []
    for size in np.unique(sizes):  # blocks of one size are one batch
        members = np.stack([np.flatnonzero(blocks == number) for number in numbers[sizes == size]])
        own = features[torch.from_numpy(members)].unsqueeze(1)
        hat = (own * shrunk) @ own.mT
        identity = torch.eye(size, dtype=hat.dtype, device=hat.device)
        grown = torch.linalg.solve((1 + 1e-9) * identity - hat, hat).diagonal(dim1=-2, dim2=-1)
        variances.append(noises * grown.mT.flatten(0, 1))
    return torch.cat(variances)


def _quadratic(mean_product: Tensor) -> Tensor:
    return 1 + mean_product * (1 + mean_product / 2)


def _covariance(left: Tensor, right: Tensor, level_counts: tuple[int, ...]) -> Tensor:
    """(m, n) between standardised rows. A factor's indicators are centred, so two levels have a negative product."""
    p = left.shape[1] - len(level_counts)
    products = left[:, :p] @ right[:, :p].mT
    for column, count in enumerate(level_counts, start=p):
        apart = 1 / max(count - 1, 1)
        products = products + ((left[:, column, None] == right[:, column]).to(left.dtype) * (1 + apart) - apart)
    return _quadratic(products / left.shape[1])


def _variance(rows: Tensor, p: int) -> Tensor:
    """(m,) the diagonal of `_covariance`."""
    return _quadratic((rows[:, :p].square().sum(-1) + (rows.shape[1] - p)) / rows.shape[1])


def _pivoted_cholesky(runs: Tensor, level_counts: tuple[int, ...]) -> tuple[list[int], Tensor, Tensor]:
    """The positions of a anchors, features (n, a) whose products are the covariances, and the variance (n,) left."""
    unexplained = _variance(runs, runs.shape[1] - len(level_counts))
    features = runs.new_zeros(min(len(runs), _MOST_ANCHORS), len(runs))
    chosen: list[int] = []
    while len(chosen) < len(features) and float(unexplained.max()) > min(LEVERAGE_NOISES) / 10:
        anchor, count = int(unexplained.argmax()), len(chosen)
        covariances = _covariance(runs[anchor, None], runs, level_counts)[0]
        features[count] = (covariances - features[:count, anchor] @ features[:count]) / unexplained[anchor].sqrt()
        unexplained = (unexplained - features[count].square()).clamp(min=0)
        chosen.append(anchor)
    return chosen, features[: len(chosen)].mT, unexplained
