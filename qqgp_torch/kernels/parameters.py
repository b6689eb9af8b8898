"""How a kernel declares a parameter: its shape, its scale, a weak prior and the box that a search stays in."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import gpytorch
import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

VARIANCE_BOUNDS = (-30.0, 12.0)  # a term may vanish


@dataclass(frozen=True, eq=False)
class Parameter:
    """A parameter that is stored raw, on the whole real line. All the numbers below are raw.

    Attributes:
        shape: Without batch axes.
        link: The value is exp(raw) for "log", sigmoid(raw) for "logit" and raw for "identity".
        centre, spread: Mean and standard deviation of the normal prior.
        bounds: Where optimisers stop.
        start: The first value, if not the centre.

    Example:
        >>> import qqgp_torch as qq
        >>> length = qq.kernels.Parameter((2,), link="log", centre=0.0, spread=1.0)
        >>> length.value(length.first()).tolist()
        [1.0, 1.0]
    """

    shape: tuple[int, ...]
    link: Literal["log", "logit", "identity"] = "log"
    centre: ArrayLike = 0.0
    spread: ArrayLike = 2.0
    bounds: tuple[float, float] = (-20.0, 12.0)
    start: ArrayLike | None = None

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    def flat(self, values: ArrayLike) -> np.ndarray:
        """Broadcast `values` to this parameter's shape and flatten them."""
        return np.broadcast_to(np.asarray(values, dtype=np.float64), self.shape).flatten()

    def first(self) -> Tensor:
        """The first raw value, on the CPU."""
        return torch.from_numpy(self.flat(self.centre if self.start is None else self.start)).reshape(self.shape)

    def value(self, raw: Tensor) -> Tensor:
        """From raw to natural units."""
        if self.link == "log":
            return raw.exp()
        if self.link == "logit":
            return raw.sigmoid()
        return raw

    def raw(self, value: Tensor) -> Tensor:
        """From natural units to raw."""
        if self.link == "log":
            return value.log()
        if self.link == "logit":
            return value.logit()
        return value


class DeclaredPrior(gpytorch.priors.NormalPrior):
    """A `Parameter`'s prior as GPyTorch sees it. It follows from the code, so it stays out of a `state_dict`."""

    @classmethod
    def of(cls, parameter: Parameter) -> DeclaredPrior:
        """On the raw values."""
        numbers = (parameter.flat(values).reshape(parameter.shape) for values in (parameter.centre, parameter.spread))
        prior = cls(*map(torch.from_numpy, numbers))
        prior._non_persistent_buffers_set.update(prior._buffers)
        return prior


def rates(*shape: int, inputs: int) -> Parameter:
    """Correlation parameters θ. With more inputs each is expected to matter less, so distant runs stay related."""
    return Parameter(shape, centre=math.log(2 / max(inputs, 1)), spread=2.0)


def variances(terms: int) -> Parameter:
    """The variances of a kernel's terms, expected to add up to about one."""
    return Parameter((terms,), centre=-math.log(terms), spread=2.0, bounds=VARIANCE_BOUNDS)
