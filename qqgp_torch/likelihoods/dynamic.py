"""The dynamic linear model y_t = F_t ψ_t + ε_t, with ε_t ~ N(0, v_t I) and discounted random walks for ψ and v.

This is the thesis's Section 4.1.2 for curves that are already whitened. In information form every recursion is a
discounted sum of h x h terms, so nothing here loops over time. Time is the last axis.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Added to each step's information, so that lags which repeat one another leave it positive definite.
_RELATIVE_RIDGE = 1e-13
_RIDGE = 1e-30
_BLOCK = 64  # times whose discounted sums are one matrix product


@dataclass(frozen=True)
class StatePrior:
    """ψ_0 | v_0 ~ N(mean, v_0 spread I) and 1 / v_0 ~ Gamma(freedom / 2, squares / 2): m0, C0, n0 and d0.

    Attributes:
        mean: (h,)
        discount, variance_discount: δ_W and δ_v, the shares of what is known of ψ and of v that survive one step.
    """

    mean: Tensor
    spread: float
    freedom: float
    squares: float
    discount: float
    variance_discount: float


@dataclass(frozen=True)
class Filtered:
    """Given y up to t: ψ_t | v_t ~ N(mean, v_t information⁻¹) and 1 / v_t ~ Gamma(freedom / 2, squares / 2).

    Attributes:
        mean: (..., h, T)
        information: (..., h, h, T)
        freedom: (T,)
        squares: (..., T)
        log_density: (...) of all the y_t, with ψ and v integrated out.
    """

    prior: StatePrior
    mean: Tensor
    information: Tensor
    freedom: Tensor
    squares: Tensor
    log_density: Tensor

    def smoothed_mean(self) -> Tensor:
        """(..., h, T) the mean of ψ given all the times."""
        return discounted(self.mean * self._own_share(self.prior.discount), self.prior.discount, backward=True)

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Joint draws of ψ (count, h, T) and v (count, T) given all the times, by backward sampling. For no batch."""
        delta, beta, like = self.prior.discount, self.prior.variance_discount, self.mean
        # 1 / v_t = δ_v / v_(t+1) + Gamma((1 - δ_v) n_t / 2, d_t / 2)
        shapes = (self._own_share(beta) * self.freedom / 2).cpu().numpy()
        fresh = like.new_tensor(generator.standard_gamma(shapes, (count, len(shapes)))) * 2 / self.squares
        variance = 1 / discounted(fresh, beta, backward=True)
        # ψ_t ~ N((1 - δ_W) m_t + δ_W ψ_(t+1), (1 - δ_W) v_t information⁻¹)
        root, share = torch.linalg.cholesky(self.information.movedim(-1, 0)), self._own_share(delta)
        normals = like.new_tensor(generator.standard_normal((*root.shape[:2], count)))
        shocks = torch.linalg.solve_triangular(root.mT, normals, upper=True).permute(2, 1, 0)
        steps = share * self.mean + (share * variance).sqrt().unsqueeze(-2) * shocks
        return discounted(steps, delta, backward=True), variance

    def _own_share(self, discount: float) -> Tensor:
        """(T,) how much of a smoothed state comes from its own filtered law, and not from the next state."""
        share = torch.full_like(self.freedom, 1 - discount)
        share[-1:] = 1
        return share


