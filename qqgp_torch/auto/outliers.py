"""Runs that no neighbour and no other run's error can explain, such as mistyped ones."""

from __future__ import annotations

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..gp.runs import Runs
from ..tuning import (
    HARMLESS_ERROR,
    MATCHING_NEIGHBOUR,
    MOST_OUTLYING,
    ORDINARY_ERROR,
    PENALTY_GAP,
    PENALTY_SHARE,
    RARE_LEVEL,
    SUSPECT,
)
from .pilot import Pilot

_NEIGHBOURS = 3
_NORMAL_QUARTILE = 0.6745


def robust_z_scores(errors: Tensor, variances: Tensor) -> np.ndarray:
    """(n,) held-out errors in standardised units as multiples of their typical size. Harmless ones stay small."""
    z = (errors / variances.sqrt()).nan_to_num(0.0, 1e12, -1e12)
    scores = (z * _NORMAL_QUARTILE / z.abs().median().clamp(min=1e-6)).cpu().numpy()
    return np.where(errors.abs().cpu().numpy() < HARMLESS_ERROR, scores.clip(-SUSPECT[0], SUSPECT[0]), scores)


def standing_out(z: np.ndarray, rule: tuple[float, float]) -> np.ndarray:
    """The positions of the few scores z (n,) that a gap sets apart. Errors with heavy tails leave no gap."""
    least, gap = rule
    # The median error of a few runs is itself uncertain, as a standard deviation from a third as many would be.
    least *= special.stdtrit(len(z) / 3, 0.9999) / special.ndtri(0.9999)
    order = np.argsort(-np.abs(z))[: max(int(MOST_OUTLYING * len(z)), 1) + 1]
    sizes = np.abs(z[order])
    breaks = np.flatnonzero((sizes[:-1] > least) & (sizes[:-1] > gap * sizes[1:]))
    return order[: breaks[-1] + 1 if len(breaks) else 0]


def penalties(x: np.ndarray, y: np.ndarray, p: int) -> np.ndarray:
    """The positions of runs that share one value far beyond all others, as a simulator gives where it fails."""
    for extreme in (y.max(), y.min()):
        tied = y == extreme
        rest = y[~tied]
        if 1 < tied.sum() <= PENALTY_SHARE * len(y) and len(np.unique(rest)) > len(rest) / 2:
            by_level = any(not np.isin(codes[~tied], codes[tied]).any() for codes in x[:, p:].T)
            if np.abs(rest - extreme).min() > PENALTY_GAP * np.ptp(rest) and not by_level:
                return np.flatnonzero(tied)
    return np.zeros(0, int)


@torch.no_grad()
def unsupported(suspects: np.ndarray, z: np.ndarray, errors: Tensor, runs: Runs, pilot: Pilot) -> np.ndarray:
    """Those that miss by far more than ordinary runs do, overall and at each of their levels, with no support nearby.

    At a peak a neighbour misses in the same way, and beside a step a neighbour has nearly the same value.
    """
    kernel, at = pilot.process.kernel, pilot.ensemble.inputs(runs.x)
    y, codes = pilot.scale.forward(runs.y), runs.x[:, kernel.n_quantitative :].cpu().numpy()
    misses = errors.abs().nan_to_num(0.0).cpu().numpy()
    ordinary = ~np.isin(np.arange(len(runs)), suspects)
    outliers = []
    for run in suspects:
        peers = [misses[ordinary & same] for same in (ordinary, *(codes == codes[run]).T)]
        if any(len(group) < RARE_LEVEL or misses[run] <= ORDINARY_ERROR * np.quantile(group, 0.85) for group in peers):
            continue
        closeness = kernel.dense(at[run, None], at)[0] / kernel.diagonal(at).sqrt()
        closeness[run] = -torch.inf
        near = closeness.topk(min(_NEIGHBOURS, len(runs) - 1)).indices.cpu().numpy()
        echoed = (z[near] * np.sign(z[run]) > max(SUSPECT[0], MATCHING_NEIGHBOUR / 2 * abs(z[run]))).any()
        matched = bool(((y[near] - y[run]).abs() < MATCHING_NEIGHBOUR * errors[run].abs()).any())
        if not (echoed or matched):
            outliers.append(run)
    return np.array(outliers, int)
