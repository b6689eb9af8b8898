"""Runs that no neighbour and no other run's error can explain, such as mistyped ones."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import torch
from scipy import special
from scipy.spatial import KDTree
from torch import Tensor

from ..gp.runs import Runs
from ..tuning import (
    CROWDING,
    FLANK_SHARE,
    HARMLESS_ERROR,
    MANY_VALUES,
    MARKER_GAP,
    MARKER_SHARE,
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
_MOST_QUERIED = 500
_MARKER = re.compile(r"-1|(-9|-99|-?9{3,})(\.9+)?|-?1e\+(0[6-9]|[1-9]\d+)")  # as format "g" writes them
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


def is_marker(value: float, others: np.ndarray) -> bool:
    """Whether a value is one that programs write for no result, such as -1 or 9999, and unlike the `others` (n,)."""
    if not _MARKER.fullmatch(f"{value:g}"):
        return False
    return bool(value < 0 <= others.min() or np.abs(others - value).min() > MARKER_GAP * np.ptp(others))


def piles(y: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """For each extreme that several runs share among otherwise varied results: those runs (n,), and its gap.

    The gap is that to the nearest other result, as a multiple of the range of the others.
    """
    for extreme in (y.max(), y.min()):
        tied = y == extreme
        rest = y[~tied]
        if tied.sum() > 1 and len(np.unique(rest)) > max(min(len(rest) / 2, MANY_VALUES), 2):
            yield tied, float(np.abs(rest - extreme).min() / np.ptp(rest))


def at_limits(x: np.ndarray, y: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
    """The positions of runs that share a result because it can go no further, as at full yield.

    The value itself says nothing, since it depends on the units, unless it is a declared bound. Failures are often
    written as the lower one too, but lie scattered.
    """
    found = [np.zeros(0, int)]
    for tied, gap in piles(y):
        if gap <= MARKER_GAP:
            continue
        value, places = y[tied][0], x / np.ptp(x, axis=0).clip(min=1e-300)
        declared = value == bounds[1] or (value == bounds[0] and _are_neighbours(places, tied))
        if declared or _others_climb_to(places, y, tied, gap) or _are_crowded(places, tied):
            found.append(np.flatnonzero(tied))
    return np.concatenate(found)


def _are_neighbours(places: np.ndarray, chosen: np.ndarray) -> bool:
    """Whether most of the `chosen` (n,) runs at `places` (n, d) have another of them nearest, or next to nearest."""
    nearest = KDTree(places).query(places[chosen][:_MOST_QUERIED], 3)[1]
    return bool((chosen[nearest].sum(axis=1) > 1).mean() > 2 / 3)


def _others_climb_to(places: np.ndarray, y: np.ndarray, tied: np.ndarray, gap: float) -> bool:
    """Whether the other results rise towards the `tied` (n,) runs, steeply enough to cross the `gap` to their value.

    A penalty is a jump from wherever the response stood. Below a limit, the highest of the others lie on the flank,
    and have already multiplied the usual height by as much as is left.
    """
    others = y[~tied]
    heights = np.abs(others - others[np.abs(others - y[tied][0]).argmax()])  # so that no origin or sign matters
    if heights.max() < (1 + max(gap, PENALTY_GAP)) * np.median(np.unique(heights)):
        return False
    distances = KDTree(places[tied]).query(places[~tied])[0]
    highest = np.argsort(-heights, kind="stable")[: tied.sum()]
    return bool(np.median(distances[highest]) <= np.quantile(distances, FLANK_SHARE))


def _are_crowded(places: np.ndarray, tied: np.ndarray) -> bool:
    """Whether the `tied` (n,) runs lie far closer together than the others. A campaign returns to its best runs."""
    spacings = []
    for group in (tied, ~tied):
        settings = np.unique(places[group], axis=0)
        if len(settings) < 3:
            return False
        some = settings[:: len(settings) // _MOST_QUERIED + 1]
        spacings.append(np.median(KDTree(settings).query(some, 3)[0][:, 2]))
    return bool(CROWDING * spacings[0] < spacings[1])


def penalties(x: np.ndarray, y: np.ndarray, p: int, bounds: tuple[float, float]) -> np.ndarray:
    """The positions of runs that share a marker, or one value far beyond all others, as a simulator's failures do."""
    found = [np.zeros(0, int)]
    for tied, gap in piles(y):
        value = y[tied][0]
        by_level = any(not np.isin(codes[~tied], codes[tied]).any() for codes in x[:, p:].T)
        marked = is_marker(value, y[~tied]) and value not in bounds and tied.mean() <= MARKER_SHARE
        if marked or (gap > PENALTY_GAP and tied.mean() <= PENALTY_SHARE and not by_level):
            found.append(np.flatnonzero(tied))
    return np.setdiff1d(np.concatenate(found), at_limits(x, y, bounds))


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
