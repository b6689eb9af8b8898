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

from ..tuning import LEVERAGE_ALLOWANCE, LEVERAGE_MARGIN, LEVERAGE_NOISE

_MOST_ANCHORS = 200
_ROWS_AT_ONCE = 2**10
_MOST_EXCESS = 4.0  # times the response's variance


@dataclass(frozen=True, eq=False)
class Leverage:
    """The posterior variance of a process with the kernel 1 + s + s² / 2, for the mean product s of standardised inputs.

    Attributes:
        centre, spread: (p,) that standardise the quantitative inputs.
        anchors: (a, d) the runs that span the features of all runs, standardised.
        root: (a, a) turns covariances with the anchors into a root of the variance that the runs explain.
        usual: The variance up to which held-out runs speak for a row.
    """

    level_counts: tuple[int, ...]
    centre: Tensor
    spread: Tensor
    anchors: Tensor
    root: Tensor
    usual: float

    @classmethod
    def of(cls, x: np.ndarray, level_counts: tuple[int, ...]) -> Leverage:
        """For the distinct runs x (n, d). It is worked out on the CPU."""
        runs = torch.from_numpy(x.copy())
        p = x.shape[1] - len(level_counts)
        low, high = runs[:, :p].amin(0), runs[:, :p].amax(0)
        centre = (low + high) / 2
        spread = torch.where(high > low, high - low, 1.0) / 12**0.5
        runs[:, :p] = (runs[:, :p] - centre) / spread
        chosen, features, unexplained = _pivoted_cholesky(runs, level_counts)
        # Bayesian regression on those features, whose coefficients are standard normal.
        identity = torch.eye(len(chosen), dtype=runs.dtype, device=runs.device)
        values, vectors = torch.linalg.eigh(features.mT @ features)
        values = values.clamp(min=0)
        explained = vectors * (values / (values + LEVERAGE_NOISE)).sqrt()
        root = torch.linalg.solve_triangular(features[chosen].tril().mT, identity, upper=True) @ explained
        hat = ((features @ vectors).square() / (values + LEVERAGE_NOISE)).sum(1)
        left_out = LEVERAGE_NOISE * hat / (1 - hat).clamp(min=1e-9) + unexplained
        usual = LEVERAGE_MARGIN * float(left_out.quantile(0.8)) + LEVERAGE_ALLOWANCE
        return cls(level_counts, centre, spread, runs[chosen], root, max(usual, float(unexplained.max()) + usual / 2))

    def excess(self, x: Tensor) -> Tensor:
        """(...) the variance at encoded rows (..., d) beyond the `usual` one, as a share of the response's variance."""
        centre, spread, anchors, root = (part.to(x) for part in (self.centre, self.spread, self.anchors, self.root))
        p = len(centre)
        rows = x.reshape(-1, x.shape[-1])
        rows = torch.cat([(rows[:, :p] - centre) / spread, rows[:, p:]], dim=-1)
        variances = []
        for part in rows.split(_ROWS_AT_ONCE):
            explained = (_covariance(part, anchors, self.level_counts) @ root).square().sum(-1)
            variances.append(_variance(part, p) - explained)
        return (torch.cat(variances) - self.usual).clamp(0, _MOST_EXCESS).view(x.shape[:-1])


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
    while len(chosen) < len(features) and float(unexplained.max()) > LEVERAGE_NOISE / 100:
        anchor, count = int(unexplained.argmax()), len(chosen)
        covariances = _covariance(runs[anchor, None], runs, level_counts)[0]
        features[count] = (covariances - features[:count, anchor] @ features[:count]) / unexplained[anchor].sqrt()
        unexplained = (unexplained - features[count].square()).clamp(min=0)
        chosen.append(anchor)
    return chosen, features[: len(chosen)].mT, unexplained
