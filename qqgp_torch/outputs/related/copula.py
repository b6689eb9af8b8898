"""How the errors of several responses move together, and joint draws that do the same (a Gaussian copula)."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import torch
from scipy import special, stats

from ...tuning import CALIBRATED_RUNS, LEAST_PAIRED_ERRORS
from ..output import NormalScores, Output

_LEAST_EIGENVALUE = 1e-6


def error_correlation(outputs: Sequence[Output], measured: np.ndarray) -> np.ndarray:
    """(k, k) the correlation of held-out errors as normal scores. `measured` (n, k) says which runs each output has."""
    errors = np.column_stack([_held_out_errors(output, own) for output, own in zip(outputs, measured.T, strict=True)])
    correlation = np.eye(len(outputs))
    for first, second in combinations(range(len(outputs)), 2):
        paired = errors[:, [first, second]]
        paired = paired[np.isfinite(paired).all(1)]
        if len(paired) >= LEAST_PAIRED_ERRORS and np.ptp(paired, axis=0).all():
            correlation[first, second] = correlation[second, first] = _shrunk_correlation(paired)
    # Pairs that share different runs need not agree with each other.
    values, vectors = np.linalg.eigh(correlation)
    repaired = vectors * values.clip(min=_LEAST_EIGENVALUE) @ vectors.T
    deviations = np.sqrt(repaired.diagonal())
    return correlation if values.min() >= _LEAST_EIGENVALUE else repaired / np.outer(deviations, deviations)


@torch.inference_mode(False)
@torch.no_grad()
def _held_out_errors(output: Output, measured: np.ndarray) -> np.ndarray:
    """(n,) standardised errors, with NaN where a run has none. The outputs of a large table pick the same runs."""
    priority = np.random.default_rng(0).permutation(len(measured))[measured]
    most = CALIBRATED_RUNS // (10 if output.ensemble.refits else 1)
    positions = np.flatnonzero(output.rows.source >= 0)
    positions = positions[priority[positions].argsort()[:most]]
    source = output.rows.source[positions]
    folds = output.folds_for(np.unique(source), together=True)
    held = output.model.held_out(folds, corrected=output.automatic)
    standardised = held.errors / held.variances[1].sqrt() if held.likelihood is None else held.residuals
    errors = np.full(len(measured), np.nan)
    errors[np.flatnonzero(measured)[positions]] = standardised.cpu().numpy()[np.searchsorted(folds.rows, source)]
    return errors


def _shrunk_correlation(paired: np.ndarray) -> float:
    """That of the normal scores of the ranks of (m, 2) values, less what chance would give (James and Stein 1961)."""
    scores = special.ndtri(stats.rankdata(paired, axis=0) / (len(paired) + 1))
    correlation = np.corrcoef(scores.T)[0, 1]
    sampling_variance = (1 - correlation**2) ** 2 / (len(paired) - 1)
    return correlation * max(1 - sampling_variance / (correlation**2 + 1e-300), 0.0)


@torch.inference_mode(False)
@torch.no_grad()
def correlated_scores(
    outputs: Sequence[Output], correlation: np.ndarray, x: np.ndarray, count: int, generator: np.random.Generator
) -> list[NormalScores]:
    """For each output, `count` draws at the rows x (m, d). At any one row, the outputs have this correlation (k, k)."""
    rows = outputs[0].tensor(x)
    values, vectors = np.linalg.eigh(correlation)
    # Of all roots, the symmetric one leaves each output most of its own correlations between rows.
    root = rows.new_tensor(vectors * np.sqrt(values.clip(min=0)) @ vectors.T)
    function = torch.stack([output.function_scores(rows, count, generator) for output in outputs])
    noise = rows.new_tensor(generator.standard_normal(function.shape))
    mixed = (torch.tensordot(root, scores, dims=1) for scores in (function, noise))
    return [NormalScores(*own) for own in zip(*mixed, strict=True)]
