"""Response transforms: increasing maps from a response y to the value z that a Gaussian process models."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

_LARGEST_EXPONENT = 700.0  # exp of more would overflow
_SOFTPLUS_MARGIN = 0.05  # of the bend; it gives zero a finite z


@dataclass(frozen=True)
class Transform:
    """A subclass writes `forward` and `inverse`, which act on each entry of a tensor. Fields are JSON numbers.

    Example:
        >>> import qqgp_torch as qq
        >>> class Cube(qq.transforms.Transform):
        ...     def forward(self, y):
        ...         return y**3
        ...     def inverse(self, z):
        ...         return z.sign() * z.abs() ** (1 / 3)
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec", transform=Cube()).fit(X, y)
    """

    name: ClassVar[str] = "custom"
    #: Whether z is y, so that a mean needs no variance.
    linear: ClassVar[bool] = False
    #: What a normal z makes of y, where that has a name.
    family: ClassVar[str] = "other"
    #: Whether y keeps a sane mean when z has tails heavier than a normal's.
    bears_heavy_tails: ClassVar[bool] = True

    def forward(self, y: Tensor) -> Tensor:
        """z, which is not finite for a y that the transform cannot hold."""
        raise NotImplementedError

    def inverse(self, z: Tensor) -> Tensor:
        """y, for any z."""
        raise NotImplementedError

    def log_jacobian(self, y: Tensor) -> Tensor:
        """log dz/dy"""
        learning = torch.is_grad_enabled() and self.forward(y.detach()).requires_grad  # fields may be tensors then
        with torch.inference_mode(False), torch.enable_grad():
            y = y.detach().clone().requires_grad_()
            return torch.autograd.grad(self.forward(y).sum(), y, create_graph=learning)[0].log()

    def noise_std(self, std: Tensor, y: Tensor) -> Tensor:
        """The standard deviation of z that stands for noise of this one around y."""
        return std * self.log_jacobian(y).exp()

    def average(self, z: Tensor, std: Tensor) -> Tensor | None:
        """The mean of y for a normal z with this standard deviation, where it has a closed form."""
        return None

    def spread(self, z: Tensor, std: Tensor, mean: Tensor) -> Tensor | None:
        """Likewise the standard deviation of y, given its `mean`."""
        return None

    def describe(self) -> str:
        """The scale in a few words."""
        return f"the {self.name} scale"


@dataclass(frozen=True)
class Identity(Transform):
    """z = y

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> qq.transforms.Identity().forward(torch.tensor([2.0])).round().tolist()
        [2.0]
    """

    name: ClassVar[str] = "identity"
    linear: ClassVar[bool] = True
    family: ClassVar[str] = "normal"

    def forward(self, y: Tensor) -> Tensor:
        return y

    def inverse(self, z: Tensor) -> Tensor:
        return z

    def describe(self) -> str:
        return "its own scale"


@dataclass(frozen=True)
class Log(Transform):
    """z = log y

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> qq.transforms.Log().forward(torch.tensor([1.0])).round().tolist()
        [0.0]
    """

    name: ClassVar[str] = "log"
    family: ClassVar[str] = "lognormal"
    bears_heavy_tails: ClassVar[bool] = False

    def forward(self, y: Tensor) -> Tensor:
        return y.log()

    def inverse(self, z: Tensor) -> Tensor:
        return z.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()

    def noise_std(self, std: Tensor, y: Tensor) -> Tensor:
        return (std / y).square().log1p().sqrt()  # that of a lognormal with the mean y

    def average(self, z: Tensor, std: Tensor) -> Tensor:
        return self.inverse(z + std.clamp(max=10).square() / 2)  # the cap keeps moments finite far from the runs

    def spread(self, z: Tensor, std: Tensor, mean: Tensor) -> Tensor:
        return mean * std.clamp(max=10).square().expm1().sqrt()


@dataclass(frozen=True)
class Power(Transform):
    """z = (t ** exponent - 1) / exponent for t = (y - origin) / size, and log t for an exponent of 0 (Box and Cox).

    Beyond t = 1, which lies past the largest run, z goes on as a straight line. That keeps means sane where the
    variance is large. A negative `size` mirrors the scale, for a response with an upper limit.

    Args:
        exponent: From 0 to 1.
        origin, size: In the units of y.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> qq.transforms.Power(exponent=0.5, origin=0.0, size=4.0).forward(torch.tensor([1.0])).round().tolist()
        [-1.0]
    """

    exponent: float
    origin: float
    size: float
    name: ClassVar[str] = "power"

    def forward(self, y: Tensor) -> Tensor:
        return math.copysign(1, self.size) * _box_cox((y - self.origin) / self.size, self.exponent)

    def inverse(self, z: Tensor) -> Tensor:
        z = math.copysign(1, self.size) * z
        below = z.clamp(max=0)
        log = (self.exponent * below).clamp(min=1e-15 - 1).log1p() / self.exponent if self.exponent else below
        return self.origin + self.size * (log.exp() + (z - below))

    def describe(self) -> str:
        return (
            f"a power scale with the exponent {self.exponent:.2f}" if self.exponent >= 0.005 else "a logarithmic scale"
        )


def _box_cox(t: Tensor, exponent: float) -> Tensor:
    below, exponent = t.clamp(max=1), exponent + 1e-12
    return (exponent * below.log()).expm1() / exponent + (t - below)


@dataclass(frozen=True)
class SinhArcsinh(Transform):
    """z = width sinh(exponent asinh(u)) / exponent for u = (y - centre) / width (Jones and Pewsey 2009).

    Within a `width` of the `centre` it is nearly straight. Further out, on both sides, it is a power of the distance:
    the response itself for an exponent of 1, and its logarithm for 0. It therefore suits a skewed response with any
    origin and sign, and one with two long tails. The default learns all its fields.

    Args:
        exponent: From 0 to 1.
        centre, width: In the units of y.
        low, high: Beyond these values of y it goes on as a straight line, which keeps means sane.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> transform = qq.transforms.SinhArcsinh(exponent=0.0, centre=0.0, width=1.0, low=-1e3, high=1e3)
        >>> transform.forward(torch.tensor([-100.0, 0.0, 100.0], dtype=torch.float64)).round(decimals=1).tolist()
        [-5.3, 0.0, 5.3]
    """

    exponent: float
    centre: float
    width: float
    low: float
    high: float
    name: ClassVar[str] = "sinh-arcsinh"

    def forward(self, y: Tensor) -> Tensor:
        inside = y.clamp(self.low, self.high)
        angle = ((inside - self.centre) / self.width).asinh()
        exponent = self.exponent + 1e-9
        return self.width * ((exponent * angle).sinh() / exponent) + self._slope(angle) * (y - inside)

    def log_jacobian(self, y: Tensor) -> Tensor:
        angle = ((y.clamp(self.low, self.high) - self.centre) / self.width).asinh()
        return self._slope(angle).log()

    def _slope(self, angle: Tensor) -> Tensor:
        """dz/dy"""
        return (self.exponent * angle).cosh() / angle.cosh()

    @cached_property
    def _ends(self) -> list[float]:
        """z / width at `low` and at `high`."""
        return (self.forward(torch.from_numpy(np.array([self.low, self.high]))) / self.width).tolist()

    def inverse(self, z: Tensor) -> Tensor:
        # Written in exponentials, which are several times as quick as torch's hyperbolic functions.
        z = z / self.width
        inside = z.clamp(*self._ends)
        exponent = self.exponent + 1e-9  # as in `forward`
        scaled = exponent * inside
        cosh = (1 + scaled * scaled).sqrt()
        sign = 1 - 2 * (scaled < 0).to(z.dtype)  # a sum of opposite signs would cancel in the lower tail
        angle = sign * (sign * scaled + cosh).log() / exponent if exponent > 1e-6 else inside
        grown = angle.exp()
        shrunk = 1 / grown
        return self.centre + self.width / 2 * (grown - shrunk + (grown + shrunk) / cosh * (z - inside))

    def describe(self) -> str:
        """The scale in a few words."""
        logarithmic = self.exponent < 0.1
        manner = "as a logarithm does" if logarithmic else f"as a power with the exponent {self.exponent:.2f} does"
        reach = self.high - self.low
        sides = {
            "large values": self.high - self.centre > reach / 4,
            "small values": self.centre - self.low > reach / 4,
        }
        squeezed = " and ".join(side for side, long in sides.items() if long)
        return f"a scale that draws {squeezed} together, {manner}"


@dataclass(frozen=True)
class Softplus(Transform):
    """y = origin + bend * (log(1 + exp(z / bend)) - 1 / 20), for a response that piles up at its origin.

    Well above the bend, z is y plus a constant. Towards the origin z falls ever faster, so a failed run may lie far
    below its neighbours without asking for a kink. A negative bend mirrors the scale.

    Args:
        bend, origin: In the units of y.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> qq.transforms.Softplus(bend=1.0).forward(torch.tensor([0.0, 20.0])).round().tolist()
        [-3.0, 20.0]
    """

    bend: float
    origin: float = 0.0
    name: ClassVar[str] = "softplus"

    def forward(self, y: Tensor) -> Tensor:
        shifted = (y - self.origin) / self.bend + _SOFTPLUS_MARGIN
        return self.bend * (shifted + (-(-shifted).expm1()).log())

    def inverse(self, z: Tensor) -> Tensor:
        return self.origin + self.bend * (torch.nn.functional.softplus(z / self.bend, threshold=40) - _SOFTPLUS_MARGIN)


@dataclass(frozen=True)
class Bounded(Transform):
    """z = log((y - low) / (high - y)). The ends lie a margin outside the bounds, so that a run may reach those.

    Args:
        low, high: The ends, in the units of y.

    Example:
        >>> import torch
        >>> import qqgp_torch as qq
        >>> qq.transforms.Bounded(low=0.0, high=100.0).forward(torch.tensor([50.0])).round().tolist()
        [0.0]
    """

    low: float
    high: float
    name: ClassVar[str] = "bounded"

    def forward(self, y: Tensor) -> Tensor:
        return (y - self.low).log() - (self.high - y).log()

    def inverse(self, z: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * z.sigmoid()

    def describe(self) -> str:
        return "a logistic scale between its bounds"


@dataclass(frozen=True)
class Logit(Transform):
    """z = log(y / (1 - y)), the log odds of a probability y."""

    name: ClassVar[str] = "logit"
    bears_heavy_tails: ClassVar[bool] = False

    def forward(self, y: Tensor) -> Tensor:
        return y.logit()

    def inverse(self, z: Tensor) -> Tensor:
        return z.sigmoid()


@dataclass(frozen=True)
class LogRate(Transform):
    """z = log y up to the rate `highest`, and its tangent beyond. That keeps the mean of a wide law sane."""

    highest: float
    name: ClassVar[str] = "log rate"
    bears_heavy_tails: ClassVar[bool] = False

    def forward(self, y: Tensor) -> Tensor:
        below = y.clamp(max=self.highest)
        return below.log() + (y - below) / self.highest

    def inverse(self, z: Tensor) -> Tensor:
        below = z.clamp(max=math.log(self.highest))
        return below.exp() + (z - below) * self.highest


TRANSFORMS: dict[str, type[Transform]] = {
    kind.name: kind for kind in (Identity, Log, Power, SinhArcsinh, Softplus, Bounded, Logit, LogRate)
}
