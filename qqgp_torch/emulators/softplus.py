"""A scale for responses that pile up at zero, such as yields, where a plain process would predict below it.

The modelled value z gives y = max(b log(1 + exp(z / b)) - b / 20, 0). Well above the bend b, z is y plus a constant.
Towards zero z falls ever faster, so a failed run may lie far below its neighbours without asking for a kink.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import roots_hermitenorm
from torch import Tensor

_BEND = 0.1  # of the largest response
_MARGIN = 0.05  # of the bend; it gives zero a finite z
_NEAR_ZERO, _LEAST_SHARE, _LEAST_RUNS = 0.02, 0.1, 10
_NODES, _WEIGHTS = roots_hermitenorm(32)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def bend_for(y: np.ndarray) -> float:
    """The bend that suits responses (n,), or 0 if any is negative or few are close to zero."""
    piled = np.sum(y < _NEAR_ZERO * y.max())
    return _BEND * float(y.max()) if y.min() >= 0 and piled >= max(_LEAST_SHARE * len(y), _LEAST_RUNS) else 0.0


def stretch(y: np.ndarray, bend: float) -> np.ndarray:
    """z for y >= 0."""
    shifted = y / bend + _MARGIN
    return bend * (shifted + np.log(-np.expm1(-shifted)))


def flatten(z: Tensor, bend: float, noise_std: float = 0.0) -> Tensor:
    """y for z, averaged over normal noise in z."""
    if noise_std:
        parts = (weight * flatten(z + noise_std * node, bend) for node, weight in zip(_NODES, _WEIGHTS, strict=True))
        return sum(parts, torch.zeros_like(z))
    return bend * (torch.nn.functional.softplus(z / bend, threshold=40) - _MARGIN).clamp(min=0)


def moments(mean: Tensor, std: Tensor, bend: float, noise_std: float = 0.0) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation (...) of `flatten` of a normal z, by Gauss-Hermite quadrature."""
    weights = mean.new_tensor(_WEIGHTS)
    z = mean.unsqueeze(-1) + std.unsqueeze(-1) * mean.new_tensor(_NODES)
    values = flatten(z / bend, 1.0, noise_std / bend)  # in bends, so that squares suit any scale
    centre = values @ weights
    variance = (values - centre.unsqueeze(-1)).square() @ weights
    return bend * centre, bend * variance.clamp(min=1e-30).sqrt()
