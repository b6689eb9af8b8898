"""Independent kriging as one kernel."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .base import MixedKernel, RateTable
from .level_kernels import count_combinations
from .pairs import Pairs
from .parameters import Parameter, rates


class IndependentKernel(MixedKernel):
    """1[c = c'] σ_c² r(θ_c): an unrelated process for each level combination c (Qian et al. 2008, Section 2.2).

    Parameters: `variance` (C) and `theta` (C, p) for the C combinations, with the last factor varying fastest.

    Args:
        n_quantitative: p, the number of quantitative inputs.
        level_counts: The number of levels of each of the q factors.
        options: `correlation`, `batch_shape` and `active_dims`, as for `MixedKernel`.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> kernel = qq.kernels.IndependentKernel(2, [3, 2])
        >>> x = torch.tensor([[0.1, 0.5, 0, 1], [0.4, 0.2, 2, 1]], dtype=torch.float64)
        >>> kernel(x).to_dense().shape
        torch.Size([2, 2])
        >>> kernel.theta.shape
        torch.Size([6, 2])
    """

    separate_means = True

    def __init__(self, n_quantitative: int, level_counts: Sequence[int] = (), **options: Any) -> None:
        super().__init__(n_quantitative, level_counts, **options)
        count = count_combinations(self.level_counts, "Independent kriging")
        self.declare("variance", Parameter((count,), bounds=(-12.0, 12.0)))
        self.declare("theta", rates(count, n_quantitative, inputs=n_quantitative))

    def formula(self, pairs: Pairs) -> Tensor:
        pairs = pairs.combined
        correlation = self.decay(pairs, pairs.level_dot(-self.theta, self.gaps(pairs)))
        return pairs.by_level(self.variance) * correlation * pairs.matches

    def rate_table(self) -> RateTable:
        return {f"combination {c + 1}": theta for c, theta in enumerate(self.theta.unbind(-2))}
