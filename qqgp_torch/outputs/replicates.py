"""Repeated runs. Exact repeats count once, and noisy ones are pooled so that cost follows the settings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..gp.runs import Runs
from ..likelihoods.variance_model import VarianceModel, fit_variance, of_sample_variances
from ..tuning import LEAST_REPEATS
from ..validation.calibration import feature_levels, features
from ..validation.folds import Folds
from ..validation.groups import same_rows
from ..validation.held_out import HeldOut


def first_repeats(x: np.ndarray, noise_var: np.ndarray | None) -> np.ndarray:
    """(n,) for each run that may be free of noise, the first such run with its inputs. Any other run gets itself."""
    first = np.arange(len(x))
    exact = first.copy() if noise_var is None else np.flatnonzero(noise_var == 0)
    if len(exact):
        numbers = same_rows(x[exact])
        first[exact] = exact[np.unique(numbers, return_index=True)[1][numbers]]
    return first


def disagreeing(y: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Which of the results y (n,) or (n, T) differ from those of the runs `first` (n,)."""
    return np.abs(y - y[first]) > 1e-9 * np.ptp(y, axis=0).max()


def distinct_runs(x: np.ndarray, y: np.ndarray, noise_var: np.ndarray | None) -> np.ndarray:
    """(n,) for each run, the position of the run that stands for it in the fit.

    Noise-free repeats carry no information, but would each reward the likelihood for a smaller scale, so only
    the first is kept. With estimated noise, repeats count as noise-free if all of them agree.
    """
    first = first_repeats(x, noise_var)
    return np.arange(len(x)) if disagreeing(y, first).any() else first


@dataclass(frozen=True, eq=False)
class Replicates:
    """Standardised readings, and the runs that pool them: one for each setting of each group.

    A pooled run is the mean of its readings, with that mean's variance as known noise. What the means scatter by beyond
    that is left for the process to estimate, and is the specimens' own noise.

    Attributes:
        readings: At encoded inputs, with each one's variance if any are pooled.
        run: (N,) the run that stands for each.
        variance: That of one reading over `features`, if it was estimated from the replicates.
    """

    readings: Runs
    run: np.ndarray
    variance: VarianceModel | None = None

    @classmethod
    def unpooled(cls, readings: Runs) -> Replicates:
        """With each reading as a run of its own."""
        return cls(readings, np.arange(len(readings)))

    @classmethod
    def pool(cls, readings: Runs, level_counts: tuple[int, ...], varying: bool) -> Replicates:
        """Pool them, if there are enough repeats to tell a reading's variance. That may be `varying` between rows."""
        run = _pooled_run(readings)
        count = run.max() + 1
        exact = readings.noise_var is not None and not readings.noise_var.all()
        if len(readings) - count < LEAST_REPEATS or count < 3 or exact:
            return cls.unpooled(readings)
        if readings.noise_var is not None:
            return cls(readings, run)
        y, sizes = readings.y.cpu().numpy(), np.bincount(run)
        means = np.bincount(run, y) / sizes
        repeated = sizes > 1
        freedom = sizes[repeated] - 1
        variances = np.bincount(run, np.square(y - means[run]))[repeated] / freedom + 1e-30
        model = VarianceModel(float(np.log(np.average(variances, weights=freedom))))
        if varying:
            x = readings.x.cpu().numpy()[np.unique(run, return_index=True)[1]]
            columns, levels = np.column_stack([x, means])[repeated], feature_levels(x, level_counts)
            model = fit_variance(columns, levels, of_sample_variances(variances, freedom), model.level)[0]
        return cls.with_variance(readings, model)

    @classmethod
    def with_variance(cls, readings: Runs, variance: VarianceModel | None) -> Replicates:
        """Pooled, where a reading has this variance, or for None the one that it carries."""
        run = _pooled_run(readings)
        if variance is not None:
            means = (np.bincount(run, readings.y.cpu().numpy()) / np.bincount(run))[run]
            noise_var = variance.log(features(readings.x, readings.y.new_tensor(means))).exp()
            readings = replace(readings, noise_var=noise_var)
        return cls(readings, run, variance)

    @cached_property
    def pooled(self) -> bool:
        """Whether some run stands for several readings."""
        return bool(self.run.max() + 1 < len(self.run))

    @cached_property
    def runs(self) -> Runs:
        """At encoded inputs."""
        readings = self.readings
        if not self.pooled:
            return readings
        first = readings[torch.as_tensor(np.unique(self.run, return_index=True)[1], device=readings.x.device)]
        precisions = 1 / readings.known.cpu().numpy()
        variance = 1 / np.bincount(self.run, precisions)
        mean = variance * np.bincount(self.run, precisions * readings.y.cpu().numpy())
        return replace(first, y=first.y.new_tensor(mean), noise_var=first.y.new_tensor(variance))

    def run_folds(self, folds: Folds) -> Folds:
        """Folds of the readings, as folds of the runs."""
        return folds.pooled(self.run) if self.pooled else folds

    def of_readings(self, held: HeldOut, folds: Folds, specimen_noise: Tensor) -> HeldOut:
        """From predictions of the `run_folds`, those of the readings in `folds`.

        Args:
            specimen_noise: (n,) the estimated noise of each run.
        """
        if not self.pooled:
            return held
        device = self.readings.x.device
        readings = self.readings[torch.as_tensor(folds.rows, device=device)]
        run = torch.as_tensor(self.run[folds.rows], device=device)
        place = torch.as_tensor(np.searchsorted(held.folds.rows, self.run[folds.rows]), device=device)
        runs, mean = self.runs[run], held.mean[place]
        unexplained = [(variance[place] - runs.known).clamp(min=0) for variance in held.variances]
        if folds.scheme == "runs":  # a reading that is left out alone has the help of its replicates
            function = (unexplained[0] - specimen_noise[run]).clamp(min=0)
            precision = (1 / runs.known - 1 / readings.known).clamp(min=1e-12 / runs.known)  # of the others' mean
            others = runs.y + (runs.y - readings.y) / (readings.known * precision)
            gain = function / (unexplained[0] + 1 / precision)
            mean = mean + gain * (others - mean)
            left = 1 - gain * function / unexplained[0].clamp(min=1e-300)
            unexplained = [left * variance for variance in unexplained]
        return HeldOut(folds, readings.y, mean, *(variance + readings.known for variance in unexplained))


def _pooled_run(readings: Runs) -> np.ndarray:
    keys = readings.x.cpu().numpy()
    return same_rows(keys if readings.groups is None else np.column_stack([keys, readings.groups.cpu().numpy()]))
