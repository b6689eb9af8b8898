"""A Gaussian process (kernel, noise and trend) with all its parameters in one vector."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..kernels.base import MixedKernel
from ..kernels.parameters import Parameter
from ..likelihoods.gaussian import Evidence
from ..likelihoods.noise import ConstantNoise, Noise, NoNoise
from ..linalg.repeatable import middle
from .runs import Runs
from .trend import Trend

# The scale of the covariance is profiled out, unless known noise fixes the units.
_SCALE = {"scale": Parameter((1,), spread=4.0, bounds=(-25.0, 25.0))}


@dataclass(frozen=True, eq=False)
class Process:
    """y = f(x)ᵀβ + g(x) + noise, with covariance scale * (k + diag(noise_diagonal)). Never changed in place.

    Attributes:
        template: The kernel's structure. `kernel` is the one that holds this process's values.
        noise: The part of the noise that is estimated.
        trend: f.
        vector: (..., D) raw parameters, in the order of `declared`. Leading axes are a batch.
        restricted: Whether the trend is integrated out of the likelihood rather than maximised.
        known: Whether the runs carry noise variances of their own, which makes the scale a parameter.
    """

    template: MixedKernel
    noise: Noise
    trend: Trend
    vector: Tensor
    restricted: bool = False
    known: bool = False

    @classmethod
    def for_runs(
        cls, kernel: MixedKernel, runs: Runs, *, trend: str = "constant", noise: Noise | None = None
    ) -> Process:
        """A process at the kernel's values. By default it estimates one noise variance, unless the runs have theirs."""
        kernel, noise = kernel.for_runs(runs.x), noise or (ConstantNoise() if runs.noise_var is None else NoNoise())
        anchors = runs.anchors
        basis = Trend.for_runs(trend, kernel, anchors, "runs" if anchors.shape == runs.x.shape else "uncensored runs")
        empty = cls(kernel, noise, basis, runs.x[:0], known=bool(runs.known.any()))
        values = [*kernel.raw_values().values(), *(p.first() for p in empty._noise_parameters.values())]
        return empty.at(torch.cat([runs.x.new_zeros(0), *(value.detach().flatten().to(runs.x) for value in values)]))

    def on_subset(self, runs: Runs, *, levels: bool = True, trend: str | None = None) -> Process:
        """With a trend that these runs can estimate and, if `levels`, a kernel that knows which levels they have."""
        kernel = self.template.for_runs(runs.x) if levels else self.template
        try:
            basis = Trend.for_runs(trend or self.trend.kind, kernel, runs.anchors)
        except InputError:  # too few runs for a linear trend
            basis = Trend.for_runs("constant", kernel, runs.anchors)
        return replace(self, template=kernel, trend=basis)

    def at(self, vector: Tensor) -> Process:
        """The same process with other raw parameters (..., D). Gradients flow to `vector`."""
        return replace(self, vector=vector)

    def stepped(self, start: int, stop: int, step: float) -> Process:
        """A batch in which each member has one of the entries start:stop of `vector` (D,) raised by `step`.

        If the kernel allows it, the other parameters get no batch axis, and what they alone decide is worked out once.
        """
        places = torch.arange(len(self.vector), device=self.vector.device)
        moved, end = self.at(self.vector + step * (places == places[start:stop, None]).to(self.vector.dtype)), 0
        for name, parameter in self.declared.items() if self.template.broadcasts else ():
            end += parameter.size
            if end <= start or end - parameter.size >= stop:
                moved.raw[name] = self.raw[name]
        return moved

    def central(self) -> Process:
        """This process with no batch: after sampling, at the median of the draws."""
        return self.at(middle(self.vector.flatten(0, -2))) if self.batch_shape else self

    def with_kernel(self, kernel: MixedKernel) -> Process:
        """This process's noise and trend with another kernel, at that kernel's values. For no batch."""
        own = [self.raw[name] for name in self._noise_parameters]
        values = [value.detach().flatten().to(self.vector) for value in (*kernel.raw_values().values(), *own)]
        return replace(self, template=kernel, vector=torch.cat(values))

    @property
    def batch_shape(self) -> torch.Size:
        """The leading axes of `vector`."""
        return self.vector.shape[:-1]

    @property
    def declared(self) -> dict[str, Parameter]:
        """The kernel's parameters, then the noise's."""
        return self.template.declared | self._noise_parameters

    @property
    def _noise_parameters(self) -> dict[str, Parameter]:
        return self.noise.parameters() | (_SCALE if self.known else {})

    def table(self, field: Literal["centre", "spread", "low", "high", "first"]) -> np.ndarray:
        """(D,) the prior's mean or standard deviation, a bound, or the first value, for each entry of `vector`."""
        if field == "first":
            return np.concatenate([np.zeros(0), *(p.first().flatten().numpy() for p in self.declared.values())])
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

    def noise_diagonal(self, kernel_variance: Tensor, runs: Runs) -> Tensor:
        """(..., 1) or (..., n) what noise adds to k's diagonal, whose mean over the runs is (..., 1)."""
        estimated = self.noise.ratio(self.raw, runs.x) * kernel_variance
        if self.known and runs.noise_var is not None:
            return estimated + runs.noise_var * (-self.raw["scale"]).exp()
        return estimated

    def with_shared_noise(self, matrix: Tensor, kernel_variance: Tensor, runs: Runs) -> Tensor:
        """k's matrix (..., n, n), plus what noise adds between different runs of one group."""
        if runs.groups is None or (shared := self.noise.shared(self.raw)) is None:
            return matrix
        together = runs.groups.unsqueeze(-1) == runs.groups.unsqueeze(-2)
        together.diagonal(dim1=-2, dim2=-1).fill_(False)
        return matrix + (shared * kernel_variance).unsqueeze(-1) * together

    def targets(self, runs: Runs) -> Tensor:
        """(..., n, r + 1) the trend's basis beside the responses: the [F y] of `Evidence`."""
        basis = self.trend.basis(runs.x)
        batch = np.broadcast_shapes(basis.shape[:-2], runs.y.shape[:-1])
        return torch.cat([basis.expand(*batch, -1, -1), runs.y.expand(*batch, -1).unsqueeze(-1)], dim=-1)

    def scale(self, evidence: Evidence) -> Tensor:
        """(...) the factor in front of the covariance."""
        return self.raw["scale"][..., 0].exp() if self.known else evidence.scale(self.restricted)

    def log_likelihood(self, evidence: Evidence) -> Tensor:
        """(...) with the trend, and the scale unless noise is known, profiled or integrated out."""
        value = evidence.log_density(self.scale(evidence) if self.known else None, self.restricted)
        return value.nan_to_num(nan=-math.inf, neginf=-math.inf)
