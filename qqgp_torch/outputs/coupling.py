"""How the errors of several outputs move together, and joint draws that do the same (a Gaussian copula).

An output errs through its components: a response has one, and a variable of curves has one for each shape. K counts
those of all the outputs.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement, pairwise

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ..transforms.ranks import rank_scores
from ..tuning import CALIBRATED_RUNS, LEAST_PAIRED_ERRORS
from .output import Output

_LEAST_EIGENVALUE = 1e-6


def error_correlation(outputs: Sequence[Output], measured: Sequence[np.ndarray]) -> np.ndarray:
    """(K, K) the correlation of held-out errors as normal scores. `measured` (n,) says which runs each output has.

    Each output's components are whitened, as its own model correlates them again by a Cholesky factor.
    """
    errors = [_held_out_errors(output, own) for output, own in zip(outputs, measured, strict=True)]
    ends = np.cumsum([0, *(own.shape[1] for own in errors)])
    blocks = [slice(start, stop) for start, stop in pairwise(ends)]
    correlation = np.zeros((ends[-1], ends[-1]))
    for first, second in combinations_with_replacement(range(len(outputs)), 2):
        cross = _cross_correlation(errors[first], errors[second])
        correlation[blocks[first], blocks[second]] = cross
        correlation[blocks[second], blocks[first]] = cross.T
    np.fill_diagonal(correlation, 1.0)
    # Entries that were shrunk apart, or that come from different runs, need not agree with each other.
    if (np.linalg.eigvalsh(correlation) < _LEAST_EIGENVALUE).any():
        correlation = _power(correlation, 1)
    same_output = block_diag(*(correlation[block, block] for block in blocks))
    whitening = np.linalg.inv(np.linalg.cholesky(same_output))
    return whitening @ correlation @ whitening.T


@torch.inference_mode(False)
@torch.no_grad()
def joint_normals(
    outputs: Sequence[Output],
    correlation: np.ndarray,
    x: np.ndarray,
    count: int,
    include_noise: bool,
    generator: np.random.Generator,
) -> list[Tensor]:
    """Each output's `normals` (2, m, count, k) at the rows x (m, d), with this correlation (K, K) at any one row."""
    rows = outputs[0].tensor(x)
    independent = [output.model.normals(rows, count, include_noise, generator) for output in outputs]
    # Of all roots, the symmetric one leaves each output most of its own correlations between rows.
    mixed = torch.cat(independent, dim=-1) @ rows.new_tensor(_power(correlation, 0.5))
    return list(mixed.split([own.shape[-1] for own in independent], dim=-1))


@torch.inference_mode(False)
@torch.no_grad()
def _held_out_errors(output: Output, measured: np.ndarray) -> np.ndarray:
    """(n, k) for its components, with NaN where a run has none. The outputs of a large table pick the same runs."""
    priority = np.random.default_rng(0).permutation(len(measured))[measured]
    most = CALIBRATED_RUNS // (10 if any(solver.refits for solver in output.solvers) else 1)
    positions = np.flatnonzero(output.rows.source >= 0)
    positions = positions[priority[positions].argsort()[:most]]
    source = output.rows.source[positions]
    folds = output.folds_for(np.unique(source), together=True)
    standardised = output.model.component_errors(folds, corrected=output.automatic).cpu().numpy()
    errors = np.full((len(measured), standardised.shape[1]), np.nan)
    errors[np.flatnonzero(measured)[positions]] = standardised[np.searchsorted(folds.rows, source)]
    return errors


def _cross_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(k, l) between errors (n, k) and (n, l), less what chance would give (James and Stein 1961).

    In simulations of 15 and 60 runs, the chance that two limits hold at once was further out both with no shrinkage
    and with more of it.
    """
    paired = np.isfinite(first).all(1) & np.isfinite(second).all(1)
    if paired.sum() < LEAST_PAIRED_ERRORS or not (first.size and second.size):
        return np.zeros((first.shape[1], second.shape[1]))
    correlation = _unit_scores(first[paired]).T @ _unit_scores(second[paired])
    sampling_variance = (1 - correlation**2) ** 2 / (paired.sum() - 1)
    return correlation * (1 - sampling_variance / (correlation**2 + 1e-300)).clip(min=0)


def _unit_scores(errors: np.ndarray) -> np.ndarray:
    """(n, k) the normal scores of each column's ranks, with mean 0 and length 1. A constant column is 0."""
    scores = rank_scores(errors)
    scores -= scores.mean(0)
    return scores / np.linalg.norm(scores, axis=0).clip(min=1e-300)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """That of a symmetric matrix, once its eigenvalues are made positive."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(min=_LEAST_EIGENVALUE) ** exponent @ vectors.T
