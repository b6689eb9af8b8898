"""From held-out predictions to the weights of a mixture."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special
from torch import Tensor

from ..validation.held_out import HeldOut

_LEAST_WEIGHT = 0.04  # a member with less costs a prediction and changes next to nothing
_SOFTNESS = 3.0


def risk(held: HeldOut) -> float:
    """The log mean squared error."""
    value = math.log(held.squared_error + (held.grouped.squared_error if held.grouped else 0) + 1e-300)
    return value if math.isfinite(value) else 1e3


def weigh(results: Sequence[HeldOut]) -> np.ndarray:
    """(k,) weights. They fall with the risk as sharply as the number of runs that decide it allows.

    With normal errors that is every run. Where a few large errors make up most of the risk, it is far fewer.
    """
    risks = np.array([risk(held) for held in results])
    squares = results[int(risks.argmin())].errors.square()
    kurtosis = float((squares / squares.mean()).square().mean().nan_to_num(3.0))
    weights = special.softmax(-risks * math.sqrt(len(squares) * min(3 / kurtosis, 1)) / _SOFTNESS)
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
