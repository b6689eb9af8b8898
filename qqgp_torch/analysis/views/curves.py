"""A whole curve of a `CurveEmulator`, or one of its times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ...emulators.curves.emulator import CurveEmulator
from ...emulators.curves.predictions import CurveLeaveOneOut
from ...emulators.prediction import LeaveOneOut, Prediction
from ...errors import InputError, mention
from ...gp.ensemble import Ensemble
from ...outputs.curves.aligned import AlignedFit
from ...outputs.curves.components import ComponentFit
from ...outputs.curves.shared import SharedFit
from ...outputs.process import LatentProcess
from ...space.labels import Matcher
from ...transforms.distribution import root_mean_square
from .base import Source, View, sources_of, stds_in_units
from .features import CHOICES

_LEADING = 3
_AVERAGED_VALUES = 1_000_000


class CurveView(View):
    """Variances are the model's own. The correlation between rows comes from the processes behind the curves.

    Its model has one variable. Where a run has no value, `observed` is what the model expects of it there.
    """

    def __init__(self, model: CurveEmulator, response: object) -> None:
        super().__init__(model)
        self.model, self._tensor = model, self.output.tensor
        self.label = model._layout.variables[0]
        self.chosen = slice(None)
        if response is None:
            self.times = model.times_
        else:
            position = _position(model, response)
            self.chosen = slice(position, position + 1)
            self.label += f" at time {model.times_[position]:g}"
        self.observed = self.reduce(model._completed())

    def reduce(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.chosen]

    @cached_property
    def _components(self) -> list[tuple[np.ndarray, LatentProcess]]:
        return self.model.fit_.processes

    def ensembles(self) -> list[tuple[float, Ensemble]]:
        return [(np.square(loadings[self.chosen]).sum() + 1e-300, part.ensemble) for loadings, part in self._components]

    @cached_property
    def _loo(self) -> LeaveOneOut:
        parts = [self.output.left_out(together=True)]
        return LeaveOneOut.of(parts, np.zeros(len(self.x), bool), False, observed=self.model._completed())

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        return self.reduce(self.model._mean(x))

    @torch.no_grad()
    def _moments(self, x: np.ndarray) -> np.ndarray:
        """(2, m, T) the mean and variance of the standardised curves."""
        parts = self.model._in_parts(x, lambda part: torch.stack(self.model.fit_.moments(self._tensor(part))))
        return torch.cat(parts, dim=1).cpu().numpy()

    @torch.no_grad()
    def _covariances(self, x: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For the leading processes, their squared loadings (k,) and their covariances (m, m)."""
        squares = [self.reduce(np.square(loadings)) for loadings, _ in self._components]
        for k in np.argsort([-own.sum() for own in squares])[:_LEADING]:
            if squares[k].any():  # the floor lends its correlation to times that no leading process reaches
                covariance = self._components[k][1].joint(self._tensor(x))[1]
                yield squares[k] + 1e-12 * squares[k].sum(), covariance.cpu().numpy()

    def with_variance(self, x: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(m, m) a covariance with this diagonal (m,)."""
        covariance = 1e-200 * np.eye(len(x))
        for squares, own in self._covariances(x):
            covariance += squares.sum() * own
        stretch = np.sqrt(variance / np.abs(covariance.diagonal()))
        return covariance * stretch * stretch[:, None]

    def average_stds(self, sets: np.ndarray) -> np.ndarray:
        function = self.output.distribution(np.concatenate(list(sets)), include_noise=False)
        stds = self.reduce(function.moments()[1].cpu().numpy())
        return np.array(list(map(self._average_std, sets, np.split(stds, len(sets)))))

    def _average_std(self, x: np.ndarray, std: np.ndarray) -> np.ndarray:
        """(k,) for rows whose own standard deviations are `std` (m, k)."""
        parts, size = list(self._covariances(x)), std.max() or 1.0
        own = sum((np.outer(covariance.diagonal(), squares) for squares, covariance in parts), np.zeros_like(std))
        stretch = std / size / np.sqrt(np.where(own > 0, own, np.inf))
        terms = (squares * (stretch * (covariance @ stretch)).sum(0) for squares, covariance in parts)
        return size * np.sqrt(sum(terms, np.zeros(std.shape[1])).clip(min=0)) / len(x)

    def latent_moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self._moments(x)
        return self.reduce(mean).mean(1), self.reduce(variance).mean(1)

    def latent_joint(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (mean, variance), noise = self.latent_moments(x), self.model.fit_.noise[self.chosen].cpu().numpy()
        return mean, self.with_variance(x, variance), np.full(len(x), noise.mean() / len(noise))

    def slopes(self, x: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        if self.times is None or self.scale.linear:
            return super().slopes(x, mean, std)
        means, variances = self._moments(x)  # each time has a slope of its own
        rows = zip(np.array_split(means, len(x) // 64 + 1), np.array_split(variances, len(x) // 64 + 1), strict=True)
        parts = [stds_in_units(self.scale, own, np.sqrt(variance)) for own, variance in rows]
        in_units, latent = np.concatenate(parts, axis=1)
        return root_mean_square(in_units.T) / root_mean_square(latent.T)

    def draws(self, x: np.ndarray, count: int, include_noise: bool, rng: np.random.Generator) -> np.ndarray:
        return self.reduce(np.moveaxis(self.output.sample(x, count, include_noise, rng), -1, 0))

    def function(self, x: np.ndarray, include_noise: bool = False) -> Prediction:
        part, outside = self.output.distribution(x, include_noise), np.zeros(len(x), bool)
        return Prediction.of([part.map(lambda values: values[:, self.chosen])], outside, False)

    def loo(self, runs: np.ndarray | None = None) -> LeaveOneOut:
        loo, rows = self._loo, slice(None) if runs is None else runs
        parts = [part.map(lambda values: values[rows][:, self.chosen]) for part in loo.parts]
        return LeaveOneOut.of(parts, loo.outside[rows], False, observed=self.observed[rows])

    def loo_at_results(self, runs: np.ndarray | None = None) -> tuple[LeaveOneOut, np.ndarray | None]:
        rows, layout = slice(None) if runs is None else runs, self.model._layout
        if self.times is None:
            return replace(self.loo(runs), observed=self.reduce(self.model.y_[self.rows[rows]])), None
        times, y = (part[self.rows[rows]] for part in layout.points(self.model._results, 0))
        return CurveLeaveOneOut.at_points(self._loo.parts[0].map(lambda values: values[rows]), layout, times, y), times

    def affordable(self, repeats: int, least: int, most: int) -> int:
        # An average over a curved scale, or over the timing, takes many values at each time.
        averaged = not self.scale.linear or isinstance(self.model.fit_, AlignedFit)
        rows = max(_AVERAGED_VALUES // (repeats * len(self.model.times_)), least) if averaged else most
        return super().affordable(repeats, least, min(rows, most))

    def choices(self) -> list[str]:
        return self.model._choices(0)

    def sources(self) -> tuple[np.ndarray, Iterator[Source]]:
        fit, unit = self.model.fit_, self.scale.unit
        if isinstance(fit, ComponentFit | AlignedFit):  # a warp is no sum, and leaves a remainder
            found = (
                source for loadings, part in self._components for source in sources_of(part.ensemble, unit * loadings)
            )
            basis = (fit if isinstance(fit, ComponentFit) else fit.aligned).basis
            return unit * basis.offset.cpu().numpy(), found
        assert isinstance(fit, SharedFit)
        offset, runs = fit.curves.y.mean(0) * (fit.process.trend.kind != "zero"), self._components[0][1].ensemble.runs
        loadings = np.eye(len(offset)) * unit / len(fit._vectors)
        found = (Source(fit.process.at(vector), runs, fit.curves.y - offset, loadings) for vector in fit._vectors)
        return unit * offset.cpu().numpy(), found

    def all_times(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prediction = self.model._mean(x)
        return prediction, prediction if self.scale.linear else self.scale.unit * self._moments(x)[0]

    def facts(self) -> dict[str, Any]:
        options, times = self.model._options, self.model.times_
        names = {key: getattr(options[key], "name", options[key]) for key in ("model", "kernel", "method", "inference")}
        return {key: name if isinstance(name, str) else "custom" for key, name in names.items()} | {
            "scale": self.scale.name or "as given",
            "times": f"{len(times):,}, from {times[0]:g} to {times[-1]:g}",
        }


def _position(model: CurveEmulator, response: Any) -> int:
    """The time that a column name or a number stands for."""
    if (named := Matcher(model.response_names_).find(response)) is not None:
        return named
    try:
        gaps = np.abs(model.times_ - float(response))
    except (TypeError, ValueError):
        message = f"For curves, {mention('response')} is a time, a column's name or a feature, not {response!r}."
        raise InputError(f"{message} The features are {CHOICES}.", option="response") from None
    if not gaps.min() <= 1e-9 * np.abs(model.times_).max():
        raise InputError(
            f"The curves have no time {response!r}. The nearest is {model.times_[gaps.argmin()]:.12g}. "
            f"Between their times, ask for 'at({response})'."
        )
    return int(gaps.argmin())
