"""Runs that share their quantitative inputs, as in replicates, cross arrays and clustered designs.

Left out alone, such a run is predicted from its twins, which says nothing about a new setting of those inputs.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from torch import Tensor

from ..likelihoods.process import Runs
from ..solvers.exact.held_out import HeldOut
from ..solvers.exact.solver import ExactPosterior

_MOST_COMPARED = 600  # runs; beyond this only equal inputs count as twins
_LEAST_GROUPS = 4
_NEAR = 0.5  # of the usual distance from a new point to the nearest run


def twin_groups(x: Tensor, seed: int) -> Tensor | None:
    """(n,) a group number for each row of quantitative inputs x (n, p), or None unless most rows have a twin."""
    points = x.cpu().numpy()
    if not points.shape[1]:
        return None
    options = []
    if len(points) <= _MOST_COMPARED:
        probes = np.random.default_rng(seed).uniform(points.min(0), points.max(0), (200, points.shape[1]))
        near = cdist(points, points) <= _NEAR * np.median(cdist(probes, points).min(1))
        options.append(connected_components(near, directed=False)[1])
    if len(np.unique(points[:, 0])) <= 0.75 * len(points):  # spares most large tables the sort of whole rows
        options.append(np.unique(points, axis=0, return_inverse=True)[1].flatten())
    for groups in options:
        sizes = np.bincount(groups)
        if len(sizes) >= _LEAST_GROUPS and sizes.max() <= len(points) / 3 and np.mean(sizes[groups] > 1) > 0.5:
            return torch.as_tensor(groups, dtype=torch.long, device=x.device)
    return None


@torch.no_grad()
def leave_group_out(posterior: ExactPosterior, groups: Tensor, leverage: float) -> HeldOut:
    """Each run predicted without its whole group, in closed form. Errors grow by what `leverage` had hidden."""
    precision, weights = posterior.precision(), posterior.weights.squeeze(-1)
    errors, variances = torch.empty_like(weights), torch.empty_like(weights)
    for rows in groups.argsort().split(groups.bincount().tolist()):
        values, vectors = torch.linalg.eigh(precision[rows][:, rows])
        covariance = vectors / values.clamp(min=1e-12) @ vectors.mT  # a group may alone fix a coefficient of the trend
        errors[rows], variances[rows] = covariance @ weights[rows], posterior.scale * covariance.diagonal()
    return HeldOut(errors / (1 - leverage), variances)


def split_groups(runs: Runs, groups: Tensor, most: int, seed: int) -> tuple[Runs, Runs]:
    """The runs without a random fifth of the groups (fewer if they are many), and at most `most` of those left out."""
    generator, count = np.random.default_rng(seed), int(groups.max()) + 1
    chosen = generator.permutation(count)[: max(1, min(count // 5, most))]
    out = torch.isin(groups, torch.as_tensor(chosen, device=groups.device))
    rows = out.nonzero().squeeze(-1)
    return runs[~out], runs[rows[torch.as_tensor(generator.permutation(len(rows))[:most], device=rows.device)]]
