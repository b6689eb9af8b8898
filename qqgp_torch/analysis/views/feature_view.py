"""A feature of a curve as a response of its own. Its uncertainty comes from joint draws of the whole curve."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...emulators.prediction import LeaveOneOut, Prediction
from ...errors import InputError, QQGPWarning
from ...gp.ensemble import Ensemble
from ...transforms.distribution import Scale, root_mean_square
from ...transforms.response import Log
from .base import Source, View
from .curves import CurveView
from .features import Feature, never
from .sampled import SampledLeaveOneOut, SampledPrediction

_CURVES = 2**15  # that one question may draw, among all its rows
_FEWEST_DRAWS, _MOST_DRAWS = 64, 4096
_HELD_OUT_DRAWS = 256
_ROWS_AT_ONCE, _VALUES_AT_ONCE = 256, 2**22
_COST = 8  # of a row's draws, in predictions
_FURTHEST_LATENT = 50.0  # stands for that of a draw at a bound


def joint_draws(
    views: Sequence[View], x: np.ndarray, count: int, include_noise: bool, rng: np.random.Generator
) -> np.ndarray:
    """(views, count, m) numbers of one curve model, all read off the same draws. Far rows are not drawn jointly."""
    outputs = {id(view.output): view.output for view in views}
    values = np.empty((len(views), count, len(x)))
    for output in outputs.values():
        times = output.rows.y.shape[1]
        size = int(np.clip(_VALUES_AT_ONCE // (count * times), 1, _ROWS_AT_ONCE))
        for start in range(0, len(x), size):
            rows = slice(start, start + size)
            curves = np.moveaxis(output.sample(x[rows], count, include_noise, rng), -1, 0)
            for position, view in enumerate(views):
                if view.output is output:
                    values[position, :, rows] = view.reduce(curves)[..., 0]
    return values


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
    """Its latent moments are those of its draws on its scale. Rows are correlated as the whole curves are."""

    sampled = True

    def __init__(self, curve: CurveView, feature: Feature, label: str) -> None:
        super().__init__(curve.model)
        assert curve.times is not None
        self.curve = curve
        self.feature = feature
        self.label = label
        self.observed = self.reduce(curve.observed)
        self.scale = self._own_scale(curve.times)
        self.known_up_to = curve.times[-1] if feature.word == "crossing" else np.inf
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
        return self.feature.read(values)[..., None]

    def ensembles(self) -> list[tuple[float, Ensemble]]:
        return self.curve.ensembles()

    def affordable(self, repeats: int, least: int, most: int) -> int:
        return self.curve.affordable(repeats * _COST, least, most)

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        if self.feature.linear:
            return self.reduce(self.curve.outputs(x))
        return self.shared.of(self, x, False).mean(0)[:, None]

    def draws(self, x: np.ndarray, count: int, include_noise: bool, rng: np.random.Generator) -> np.ndarray:
        return self.reduce(self.curve.draws(x, count, include_noise, rng))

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
        latent = self._latent_draws(x, False)
        return latent.mean(0), latent.var(0, ddof=1)

    def latent_joint(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        mean, variance = self.latent_moments(x)
        # At the runs the function is best known, so what noise adds stands out most.
        runs = self.x[:: len(self.x) // 16 + 1]
        noise = self._latent_draws(runs, True).var(0).mean() - self._latent_draws(runs, False).var(0).mean()
        return mean, self.curve.with_variance(x, variance), np.full(len(x), max(noise, 0.0))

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
