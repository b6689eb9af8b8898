"""Noise models: the variance of an observation about the function, at any rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from ..kernels.parameters import Parameter
from .variance_model import VarianceModel


@dataclass(frozen=True)
class Noise:
    """The part of the noise that is estimated. Variances that the runs carry are added on top.

    A subclass declares its `parameters` and writes `ratio`. It then works with every solver and inference method.
    """

    name: ClassVar[str] = "custom"
    #: Whether every row has the same ratio, which Kronecker algebra needs.
    uniform: ClassVar[bool] = False

    def parameters(self) -> dict[str, Parameter]:
        """What is estimated along with the kernel."""
        return {}

    def ratio(self, raw: Mapping[str, Tensor], x: Tensor) -> Tensor:
        """(..., n) or (..., 1) the noise at the rows x (..., n, d) as a multiple of the kernel's mean variance."""
        raise NotImplementedError


@dataclass(frozen=True)
class NoNoise(Noise):
    """Nothing to estimate: the runs are exact, or carry their own variances."""

    name: ClassVar[str] = "none"
    uniform: ClassVar[bool] = True

    def ratio(self, raw: Mapping[str, Tensor], x: Tensor) -> Tensor:
        return x.new_zeros(1)


@dataclass(frozen=True)
class ConstantNoise(Noise):
    """One variance for all rows. `centre` and `spread` give the normal prior on the logarithm of its ratio."""

    centre: float = -9.0
    spread: float = 6.0
    name: ClassVar[str] = "constant"
    uniform: ClassVar[bool] = True

    def parameters(self) -> dict[str, Parameter]:
        return {"noise_ratio": Parameter((1,), centre=self.centre, spread=self.spread, bounds=(-32.0, 7.0), start=-5.0)}

    def ratio(self, raw: Mapping[str, Tensor], x: Tensor) -> Tensor:
        return raw["noise_ratio"].exp()


@dataclass(frozen=True)
class VaryingNoise(ConstantNoise):
    """An estimated level times a fixed `profile` over the inputs and levels."""

    profile: VarianceModel = field(default_factory=VarianceModel)
    name: ClassVar[str] = "varying"
    uniform: ClassVar[bool] = False

    def ratio(self, raw: Mapping[str, Tensor], x: Tensor) -> Tensor:
        return (raw["noise_ratio"] + self.profile.log(x)).exp()


NOISES: dict[str, type[Noise]] = {kind.name: kind for kind in (NoNoise, ConstantNoise, VaryingNoise)}
