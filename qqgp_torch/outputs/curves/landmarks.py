"""The times of a feature that moves between curves, and the warps that hold it still (Kneip and Gasser 1992)."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor

from ...tuning import FEATURE_REACH, MOST_PEAKS, PROMINENT_PEAK

_LEAST_GAP = 1e-4  # between two knots, as a share of the whole time
_SMOOTHINGS = (0.0, 0.7, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0, 12.0, 20.0)  # in steps of the grid
_MARKS = {"centre": [1], "sides": [0, 2], "all": [0, 1, 2]}


@dataclass(frozen=True)
class Landmarks:
    """A rule that finds the same few times in every curve.

    Attributes:
        feature: "peak" or "trough"; or "rise" or "fall", for a front between two levels.
        count: How many such features a curve has.
        marks: Whether a feature is marked by its "centre", by its two "sides", or by "all" three.
    """

    feature: str
    count: int
    marks: str

    def __len__(self) -> int:
        return self.count * len(_MARKS[self.marks])

    @classmethod
    def candidates(cls, y: np.ndarray) -> list[Landmarks]:
        """The rules that may suit the curves y (n, T), which are in the order of time. Simple ones come first."""
        y = _smoothed(y)
        features = [("rise" if np.mean(y[:, -1] - y[:, 0]) > 0 else "fall", 1)]
        for feature, signed in (("peak", y), ("trough", -y)):
            counts = [len(signal.find_peaks(own, prominence=PROMINENT_PEAK * np.ptp(own))[0]) for own in signed]
            usual = int(np.quantile(counts, 0.2, method="lower"))
            features += [(feature, count) for count in range(1, min(usual, MOST_PEAKS) + 1)]
        return sorted((cls(feature, count, marks) for feature, count in features for marks in _MARKS), key=len)

    def found(self, y: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """(n, m) those of the curves y (n, T) on the sorted grid (T,), with NaN where a curve lacks them."""
        signed = _smoothed(y) * (-1 if self.feature in ("trough", "fall") else 1)
        find = _front if self.feature in ("rise", "fall") else _peaks
        places = np.array([find(own, self.count) for own in signed])  # (n, count, 3), in steps of the grid
        before, centre, after = np.moveaxis(np.interp(places, np.arange(len(grid)), grid), -1, 0)
        if self.marks == "sides":  # which noise moves less than it does the very top
            centre = (before + after) / 2
        # The sides are moved out to where the feature ends, but keep clear of its neighbours.
        ends = np.broadcast_to(grid[[0, -1]], (len(y), 2))
        limits = np.hstack([ends[:, :1], (centre[:, :-1] + centre[:, 1:]) / 2, ends[:, 1:]])
        before = centre - _soft_least(FEATURE_REACH * (centre - before), 0.9 * (centre - limits[:, :-1]))
        after = centre + _soft_least(FEATURE_REACH * (after - centre), 0.9 * (limits[:, 1:] - centre))
        return np.stack([before, centre, after], axis=-1)[..., _MARKS[self.marks]].reshape(len(y), -1)

    def describe(self) -> str:
        """The features, in a few words."""
        return self.feature if self.count == 1 else f"{self.count} {self.feature}s"


def _soft_least(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    least, most = np.minimum(first, second), np.maximum(first, second)
    return least / (1 + (least / most.clip(min=1e-300)) ** 4) ** 0.25


def _smoothed(y: np.ndarray) -> np.ndarray:
    """(n, T) under the Gaussian filter with the least estimated risk (Stein 1981), which is none without noise."""
    noise = (np.median(np.abs(np.diff(y, n=2))) / 0.6745) ** 2 / 6

    def filtered(values: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter1d(values, width, mode="nearest") if width else values

    def risk(width: float) -> float:
        own_weight = min(1 / (width * (2 * np.pi) ** 0.5), 1.0) if width else 1.0
        return float(np.square(y[:100] - filtered(y[:100], width)).mean() + 2 * noise * own_weight)

    return filtered(y, min(_SMOOTHINGS, key=risk))


def _front(y: np.ndarray, count: int) -> np.ndarray:
    """(1, 3) for how many steps a rising curve stays below a quarter, half and three quarters of its way."""
    if not np.ptp(y):
        return np.full((count, 3), np.nan)
    levels = y.min() + np.ptp(y) * np.array([[0.25, 0.5, 0.75]])
    return np.interp(levels, np.sort(y), np.arange(len(y)))


def _peaks(y: np.ndarray, count: int) -> np.ndarray:
    """(count, 3) the places of the most prominent peaks, between those where each has half its height."""
    tops, facts = signal.find_peaks(np.r_[y.min(), y, y.min()], prominence=0)  # a peak may lie at an end
    if len(tops) < count:
        return np.full((count, 3), np.nan)
    tops = np.sort(tops[np.argsort(-facts["prominences"], kind="stable")[:count]]) - 1
    places = []
    for earlier, top, later in zip([0, *tops[:-1]], tops, [*tops[1:], len(y) - 1], strict=True):
        before, after = top - _half_width(y[earlier : top + 1][::-1]), top + _half_width(y[top : later + 1])
        places.append([before, np.clip(top + _vertex(y, top), before, after), after])
    return np.array(places)


def _half_width(side: np.ndarray) -> float:
    """After how many steps from its top a peak's side is first halfway down."""
    half = (side[0] + side.min()) / 2
    below = int(np.argmax(side <= half))
    return below - (half - side[below]) / (side[below - 1] - side[below]) if below else 0.0


def _vertex(y: np.ndarray, top: int) -> float:
    """How far from the step `top` the parabola through it and its neighbours has its own top."""
    if not 0 < top < len(y) - 1 or not (bend := 2 * y[top] - y[top - 1] - y[top + 1]):
        return 0.0
    return (y[top + 1] - y[top - 1]) / (2 * bend)


def knots_of(landmarks: Tensor, grid: Tensor) -> list[Tensor]:
    """The grid's first time, the landmarks (..., m) kept in order and apart, and its last time, each (..., 1)."""
    first, last = grid.min(), grid.max()
    gap, count = _LEAST_GAP * (last - first), landmarks.shape[-1]
    knots = [first.expand(*landmarks.shape[:-1], 1)]
    for number, own in enumerate(landmarks.split(1, dim=-1)):
        knots.append(torch.minimum(torch.maximum(own, knots[-1] + gap), last - (count - number) * gap))
    return [*knots, last.expand_as(knots[0])]


def warped(times: Tensor, source: list[Tensor], target: list[Tensor]) -> Tensor:
    """The times (..., T) under the broken line that takes the knots `source` to the knots `target`."""
    moved = target[0]
    for (start, stop), (low, high) in zip(pairwise(source), pairwise(target), strict=True):
        moved = moved + (high - low) * ((times - start) / (stop - start)).clamp(0, 1)
    return moved
