"""Joint draws of several variables, whose components err together as they do on held-out runs."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np
import torch

from ...tuning import CLEAR_WIN, LEAST_PAIRED_ERRORS
from ..output import Output
from .aligned import AlignedFit
from .base import CurveFit
from .components import ComponentFit, left_out


def _parts(output: Output) -> list[ComponentFit]:
    fit = output.model
    if isinstance(fit, AlignedFit):
        return [fit.timing, fit.aligned]
    assert isinstance(fit, ComponentFit)
    return [fit]


@torch.inference_mode(False)
@torch.no_grad()
def mixing_matrix(outputs: Sequence[Output], measured: Sequence[np.ndarray]) -> np.ndarray:
    """(K, K) a root of the correlation between all the components. `measured` (n,) says which runs each output has.

    Within a variable that correlation is the identity, as its own model correlates its components afterwards.
    """
    errors = [_whitened_errors(output, own) for output, own in zip(outputs, measured, strict=True)]
    blocks = [slice(*ends) for ends in pairwise(np.cumsum([0, *(own.shape[1] for own in errors)]))]
    cross = np.zeros((blocks[-1].stop, blocks[-1].stop))
    for first, second in combinations(range(len(outputs)), 2):
        cross[blocks[first], blocks[second]] = _cross_correlation(errors[first], errors[second])
    values, vectors = np.linalg.eigh(cross + cross.T)
    values = values / max(-values.min(initial=0), 1.0)  # pairs of variables need not agree with each other
    return vectors * np.sqrt((1 + values).clip(min=0)) @ vectors.T


def _whitened_errors(output: Output, measured: np.ndarray) -> np.ndarray:
    """(n, k) leave-one-out errors of the components, made uncorrelated, with NaN where a run has none."""
    columns = [np.zeros((len(output.rows.kept), 0))]
    for part in _parts(output):
        errors = np.full((len(output.rows.kept), len(part.latents)), np.nan)
        for number, latent in enumerate(part.latents):
            held = left_out(latent.ensemble)
            by_run = np.full(len(latent.ensemble.runs), np.nan)
            by_run[held.folds.rows] = (held.errors / held.variance.sqrt()).cpu().numpy()
            errors[:, number] = by_run[latent.replicates.run] / (np.nanstd(by_run) or 1.0)
        if part.correlation is not None:
            errors = errors @ np.linalg.inv(np.linalg.cholesky(part.correlation.cpu().numpy())).T
        columns.append(errors)
    kept = np.hstack(columns)
    every = np.full((len(measured), kept.shape[1]), np.nan)
    every[measured] = kept[output.rows.source]
    return every


def _cross_correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(k, l) from errors (n, k) and (n, l), less what chance would give."""
    paired = np.isfinite(first).all(1) & np.isfinite(second).all(1)
    if paired.sum() < LEAST_PAIRED_ERRORS or not (first.size and second.size):
        return np.zeros((first.shape[1], second.shape[1]))
    first, second = (own[paired] / np.linalg.norm(own[paired], axis=0).clip(min=1e-300) for own in (first, second))
    correlation = first.T @ second
    chance = CLEAR_WIN**2 * (1 - correlation**2) ** 2 / paired.sum()
    left, values, right = np.linalg.svd(correlation * (1 - chance / (correlation**2 + 1e-300)).clip(min=0), False)
    return left * values.clip(max=1) @ right


@torch.inference_mode(False)
@torch.no_grad()
def coupled(
    outputs: Sequence[Output], mixing: np.ndarray, x: np.ndarray, count: int, generator: np.random.Generator
) -> list[CurveFit]:
    """Each output's model, bound to `count` draws of its components at the rows x (m, d) that move with the others'."""
    rows, parts = outputs[0].tensor(x), [_parts(output) for output in outputs]
    own = [part.normals(rows, count, generator) for each in parts for part in each]
    mixed = iter((torch.cat(own, dim=-1) @ rows.new_tensor(mixing)).split([part.shape[-1] for part in own], dim=-1))
    fits: list[CurveFit] = []
    for output, each in zip(outputs, parts, strict=True):
        bound = [part.following(next(mixed)) for part in each]
        fit = output.model
        fits.append(AlignedFit(fit.curves, fit.alignment, *bound) if isinstance(fit, AlignedFit) else bound[0])
    return fits
