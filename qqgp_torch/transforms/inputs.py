"""Input maps: increasing functions from each encoded quantitative input to the coordinate that a kernel sees."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor


def curved(u: Tensor, curvature: Tensor) -> Tensor:
    """log(1 + u (e^a - 1)) / a on [0, 1], and its tangents beyond, for the curvature a.

    That is u for a = 0, and the logarithm of an input that spans a factor of e^a, with a place for zero.
    """
    # Near 0 the formula is 0 / 0. The value moves aside, but a search must still feel the slope there.
    a = torch.where(curvature.abs() < 1e-4, 1e-4 + (curvature - curvature.detach()), curvature)
    inside = u.clamp(0, 1)
    grown = (1 - inside) + inside * a.exp()  # in this form, a large negative a loses no digits
    return (grown.log() + (u - inside) * a.expm1() / grown) / a


@dataclass(frozen=True)
class Warp:
    """The map of one input. It keeps `low` and `high`, the ends of the runs, where they are.

    Attributes:
        curvature: As for `curved`.
        values, places: Where some values lie on [0, 1], joined by a monotone cubic. Only format 2 files have them.
    """

    column: int
    low: float
    high: float
    curvature: float = 0.0
    values: tuple[float, ...] = ()
    places: tuple[float, ...] = ()

    def _curved(self, x: Tensor) -> Tensor:
        return curved((x - self.low) / (self.high - self.low), x.new_tensor(self.curvature))

    @cached_property
    def _cubic(self) -> PchipInterpolator:
        # Values that differ by rounding alone may share a knot.
        knots, first = np.unique(self._curved(torch.from_numpy(np.array(self.values))).numpy(), return_index=True)
        return PchipInterpolator(knots, np.array(self.places)[first])

    def __call__(self, x: Tensor) -> Tensor:
        """(...) -> (...)"""
        u = self._curved(x)
        if self.values:
            knots, inside = x.new_tensor(self._cubic.x), u.clamp(0, 1)
            piece = (torch.bucketize(inside.detach().contiguous(), knots) - 1).clamp(0, len(knots) - 2)
            (a, b, c, d), t = x.new_tensor(self._cubic.c)[:, piece], inside - knots[piece]
            u = ((a * t + b) * t + c) * t + d + (u - inside)
        return self.low + (self.high - self.low) * u

    def describe(self) -> str:
        """The map in a few words."""
        if self.values:
            return f"a learned spacing of its {len(self.values)} values"
        if self.curvature > 2:
            return "a scale close to the logarithmic one"
        return f"a scale that stretches its {'low' if self.curvature > 0 else 'high'} end"


@dataclass(frozen=True)
class InputMap:
    """Encoded rows (..., d) to coordinates (..., d). An input with no warp, and every level code, stays as it is."""

    warps: tuple[Warp, ...] = ()

    def __call__(self, x: Tensor) -> Tensor:
        if not self.warps:
            return x
        columns = list(x.unbind(-1))
        for warp in self.warps:
            columns[warp.column] = warp(columns[warp.column])
        return torch.stack(columns, dim=-1)

    def straightened(self, column: int) -> InputMap:
        """With no warp of one input."""
        return replace(self, warps=tuple(warp for warp in self.warps if warp.column != column))
