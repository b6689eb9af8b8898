"""Runs that belong together: those that share a setting of the quantitative inputs, or a value of one of them.

Left out alone, such a run is predicted from the others of its kind, which says nothing about a new one.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from torch import Tensor

from ..gp.runs import Runs
from ..tuning import MEASURED_SCATTER, MOST_SHARED_VALUES

_MOST_COMPARED = 600  # runs; beyond this only equal inputs count as one setting
_LEAST_SETTINGS = 4
_NEAR = 0.5  # of the usual distance from a new point to the nearest run
_LEAST_REPEATED = 0.2  # the share of the runs that must be replicates for those to matter
_GAPS = (0.0, 0.001, 0.003, 0.01, 0.03)  # shares of an input's range, that are tried as the gap between two values


def same_rows(x: np.ndarray) -> np.ndarray:
    """(n,) a number that equal rows of x (n, d) share, counted in order of first appearance."""
    if len(np.unique(x[:, 0])) == len(x):  # spares most large tables the sort of whole rows
        return np.arange(len(x))
    _, first, numbers = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return first.argsort().argsort()[numbers.ravel()]


def nominal_values(column: np.ndarray) -> np.ndarray:
    """(n,) an input as it was set. Where it was recorded as measured, each tight cluster gets its mean."""
    order = column.argsort()
    ordered = column[order]
    gaps = np.diff(ordered)
    for share in _GAPS:
        breaks = np.flatnonzero(gaps > share * (ordered[-1] - ordered[0]))
        if not 0 < len(breaks) < MOST_SHARED_VALUES:
            continue
        starts, ends = np.r_[0, breaks + 1], np.r_[breaks, len(column) - 1]
        sizes, widths = ends - starts + 1, ordered[ends] - ordered[starts]
        if np.quantile(sizes, 0.25, method="lower") > 1 and widths.max() <= MEASURED_SCATTER * gaps[breaks].min():
            if not widths.any():
                return column
            nominal = np.empty_like(column)
            nominal[order] = np.repeat(np.add.reduceat(ordered, starts) / sizes, sizes)
            return nominal
    return column


def near_distance(points: np.ndarray, seed: int = 0) -> float:
    """How close two of the points (n, p) must be to count as one setting."""
    generator = np.random.default_rng(seed)
    probes = generator.uniform(points.min(0), points.max(0), (200, points.shape[1]))
    some = points if len(points) <= 5_000 else points[generator.choice(len(points), 5_000, replace=False)]
    usual = np.median(cdist(probes, some).min(1))
    # Runs that keep to a part of their box, as blends do, would leave the probes far from all of them.
    return float(_NEAR * min(usual, np.sqrt(points.var(0).sum()) / 2))


def shared_settings(x: np.ndarray, p: int, seed: int = 0) -> np.ndarray | None:
    """(n,) each run's setting, for runs x (n, d) with p quantitative inputs, or None if most stand alone."""
    candidates = []  # each with the share of the runs that must have company
    if p and len(x) <= _MOST_COMPARED:
        near = cdist(x[:, :p], x[:, :p]) <= near_distance(x[:, :p], seed)
        settings = connected_components(near, directed=False)[1]
        # Chance, too, puts neighbours together, but then in chains whose ends are not near each other.
        if near[settings[:, None] == settings].mean() > 0.9:
            candidates.append((settings, 0.5))
    if p:
        candidates.append((same_rows(x[:, :p]), 0.5))
    candidates.append((same_rows(x), _LEAST_REPEATED))
    for settings, least in candidates:
        sizes = np.bincount(settings)
        if len(sizes) >= _LEAST_SETTINGS and sizes.max() <= len(x) / 3 and np.mean(sizes[settings] > 1) > least:
            return settings.astype(np.int64)
    return None


def run_groups(runs: Runs, p: int, seed: int = 0) -> Tensor | None:
    """(n,) the groups that the runs carry, or else their `shared_settings`."""
    if runs.groups is not None:
        return runs.groups.unique(return_inverse=True)[1]
    settings = shared_settings(runs.x.cpu().numpy(), p, seed)
    return None if settings is None else torch.as_tensor(settings, device=runs.x.device)


def split_groups(groups: Tensor, most: int, seed: int) -> tuple[Tensor, Tensor]:
    """The runs without a random fifth of the groups (fewer if they are many), and at most `most` of those left out."""
    generator, count = np.random.default_rng(seed), int(groups.max()) + 1
    chosen = generator.permutation(count)[: max(1, min(count // 5, most))]
    out = torch.isin(groups, torch.as_tensor(chosen, device=groups.device))
    rows = out.nonzero().squeeze(-1)
    some = torch.as_tensor(generator.permutation(len(rows))[:most], device=rows.device)
    return (~out).nonzero().squeeze(-1), rows[some]
