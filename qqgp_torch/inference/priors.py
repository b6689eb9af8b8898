"""Priors: the option that names one, and the joint prior on a process's raw parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from ..errors import InputError, check_choice, is_finite, listing, mention
from ..gp.process import Process
from ..kernels.parameters import Parameter
from .distributions import DistributionPrior

# For each family: the names of its numbers, and the links of the parameters that it suits.
_FAMILIES = {
    "lognormal": (("mean", "standard deviation"), ("log",)),
    "gamma": (("shape", "rate"), ("log",)),
    "inverse_gamma": (("shape", "scale"), ("log",)),
    "half_cauchy": (("scale",), ("log",)),
    "beta": (("first shape", "second shape"), ("log", "logit")),
    "normal": (("mean", "standard deviation"), ("log", "logit", "identity")),
    "flat": ((), ("log", "logit", "identity")),
}
_RANGES = {"log": "positive", "logit": "between 0 and 1", "identity": "of either sign"}


@dataclass(frozen=True)
class Prior:
    """A prior for each entry of one parameter, as in `qq.NUTS(priors={"theta": qq.Prior("gamma", 2, 1)})`.

    Args:
        family: "lognormal" (mean and standard deviation of the logarithm), "gamma" (shape, rate), "inverse_gamma"
            (shape, scale), "half_cauchy" (scale), "normal" (mean, standard deviation; cut to the parameter's range),
            "beta" (two shapes; for a positive θ it is the law of exp(-θ / 4)), or "flat" (none; for MAP only).
        a, b: The family's numbers, in that order.

    Example:
        >>> import qqgp_torch as qq
        >>> inference = qq.MAP(priors={"theta": qq.Prior("gamma", 2, 1)})
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec", inference=inference).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    family: str
    a: float | None = None
    b: float | None = None

    def __post_init__(self) -> None:
        check_choice("prior family", self.family, _FAMILIES)
        names = _FAMILIES[self.family][0]
        values = (self.a, self.b)
        if any(value is not None for value in values[len(names) :]):
            raise InputError(f"A {self.family} prior takes {' and '.join(names) or 'no numbers'}, and nothing more.")
        for slot, name, value in zip("ab", names, values, strict=False):
            least = -math.inf if name == "mean" else 0
            if not (is_finite(value) and float(value) > least):
                kind = "a number" if name == "mean" else "a positive number"
                raise InputError(f"The {name} of a {self.family} prior must be {kind}, not {value!r}.")
            object.__setattr__(self, slot, float(value))

    def _log_density(self, raw: Tensor, parameter: Parameter) -> Tensor:
        """The density of the value that each raw one stands for, up to a constant."""
        a, b = self.a or 0.0, self.b or 0.0
        match self.family:
            case "lognormal":
                return -raw - 0.5 * ((raw - a) / b).square()
            case "normal":
                return -0.5 * ((parameter.value(raw) - a) / b).square()
            case "gamma":
                return (a - 1) * raw - b * raw.exp()
            case "inverse_gamma":
                return -(a + 1) * raw - b * (-raw).exp()
            case "half_cauchy":
                return -softplus(2 * (raw - math.log(a)))
            case "beta" if parameter.link == "log":
                exponent = raw.exp() / -4
                return a * exponent + (b - 1) * (-exponent.expm1()).log()
            case "beta":
                return (a - 1) * logsigmoid(raw) + (b - 1) * logsigmoid(-raw)
        return torch.zeros_like(raw)


def read_priors(priors: Any) -> dict[str, Any] | None:
    """Check the option `priors`. A prior may also be a distribution, or be written as in a file: ["gamma", 2, 1]."""
    if priors is None:
        return None
    example = "such as " + mention("priors.theta", ["gamma", 2, 1], python="{'theta': qq.Prior('gamma', 2, 1)}")
    if not isinstance(priors, Mapping) or not all(isinstance(name, str) for name in priors):
        raise InputError(f"priors must map parameter names to priors, {example}, not {priors!r}.", option="priors")
    checked = {}
    for name, prior in priors.items():
        if isinstance(prior, torch.distributions.Distribution):
            prior = DistributionPrior.of(prior)
        elif isinstance(prior, Mapping) and set(prior) == {"kind", "arguments"}:
            prior = DistributionPrior(**prior)
        elif isinstance(prior, str):
            prior = Prior(prior)
        elif isinstance(prior, Mapping) and "family" in prior and set(prior) <= {"family", "a", "b"}:
            prior = Prior(**prior)
        elif isinstance(prior, Sequence) and 1 <= len(prior) <= 3:
            prior = Prior(*prior)
        if not isinstance(prior, Prior | DistributionPrior):
            raise InputError(
                f"The prior of {name!r} must be a qq.Prior or a torch distribution, {example}, not {prior!r}."
            )
        checked[name] = prior
    return checked


def _supported(name: str, parameter: Parameter, prior: DistributionPrior) -> list[np.ndarray]:
    """The parameter's bounds (size,), drawn in to where the prior has any density."""
    try:
        for values in prior.arguments.values():
            parameter.flat(values)
    except ValueError:
        raise InputError(f"The prior of {name!r} has a shape that does not fit {parameter.shape}.") from None
    low, high = (parameter.flat(end.numpy()).clip(*parameter.bounds) for end in prior.limits(parameter))
    if not (low < high).all():
        raise InputError(f"{name!r} is {_RANGES[parameter.link]}, and its {prior.kind} prior allows no such value.")
    return [low, high]


class JointPrior:
    """Independent normals on the raw parameters, as each `Parameter` declares them, except where one is `chosen`.

    Args:
        chosen: By name or by pattern, such as "levels_*". A name beats a pattern.
        natural: Leave out the Jacobian of the chosen parameters' links, as a mode in their own units needs.

    Attributes:
        box: The least and the greatest raw values (D,) that a search may try.
    """

    def __init__(self, process: Process, chosen: Mapping[str, Prior] | None = None, natural: bool = False) -> None:
        declared = process.declared
        like = process.vector
        self.natural = natural
        self.chosen: dict[str, Prior | DistributionPrior] = {}
        for pattern, given in sorted((chosen or {}).items(), key=lambda item: (item[0] in declared, item[0])):
            names = [name for name in declared if fnmatchcase(name, pattern)]
            if not names:
                raise InputError(f"priors names {pattern!r}, but this model's parameters are {listing(declared)}.")
            self.chosen |= dict.fromkeys(names, given)
        ends = {name: [parameter.flat(end) for end in parameter.bounds] for name, parameter in declared.items()}
        for name, prior in self.chosen.items():
            if isinstance(prior, DistributionPrior):
                ends[name] = _supported(name, declared[name], prior)
            elif (link := declared[name].link) not in _FAMILIES[prior.family][1]:
                others = [family for family, (_, links) in _FAMILIES.items() if link in links]
                raise InputError(f"{name!r} is {_RANGES[link]}, so its prior must be one of {listing(others)}.")
        self.box = [np.concatenate([np.zeros(0), *(bounds[side] for bounds in ends.values())]) for side in (0, 1)]
        sizes = [parameter.size for parameter in declared.values()]
        keeps_default = np.repeat([name not in self.chosen for name in declared], sizes or 0)
        self.centre = like.new_tensor(process.table("centre"))
        self.weight = like.new_tensor(-0.5 * keeps_default / process.table("spread") ** 2)

    def log_density(self, process: Process) -> Tensor:
        """(...) of the raw parameters, up to a constant."""
        total = (process.vector - self.centre).square() @ self.weight + process.kernel.extra_log_prior()
        for name, prior in self.chosen.items():
            parameter = process.declared[name]
            raw = process.raw[name].reshape(*process.batch_shape, parameter.size)
            density = prior._log_density(raw, parameter)
            if not self.natural and parameter.link != "identity":
                log_jacobian = raw if parameter.link == "log" else logsigmoid(raw) + logsigmoid(-raw)
                density = density + log_jacobian
            total = total + density.sum(-1)
        return total
