"""A torch distribution or a GPyTorch prior, kept as the JSON values that a model file can hold."""

from __future__ import annotations

import inspect
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..errors import InputError
from ..kernels.parameters import Parameter

import gpytorch  # isort: skip (after the quiet import)

_HOMES = (torch.distributions, gpytorch.priors)
_MARGIN = 1e-9  # on the raw scale, which keeps a search strictly inside the support


def _class(kind: str) -> type | None:
    candidate = next((getattr(home, kind) for home in _HOMES if hasattr(home, kind)), None)
    return candidate if isinstance(candidate, type) and issubclass(candidate, Distribution) else None


@dataclass(frozen=True)
class DistributionPrior:
    """The density of each entry of a parameter, in its own units: a class of torch or GPyTorch, and its arguments."""

    kind: str
    arguments: dict[str, Any]
    family = "torch"

    def __post_init__(self) -> None:
        try:
            single = not self.built(torch.zeros((), dtype=torch.float64, device="cpu")).event_shape
        except (TypeError, ValueError, RuntimeError):
            single = False
        if not single:
            raise InputError(f"A prior must be a distribution of one number, from torch or GPyTorch, not {self.kind}.")

    @classmethod
    def of(cls, given: Distribution) -> DistributionPrior:
        """Describe a distribution by the torch class that it is or wraps, or else by its GPyTorch class."""
        known_classes = [kind for kind in type(given).__mro__ if _class(kind.__name__) is kind]
        torch_classes = [kind for kind in known_classes if kind.__module__.startswith("torch.")]
        kind = next(iter(torch_classes)) if torch_classes[0].__name__ != "Distribution" else known_classes[0]
        transformed = getattr(given, "_transform", None) is not None
        library = type(given).log_prob.__module__.split(".")[0]
        if transformed or library not in ("torch", "gpytorch", "pyro"):
            raise InputError(f"The prior {type(given).__name__} has code of its own, which a model file cannot hold.")
        names = [name for name in inspect.signature(kind).parameters if isinstance(getattr(given, name, None), Tensor)]
        return cls(kind.__name__, {name: getattr(given, name).squeeze().tolist() for name in names})

    def built(self, like: Tensor) -> Any:
        """The distribution itself, with the dtype and device of `like`."""
        kind: Any = _class(self.kind)
        built = kind(**{name: like.new_tensor(value) for name, value in self.arguments.items()}, validate_args=False)
        if isinstance(built, gpytorch.priors.SmoothedBoxPrior) and built.a.numel() == 1:  # it has an event of size 1
            built._event_shape = torch.Size()
        return built

    def limits(self, parameter: Parameter) -> tuple[Tensor, Tensor]:
        """The least and the greatest raw values with any density, in a shape that fits the parameter."""
        support = self.built(zero := torch.zeros((), dtype=torch.float64, device="cpu")).support
        low, high = (
            zero + getattr(support, name, end) for name, end in (("lower_bound", -math.inf), ("upper_bound", math.inf))
        )
        least = parameter.value(zero - math.inf)
        most = parameter.value(zero + math.inf)
        return parameter.raw(low.clamp(least, most)) + _MARGIN, parameter.raw(high.clamp(least, most)) - _MARGIN

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density of each entry."""
        built = self.built(value)
        boxed = isinstance(built, gpytorch.priors.SmoothedBoxPrior)
        density = built.log_prob(value.unsqueeze(-1) if boxed else value)
        return torch.where(built.support.check(value), density, -math.inf)

    def _log_density(self, raw: Tensor, parameter: Parameter) -> Tensor:
        """As for a `Prior`, at raw values (..., size)."""
        return self.log_prob(parameter.value(raw).unflatten(-1, parameter.shape or (1,))).reshape(raw.shape)
