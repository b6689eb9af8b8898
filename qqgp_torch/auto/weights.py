"""From held-out predictions to the weights of an average."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..gp.runs import Runs
from ..tuning import ERRORS_FOR_A_POWER, EVEN_WEIGHTS, LEAST_WEIGHT
from ..validation.held_out import HeldOut

_STEPS = 200


def stacking_weights(errors: np.ndarray, most: int | None = None, evenness: float = EVEN_WEIGHTS) -> np.ndarray:
    """(k,) for k predictors with the held-out `errors` (k, m), of which at most `most` get weight.

    They are the mode of the posterior under a normal likelihood of the average's errors and a Dirichlet prior. So they
    are nearly equal unless the errors clearly differ, and a predictor that is far worse gets none.
    """
    kept = np.flatnonzero(np.isfinite(errors).all(1))
    weights = np.zeros(len(errors))
    if not len(kept):
        kept = np.arange(1)
    while True:
        shares = _posterior_mode(np.nan_to_num(errors[kept]), evenness)
        if len(kept) <= (most or len(kept)) and shares.min() >= LEAST_WEIGHT:
            weights[kept] = shares
            return weights
        kept = np.delete(kept, shares.argmin())


def _posterior_mode(errors: np.ndarray, evenness: float) -> np.ndarray:
    """(k,) the w that minimises m / 2 log |wᵀ errors|² - evenness Σ log w, by multiplicative steps."""
    count = errors.shape[1]
    products = np.einsum("im,jm->ij", errors, errors)
    if not products.diagonal().min() > 0:
        exact = products.diagonal() == 0
        return exact / exact.sum()

    def loss(weights: np.ndarray) -> float:
        return count / 2 * math.log(max(weights @ products @ weights, 1e-300)) - evenness * np.log(weights).sum()

    weights, step = special.softmax(-np.log(products.diagonal())), 0.5
    for _ in range(_STEPS):
        pull = count * (products @ weights) / max(weights @ products @ weights, 1e-300)
        # At the mode, pull - evenness / w is the same for all, and its mean under w is count - k evenness.
        towards = count + evenness / weights + (-pull).clip(min=0)
        proposed = weights * (towards / (pull.clip(min=0) + len(weights) * evenness)) ** step
        proposed /= proposed.sum()
        if loss(proposed) > loss(weights):  # errors of opposite signs make a long step overshoot
            step /= 2
        else:
            weights = proposed
    return weights


def precision_weights(errors: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """(k,) for k whole models with the held-out `errors` (k, m), each of which has been averaged and calibrated.

    They fall as a power of the mean squared error, which is a tempered likelihood, times the `prior` (k,). With a dozen
    errors, stacking would fit their chance correlations.
    """
    squares = np.nan_to_num(np.square(errors / (np.nanmax(np.abs(errors)) or 1.0)).mean(1), nan=np.inf) + 1e-300
    weights = special.softmax(np.log(prior) - max(errors.shape[1] / ERRORS_FOR_A_POWER, 1.0) * np.log(squares))
    weights[weights < LEAST_WEIGHT] = 0.0
    return weights / weights.sum()


def recipe_scores(held: HeldOut, runs: Runs) -> dict[str, float]:
    """What the summary shows of a recipe, in the model's units or as a share of the deviance of all the runs."""
    likelihood = runs.likelihood
    about_mean = runs.y - runs.y.mean() if likelihood is None else likelihood.residuals(*likelihood.baseline())
    variance = float(about_mean.square().mean())
    unexplained = float(held.residuals.square().mean()) / variance if variance > 1e-28 else 0.0
    inside = held.errors.abs() <= special.ndtri(0.975) * held.variance.sqrt()
    return {"r2": 1 - unexplained, "rmse/sd": math.sqrt(unexplained), "raw coverage": float(inside.double().mean())}
