"""Noise models: the variance of an observation about the function, at any rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

from torch import Tensor

from ..kernels.parameters import Parameter
from .variance_model import VarianceModel

_BOUNDS = (-32.0, 7.0)


@dataclass(frozen=True)
class Noise:
    """The part of the noise that is estimated. Variances that the runs carry are added on top.

    A subclass declares its `parameters` and writes `ratio`. It then works with every solver and inference method.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> class Fixed(qq.likelihoods.Noise):
        ...     def ratio(self, raw, x):
        ...         return x.new_full((1,), 1e-4)
        >>> model = qq.Emulator(kernel="ec", noise=Fixed()).fit(X, y)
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

    def shared(self, raw: Mapping[str, Tensor]) -> Tensor | None:
        """(..., 1) the part of `ratio` that the runs of one group have in common. Only the exact solver uses it."""
        return None


@dataclass(frozen=True)
class NoNoise(Noise):
    """Nothing to estimate: the runs are exact, or carry their own variances."""

    name: ClassVar[str] = "none"
    uniform: ClassVar[bool] = True

    def ratio(self, raw: Mapping[str, Tensor], x: Tensor) -> Tensor:
        return x.new_zeros(1)


@dataclass(frozen=True)
class ConstantNoise(Noise):
    """One variance for all rows.

    Attributes:
        centre, spread: The normal prior on the logarithm of its ratio.
        grouped: Whether there is a second part, which the runs of one group share.
    """

    centre: float = -9.0
    spread: float = 6.0
    grouped: bool = False
    name: ClassVar[str] = "constant"
    uniform: ClassVar[bool] = True

    def parameters(self) -> dict[str, Parameter]:
        own = {"noise_ratio": Parameter((1,), centre=self.centre, spread=self.spread, bounds=_BOUNDS, start=-5.0)}
        return own | ({"group_ratio": Parameter((1,), centre=-3.0, spread=3.0, bounds=_BOUNDS)} if self.grouped else {})

    def ratio(self, raw: Mapping[str, Tensor], x: Tensor) -> Tensor:
        own = self._log_ratio(raw, x).exp()
        return own + raw["group_ratio"].exp() if self.grouped else own

    def shared(self, raw: Mapping[str, Tensor]) -> Tensor | None:
        return raw["group_ratio"].exp() if self.grouped else None

    def _log_ratio(self, raw: Mapping[str, Tensor], x: Tensor) -> Tensor:
        return raw["noise_ratio"]


@dataclass(frozen=True)
class VaryingNoise(ConstantNoise):
    """An estimated level times a fixed `profile` over the inputs and levels."""

    profile: VarianceModel = field(default_factory=VarianceModel)
    name: ClassVar[str] = "varying"
    uniform: ClassVar[bool] = False

    def _log_ratio(self, raw: Mapping[str, Tensor], x: Tensor) -> Tensor:
        return raw["noise_ratio"] + self.profile.log(x)


NOISES: dict[str, type[Noise]] = {kind.name: kind for kind in (NoNoise, ConstantNoise, VaryingNoise)}
