"""A factor on a variance whose logarithm is a sum of one-column effects, each shrunk away unless the runs show it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from ..transforms.distribution import interpolate
from ..tuning import LEAST_VARIANCE_GAIN

_SEGMENTS = 4
_MOST_LEVELS = 200
_ROUNDS = 25
_FIRST_VARIANCE = 0.3
_DOUBT = 1.0  # parameters' worth of belief that a column has no effect
_FREEDOM = 5.0  # of the Student t that errors are taken to follow, so that a few large ones do not steer the fit
_REACH = 7.0  # the logarithm of the factor stays within this

#: The log factor (n,) -> each run's log likelihood, its derivative and its information, each (n,).
LogFactorLikelihood = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class ColumnEffect:
    """A broken line in one column, flat beyond its ends. A factor has a knot at each level code."""

    column: int
    knots: tuple[float, ...]
    values: tuple[float, ...]


@dataclass(frozen=True)
class VarianceModel:
    """The factor exp(level + Σ effects)."""

    level: float = 0.0
    effects: tuple[ColumnEffect, ...] = ()

    def log(self, columns: Tensor) -> Tensor:
        """(..., n) the logarithm of the factor at the rows (..., n, c)."""
        total = torch.zeros_like(columns[..., 0])
        for effect in self.effects:
            inside = columns[..., effect.column].clamp(effect.knots[0], effect.knots[-1])
            total = total + interpolate(inside, columns.new_tensor(effect.knots), columns.new_tensor(effect.values))
        return self.level + total.clamp(-_REACH, _REACH)


def of_errors(errors: np.ndarray, scaled: np.ndarray, fixed: np.ndarray | float = 0.0) -> LogFactorLikelihood:
    """That of errors (n,) whose variance is the factor times `scaled` (n,), plus `fixed`."""

    def likelihood(log_factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = scaled * np.exp(log_factor)
        variance = own + fixed + 1e-300
        share, squares = own / variance, np.square(errors) / variance
        value = -(np.log(variance) + (_FREEDOM + 1) * np.log1p(squares / _FREEDOM)) / 2
        slope = share * ((_FREEDOM + 1) * squares / (_FREEDOM + squares) - 1) / 2
        return value, slope, np.square(share) * _FREEDOM / (2 * _FREEDOM + 6)

    return likelihood


def of_sample_variances(variances: np.ndarray, freedom: np.ndarray) -> LogFactorLikelihood:
    """That of sample variances (n,), each with its degrees of freedom (n,), which estimate the factor."""

    def likelihood(log_factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ratio = variances * np.exp(-log_factor)
        return -freedom * (log_factor + ratio) / 2, freedom * (ratio - 1) / 2, freedom / 2

    return likelihood


def of_logarithms(logs: np.ndarray) -> LogFactorLikelihood:
    """That of values (n,) near the log factor. A few that are far off, as of a discounted run, have no say."""

    def likelihood(log_factor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gaps = logs - log_factor
        variance = (1.5 * np.median(np.abs(gaps - np.median(gaps)))) ** 2 + 0.01
        weights = (_FREEDOM + 1) / (_FREEDOM * variance + np.square(gaps))
        value = -(np.log(variance) + (_FREEDOM + 1) * np.log1p(np.square(gaps) / (_FREEDOM * variance))) / 2
        return value, weights * gaps, weights

    return likelihood


def fit_variance(
    columns: np.ndarray,
    level_counts: Sequence[int],
    likelihood: LogFactorLikelihood,
    start: float = 0.0,
    sure: bool = False,
) -> tuple[VarianceModel, np.ndarray]:
    """Fisher scoring with a normal prior on each effect, whose variance follows the evidence (MacKay 1992).

    Args:
        columns: (n, c) what the variance may depend on.
        level_counts: (c,) the number of levels of each column, or 0 for a number.
        start: A guess at the level.
        sure: Whether to keep effects that do not clearly beat a constant on runs that are left out.

    Returns:
        The model, and (n,) the log factor that each run gets from the others.
    """
    bases = {k: basis for k, count in enumerate(level_counts) if (basis := _basis(columns[:, k], count))}
    blocks = [_features(columns[:, k], *basis) for k, basis in bases.items()]
    (level, *_), constant = _scored([], likelihood, np.full(len(columns), start))
    coefficients, left_out = _scored([block - block.mean(0) for block in blocks], likelihood, constant)
    if not sure and likelihood(left_out)[0].sum() - likelihood(constant)[0].sum() < LEAST_VARIANCE_GAIN:
        return VarianceModel(float(level)), constant
    effects, parts = [], np.split(coefficients[1:], np.cumsum([block.shape[1] for block in blocks]))
    for (k, (knots, at_knots)), block, part in zip(bases.items(), blocks, parts, strict=False):
        if np.ptp(values := (at_knots - block.mean(0)) @ part) > 0.02:
            effects.append(ColumnEffect(k, tuple(knots.tolist()), tuple(values.tolist())))
    return VarianceModel(float(coefficients[0]), tuple(effects)), left_out


def _basis(column: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Knots (k,) and each feature's values there (k, f): free levels, or a slope beside a random walk."""
    if levels:
        return (np.arange(levels, dtype=float), np.eye(levels)) if 1 < levels <= _MOST_LEVELS else None
    knots = np.unique(np.quantile(column, np.linspace(0.01, 0.99, _SEGMENTS + 1), method="nearest"))
    steps = np.tri(len(knots), len(knots) - 1, -1)
    return (knots, np.column_stack([steps, steps.sum(1)]) / np.sqrt(len(knots) - 1)) if len(knots) > 1 else None


def _features(column: np.ndarray, knots: np.ndarray, at_knots: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(column, knots, values) for values in at_knots.T])


def _scored(
    blocks: list[np.ndarray], likelihood: LogFactorLikelihood, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The level and the coefficients of the blocks (n, f), and (n,) the log factor of each run when left out."""
    features = np.column_stack([np.ones(len(start)), *blocks])
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks]).astype(int)
    variances, coefficients = np.full(len(blocks), _FIRST_VARIANCE), np.r_[start.mean(), np.zeros(len(owner))]
    for _ in range(_ROUNDS):
        _, slope, information = likelihood(features @ coefficients)
        precision = np.r_[1e-6, 1 / variances[owner]]
        covariance = linalg.inv((features.T * information) @ features + np.diag(precision), check_finite=False)
        step = covariance @ (features.T @ slope - np.r_[0, precision[1:]] * coefficients)
        coefficients = coefficients + step / max(1.0, np.abs(features @ step).max() / 2)
        learned = np.bincount(owner, 1 - (precision * covariance.diagonal())[1:], len(blocks))
        variances = (np.bincount(owner, np.square(coefficients[1:]), len(blocks)) / (learned + _DOUBT)).clip(1e-6, 9)
    fitted = features @ coefficients
    _, slope, information = likelihood(fitted)
    pull = ((features @ covariance) * features).sum(1)
    return coefficients, fitted - (pull * slope / (1 - pull * information).clip(min=0.05)).clip(-3, 3)
