"""Curves between the times of their grid. Both interpolants are linear in the values, and hold them beyond the ends."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_UNEVEN = 4.0  # beyond this ratio of two steps, a parabola through them would magnify the noise of the shorter one


class Interpolation:
    """From values (..., T) on a `grid` (T,) to those at `times` (..., S), whose leading axes broadcast with theirs.

    The grid never decreases. A time that it repeats is a jump.

    Attributes:
        share: (..., S) how far each time lies from the grid's time before it towards the next.
    """

    def __init__(self, grid: Tensor, times: Tensor) -> None:
        grid = _at_least_two(grid)
        self._steps = grid.diff()
        self._left = torch.bucketize(times.detach().contiguous(), grid[1:-1].contiguous())
        self._step = self._steps[self._left]
        self.share = ((times - grid[self._left]) / self._step.clamp(min=1e-300)).clamp(0, 1)

    def linear(self, values: Tensor) -> Tensor:
        """The broken line, which keeps variances positive."""
        values = _at_least_two(values)
        before, after = self._at(values[..., :-1]), self._at(values[..., 1:])
        return before + self.share * (after - before)

    def cubic(self, values: Tensor) -> Tensor:
        """The cubic Hermite spline whose slopes come from each time's two neighbours."""
        values = _at_least_two(values)
        slopes = self._slopes(values)
        before, after = self._at(values[..., :-1]), self._at(values[..., 1:])
        rise, share = after - before, self.share
        leaving = self._step * self._at(slopes[..., :-1]) - rise
        arriving = self._step * self._at(slopes[..., 1:]) - rise
        return before + share * (rise + (1 - share) * ((1 - share) * leaving - share * arriving))

    @property
    def lost_share(self) -> Tensor:
        """(..., S) about how much of the variance of independent values `cubic` averages away."""
        return 1.44 * self.share * (1 - self.share)

    def _at(self, values: Tensor) -> Tensor:
        """From a value (..., T - 1) for each step, that of each time's step."""
        if self._left.dim() == 1:
            return values[..., self._left]
        leading = np.broadcast_shapes(values.shape[:-1], self._left.shape[:-1])  # torch's would import SymPy
        return values.expand(*leading, -1).gather(-1, self._left.expand(*leading, -1))

    def _slopes(self, values: Tensor) -> Tensor:
        steps = self._steps
        secants = (values[..., 1:] - values[..., :-1]) * torch.where(steps > 0, 1 / steps, 0.0)
        if len(steps) == 1:
            return torch.cat([secants, secants], dim=-1)
        before, after = steps[:-1], steps[1:]
        even = (before < _UNEVEN * after) & (after < _UNEVEN * before)
        weight = torch.where(even, after, before) / (before + after).clamp(min=1e-300)
        inner = weight * secants[..., :-1] + (1 - weight) * secants[..., 1:]
        first, last = 2 * secants[..., :1] - inner[..., :1], 2 * secants[..., -1:] - inner[..., -1:]
        return torch.cat([first, inner, last], dim=-1)


def _at_least_two(values: Tensor) -> Tensor:
    return values if values.shape[-1] > 1 else torch.cat([values, values], dim=-1)
