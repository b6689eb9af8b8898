"""The chance that correlated normal scores all keep their limits, and what is to be believed if they do."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp
from scipy.stats import qmc

from .improvement import log_between

_POINTS = 128  # which give a chance to about three decimals
_JITTER = 1e-9  # so that two responses that are one can be factorised
_FAR_SCORE = 30.0  # beyond it, the moments of a tail would be lost to rounding


def correlation_root(correlation: np.ndarray) -> np.ndarray:
    """The Cholesky factors of correlations (..., k, k), which may be singular."""
    return np.linalg.cholesky((1 - _JITTER) * correlation + _JITTER * np.eye(correlation.shape[-1]))


def log_inside(lower: np.ndarray, upper: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """(m,) the log probability that k standard normal scores with a correlation (k, k) lie between limits (m, k).

    Each score is drawn within its limits given those before it, at fixed quasi-random points (Genz 1992).
    """
    k = len(correlation)
    alone = log_between(np.zeros(1), np.ones(1), lower, upper)
    if np.array_equal(correlation, np.eye(k)):
        return alone.sum(1)
    order = np.argsort(alone, axis=1)  # the tightest limit first, which leaves the least to chance
    lower = np.take_along_axis(lower, order, axis=1)
    upper = np.take_along_axis(upper, order, axis=1)
    root = correlation_root(correlation[order[:, :, None], order[:, None, :]])
    shares = qmc.Sobol(k, scramble=False).random(_POINTS) + 0.5 / _POINTS
    total = np.zeros((len(lower), _POINTS))
    scores = np.zeros((len(lower), _POINTS, k))
    for j in range(k):
        mean = np.einsum("mpi,mi->mp", scores[..., :j], root[:, j, :j]) if j else np.zeros((len(lower), 1))
        low = (lower[:, j, None] - mean) / root[:, j, j, None]
        high = (upper[:, j, None] - mean) / root[:, j, j, None]
        log_chance = log_between(np.zeros(1), np.ones(1), low, high)
        total += log_chance
        if j < k - 1:
            scores[..., j] = _quantiles_between(low, high, log_chance, shares[:, j])
    return logsumexp(total, axis=1) - math.log(_POINTS)


def _quantiles_between(low: np.ndarray, high: np.ndarray, log_chance: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Those of a standard normal score that lies between two limits, which it does with that chance."""
    mirrored = low > 0  # the lower tail has the digits
    start = log_ndtr(np.where(mirrored, -high, low))
    added = log_chance + np.log(np.where(mirrored, 1 - shares, shares))
    scores = ndtri_exp(np.minimum(np.logaddexp(start, added), -1e-16))
    return np.where(mirrored, -scores, scores)


def given_inside(
    means: np.ndarray, stds: np.ndarray, correlation: np.ndarray, limits: Iterable[tuple[int, float, float]]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log chance (m,) that normal values keep their limits, and their means and stds (k, m) if they do.

    After each limit the values are taken to be normal again (Mendell and Elston 1974). That is rougher than
    `log_inside`, and cheap enough for every imagined outcome of a batch.

    Args:
        means, stds: (k, m)
        correlation: (k, k)
        limits: The position of a value, and its lower and upper limit.
    """
    total = np.zeros(means.shape[1])
    covariance = correlation[..., None] * stds * stds[:, None]
    for position, low, high in limits:
        std = stds[position]
        lower = (low - means[position]) / std
        upper = (high - means[position]) / std
        log_chance = log_between(np.zeros(1), np.ones(1), lower, upper)
        shift, variance = _moments_between(lower, upper, log_chance)
        slopes = covariance[position] / std
        total = total + log_chance
        means = means + slopes * shift
        covariance = covariance - (1 - variance) * slopes * slopes[:, None]
        stds = np.sqrt(np.maximum(covariance.diagonal().T, 1e-24))
    return total, means, stds


def _moments_between(low: np.ndarray, high: np.ndarray, log_chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a standard normal score that lies between two limits, which it does with that chance."""
    nearest = np.clip(0, low, high)
    far = np.abs(nearest) > _FAR_SCORE
    ends = np.clip([low, high], -2 * _FAR_SCORE, 2 * _FAR_SCORE)
    densities = np.exp(-(ends**2) / 2 - math.log(2 * math.pi) / 2 - np.where(far, 0, log_chance))
    mean = densities[0] - densities[1]
    variance = 1 + ends[0] * densities[0] - ends[1] * densities[1] - mean**2
    return np.where(far, nearest, mean.clip(low, high)), np.where(far, _FAR_SCORE**-2, variance.clip(1e-9, 1))
