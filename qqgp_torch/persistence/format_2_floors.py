"""Two floors that format 2 files hold, so that those keep their intervals. Leverage does their job in a new fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..validation.floors import Floor

_OFF_PLANE = 0.25  # of the encoded range: the distance at which a direction that was never tried tells in full
_UNTRIED_SHARE = 0.5  # of the response's variance, that such a direction may then hold


@dataclass(frozen=True)
class OffPlane(Floor):
    """Along a `direction` (p,) in which all runs lie within `thickness` of `offset`."""

    direction: tuple[float, ...]
    offset: float
    thickness: float
    name: ClassVar[str] = "plane"

    def variance(self, x: Tensor) -> Tensor:
        along = x[..., : len(self.direction)] @ x.new_tensor(self.direction)
        distance = ((along - self.offset).abs() - self.thickness).clamp(min=0)
        return -_UNTRIED_SHARE * (-(distance / _OFF_PLANE).square()).expm1()


@dataclass(frozen=True)
class Interactions(Floor):
    """For inputs that never left their `baseline` together: each pair may interact as the product of its effects.

    Attributes:
        columns: Those inputs.
        steps: How far each one typically moved. A factor's step is 0, as every change of level counts alike.
        effects: The mean square of the changes in the response that each one made.
    """

    columns: tuple[int, ...]
    baseline: tuple[float, ...]
    steps: tuple[float, ...]
    effects: tuple[float, ...]
    name: ClassVar[str] = "interactions"

    def variance(self, x: Tensor) -> Tensor:
        moved, steps = x[..., list(self.columns)] - x.new_tensor(self.baseline), x.new_tensor(self.steps)
        sizes = torch.where(steps > 0, (moved / steps.clamp(min=1e-12)).square(), (moved != 0).to(x.dtype))
        changes = sizes * x.new_tensor(self.effects)
        pairs = (changes.sum(-1).square() - changes.square().sum(-1)).clamp(min=0) / 2
        return pairs / (sum(self.effects) + 1e-300)
