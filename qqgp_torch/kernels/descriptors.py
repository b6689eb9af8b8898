"""How alike the levels of a factor are by their descriptors: numbers that are known before any run."""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import rankdata
from torch import Tensor

from .parameters import Parameter

#: How much less than usual a described level is expected to have of its own. Its runs can overrule that, but a few
#: levels are fitted as well by unrelated effects as by descriptors, and only descriptors carry over to a new level.
UNDESCRIBED = 0.02
_MOST_FEATURES = 32
_MOST_GAPS = 2**23  # pairs of levels times features


def descriptor_features(descriptors: np.ndarray) -> np.ndarray | None:
    """(m, f) from the descriptors (m, any), or None if they tell no two levels apart.

    Ranks make units and skew irrelevant. Columns that order the levels alike become one, and if many are left they
    give way to their principal components.
    """
    values = descriptors.reshape(len(descriptors), -1)
    values = values[:, np.ptp(values, axis=0) > 0]
    if len(values) < 3 or not values.shape[1]:  # two levels have one correlation, which needs no help
        return None
    ranks = rankdata(values, axis=0)
    scores = (ranks - ranks.mean(0)) / ranks.std(0)
    signs = np.sign(scores[np.abs(scores).argmax(0), np.arange(scores.shape[1])])
    scores = np.unique((scores * signs).round(12), axis=1)
    most = max(2, min(_MOST_FEATURES, _MOST_GAPS // len(scores) ** 2))
    if scores.shape[1] > most:
        left, singular_values, _ = np.linalg.svd(scores, full_matrices=False)
        scores = (left * singular_values)[:, : min(most, len(scores) - 1)]
        scores = scores / np.sqrt(np.square(scores).mean())
    return scores


def descriptor_parameters(features: np.ndarray, leaning: bool) -> dict[str, Parameter]:
    """A `rate` that all features (m, f) share, a `relevance` for each, and the share of a level that is its `own`."""
    undescribed = math.log(UNDESCRIBED) if leaning else 0.0
    return {
        "own": Parameter((1,), "logit", centre=undescribed, spread=1.5, bounds=(-12.0, 12.0)),
        "rate": Parameter((1,), centre=math.log(0.5), spread=1.5, bounds=(-25.0, 4.0)),
        "relevance": Parameter(features.shape[1:], spread=1.5 if leaning else 0.6, bounds=(-8.0, 8.0)),
    }


def descriptor_similarity(features: np.ndarray, rates: Tensor) -> Tensor:
    """(..., m, m) exp(-mean over k of θ_k |u_rk - u_sk|) for features u (m, f) and `rates` θ (..., f)."""
    points = rates.new_tensor(features)
    gaps = (points.unsqueeze(1) - points).abs().flatten(0, 1)
    return (-(rates @ gaps.mT) / points.shape[1]).exp().unflatten(-1, (len(points), len(points)))
