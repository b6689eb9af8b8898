"""Indicator-additive kernels: a base process, plus an adjustment that runs share when they share a level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .base import MixedKernel, RateTable
from .pairs import Pairs
from .parameters import Parameter, rates, variances


class _IndicatorKernel(MixedKernel):
    """σ_0² r(θ) + Σ_h σ_h² 1[z_h = z'_h] r_h. Subclasses say what r_h is."""

    def __init__(self, n_quantitative: int, level_counts: Sequence[int] = (), **options: Any) -> None:
        super().__init__(n_quantitative, level_counts, **options)
        self.declare("variance", variances(1 + len(self.level_counts)))
        self.declare("theta", rates(n_quantitative, inputs=n_quantitative))
        self.declare("level_theta", self._level_parameter())

    def _level_parameter(self) -> Parameter:
        raise NotImplementedError

    def _adjustments(self, pairs: Pairs, variance: Tensor) -> Tensor:
        raise NotImplementedError

    def formula(self, pairs: Pairs) -> Tensor:
        variance = self.variance
        base = pairs.constant(variance[..., :1]) * self.correlate(pairs, self.theta)
        return base + self._adjustments(pairs, variance[..., 1:]) if self.level_counts else base

    def term_labels(self) -> tuple[str | int, ...]:
        return ("base", *range(len(self.level_counts)))

    def _rates_by_level(self, table: Tensor) -> RateTable:
        cells = [(factor, level) for factor, count in enumerate(self.level_counts) for level in range(count)]
        return {"base": self.theta, **dict(zip(cells, table.unbind(-2), strict=True))}


class EzGPKernel(_IndicatorKernel):
    """EzGP (Xiao et al. 2021, equation 3.6): every level has its own θ for every quantitative input.

    Parameters: `variance` (1 + q), `theta` (p), and `level_theta` (M, p) for the M levels of all factors in turn.

    Args:
        n_quantitative: p, the number of quantitative inputs.
        level_counts: The number of levels of each of the q factors.
        options: `correlation`, `batch_shape` and `active_dims`, as for `MixedKernel`.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.EzGPKernel(2, [3, 2])
        >>> x = torch.tensor([[0.1, 0.5, 0, 1], [0.4, 0.2, 2, 1]], dtype=torch.float64)
        >>> kernel(x).to_dense().shape
        torch.Size([2, 2])
        >>> kernel.level_theta.shape
        torch.Size([5, 2])
    """

    def _level_parameter(self) -> Parameter:
        return rates(sum(self.level_counts), self.n_quantitative, inputs=self.n_quantitative)

    def _adjustments(self, pairs: Pairs, variance: Tensor) -> Tensor:
        exponents = pairs.level_dot(-self.level_theta, self.gaps(pairs))
        return pairs.dot(variance, self.decay(pairs, exponents) * pairs.matches)

    def rate_table(self) -> RateTable:
        return self._rates_by_level(self.level_theta)


class EEzGPKernel(_IndicatorKernel):
    """Efficient EzGP (Xiao et al. 2021, equation 3.10): every level has one θ for all quantitative inputs.

    Parameters: `variance` (1 + q), `theta` (p), and `level_theta` (M - q), which leaves out the first level of
    each factor because its θ is fixed at 1.

    Args:
        n_quantitative: p, the number of quantitative inputs.
        level_counts: The number of levels of each of the q factors.
        options: `correlation`, `batch_shape` and `active_dims`, as for `MixedKernel`.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.EEzGPKernel(2, [3, 2])
        >>> x = torch.tensor([[0.1, 0.5, 0, 1], [0.4, 0.2, 2, 1]], dtype=torch.float64)
        >>> kernel(x).to_dense().shape
        torch.Size([2, 2])
        >>> kernel.level_theta.shape
        torch.Size([3])
    """

    def _level_parameter(self) -> Parameter:
        return replace(rates(sum(self.level_counts) - len(self.level_counts), inputs=1), centre=0.0)

    def _all_levels(self) -> Tensor:
        """(..., M)"""
        free = self.level_theta
        order = []  # positions in `padded`, whose entry 0 is the fixed θ of every first level
        start = 1
        for count in self.level_counts:
            order += [0, *range(start, start + count - 1)]
            start += count - 1
        padded = torch.nn.functional.pad(free, (1, 0), value=1.0)
        return padded.index_select(-1, torch.tensor(order, dtype=torch.long, device=free.device))

    def _adjustments(self, pairs: Pairs, variance: Tensor) -> Tensor:
        distance = pairs.dot(variance.new_full((self.n_quantitative,), -1.0), self.gaps(pairs))
        exponents = pairs.by_level(self._all_levels()) * distance
        return pairs.dot(variance, self.decay(pairs, exponents) * pairs.matches)

    def rate_table(self) -> RateTable:
        levels = self._all_levels()
        return self._rates_by_level(levels.unsqueeze(-1).expand(*levels.shape, self.n_quantitative))


class SEzGPKernel(_IndicatorKernel):
    """SEzGP (Shahrokhian, Hwang and Lin, equation 14): all adjustments share one θ for each quantitative input.

    Parameters: `variance` (1 + q), `theta` (p) and `level_theta` (p).

    Args:
        n_quantitative: p, the number of quantitative inputs.
        level_counts: The number of levels of each of the q factors.
        options: `correlation`, `batch_shape` and `active_dims`, as for `MixedKernel`.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.SEzGPKernel(2, [3, 2])
        >>> x = torch.tensor([[0.1, 0.5, 0, 1], [0.4, 0.2, 2, 1]], dtype=torch.float64)
        >>> kernel(x).to_dense().shape
        torch.Size([2, 2])
        >>> kernel.level_theta.shape
        torch.Size([2])
    """

    def _level_parameter(self) -> Parameter:
        return rates(self.n_quantitative, inputs=self.n_quantitative)

    def _adjustments(self, pairs: Pairs, variance: Tensor) -> Tensor:
        return pairs.dot(variance, pairs.matches) * self.correlate(pairs, self.level_theta)

    def rate_table(self) -> RateTable:
        return {"base": self.theta, "adjustments": self.level_theta}