def forward_filter(
    lags: Tensor, y: Tensor, prior: StatePrior, count: int | None = None, extra: Tensor | float = 0.0
) -> Filtered:
    """Filter y (..., n, T) on the regressors `lags` (..., h, n, T).

    `count` is how many of the n directions are free, if a trend was projected out. `extra` (..., T) is added to
    each time's squared error.
    """
    h, n, length = lags.shape[-3:]
    count = n if count is None else count
    delta, beta = prior.discount, prior.variance_discount
    identity = torch.eye(h, dtype=y.dtype, device=y.device).unsqueeze(-1)
    gained = torch.stack([(lags * lag.unsqueeze(-3)).sum(-2) for lag in (*lags.unbind(-3), y)], dim=-2)
    first = torch.cat([identity, prior.mean[:, None, None]], dim=-2) / prior.spread
    ridge = torch.nn.functional.pad(identity, (0, 0, 0, 1))
    system = discounted(_after(first, gained + ridge * (_RELATIVE_RIDGE * gained + _RIDGE)), delta)
    mean, log_det = _solve(system)  # from time 0, which is the prior
    information = system[..., :h, :]

    # e_tᵀ Q_t⁻¹ e_t as a sum of squares: the usual difference would cancel for smooth curves.
    residual, move = y - (lags * mean[..., 1:].unsqueeze(-2)).sum(-3), mean.diff()
    surprise = (move.unsqueeze(-2) * information[..., :-1] * move.unsqueeze(-3)).sum((-3, -2))
    errors = residual.square().sum(-2) + delta * surprise + extra
    squares = discounted(_after(y.new_full((1,), prior.squares), errors), beta)
    freedom = discounted(_after(y.new_full((1,), prior.freedom), y.new_full((length,), count)), beta)

    # The product of the one-step Student t densities.
    before, after, logs = beta * freedom[:-1] / 2, freedom[1:] / 2, squares.log()
    constant = (after.lgamma() - before.lgamma() + before * math.log(beta)).sum()
    constant = constant + length * (h * math.log(delta) - count * math.log(math.pi)) / 2
    log_density = logs[..., :-1] @ before - logs[..., 1:] @ after - (log_det[..., -1] - log_det[..., 0]) / 2 + constant
    return Filtered(prior, mean[..., 1:], information[..., 1:], freedom[1:], squares[..., 1:], log_density)


def discounted(terms: Tensor, discount: float, backward: bool = False) -> Tensor:
    """s_t = discount * s_(t-1) + terms_t along the last axis, or from the end if `backward`."""
    return _Discounted.apply(terms, discount, backward)


class _Discounted(torch.autograd.Function):
    """Its adjoint is the same sum from the other end, so no graph is kept."""

    @staticmethod
    def forward(ctx: Any, terms: Tensor, discount: float, backward: bool) -> Tensor:
        ctx.discount, ctx.reverse = discount, backward
        if backward:
            return _running_sums(terms.flip(-1), discount).flip(-1)
        return _running_sums(terms, discount).contiguous()

    @staticmethod
    def backward(ctx: Any, adjoint: Tensor) -> tuple[Tensor, None, None]:
        return discounted(adjoint, ctx.discount, not ctx.reverse), None, None


def _running_sums(terms: Tensor, discount: float) -> Tensor:
    """`discounted` within blocks of times, plus what each inherits, which is a discounted sum of the blocks' ends."""
    length = terms.shape[-1]
    weights = _weights(discount, terms.dtype, terms.device)
    if length <= _BLOCK:
        return terms @ weights[:length, :length]
    blocks = torch.nn.functional.pad(terms, (0, -length % _BLOCK)).unflatten(-1, (-1, _BLOCK)) @ weights
    inherited = _running_sums(blocks[..., :-1, -1], discount**_BLOCK)
    blocks[..., 1:, :].addcmul_(inherited.unsqueeze(-1), weights[0], value=discount)
    return blocks.flatten(-2)[..., :length]


@lru_cache(maxsize=16)
def _weights(discount: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """(B, B) the share of the term at time s (row) that is left at time t (column)."""
    times = torch.arange(_BLOCK, dtype=dtype, device=device)
    return (discount ** (times - times.unsqueeze(-1)).abs()).triu()


def _after(first: Tensor, rest: Tensor) -> Tensor:
    """`first` (..., 1) in front of `rest` (..., T)."""
    return torch.cat([first.expand(*rest.shape[:-1], 1), rest], dim=-1)


def _solve(system: Tensor) -> tuple[Tensor, Tensor]:
    """A⁻¹ b (..., h, T) and log |A| (..., T), from [A b] (..., h, h + 1, T) with A positive definite.

    Gauss-Jordan on all times at once: LAPACK would take the tiny matrices one by one.
    """
    pivots = []
    for _ in range(system.shape[-3]):
        column, rest = system[..., :1, :], system[..., 1:, :]
        row = rest[..., :1, :, :] / column[..., :1, :, :]
        system = torch.cat([rest[..., 1:, :, :] - column[..., 1:, :, :] * row, row], dim=-3)
        pivots.append(column[..., 0, 0, :])
    return system[..., 0, :], torch.stack(pivots).log().sum(0)
