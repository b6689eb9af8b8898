"""The typed result of validation, which the summary, the warnings and the report all read."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..gp.runs import Runs
from ..transforms.distribution import Distribution, Scale, Shape, root_mean_square
from .held_out import HeldOut

#: What a prediction had to do without: its run, the run's setting or group, its value of one input, or its level.
Scheme = Literal["runs", "settings", "groups", "values", "levels"]


@dataclass(frozen=True)
class Check:
    """Scores in the units of y, of `count` predictions that were made without what is `held_out`.

    Attributes:
        r2: The share of the variance that is explained, or None for a constant response.
        r2_error: Its standard error.
        raw_coverage: The share of the values inside the 95% intervals before any calibration.
        coverage: That share after a calibration which the value itself had no part in.
        column: The input whose values or levels were held out.
        groups: How many groups or settings those predictions came in, if they were held out together.
    """

    held_out: Scheme
    count: int
    r2: float | None
    r2_error: float
    raw_coverage: float
    coverage: float
    column: int | None = None
    groups: int | None = None


@dataclass(frozen=True)
class Validation:
    """All the checks of one model.

    Attributes:
        runs: How many runs the model had.
        method: How runs were kept from the parameters: "held-out runs" by a split, "leave-one-out with refits", or
            not at all under plain "leave-one-out".
        std_factor: What calibration put on a typical standard deviation, if the model was calibrated.
    """

    checks: tuple[Check, ...]
    runs: int
    method: str
    std_factor: float | None = None

    @property
    def main(self) -> Check:
        """The weakest check among those that speak of every new row."""
        general = [check for check in self.checks if check.column is None]
        return min(general, key=lambda check: math.inf if check.r2 is None else check.r2)

    def scores(self) -> dict[str, Any]:
        """The main check, for display."""
        check = self.main
        explained = {} if check.r2 is None else {"r2": check.r2, "rmse/sd": math.sqrt(max(1 - check.r2, 0))}
        factor = {} if self.std_factor is None else {"std factor": self.std_factor}
        counts = {"by": self.method, "runs": check.count, "of": self.runs}
        return counts | explained | {"raw coverage": check.raw_coverage} | factor


@dataclass(frozen=True)
class Readings:
    """The single observations behind the runs, which pool their replicates. A new row is judged as one of these.

    Attributes:
        run: (N,) the run that stands for each.
        y, noise: (N,) each one's value and known noise variance, in the model's units.
    """

    scale: Scale
    run: Tensor
    y: Tensor
    noise: Tensor

    @classmethod
    def of(cls, runs: Runs, scale: Scale | None = None) -> Readings:
        """For runs that pool nothing."""
        return cls(scale or Scale(), torch.arange(len(runs), device=runs.x.device), runs.y, runs.known)

    @property
    def pooled(self) -> bool:
        """Whether some run stands for several readings."""
        return int(self.run.max()) + 1 < len(self.run)

    def check(
        self,
        scheme: Scheme,
        held: HeldOut,
        runs: Runs,
        calibrated: Tensor | None = None,
        shape: Shape | None = None,
        column: int | None = None,
        groups: Tensor | None = None,
        noise: Tensor | None = None,
    ) -> Check:
        """Score predictions of the runs, whose variances calibration has turned into `calibrated` (k,).

        Args:
            groups: (k,) which predictions were held out together.
            noise: (k,) the estimated noise of those runs. If given, a reading is predicted with its replicates' help.
        """
        place = torch.full_like(runs.y, -1, dtype=torch.long)
        place[held.rows] = torch.arange(len(held.rows), device=place.device)
        own = place[self.run] >= 0
        at, y, known = place[self.run[own]], self.y[own], runs.known[self.run[own]]
        mean, added = (runs.y[held.rows] - held.errors)[at], self.noise[own] - known
        raw, final = ((values[at] + added).clamp(min=0) for values in (held.variances, _or(calibrated, held.variances)))
        if noise is not None:
            function = (held.variances[at] - known - noise[at]).clamp(min=0)
            precision = (1 / known - 1 / self.noise[own]).clamp(min=1e-12 / known)  # of the other readings' mean
            others = runs.y[self.run[own]] + (runs.y[self.run[own]] - y) / (self.noise[own] * precision)
            gain = function / (function + noise[at] + 1 / precision)
            shrinking = 1 - gain * function / (function + noise[at]).clamp(min=1e-300)
            mean = mean + gain * (others - mean)
            raw, final = (self.noise[own] + (values - self.noise[own]) * shrinking for values in (raw, final))
        coverages = (
            float(((y - mean).abs() <= law.reach(np.array([0.95])).item() * variance.sqrt() + 1e-12).double().mean())
            for variance, law in ((raw, Shape()), (final, shape or Shape()))
        )
        predicted = Distribution.of(self.scale, mean, final, mean.new_zeros(()), True, shape).moments()[0]
        values, errors = self.scale.inverse(self.y).cpu().numpy(), (self.scale.inverse(y) - predicted).cpu().numpy()
        if float(self.y.var(correction=0)) < 1e-28 or not np.ptp(values):
            return Check(scheme, len(held.rows), None, 0.0, next(coverages), next(coverages), column)
        with np.errstate(over="ignore"):
            lost = np.square(errors / root_mean_square(values - values.mean())).clip(max=1e6)
        unit = (at if groups is None else groups.unique(return_inverse=True)[1][at]).cpu().numpy()
        totals, count = np.bincount(unit, lost - lost.mean()), None if groups is None else int(unit.max()) + 1
        scores = float(1 - lost.mean()), float(np.linalg.norm(totals) / len(lost))
        return Check(scheme, len(held.rows), *scores, next(coverages), next(coverages), column, count)


def _or(values: Tensor | None, others: Tensor) -> Tensor:
    return others if values is None else values
