"""The runs that a Gaussian process meets."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Runs:
    """Training data. Leading axes, if any, broadcast against the batch of a process.

    Attributes:
        x: (..., n, p + q) encoded inputs.
        y: (..., n) standardised responses.
        noise_var: (..., n) known noise variances in the units of y, or None.
        groups: (n,) a number that the runs of one specimen or batch share, if the user gave any.
    """

    x: Tensor
    y: Tensor
    noise_var: Tensor | None = None
    groups: Tensor | None = None

    def __len__(self) -> int:
        return self.x.shape[-2]

    def __getitem__(self, index: Tensor | slice) -> Runs:
        """Some of the runs. An index of shape (..., k) gives a batch of subsets."""
        others = (None if values is None else values[..., index] for values in (self.noise_var, self.groups))
        return Runs(self.x[..., index, :], self.y[..., index], *others)

    @property
    def shares_groups(self) -> bool:
        """Whether some group has several runs."""
        return self.groups is not None and len(self.groups.unique()) < len(self)

    @property
    def known(self) -> Tensor:
        """(..., n) the known noise variances, or zeros."""
        return torch.zeros_like(self.y) if self.noise_var is None else self.noise_var
