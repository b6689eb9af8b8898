"""A feature of a curve as a response of its own. Its uncertainty comes from joint draws of the whole curve."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import torch
from scipy.special import ndtri

from ...emulators.prediction import LeaveOneOut, Prediction
from ...errors import InputError, QQGPWarning
from ...gp.ensemble import Ensemble
from ...outputs.curves.aligned import AlignedFit
from ...outputs.curves.interpolation import Interpolation
from ...transforms.distribution import Scale, root_mean_square
from ...transforms.response import Log
from ..sampling import uniform_rows
from .base import Source, View
from .curves import CurveView
from .features import Feature, never
from .sampled import SampledLeaveOneOut, SampledPrediction

_CURVES = 2**14  # that one question may draw, among all its rows
_FEWEST_DRAWS, _MOST_DRAWS = 64, 4096
_HELD_OUT_DRAWS = 256
_ROWS_AT_ONCE, _VALUES_AT_ONCE = 256, 2**22
_TYPICAL_ROWS = 32
_COST = 8  # of a row's draws, in predictions
_FURTHEST_LATENT = 50.0  # stands for that of a draw at a bound


def joint_draws(
    views: Sequence[View], x: np.ndarray, count: int, include_noise: bool, rng: np.random.Generator
) -> np.ndarray:
    """(views, count, m) features or single times of curves. All are read off the same joint draws.

    Many rows are drawn in parts, which are independent of each other.
    """
    values = np.empty((len(views), count, len(x)))
    of_curves = cast("Sequence[CurveView | FeatureView]", views)
    outputs = dict.fromkeys(view.output for view in views)
    whole = of_curves[0].model._whole
    size = int(np.clip(_VALUES_AT_ONCE // (count * len(of_curves[0].model.times_)), 1, _ROWS_AT_ONCE))
    for start in range(0, len(x), size):
        rows, normals = slice(start, start + size), {}
        if whole is not None and len(outputs) > 1:
            normals = dict(zip(whole.models_, whole._joint_normals(x[rows], count, include_noise, rng), strict=True))
        for output in outputs:
            places = [place for place, view in enumerate(views) if view.output is output]
            group = [of_curves[place] for place in places]
            values[places, :, rows] = _read(group, normals.get(output), x[rows], count, include_noise, rng)
    return values


def _read(
    views: Sequence[CurveView | FeatureView],
    normals: torch.Tensor | None,
    x: np.ndarray,
    count: int,
    include_noise: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    """(views, count, m) from draws of one variable, at its own times and at any others that a feature needs."""
    model = views[0].model
    others = [view.off_grid if isinstance(view, FeatureView) else np.zeros(0) for view in views]
    output = model._output_at(views[0].output, np.concatenate([model.times_, *others]))
    curves = np.moveaxis(output.sample(x, count, include_noise, rng, normals=normals), -1, 0)
    on_grid, *parts = np.split(curves, np.cumsum([len(model.times_), *map(len, others)])[:-1], axis=-1)
    return np.stack(
        [
            view.feature.read(part) if isinstance(view, FeatureView) and part.size else view.reduce(on_grid)[..., 0]
            for view, part in zip(views, parts, strict=True)
        ]
    )


class SharedDraws:
    """The latest draws of some features, so that those which are asked about the same rows pay for the curves once."""

    def __init__(self, views: Sequence[FeatureView]) -> None:
        self.views = list(views)
        self._latest: dict[bool, tuple[np.ndarray, np.ndarray]] = {}
        for view in views:
            view.shared = self

    def of(self, view: FeatureView, x: np.ndarray, include_noise: bool) -> np.ndarray:
        """(count, m), the same whenever the same rows are asked about. Fewer rows get more draws."""
        if include_noise not in self._latest or not np.array_equal(self._latest[include_noise][0], x):
            count = int(np.clip(_CURVES // max(len(x), 1), _FEWEST_DRAWS, _MOST_DRAWS))
            values = joint_draws(self.views, x, count, include_noise, np.random.default_rng(0))
            self._latest[include_noise] = x.copy(), values
        return self._latest[include_noise][1][self.views.index(view)]


class FeatureView(View):
    """Its latent moments are those of its draws on its scale. Rows are correlated as the whole curves are.

    Attributes:
        off_grid: The feature's times if some of them are not the model's, and otherwise none.
    """

    sampled = True

    def __init__(self, curve: CurveView, feature: Feature, label: str) -> None:
        super().__init__(curve.model)
        self.curve = curve
        self.model = curve.model
        self.feature = feature
        self.label = label
        grid = self.model.times_
        self.off_grid = feature.times[: 0 if np.isin(feature.times, grid).all() else None]
        self._columns = _columns(grid, feature.times)
        self.observed = self.reduce(curve.observed)
        self.scale = self._own_scale(feature.times)
        self.known_up_to = feature.times[-1] if feature.word == "crossing" else np.inf
        self.shared = SharedDraws([self])

    def _own_scale(self, times: np.ndarray) -> Scale:
        """One on which the draws are roughly normal: the curve's own, for a feature in the curve's units."""
        if self.feature.word == "distance":
            return Scale(Log())
        if self.feature.word == "crossing":
            return Scale(lowest=float(times[0]), highest=never(times)).fitted(times)
        return Scale().fitted(self.observed[:, 0]) if self.feature.word == "integral" else self.curve.scale

    @property
    def quantity(self) -> str:
        return self.feature.quantity.format(self.curve.label)

    def reduce(self, values: np.ndarray) -> np.ndarray:
        if not len(self.off_grid):
            return self.feature.read(values[..., self._columns])[..., None]
        grid, times, curves = map(torch.tensor, (self.model.times_, self.off_grid, values))
        return self.feature.read(Interpolation(grid, times).cubic(curves).numpy())[..., None]

    def ensembles(self) -> list[tuple[float, Ensemble]]:
        return self.curve.ensembles()

    def affordable(self, repeats: int, least: int, most: int) -> int:
        return self.curve.affordable(repeats * _COST, least, most)

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        if not self.feature.linear:
            return self.shared.of(self, x, False).mean(0)[:, None]
        if len(self.off_grid):
            return self.feature.read(self.model._at(self.output, self.off_grid)._mean(x))[:, None]
        return self.reduce(self.curve.outputs(x))

    def draws(self, x: np.ndarray, count: int, include_noise: bool, rng: np.random.Generator) -> np.ndarray:
        return _read([self], None, x, count, include_noise, rng)[0, ..., None]

    def function(self, x: np.ndarray, include_noise: bool = False) -> Prediction:
        values = self.shared.of(self, x, include_noise)[..., None]
        mean = self._outputs(x) if self.feature.linear else values.mean(0)
        return SampledPrediction(**self._fields(values, mean))

    def _fields(self, values: np.ndarray, mean: np.ndarray) -> dict[str, Any]:
        """Those of a `SampledPrediction` with these draws (count, m, 1)."""
        lowest, highest = self.scale.reach
        return {
            "mean": mean,
            "std": root_mean_square(values - values.mean(0)),
            "outside": np.zeros(len(mean), bool),
            "family": "other",
            "ordered": np.sort(values, axis=0),
            "lowest": lowest,
            "highest": highest,
        }

    def caution(self, prediction: Prediction) -> None:
        if np.isinf(self.known_up_to):
            return
        missing = prediction.probability(above=self.known_up_to).mean()
        if missing > 0.025:
            message = (
                f"With a chance of {missing:.0%}, {self.label!r} does not come by the last time, {self.known_up_to:g}. "
                f"It then counts as {self.scale.highest:g}, so the figures for it are too early."
            )
            warnings.warn(message, QQGPWarning, stacklevel=4)

    def _latent_draws(self, x: np.ndarray, include_noise: bool) -> np.ndarray:
        latent = self.scale.standardise(self.shared.of(self, x, include_noise))
        return np.nan_to_num(latent, posinf=_FURTHEST_LATENT, neginf=-_FURTHEST_LATENT)

    def latent_moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.feature.linear and not len(self.off_grid) and not isinstance(self.model.fit_, AlignedFit):
            mean, variance = self._in_step(x)
            return mean, self._uncancelled * variance
        latent = self._latent_draws(x, False)
        return latent.mean(0), latent.var(0, ddof=1)

    def _in_step(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The latent mean and variance (m,) of a linear feature, if the errors at all times moved as one."""
        mean, variance = self.curve._moments(x)
        curves = torch.from_numpy(mean + np.array([-1.0, 1.0])[:, None, None] * np.sqrt(variance))
        ends = self.scale.standardise(self.reduce(self.curve.scale.inverse(curves).numpy())[..., 0])
        low, high = np.nan_to_num(ends, posinf=_FURTHEST_LATENT, neginf=-_FURTHEST_LATENT)
        return (low + high) / 2, np.square(high - low) / 4 + 1e-24

    @cached_property
    def _uncancelled(self) -> float:
        """The share of that variance which draws at some typical rows show. It spares a search the draws at each."""
        rows = uniform_rows(self.space, _TYPICAL_ROWS, np.random.default_rng(0))[0]
        return float(np.mean(self._latent_draws(rows, False).var(0, ddof=1) / self._in_step(rows)[1]))

    def latent_joint(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, variance = self.latent_moments(x)
        return mean, self.curve.with_variance(x, variance), np.full(len(x), self._noise)

    @cached_property
    def _noise(self) -> float:
        """The latent variance that noise adds. It stands out most at the runs, where the function is best known."""
        runs = self.x[:: len(self.x) // 16 + 1]
        return max(self._latent_draws(runs, True).var(0).mean() - self._latent_draws(runs, False).var(0).mean(), 0.0)

    def average_stds(self, sets: np.ndarray) -> np.ndarray:
        stds = self.function(np.concatenate(list(sets))).std.reshape(len(sets), -1)
        size = stds.max() or 1.0  # so that squares suit any units
        totals = [self.curve.with_variance(x, np.square(std / size)).sum() for x, std in zip(sets, stds, strict=True)]
        return size * np.sqrt(np.maximum(totals, 0))[:, None] / sets.shape[1]

    def loo(self, runs: np.ndarray | None = None) -> LeaveOneOut:
        """Each time has its held-out distribution, and the times move together as they do in draws of a new run."""
        positions = np.arange(len(self.x)) if runs is None else runs
        scores = ndtri((np.arange(_HELD_OUT_DRAWS) + 0.5) / _HELD_OUT_DRAWS)
        rng = np.random.default_rng(0)
        size = max(1, _VALUES_AT_ONCE // (_HELD_OUT_DRAWS * self.curve.observed.shape[1]))
        parts = []
        for some in np.array_split(positions, -(-len(positions) // size)):
            ranks = self.curve.draws(self.x[some], _HELD_OUT_DRAWS, True, rng).argsort(0).argsort(0)
            held_out = self.curve.loo(some)
            parts.append(self.reduce(np.stack([held_out._value(own) for own in scores[ranks]])))
        values = np.concatenate(parts, axis=1)
        return SampledLeaveOneOut(**self._fields(values, values.mean(0)), observed=self.observed[positions])

    def sources(self) -> tuple[np.ndarray, Iterator[Source]]:
        if not self.feature.linear:
            raise InputError(
                f"The {self.quantity} is no sum of terms. Decompose the whole curve, a time, 'mean' or 'integral'.",
                option="response",
            )
        return self.curve.sources()

    def all_times(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.curve.all_times(x)

    def facts(self) -> dict[str, Any]:
        return self.curve.facts()


def _columns(grid: np.ndarray, times: np.ndarray) -> slice | np.ndarray:
    """Where some times are on a grid. A stretch of it is a slice, which copies nothing and keeps a repeated time."""
    places = grid.searchsorted(times)
    stretch = slice(places[0], places[0] + len(times))
    return stretch if np.array_equal(grid[stretch], times) else places
