"""From held-out predictions to the weights of a mixture and the width of its intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from ..solvers.exact.held_out import HeldOut
from .ensemble import mixture

_LEAST_WEIGHT = 0.04  # a member with less costs a prediction and changes next to nothing
_LEVELS = np.linspace(0.90, 0.98, 9)  # central intervals around 95%, whose mean is steadier than one quantile
_FEW_RUNS = 30
_ROUNDING = 1e-24  # a squared error this small, as of a constant response, says nothing about widths


def risk(held: HeldOut) -> float:
    """The log mean squared error."""
    value = math.log(held.squared_error + (held.apart.squared_error if held.apart else 0) + 1e-300)
    return value if math.isfinite(value) else 1e3


def weigh(results: Sequence[HeldOut]) -> np.ndarray:
    """(k,) weights. A difference in risk is known to about 2 / sqrt(runs), which sets how sharply they fall."""
    weights = special.softmax(-np.array([risk(held) for held in results]) * math.sqrt(len(results[0].errors)) / 2)
    weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0
    return weights / weights.sum()


def pooled(results: Sequence[HeldOut], weights: np.ndarray) -> HeldOut:
    """The held-out predictions of the mixture."""
    kept = [held for held, weight in zip(results, weights, strict=True) if weight > 0]
    errors, variances = torch.stack([held.errors for held in kept]), torch.stack([held.variances for held in kept])
    apart = [held.apart for held in results if held.apart]
    moments = mixture(errors.new_tensor(weights[weights > 0]), errors, variances)
    return HeldOut(*moments, apart=pooled(apart, weights) if apart else None)


def calibration(held: HeldOut, known_noise: Tensor | None) -> float:
    """The factor on the variance, apart from `known_noise` (k,), that makes intervals near 95% hold their share.

    Where runs have twins it must do so with and without them, and never narrows: groups may be few.
    """
    if held.apart:
        typical = None if known_noise is None else known_noise.mean()
        return max(1.0, calibration(replace(held, apart=None), known_noise), calibration(held.apart, typical))
    if held.squared_error < _ROUNDING:
        return 1.0
    errors, variances = held.errors.abs().cpu().numpy(), held.variances.cpu().numpy()
    fixed = 0.0 if known_noise is None else np.minimum(known_noise.cpu().numpy(), variances)
    # Student's t allows for the width itself being estimated from these few runs.
    reach = special.stdtrit(max(len(errors), 3), 0.975) / special.ndtri(0.975)

    def excess(log_factor: float) -> float:
        z = errors / np.sqrt(math.exp(log_factor) * (variances - fixed) + fixed)
        return reach * float(np.mean(np.quantile(z, _LEVELS) / special.ndtri((1 + _LEVELS) / 2))) - 1

    # Where noise is known and dominates, the runs say little about the function's share of the variance.
    low, high = (-1.0, 3.0) if np.any(fixed) else (-9.0, 9.0)
    low = 0.0 if len(errors) < _FEW_RUNS else low
    if not excess(low) > 0:
        return math.exp(low)
    return math.exp(high if excess(high) >= 0 else optimize.brentq(excess, low, high, xtol=1e-6))


def scores(held: HeldOut, y: Tensor) -> dict[str, Any]:
    """R² against the variance of all responses y (n,), and the coverage of the 95% intervals as they stand.

    Where runs have twins, these are the scores of whichever predictions are worse.
    """
    held = max(held, held.apart or held, key=lambda view: view.squared_error)
    spread = float(y.var(correction=0))
    inside = held.errors.abs() <= special.ndtri(0.975) * held.variances.sqrt()
    unexplained = held.squared_error / spread if spread > 1e-28 else None
    explained = {} if unexplained is None else {"r2": 1 - unexplained, "rmse/sd": math.sqrt(unexplained)}
    return explained | {"raw coverage": float(inside.double().mean())}
