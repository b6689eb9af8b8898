"""Reading distances off any kernel, by evaluating it at runs that differ in one input."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from .pairs import Pairs

_PROBES = 16
_STEP = 0.03
_LEAST_CORRELATION = 1e-4


class CovarianceFunction(Protocol):
    """All that is needed of a kernel here: the layout of its rows, and its values."""

    n_quantitative: int
    level_counts: tuple[int, ...]

    def evaluate(self, pairs: Pairs) -> Tensor:
        """The covariance of each pair, (..., R, C)."""

    def dense(self, x1: Tensor, x2: Tensor) -> Tensor:
        """(..., n, m) covariances of x1 (..., n, d) and x2 (..., m, d)."""

    def diagonal(self, x: Tensor) -> Tensor:
        """(..., n) variances at x (..., n, d)."""


def _probes(x: Tensor) -> Tensor:
    return x[:: max(1, len(x) // _PROBES)][:_PROBES]


def input_rates(kernel: CovarianceFunction, x: Tensor) -> Tensor:
    """(p,) the θ of the Gaussian correlation that falls off as `kernel` does, near the runs x (n, d)."""
    here = _probes(x)
    moved = here + _STEP * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)[: kernel.n_quantitative, None]
    covariance = kernel.evaluate(Pairs.zipped(here, moved, kernel.level_counts)).squeeze(-1)
    correlation = covariance / (kernel.diagonal(here) * kernel.diagonal(moved)).sqrt()
    return -correlation.mean(-1).clamp(_LEAST_CORRELATION, 1).log() / _STEP**2


def level_correlation(kernel: CovarianceFunction, x: Tensor, factor: int) -> Tensor:
    """(m, m) correlations between runs that differ only in one factor, averaged over some of the runs x (n, d)."""
    count = kernel.level_counts[factor]
    probes = _probes(x)[: max(1, 1_000_000 // count**2)]
    runs = probes.unsqueeze(-2).repeat(1, count, 1)
    runs[..., kernel.n_quantitative + factor] = torch.arange(count, dtype=x.dtype, device=x.device)
    covariance = kernel.dense(runs, runs)
    deviation = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    return (covariance / (deviation.unsqueeze(-1) * deviation.unsqueeze(-2))).mean(0)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A map of runs (n, d) to points (n, D).

    Attributes:
        scales: (p,) for the quantitative inputs.
        points: For each factor, (m, any) where its levels lie.
    """

    scales: Tensor
    points: list[Tensor]

    def __call__(self, x: Tensor) -> Tensor:
        p = len(self.scales)
        levels = [points[x[:, p + factor].long()] for factor, points in enumerate(self.points)]
        return torch.cat([x[:, :p] * self.scales, *levels], dim=-1)


class CoordinateMap(Coordinates):
    """Coordinates whose squared distances are about -log(correlation), probed once at the runs x (n, d)."""

    @torch.no_grad()
    def __init__(self, kernel: CovarianceFunction, x: Tensor) -> None:
        scales = input_rates(kernel, x).sqrt()
        points = [_embed(level_correlation(kernel, x, factor)) for factor in range(len(kernel.level_counts))]
        super().__init__(scales, points)


def unscaled_coordinates(kernel: CovarianceFunction, x: Tensor) -> Coordinates:
    """The quantitative inputs as they are, beside one-hot levels, on the device of x."""
    levels = [torch.eye(count, dtype=x.dtype, device=x.device) for count in kernel.level_counts]
    return Coordinates(x.new_ones(kernel.n_quantitative), levels)


def _embed(correlation: Tensor) -> Tensor:
    """Classical scaling of the squared distances -log(correlation): (m, m) -> (m, at most m - 1)."""
    inner = correlation.clamp(_LEAST_CORRELATION, 1).log() / 2
    inner = inner - inner.mean(0) - inner.mean(1, keepdim=True) + inner.mean()
    values, vectors = torch.linalg.eigh(inner)
    kept = values > 1e-6 * values[-1].clamp(min=1e-12)
    return vectors[:, kept] * values[kept].sqrt()
