"""Runs that no neighbour and no other run's error can explain, such as mistyped ones."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..gp.runs import Runs
from .pilot import Pilot

_MOST_SHARE = 0.1
_LEAST_ERROR = 0.15  # of the response's spread; a smaller one does no harm
_ORDINARY = 2.5, 0.85  # nor does one within this multiple of this quantile of all errors, however sure the model was
_RARE_LEVEL = 4  # runs
_NEIGHBOURS = 3
_MATCHING = 0.3  # of a run's error
_PENALTY_GAP, _PENALTY_SHARE = 4.0, 0.3

#: How many robust deviations a run must miss by, and how many times more than every ordinary run does.
SUSPECT, OUTLYING = (4.0, 1.4), (6.0, 2.2)


def surprises(errors: Tensor, variances: Tensor) -> np.ndarray:
    """(n,) held-out errors in standardised units as multiples of their typical size, and 0 where they are harmless."""
    z = (errors / variances.sqrt()).nan_to_num(0.0, 1e12, -1e12)
    sizes = (z * 0.6745 / z.abs().median().clamp(min=1e-6)).cpu().numpy()
    return np.where(errors.abs().cpu().numpy() < _LEAST_ERROR, sizes.clip(-SUSPECT[0], SUSPECT[0]), sizes)


def standing_out(z: np.ndarray, rule: tuple[float, float]) -> np.ndarray:
    """The positions of the few `surprises` z (n,) that a gap sets apart. Errors with heavy tails leave no gap."""
    order = np.argsort(-np.abs(z))[: max(int(_MOST_SHARE * len(z)), 1) + 1]
    sizes = np.abs(z[order])
    breaks = np.flatnonzero((sizes[:-1] > rule[0]) & (sizes[:-1] > rule[1] * sizes[1:]))
    return order[: breaks[-1] + 1 if len(breaks) else 0]


def penalties(x: np.ndarray, y: np.ndarray, p: int) -> np.ndarray:
    """The positions of runs that share one value far beyond all others, as a simulator gives where it fails."""
    for extreme in (y.max(), y.min()):
        tied = y == extreme
        if 1 < tied.sum() <= _PENALTY_SHARE * len(y) and len(np.unique(rest := y[~tied])) > len(rest) / 2:
            by_level = any(not np.isin(codes[~tied], codes[tied]).any() for codes in x[:, p:].T)
            if np.abs(rest - extreme).min() > _PENALTY_GAP * np.ptp(rest) and not by_level:
                return np.flatnonzero(tied)
    return np.zeros(0, int)


@torch.no_grad()
def unsupported(suspects: np.ndarray, z: np.ndarray, errors: Tensor, rows: Runs, pilot: Pilot) -> np.ndarray:
    """Those that miss by more than ordinary runs do, are not of a rare level, and that no run near them bears out.

    At a peak a neighbour misses in the same way, and beside a step a neighbour has nearly the same value.
    """
    x, y = rows.x, pilot.scale.forward(rows.y)
    kernel, at = pilot.process.kernel, pilot.process.input_map()(x)
    codes, kept = x[:, kernel.n_quantitative :], []
    misses = errors.abs().nan_to_num(0.0).cpu().numpy()
    suspects = suspects[misses[suspects] > _ORDINARY[0] * np.quantile(misses, _ORDINARY[1])]
    for run in suspects:
        closeness = kernel.dense(at[run, None], at)[0] / kernel.diagonal(at).sqrt()
        closeness[run] = -torch.inf
        near = closeness.topk(min(_NEIGHBOURS, len(x) - 1)).indices.cpu().numpy()
        echoed = (z[near] * np.sign(z[run]) > max(SUSPECT[0], 0.15 * abs(z[run]))).any()
        matched = bool(((y[near] - y[run]).abs() < _MATCHING * errors[run].abs()).any())
        kept.append(not (echoed or matched) and bool(((codes == codes[run]).sum(0) >= _RARE_LEVEL).all()))
    return suspects[np.array(kept, bool)]
