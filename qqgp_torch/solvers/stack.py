"""A batch of posteriors, for solvers that condition one process at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ..likelihoods.process import Process
from .base import Posterior


def members(process: Process) -> list[Process]:
    """Each process of a batch, in row-major order."""
    vectors = process.vector.reshape(process.batch_shape.numel(), process.vector.shape[-1])
    return [process.at(vector) for vector in vectors]


def condition_each(process: Process, condition: Callable[[Process], Posterior]) -> Posterior:
    """`condition(process)`, member by member if there is a batch."""
    if not process.batch_shape:
        return condition(process)
    return StackedPosterior([condition(member) for member in members(process)], process.batch_shape)


class StackedPosterior(Posterior):
    """Posteriors side by side. All get the same x."""

    def __init__(self, parts: list[Posterior], shape: torch.Size) -> None:
        self.parts, self.shape = parts, shape
        self.scale, self.noise, self.nugget = self._stacked((part.scale, part.noise, part.nugget) for part in parts)

    def _stacked(self, results: Iterable[tuple[Tensor, ...]]) -> list[Tensor]:
        return [torch.stack(values).unflatten(0, self.shape) for values in zip(*results, strict=True)]

    def mean(self, x: Tensor) -> Tensor:
        return self._stacked((part.mean(x),) for part in self.parts)[0]

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._stacked(part.moments(x) for part in self.parts)
        return mean, variance

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = self._stacked(part.joint(x) for part in self.parts)
        return mean, covariance

    def loo(self) -> tuple[Tensor, Tensor]:
        mean, variance = self._stacked(part.loo() for part in self.parts)
        return mean, variance
