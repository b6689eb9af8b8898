"""A Gaussian process (kernel, noise and trend) with all its parameters in one vector, and the runs that it meets."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..kernels.base import MixedKernel
from ..kernels.parameters import Parameter
from .gaussian import Evidence
from .trend import Trend

Noise = Literal["none", "estimated", "known"]

# The scale of the covariance is profiled out, so estimated noise is a ratio to the kernel's variance.
# Known noise fixes the units, and then the scale itself is the parameter.
_NOISE_PARAMETERS: dict[str, dict[str, Parameter]] = {
    "none": {},
    "estimated": {"noise_ratio": Parameter((1,), centre=-9.0, spread=6.0, bounds=(-32.0, 7.0), start=-5.0)},
    "known": {"scale": Parameter((1,), spread=4.0, bounds=(-25.0, 25.0))},
}


@dataclass(frozen=True)
class Runs:
    """Training data. Leading axes, if any, broadcast against the batch of a process.

    Attributes:
        x: (..., n, p + q) encoded inputs.
        y: (..., n) standardised responses.
        noise_var: (..., n) known noise variances in the units of y, or None.
    """

    x: Tensor
    y: Tensor
    noise_var: Tensor | None = None

    def __len__(self) -> int:
        return self.x.shape[-2]

    def __getitem__(self, index: Tensor | slice) -> Runs:
        """Some of the runs. An index of shape (..., k) gives a batch of subsets."""
        noise_var = None if self.noise_var is None else self.noise_var[..., index]
        return Runs(self.x[..., index, :], self.y[..., index], noise_var)


@dataclass(frozen=True, eq=False)
class Process:
    """y = f(x)ᵀβ + g(x) + noise, with covariance scale * (k + diag(noise_diagonal)). Never changed in place.

    Attributes:
        template: The kernel's structure. `kernel` is the one that holds this process's values.
        noise: "none" interpolates; "known" reads the variances from the runs.
        trend: f.
        vector: (..., D) raw parameters, in the order of `declared`. Leading axes are a batch.
        restricted: Whether the trend is integrated out of the likelihood rather than maximised.
    """

    template: MixedKernel
    noise: Noise
    trend: Trend
    vector: Tensor
    restricted: bool = False

    @classmethod
    def for_runs(cls, kernel: MixedKernel, runs: Runs, *, trend: str = "constant", noise: Noise) -> Process:
        """A process at the kernel's current values, on the device of the runs."""
        kernel = kernel.for_runs(runs.x)
        values = [*kernel.raw_values().values(), *(p.first() for p in _NOISE_PARAMETERS[noise].values())]
        vector = torch.cat([runs.x.new_zeros(0), *(value.detach().flatten().to(runs.x) for value in values)])
        return cls(kernel, noise, Trend.for_runs(trend, kernel, runs.x), vector)

    def at(self, vector: Tensor) -> Process:
        """The same process with other raw parameters (..., D). Gradients flow to `vector`."""
        return replace(self, vector=vector)

    def with_kernel(self, kernel: MixedKernel) -> Process:
        """This process's noise and trend with another kernel, at that kernel's values. For no batch."""
        own = [self.raw[name] for name in _NOISE_PARAMETERS[self.noise]]
        values = [value.detach().flatten().to(self.vector) for value in (*kernel.raw_values().values(), *own)]
        return replace(self, template=kernel, vector=torch.cat(values))

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of `vector`."""
        return self.vector.shape[:-1]

    @property
    def declared(self) -> dict[str, Parameter]:
        """The kernel's parameters, then the noise's."""
        return self.template.declared | _NOISE_PARAMETERS[self.noise]

    def table(self, field: Literal["centre", "spread", "low", "high"]) -> np.ndarray:
        """(D,) the prior's mean or standard deviation, or a bound, for each entry of `vector`."""
        columns = [
            p.flat(p.bounds[field == "high"] if field in ("low", "high") else getattr(p, field))
            for p in self.declared.values()
        ]
        return np.concatenate([np.zeros(0), *columns])

    @cached_property
    def raw(self) -> dict[str, Tensor]:
        """`vector`, cut into named and shaped parameters."""
        declared = self.declared
        parts = self.vector.split([parameter.size for parameter in declared.values()], dim=-1) if declared else ()
        return {
            name: part if len(parameter.shape) == 1 else part.reshape(self.batch_shape + parameter.shape)
            for (name, parameter), part in zip(declared.items(), parts, strict=True)
        }

    @cached_property
    def kernel(self) -> MixedKernel:
        """k, with the batch shape of this process."""
        return self.template.bind({name: self.raw[name] for name in self.template.declared})

    def noise_diagonal(self, kernel_variance: Tensor, noise_var: Tensor | None) -> Tensor:
        """What noise adds to k's diagonal: (..., 1) or (..., n).

        Args:
            kernel_variance: (..., 1) the mean of k's diagonal over the runs.
            noise_var: (..., n) of the runs.
        """
        if self.noise == "estimated":
            return self.raw["noise_ratio"].exp() * kernel_variance
        if self.noise == "known" and noise_var is not None:
            return noise_var * (-self.raw["scale"]).exp()
        return torch.zeros_like(kernel_variance)

    def targets(self, runs: Runs) -> Tensor:
        """(..., n, r + 1) the trend's basis beside the responses: the [F y] of `Evidence`."""
        basis = self.trend.basis(runs.x)
        batch = np.broadcast_shapes(basis.shape[:-2], runs.y.shape[:-1])
        return torch.cat([basis.expand(*batch, -1, -1), runs.y.expand(*batch, -1).unsqueeze(-1)], dim=-1)

    def scale(self, evidence: Evidence) -> Tensor:
        """(...) the factor in front of the covariance."""
        return self.raw["scale"][..., 0].exp() if self.noise == "known" else evidence.scale(self.restricted)

    def log_likelihood(self, evidence: Evidence) -> Tensor:
        """(...) with the trend, and the scale unless noise is known, profiled or integrated out."""
        value = evidence.log_density(self.scale(evidence) if self.noise == "known" else None, self.restricted)
        return value.nan_to_num(nan=-math.inf, neginf=-math.inf)
