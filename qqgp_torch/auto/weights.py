"""From held-out predictions to the weights of a mixture."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special
from torch import Tensor

from ..validation.held_out import HeldOut

_LEAST_WEIGHT = 0.04  # a member with less costs a prediction and changes next to nothing


def risk(held: HeldOut) -> float:
    """The log mean squared error."""
    value = math.log(held.squared_error + (held.grouped.squared_error if held.grouped else 0) + 1e-300)
    return value if math.isfinite(value) else 1e3


def weigh(results: Sequence[HeldOut]) -> np.ndarray:
    """(k,) weights. A difference in risk is known to about 2 / sqrt(runs), which sets how sharply they fall."""
    weights = special.softmax(-np.array([risk(held) for held in results]) * math.sqrt(len(results[0].errors)) / 2)
    weights[weights < min(_LEAST_WEIGHT, weights.max())] = 0
    return weights / weights.sum()


def explained(held: HeldOut, y: Tensor) -> float:
    """The R² in the model's units, against all the responses y (n,), of whichever predictions are worse."""
    spread = float(y.var(correction=0))
    return 1 - held.worst.squared_error / spread if spread > 1e-28 else 1.0


def candidate_scores(held: HeldOut, y: Tensor) -> dict[str, float]:
    """What the summary shows of a candidate."""
    worst, r2 = held.worst, explained(held, y)
    inside = worst.errors.abs() <= special.ndtri(0.975) * worst.variances.sqrt()
    return {"r2": r2, "rmse/sd": math.sqrt(1 - r2), "raw coverage": float(inside.double().mean())}
