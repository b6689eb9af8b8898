"""The factor on a predictive variance that makes 95% intervals cover 95% of held-out runs."""

from __future__ import annotations

import math

import torch
from torch import Tensor

_COVERAGE = 0.95
_CRITICAL = 1.959963984540054**2
_LEAST_RUNS = 20  # fewer say nothing about one run in twenty
_MOST_FACTOR = 1e6


def calibration_factor(errors: Tensor, variance: Tensor, fixed: Tensor | None = None) -> Tensor:
    """(...) the c for which c * variance + fixed covers the held-out errors, all (..., m)."""
    count = errors.shape[-1]
    if count < _LEAST_RUNS:
        return torch.ones_like(errors[..., 0])
    needed = (errors.square() / _CRITICAL - (0 if fixed is None else fixed)) / variance
    # The conformal rank: a new run is covered with at least the stated probability.
    factor = needed.nan_to_num(nan=1.0).kthvalue(math.ceil(_COVERAGE * (count + 1)), dim=-1).values
    # Known noise can cover the errors by itself, which is no evidence that the function is known better.
    return factor.clamp(1 / _MOST_FACTOR if fixed is None else 1.0, _MOST_FACTOR)
