"""The two costliest steps of a formula, in few passes over the pairs. Each can be differentiated only once."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


class Matern(torch.autograd.Function):
    """The "matern32" or "matern52" correlation at an exponent, as in `correlation_functions`."""

    @staticmethod
    def forward(ctx: Any, exponent: Tensor, name: str) -> Tensor:
        rough = name == "matern32"
        squared = exponent * (-6.0 if rough else -10.0)
        r = squared.sqrt_() if rough else squared.sqrt()
        decay = (-r).exp_()
        first = torch.addcmul(decay, r, decay)
        ctx.save_for_backward(decay if rough else first)
        ctx.factor = 3.0 if rough else 5 / 3
        return first if rough else torch.addcmul(first, squared, decay, value=1 / 3)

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
