"""Input maps as parameters that a search can move."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..kernels.parameters import Parameter
from ..linalg.repeatable import running_sum
from ..transforms.inputs import InputMap, Warp, curved
from ..validation.design import Design

_CURVATURE_SPREAD, _SPACING_SPREAD = 1.5, 0.7
_MOST_SPACED = 16  # values of an input whose spacing is learned
_CURVATURES = np.linspace(-24, 24, 97)


def first_warps(x: np.ndarray, p: int) -> tuple[Warp, ...]:
    """For each input of x (n, d) with three values or more, the warp that spreads its values most evenly.

    Whoever ran doses of 1, 10 and 100 expected the response to follow their logarithm.
    """
    # An input whose values come with one setting of some others each could learn those settings by heart.
    warps, settings = [], len(np.unique(x[:, :p], axis=0)) if np.count_nonzero(np.ptp(x[:, :p], axis=0)) > 1 else len(x)
    bundled = {column for bundle in Design(x[:, :p], ()).bundles for column in bundle} if p > 1 else set()
    for column in range(p):
        values = np.unique(x[:, column])
        if len(values) < 3:
            continue
        some = values[np.unique(np.linspace(0, len(values) - 1, 200).astype(int))]
        places = curved(torch.from_numpy((some - some[0]) / np.ptp(some)), torch.from_numpy(_CURVATURES[:, None]))
        unevenness = np.square(places.numpy() - np.linspace(0, 1, len(some))).mean(1)
        curvature = float(_CURVATURES[unevenness.argmin()])
        spaced = len(values) <= min(_MOST_SPACED, settings // 3) and column not in bundled
        ends = float(values[0]), float(values[-1])
        warps.append(Warp(column, *ends, curvature * (abs(curvature) > 1), tuple(values.tolist()) * spaced))
    return tuple(warps)


@dataclass(frozen=True, eq=False)
class Warping:
    """k warps, with a `curvature` each and a `spacing` for each gap between two of their listed values."""

    warps: tuple[Warp, ...]

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Their priors centre on the warps as given."""
        centres, gaps = [warp.curvature for warp in self.warps], sum(len(warp.values[1:]) for warp in self.warps)
        return {
            "curvature": Parameter((len(centres),), "identity", centres, _CURVATURE_SPREAD, (-30.0, 30.0)),
            "spacing": Parameter((gaps,), spread=_SPACING_SPREAD, bounds=(-6.0, 6.0)),
        }

    @cached_property
    def _grid(self) -> tuple[np.ndarray, np.ndarray]:
        """(k, v) each warp's values on [0, 1], filled up with ones, and (k, v - 1) each gap's place in `spacing`."""
        unit = np.ones((len(self.warps), max(len(warp.values) for warp in self.warps)))
        for row, warp in zip(unit, self.warps, strict=True):
            row[: len(warp.values)] = (np.array(warp.values) - warp.low) / (warp.high - warp.low)
        real = np.arange(1, unit.shape[1]) < np.array([[len(warp.values)] for warp in self.warps])
        return unit, np.where(real, real.cumsum().reshape(real.shape) - 1, -1)

    def _places(self, raw: Mapping[str, Tensor]) -> Tensor:
        """(..., k, v) where the listed values go on [0, 1]."""
        unit, gap = (torch.as_tensor(own, device=raw["spacing"].device) for own in self._grid)
        gaps = curved(unit, raw["curvature"].unsqueeze(-1)).diff() * raw["spacing"].exp()[..., gap] + 1e-9
        sums = running_sum(gaps * (gap >= 0))
        return torch.nn.functional.pad(sums / sums[..., -1:].clamp(min=1e-9), (1, 0))

    def coordinates(self, raw: Mapping[str, Tensor], x: Tensor) -> Tensor:
        """(..., n, d) for the runs x (n, d)."""
        if not self.warps:
            return x
        columns = [warp.column for warp in self.warps]
        low, high = x.new_tensor([(warp.low, warp.high) for warp in self.warps]).unbind(-1)
        given = (x[:, columns] - low) / (high - low)
        unit = curved(given, raw["curvature"].unsqueeze(-2))
        if raw["spacing"].shape[-1]:
            places, listed = self._places(raw), x.new_tensor([bool(warp.values) for warp in self.warps]) > 0
            value = torch.searchsorted(x.new_tensor(self._grid[0]), given.mT.contiguous())
            unit = torch.where(listed, places.gather(-1, value.expand(*places.shape[:-1], -1)).mT, unit)
        mapped = x.expand(*unit.shape[:-2], -1, -1).clone()
        mapped[..., columns] = low + (high - low) * unit
        return mapped

    def input_map(self, raw: Mapping[str, Tensor]) -> InputMap:
        """The warps at these values, which have no batch."""
        places = self._places(raw).tolist() if len(raw["spacing"]) else [[]] * len(self.warps)
        parts = zip(self.warps, raw["curvature"].tolist(), places, strict=True)
        return InputMap(
            tuple(replace(warp, curvature=a, places=tuple(own[: len(warp.values)])) for warp, a, own in parts)
        )
