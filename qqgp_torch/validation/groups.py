"""Runs that are held out together: a specimen's, or those that share a setting of the quantitative inputs.

Left out alone, such a run is predicted from the rest of its group, which says nothing about a new one.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from torch import Tensor

from ..gp.runs import Runs

_MOST_COMPARED = 600  # runs; beyond this only equal inputs count as one setting
_LEAST_GROUPS = 4
_NEAR = 0.5  # of the usual distance from a new point to the nearest run
_LEAST_REPEATED = 0.2  # the share of the runs that must be replicates for those to matter


def same_rows(x: np.ndarray) -> np.ndarray:
    """(n,) a number that equal rows of x (n, d) share, counted in order of first appearance."""
    if len(np.unique(x[:, 0])) == len(x):  # spares most large tables the sort of whole rows
        return np.arange(len(x))
    _, first, groups = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return first.argsort().argsort()[groups.ravel()]


def near_distance(points: np.ndarray, seed: int = 0) -> float:
    """How close two of the points (n, p) must be to count as one setting."""
    generator = np.random.default_rng(seed)
    probes = generator.uniform(points.min(0), points.max(0), (200, points.shape[1]))
    some = points if len(points) <= 5_000 else points[generator.choice(len(points), 5_000, replace=False)]
    usual = np.median(cdist(probes, some).min(1))
    # Runs that keep to a part of their box, as blends do, would leave the probes far from all of them.
    return float(_NEAR * min(usual, np.sqrt(points.var(0).sum()) / 2))


def run_groups(runs: Runs, p: int, seed: int = 0) -> Tensor | None:
    """(n,) each run's group, for runs with p quantitative inputs, or None if they stand alone."""
    if runs.groups is not None:
        return runs.groups.unique(return_inverse=True)[1]
    x, options = runs.x.cpu().numpy(), []
    if p and len(x) <= _MOST_COMPARED:
        near = cdist(x[:, :p], x[:, :p]) <= near_distance(x[:, :p], seed)
        groups = connected_components(near, directed=False)[1]
        # Chance, too, puts neighbours together, but then in chains whose ends are not near each other.
        if near[groups[:, None] == groups].mean() > 0.9:
            options.append((groups, 0.5))
    if p:
        options.append((same_rows(x[:, :p]), 0.5))
    for groups, least in [*options, (same_rows(x), _LEAST_REPEATED)]:
        sizes = np.bincount(groups)
        if len(sizes) >= _LEAST_GROUPS and sizes.max() <= len(x) / 3 and np.mean(sizes[groups] > 1) > least:
            return torch.as_tensor(groups, dtype=torch.long, device=runs.x.device)
    return None


def split_groups(groups: Tensor, most: int, seed: int) -> tuple[Tensor, Tensor]:
    """The runs without a random fifth of the groups (fewer if they are many), and at most `most` of those left out."""
    generator, count = np.random.default_rng(seed), int(groups.max()) + 1
    chosen = generator.permutation(count)[: max(1, min(count // 5, most))]
    out = torch.isin(groups, torch.as_tensor(chosen, device=groups.device))
    rows = out.nonzero().squeeze(-1)
    some = torch.as_tensor(generator.permutation(len(rows))[:most], device=rows.device)
    return (~out).nonzero().squeeze(-1), rows[some]
