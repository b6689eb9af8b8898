"""The least variance of the function where the design has a gap. A kernel only guesses there, and may be sure."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..linalg.neighbours import nearest_point

_OFF_PLANE = 0.25  # of the encoded range: the distance at which a direction that was never tried tells in full
_UNTRIED_SHARE = 0.5  # of the response's variance, that such a direction may then hold
_INTERACTING = 1.0
_MOST_REACHES = 3.0


@dataclass(frozen=True)
class Gap:
    """Fields are JSON values."""

    name: ClassVar[str]

    def variance(self, x: Tensor) -> Tensor:
        """(...) in standardised units, at encoded rows (..., d). It is 0 at the runs."""
        raise NotImplementedError


@dataclass(frozen=True)
class BetweenValues(Gap):
    """A bridge from each of an input's `values` to the next, with the variance `height` halfway."""

    column: int
    values: tuple[float, ...]
    height: float
    name: ClassVar[str] = "values"

    def variance(self, x: Tensor) -> Tensor:
        values, own = x.new_tensor(self.values), x[..., self.column]
        left = (torch.bucketize(own.detach().contiguous(), values) - 1).clamp(0, len(values) - 2)
        share = ((own - values[left]) / values.diff()[left]).clamp(0, 1)
        return 4 * self.height * share * (1 - share)


@dataclass(frozen=True)
class BetweenBundles(Gap):
    """For `columns` that only took a few `points` together: the variance is `height` at `reach` from the nearest."""

    columns: tuple[int, ...]
    points: tuple[float, ...]  # one after another
    reach: float
    height: float
    name: ClassVar[str] = "bundles"

    def variance(self, x: Tensor) -> Tensor:
        points = x.new_tensor(self.points).view(-1, len(self.columns))
        squared = nearest_point(points, x[..., list(self.columns)])[0]
        return self.height * (squared / self.reach**2).clamp(max=_MOST_REACHES**2)


@dataclass(frozen=True)
class NewLevels(Gap):
    """The variance `height` at the `codes` of a factor that have no run."""

    column: int
    codes: tuple[float, ...]
    height: float
    name: ClassVar[str] = "levels"

    def variance(self, x: Tensor) -> Tensor:
        return self.height * torch.isin(x[..., self.column].detach(), x.new_tensor(self.codes)).to(x.dtype)


@dataclass(frozen=True)
class OffPlane(Gap):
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
class Interactions(Gap):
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
        own = sizes * x.new_tensor(self.effects)
        pairs = (own.sum(-1).square() - own.square().sum(-1)).clamp(min=0) / 2
        return _INTERACTING * pairs / (sum(self.effects) + 1e-300)


GAPS: dict[str, type[Gap]] = {
    kind.name: kind for kind in (BetweenValues, BetweenBundles, NewLevels, OffPlane, Interactions)
}
