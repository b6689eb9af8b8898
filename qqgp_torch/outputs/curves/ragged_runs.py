"""Curves that each have their own times, and the grid on which they are modelled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from ...gp.runs import Runs
from ...transforms.distribution import root_mean_square
from ...tuning import EVEN_GRID_SHARE, GRID_TIMES

_GRID_KNOTS = 17


class Points(NamedTuple):
    """The `times` and the values `y` of each run, and whether each entry is `present`, all (n, L)."""

    times: Tensor
    y: Tensor
    present: Tensor


@dataclass(frozen=True)
class RaggedRuns(Runs):
    """Runs with y (L, n), in the order of time. A run with fewer than L points repeats them evenly.

    So every entry is a value that was observed, and every run counts alike in a mean over the entries.

    Attributes:
        times: (L, n)
        lengths: (n,) how many points each run has.
    """

    times: Tensor = field(kw_only=True)
    lengths: Tensor = field(kw_only=True)

    @classmethod
    def of(cls, runs: Runs, times: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> RaggedRuns:
        """The runs with these curves in place of their y. Each has sorted times, and at least one."""
        lengths = np.array([len(own) for own in times])
        picked = np.cumsum(lengths) - lengths + np.arange(lengths.max())[:, None] * lengths // lengths.max()
        t, y = (runs.x.new_tensor(np.concatenate(part)[picked]) for part in (times, values))
        return cls(runs.x, y, runs.noise_var, runs.groups, times=t, lengths=torch.as_tensor(lengths, device=y.device))

    def __getitem__(self, index: Tensor | slice) -> RaggedRuns:
        runs = super().__getitem__(index)
        times, lengths = self.times[:, index], self.lengths[index]
        return RaggedRuns(runs.x, runs.y, runs.noise_var, runs.groups, times=times, lengths=lengths)

    def points(self, most: int | None = None) -> Points:
        """Each point once. A run with more than `most` gives that many, evenly spread and staggered between runs."""
        lengths = self.lengths.unsqueeze(-1)
        count = min(int(lengths.max()), most or len(self.y))
        place = torch.arange(count, device=lengths.device)
        stagger = torch.arange(len(self), device=lengths.device).unsqueeze(-1) * 7919 % lengths
        point = torch.where(lengths > count, (place * lengths + stagger) // count, place.clamp(max=lengths - 1))
        entry = -(-point * len(self.y) // lengths)
        return Points(self.times.mT.gather(1, entry), self.y.mT.gather(1, entry), place < lengths)

    def joined(self, grid: Tensor) -> Tensor:
        """(n, T) the broken line through each run's points, held level beyond them. It serves for first guesses."""
        times, y = self.times.mT.cpu().numpy(), self.y.mT.cpu().numpy()
        return grid.new_tensor(np.array([np.interp(grid.cpu().numpy(), *own) for own in zip(times, y, strict=True)]))

    def has_times(self, grid: Tensor) -> Tensor:
        """(n, T) which times are among each run's own."""
        return torch.stack([torch.isin(grid, own) for own in self.times.mT])

    def spans(self, grid: Tensor) -> Tensor:
        """(n, T) which times lie between each run's first and last."""
        return (self.times[0].unsqueeze(-1) <= grid) & (grid <= self.times[-1].unsqueeze(-1))

    def about_mean(self, grid: np.ndarray) -> RaggedRuns:
        """Less the broken line through the mean of the points that are nearest to each time of the grid."""
        times, y = self.times.cpu().numpy(), self.y.cpu().numpy()
        nearest = nearest_time(grid, times.ravel())
        counts = np.bincount(nearest)
        centres, means = (np.bincount(nearest, own.ravel())[counts > 0] / counts[counts > 0] for own in (times, y))
        return replace(self, y=self.y.new_tensor(y - np.interp(times, np.maximum.accumulate(centres), means)))

    def spread(self, grid: np.ndarray) -> float:
        """The root mean squared distance of the curves from the mean curve."""
        return float(root_mean_square(self.about_mean(grid).y.cpu().numpy().ravel()))


def nearest_time(grid: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(...) the place, in the sorted grid (T,), of the time that is nearest to each of these (...)."""
    return np.searchsorted((grid[:-1] + grid[1:]) / 2, times)


def working_grid(times: Sequence[np.ndarray]) -> np.ndarray:
    """(T,) all the times that the runs have, if those are few. Otherwise a grid that is finest where most are."""
    pooled, usual = np.concatenate(times), int(np.median([len(own) for own in times]))
    distinct, (ordinary, most) = np.unique(pooled), GRID_TIMES
    count = max(min(3 * usual, ordinary, len(pooled) // 5), min(usual, most), 4)
    if len(distinct) <= 1.5 * count:
        return distinct
    knots = np.unique(np.quantile(pooled, np.linspace(0, 1, _GRID_KNOTS)))
    ranks = np.searchsorted(np.sort(pooled), knots, side="right")
    places = (1 - EVEN_GRID_SHARE) * _on_unit(ranks) + EVEN_GRID_SHARE * _on_unit(knots)
    inner = PchipInterpolator(places, knots)(np.linspace(0, 1, count)[1:-1])
    return np.r_[distinct[0], inner, distinct[-1]]


def _on_unit(values: np.ndarray) -> np.ndarray:
    return (values - values[0]) / (values[-1] - values[0])
