"""A parameter's prior as a Pyro distribution, in the parameter's own units. `JointPrior` has the same densities."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from pyro import distributions
from pyro.distributions import TorchDistribution, constraints, transforms
from torch import Tensor

from ..errors import InputError
from ..kernels.parameters import Parameter
from .distributions import DistributionPrior
from .priors import Prior

_STOCK: dict[str, Any] = {
    "lognormal": distributions.LogNormal,
    "gamma": distributions.Gamma,
    "inverse_gamma": distributions.InverseGamma,
    "half_cauchy": distributions.HalfCauchy,
    "beta": distributions.Beta,
    "normal": distributions.Normal,
}
_RANGES = {"log": (0.0, math.inf), "logit": (0.0, 1.0), "identity": (-math.inf, math.inf)}
_REDRAWS = 1000


def site_prior(name: str, parameter: Parameter, chosen: Prior | DistributionPrior | None, like: Tensor) -> Any:
    """The law of the parameter's entries, with the dtype and device of `like`. Its batch shape is the parameter's."""
    if chosen is None:
        return _declared(parameter, like)
    if isinstance(chosen, DistributionPrior):
        return CutPrior(chosen, parameter, like)
    if chosen.family == "flat":
        raise InputError(f"A flat prior on {name!r} leaves no posterior to sample. Use a wide lognormal one.")
    if chosen.family == "normal" and parameter.link != "identity":
        return CutPrior(DistributionPrior("Normal", {"loc": chosen.a, "scale": chosen.b}), parameter, like)
    numbers = [like.new_full(parameter.shape, number) for number in (chosen.a, chosen.b) if number is not None]
    if chosen.family == "beta" and parameter.link == "log":
        return RateOfBeta(*numbers)
    return _STOCK[chosen.family](*numbers)


def _declared(parameter: Parameter, like: Tensor) -> Any:
    centre = like.new_tensor(parameter.flat(parameter.centre)).reshape(parameter.shape)
    spread = like.new_tensor(parameter.flat(parameter.spread)).reshape(parameter.shape)
    if parameter.link == "log":
        return distributions.LogNormal(centre, spread)
    normal = distributions.Normal(centre, spread)
    if parameter.link == "logit":
        return distributions.TransformedDistribution(normal, transforms.SigmoidTransform())
    return normal


class RateOfBeta(TorchDistribution):
    """The law of θ where exp(-θ / 4) ~ Beta(a, b), as in the thesis's Section 4.1."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = constraints.positive

    def __init__(self, a: Tensor, b: Tensor) -> None:
        self.a = a
        self.b = b
        super().__init__(a.shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return -4 * distributions.Beta(self.a, self.b).sample(sample_shape).log()

    def log_prob(self, value: Tensor) -> Tensor:
        exponent = value / -4
        log_beta = self.a.lgamma() + self.b.lgamma() - (self.a + self.b).lgamma()
        return self.a * exponent + (self.b - 1) * (-exponent.expm1()).log() - log_beta - math.log(4)


class CutPrior(TorchDistribution):
    """A distribution, cut to the values that the parameter can take. Its density is not scaled up for the cut."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, prior: DistributionPrior, parameter: Parameter, like: Tensor) -> None:
        self.prior = prior
        self.whole = prior.built(like)
        least, most = _RANGES[parameter.link]
        zeros = like.new_zeros(parameter.shape)
        self.low = (zeros + getattr(self.whole.support, "lower_bound", -math.inf)).clamp(min=least)
        self.high = (zeros + getattr(self.whole.support, "upper_bound", math.inf)).clamp(max=most)
        super().__init__(torch.Size(parameter.shape))

    @property
    def support(self) -> Any:  # type: ignore[override]
        if self.low.isinf().any():
            return constraints.real
        if self.high.isinf().any():
            return constraints.greater_than(self.low)
        return constraints.interval(self.low, self.high)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape) + self.batch_shape
        leading = shape[: len(shape) - len(self.whole.batch_shape)]
        values = self.low.new_full(shape, math.nan)
        for _ in range(_REDRAWS):
            outside = ~((self.low < values) & (values < self.high))
            if not outside.any():
                return values
            values = torch.where(outside, self._proposals(leading).reshape(shape), values)
        raise InputError(f"The {self.prior.kind} prior has almost no mass in the range of its parameter.")

    def _proposals(self, shape: torch.Size) -> Tensor:
        if not hasattr(self.whole, "tails"):
            return self.whole.sample(shape)
        # GPyTorch's smoothed box cannot draw single numbers. Its tails are narrow, so the box stands in.
        return distributions.Uniform(self.whole.a, self.whole.b).sample(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.prior.log_prob(value)
