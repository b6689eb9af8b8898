"""The runs that a Gaussian process meets."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..likelihoods.censored import Censored
from ..likelihoods.likelihood import Likelihood, StandIns
from ..transforms.distribution import Scale


@dataclass(frozen=True)
class Runs:
    """Training data. Leading axes, if any, broadcast against the batch of a process.

    Attributes:
        x: (..., n, p + q) encoded inputs.
        y: (..., n) standardised responses.
        noise_var: (..., n) known noise variances in the units of y, or None.
        groups: (n,) a number that the runs of one specimen or batch share, if the user gave any.
        likelihood: The results, if they are not plain numbers. In the model's units, y and `noise_var` are then those
            of their stand-ins.
    """

    x: Tensor
    y: Tensor
    noise_var: Tensor | None = None
    groups: Tensor | None = None
    likelihood: Likelihood | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return self.x.shape[-2]

    def __getitem__(self, index: Tensor | slice) -> Runs:
        """Some of the runs. An index of shape (..., k) gives a batch of subsets."""
        noise_var, groups = (None if own is None else own[..., index] for own in (self.noise_var, self.groups))
        likelihood = None if self.likelihood is None else self.likelihood[index]
        return Runs(self.x[..., index, :], self.y[..., index], noise_var, groups, likelihood=likelihood)

    @property
    def shares_groups(self) -> bool:
        """Whether some group has several runs."""
        return self.groups is not None and len(self.groups.unique()) < len(self)

    @property
    def known(self) -> Tensor:
        """(..., n) the known noise variances, or zeros."""
        return torch.zeros_like(self.y) if self.noise_var is None else self.noise_var

    @property
    def given_noise(self) -> Tensor | None:
        """(..., n) the part of `noise_var` that is not owed to stand-ins."""
        return self.noise_var if self.likelihood is None else self.likelihood.noise_var

    @property
    def given(self) -> Tensor:
        """(..., n) `given_noise`, or zeros."""
        return torch.zeros_like(self.y) if self.given_noise is None else self.given_noise

    @property
    def anchors(self) -> Tensor:
        """(..., k, p + q) the inputs of the runs that can fix a trend. A censored one bounds it on one side only."""
        return self.x[..., self.likelihood.exact, :] if isinstance(self.likelihood, Censored) else self.x

    @property
    def stand_ins(self) -> StandIns:
        """Those of the results. A plain number stands for itself."""
        return StandIns(self.y, self.known - self.given)

    def standing_in(self, stand_ins: StandIns) -> Runs:
        """With these stand-ins for the results."""
        given = self.given_noise
        return replace(self, y=stand_ins.value, noise_var=stand_ins.variance + (0.0 if given is None else given))

    def on_scale(self, scale: Scale, noise_var: Tensor | None = None) -> Runs:
        """From the units of y to the model's, in which the known noise is `noise_var` (n,)."""
        if self.likelihood is None:
            return replace(self, y=scale.forward(self.y), noise_var=noise_var)
        likelihood = replace(self.likelihood.on_scale(scale), noise_var=noise_var)
        return replace(self, likelihood=likelihood).standing_in(likelihood.first_stand_ins())
