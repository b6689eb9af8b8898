"""The normal scores of ranks."""

import numpy as np
from scipy import special, stats


def rank_scores(values: np.ndarray, axis: int = 0, offset: float = 0.5) -> np.ndarray:
    """Each value as the standard normal quantile of its rank along the `axis`. Ties share a score.

    The rank r of n stands for the probability (r - offset) / (n + 1 - 2 offset). Blom's offset is 3/8.
    """
    ranks = stats.rankdata(values, axis=axis)
    return special.ndtri((ranks - offset) / (values.shape[axis] + 1 - 2 * offset))
