"""The costliest steps of a formula, in few passes over the pairs. Each can be differentiated only once.

They use `exp2` and `rsqrt`, which are torch's own. It leaves `exp` and `sqrt` to MKL, which takes two to three times as
long on AMD processors.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

_LOG_2 = math.log(2)
_TINY = 1e-35  # keeps `rsqrt` finite. ONNX Runtime would drop a term that is zero in float32


class Gaussian(torch.autograd.Function):
    """The "gaussian" or "power" correlation at an exponent."""

    @staticmethod
    def forward(ctx: Any, exponent: Tensor) -> Tensor:
        decay = (exponent * (1 / _LOG_2)).exp2_()
        ctx.save_for_backward(decay)
        return decay

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, adjoint: Tensor) -> Tensor:
        return adjoint * ctx.saved_tensors[0]


class Matern(torch.autograd.Function):
    """The "matern32" or "matern52" correlation at an exponent, as in `correlation_functions`."""

    @staticmethod
    def forward(ctx: Any, exponent: Tensor, name: str) -> Tensor:
        rough = name == "matern32"
        squared = (exponent * ((-6 if rough else -10) / _LOG_2**2)).add_(_TINY)
        power = torch.addcmul(squared.new_zeros(()), squared.rsqrt(), squared, value=-1)  # -r / log 2
        decay = power.exp2()
        first = torch.addcmul(decay, power, decay, value=-_LOG_2)
        ctx.save_for_backward(decay if rough else first)
        ctx.factor = 3.0 if rough else 5 / 3
        return first if rough else torch.addcmul(first, squared, decay, value=_LOG_2**2 / 3)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor, None]:
        return torch.addcmul(adjoint.new_zeros(()), adjoint, ctx.saved_tensors[0], value=ctx.factor), None


class Blend(torch.autograd.Function):
    """Π_v (1 + weights[v] * drops[v]) (..., 1, R, C), for weights (..., V) in [0, 1] and drops (..., V, R, C) ≥ -1."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, drops: Tensor) -> Tensor:
        # No factor may be zero, as the gradient divides by it.
        weights = weights.clamp(max=1 - torch.finfo(weights.dtype).eps)
        factors = torch.addcmul(drops.new_ones(()), weights[..., None, None], drops)
        product = factors[..., :1, :, :].clone()
        for v in range(1, factors.shape[-3]):
            product *= factors[..., v : v + 1, :, :]
        ctx.save_for_backward(weights, drops, factors, product)
        return product

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor, Tensor]:
        weights, drops, factors, product = ctx.saved_tensors
        others = (adjoint * product) / factors
        d_weights = (others * drops).sum((-2, -1)).sum_to_size(weights.shape)
        return d_weights, others.mul_(weights[..., None, None]).sum_to_size(drops.shape)
