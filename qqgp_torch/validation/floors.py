"""The least variance of the function at a new value or level. A kernel only guesses there, and may be sure."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..linalg.neighbours import nearest_point
from ..tuning import HALVED_GAP, UNSEEN_BETWEEN
from .design import Design
from .folds import Folds

_MOST_REACHES = 3.0


@dataclass(frozen=True)
class Floor:
    """Fields are JSON values."""

    name: ClassVar[str]

    def variance(self, x: Tensor) -> Tensor:
        """(...) in standardised units, at encoded rows (..., d). It is 0 at the runs."""
        raise NotImplementedError


@dataclass(frozen=True)
class BetweenValues(Floor):
    """A bridge from each of an input's `values` to the next, with the variance `height` halfway."""

    column: int
    values: tuple[float, ...]
    height: float
    name: ClassVar[str] = "values"

    def variance(self, x: Tensor) -> Tensor:
        values, column = x.new_tensor(self.values), x[..., self.column]
        left = (torch.bucketize(column.detach().contiguous(), values) - 1).clamp(0, len(values) - 2)
        share = ((column - values[left]) / values.diff()[left]).clamp(0, 1)
        return 4 * self.height * share * (1 - share)


@dataclass(frozen=True)
class BetweenBundles(Floor):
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
class NewLevels(Floor):
    """The variance `height` at the `codes` of a factor that have no run."""

    column: int
    codes: tuple[float, ...]
    height: float
    name: ClassVar[str] = "levels"

    def variance(self, x: Tensor) -> Tensor:
        return self.height * torch.isin(x[..., self.column].detach(), x.new_tensor(self.codes)).to(x.dtype)


def floor_for(design: Design, folds: Folds, excess: float | None) -> Floor:
    """The floor that goes with some of the design's `column_folds`.

    Args:
        excess: What holding out their blocks added to the squared error, or None if none could be held out.
    """
    column = folds.columns[0]
    # So few blocks say little about the next, much as with Student's t.
    expected = 1.0 if excess is None else excess * (1 + 3 / min(folds.block_count, 8))
    if folds.scheme == "levels":
        return NewLevels(column, tuple(design.unrun[column].astype(float).tolist()), expected)
    if len(folds.columns) > 1:
        points = np.unique(design.settings[:, folds.columns], axis=0)
        reach = np.sqrt(np.square(KDTree(points).query(points, 2)[0][:, 1]).mean())
        return BetweenBundles(folds.columns, tuple(points.ravel().tolist()), float(reach), expected)
    values = design.shared_values[column]
    height = max(HALVED_GAP * (excess or 0.0), UNSEEN_BETWEEN.get(len(values), 0.0))
    return BetweenValues(column, tuple(values.tolist()), height)
