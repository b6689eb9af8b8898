"""Expectation propagation, with all stand-ins moved at once. It needs nothing of a solver but leave-one-out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .gaussian import Evidence
from .likelihood import Likelihood, StandIns

#: Stand-ins -> the mean and variance (..., n) of each one, given all the others.
LeftOut = Callable[[StandIns], tuple[Tensor, Tensor]]

MOST_SWEEPS = 40
_TOLERANCE = 0.004  # of a latent value's standard deviation
_AMPLE_SAY = 0.2  # a stand-in's share of its latent value's precision, below which the tolerance shrinks with it
_SHORTEST_STEP = 0.1
_FLAT = 1e4  # a prediction with this many times the variance of a stand-in has no more say in it


@dataclass(frozen=True)
class Propagated:
    """The last sweep.

    Attributes:
        used: The stand-ins that it began with.
        mean, variance: (..., n) of each latent value, given the other runs' stand-ins.
        improved: The stand-ins that it ended with.
    """

    used: StandIns
    mean: Tensor
    variance: Tensor
    improved: StandIns

    def log_correction(self, likelihood: Likelihood) -> Tensor:
        """(...) what turns the log density of the stand-ins `used` into that of the results.

        The sum is stationary in the stand-ins, so its gradient needs none of theirs (Seeger 2005).
        """
        total = self.variance + self.used.variance
        stand_in = -((self.used.value - self.mean).square() / total + (2 * math.pi * total).log()) / 2
        result = likelihood.tilted(self.mean, self.variance).log_probability
        return torch.where(likelihood.exact, 0.0, result - stand_in).sum(-1)


@dataclass(frozen=True)
class PropagatedEvidence(Evidence):
    """That of stand-ins, with the `log_correction` in its determinant. The trend is always integrated out."""

    def log_density(self, scale: Tensor | None = None, restricted: bool = False) -> Tensor:
        return super().log_density(scale, restricted=True)


@torch.no_grad()
def propagate(likelihood: Likelihood, stand_ins: StandIns, left_out: LeftOut, sweeps: int = MOST_SWEEPS) -> Propagated:
    """Move the stand-ins until each latent value has the mean and variance that its own result would give it."""
    soft = ~likelihood.exact
    count = soft.sum().clamp(min=1)
    step, earlier = 1.0, None
    for _ in range(sweeps):
        mean, variance = _from_other_runs(stand_ins, left_out)
        tilted = likelihood.tilted(mean, variance)
        gain = variance / (variance + stand_ins.variance)
        std = torch.where(soft, tilted.variance.sqrt(), 1.0)
        shift = (tilted.mean - mean - gain * (stand_ins.value - mean)) / std
        stretch = (tilted.variance.sqrt() - (gain * stand_ins.variance).sqrt()) / std
        gaps = torch.cat([shift * soft, stretch * soft], dim=-1).nan_to_num(0.0, 0.0, 0.0)
        agreement = (gaps * (gaps if earlier is None else earlier)).sum()
        # Where many runs share one value, each has little say and so a small gap, but their gaps add up.
        say = (((gain * soft).nan_to_num(0.0).sum(-1) + 1) / (_AMPLE_SAY * count)).clamp(max=1)
        size, agreement = torch.stack([((gaps.square().sum(-1) / count).sqrt() / say).max(), agreement]).tolist()
        # Runs that pull on one another overshoot together, which shows as a gap that changes sign.
        step = min(1.25 * step, 1.0) if agreement >= 0 else max(0.6 * step, _SHORTEST_STEP)
        improved = _between(stand_ins, likelihood.stand_ins(mean, variance, tilted), step)
        last = Propagated(stand_ins, mean, variance, improved)
        if size < _TOLERANCE:
            break
        stand_ins, earlier = improved, gaps
    return last


def _from_other_runs(stand_ins: StandIns, left_out: LeftOut) -> tuple[Tensor, Tensor]:
    """The mean and variance (..., n) of each latent value, given the other runs' stand-ins.

    Those say nothing of a run that alone fixes a coefficient of the trend. So a prediction that is as good as flat is
    narrowed to one that can be integrated, with the same pull on the stand-in.
    """
    mean, total = left_out(stand_ins)
    variance = torch.maximum(total - stand_ins.variance, 1e-12 * total)
    widest = _FLAT * stand_ins.variance
    flat = (variance > widest) & (widest > 0)
    nearer = stand_ins.value + (mean - stand_ins.value) * (widest + stand_ins.variance) / total
    return torch.where(flat, nearer, mean), torch.where(flat, widest, variance)


def _between(old: StandIns, new: StandIns, step: float) -> StandIns:
    """That share of the way in precision and in weighted value. One that is exact, or has failed, stays."""
    old_weight, new_weight = (1 - step) / old.variance, step / new.variance
    variance = 1 / (old_weight + new_weight)
    value = (old_weight * old.value + new_weight * new.value) * variance
    moves = value.isfinite() & (variance > 0)
    return StandIns(torch.where(moves, value, old.value), torch.where(moves, variance, old.variance))
