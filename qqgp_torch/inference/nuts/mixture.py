"""A posterior that mixes over draws of the parameters, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...gp.posterior import Posterior
from ...linalg.memory import at_once

_KEPT_BYTES = 2**28
_Conditioned = TypeVar("_Conditioned")


def thinned(vectors: Tensor, count: int) -> Tensor:
    """At most `count` evenly spaced rows of vectors (S, D)."""
    count = min(count, len(vectors))
    return vectors[[(2 * k + 1) * len(vectors) // (2 * count) for k in range(count)]]


class Conditioned(Generic[_Conditioned]):
    """`condition(vector)` for each row of vectors (S, D). Those that do not fit in memory are made on each use."""

    def __init__(self, condition: Callable[[Tensor], _Conditioned], vectors: Tensor) -> None:
        self.condition = condition
        self.vectors = vectors
        first = condition(vectors[0])
        room = at_once(vectors.device, _KEPT_BYTES, 1) // max(_bytes(first), 1)
        self.kept = [first, *map(condition, vectors[1:room])]

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, index: int) -> _Conditioned:
        return self.kept[index] if index < len(self.kept) else self.condition(self.vectors[index])

    def __iter__(self) -> Iterator[_Conditioned]:
        return (self[index] for index in range(len(self)))


def _bytes(value: object, depth: int = 3) -> int:
    """The size of the arrays that `value` holds."""
    if isinstance(value, Tensor | np.ndarray):
        return value.nbytes
    items = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    return sum(_bytes(item, depth - 1) for item in items) if depth else 0


def pooled(moments: Iterable[tuple[Tensor, Tensor]], joint: bool = False) -> tuple[Tensor, Tensor]:
    """The mean and variance of an equal mixture, in one pass (Welford 1962). With `joint`, covariances."""
    parts = iter(moments)
    count = 1
    mean, total = next(parts)
    for part_mean, variance in parts:
        count += 1
        gap = part_mean - mean
        between = gap.unsqueeze(-1) * gap.unsqueeze(-2) if joint else gap.square()
        mean = mean + gap / count
        total = total + variance + between * ((count - 1) / count)
    return mean, total / count


class MixturePosterior(Posterior):
    """An equal mixture of the posteriors at each draw.

    Args:
        freedom: Where the scale was integrated out, each is a Student t with these degrees of freedom.
    """

    def __init__(self, members: Conditioned[Posterior], freedom: int | None) -> None:
        self.members = members
        self.freedom = None if freedom is None else max(freedom, 3)  # with fewer the variance is infinite
        self.widening = 1.0 if self.freedom is None else self.freedom / (self.freedom - 2)
        scale, noise, nugget = torch.stack([torch.stack([m.scale, m.noise, m.nugget]) for m in members]).unbind(-1)
        self.scale = scale.median()
        self.noise = self.widening * noise.mean()
        self.nugget = nugget.max()

    def mean(self, x: Tensor) -> Tensor:
        means = (member.mean(x) for member in self.members)
        return sum(means, start=next(means)) / len(self.members)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._pooled(lambda member: member.moments(x))

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._pooled(lambda member: member.joint(x), joint=True)

    def loo(self) -> tuple[Tensor, Tensor]:
        return self._pooled(lambda member: member.loo())

    def loo_at(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self._pooled(lambda member: member.loo_at(rows))

    def _pooled(
        self, moments: Callable[[Posterior], tuple[Tensor, Tensor]], joint: bool = False
    ) -> tuple[Tensor, Tensor]:
        return pooled(((mean, self.widening * variance) for mean, variance in map(moments, self.members)), joint)
