"""Prediction from each new point's nearest runs, around a trend and a scale that all the runs share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...context import Context, progress_bar
from ...errors import InputError, mention
from ...gp.posterior import MOST_JOINT_ROWS, Posterior
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.sampling import ordered_runs
from ...likelihoods.gaussian import Evidence
from ...linalg.cholesky import FIRST_NUGGET, check_solved
from ...linalg.neighbours import NeighbourSearch, earlier_neighbours, maximin_order
from ...validation.calibration import calibration_factor
from .chain import Chain
from .kriging import Kriged, krige, rows_at_once
from .objective import variance_pairs

_SEARCHED_AT_ONCE = 2**17  # neighbours


class VecchiaPosterior(Posterior):
    """The process may have batch axes. Its members then share their neighbours.

    Attributes:
        calibration: (...) the factor that held-out runs put on `scale`, or 1.
    """

    @torch.no_grad()
    def __init__(
        self,
        process: Process,
        runs: Runs,
        evidence: Evidence,
        coordinates: Callable[[Tensor], Tensor],
        context: Context,
        *,
        neighbours: int,
        complete: bool,
    ) -> None:
        """`complete` says that the evidence and every prediction use all the runs."""
        self.process, self.runs, self.coordinates = process.at(process.vector.detach()), runs, coordinates
        self.neighbours, self.complete, self.context = neighbours, complete, replace(context, cluster=None)
        self.search = NeighbourSearch(coordinates(runs.x))
        self.trend_root, self.coefficients = evidence.trend_root(), evidence.coefficients()
        self.scale = process.scale(evidence)
        check_solved(self.scale, self.coefficients)
        variance = process.kernel.evaluate(variance_pairs(process, runs)).mean(-2)
        self.kernel_variance = variance.expand(*process.batch_shape, 1)
        self.run_noise = process.noise_diagonal(self.kernel_variance, runs).expand(*self.scale.shape, len(runs))
        self.noise = self.scale * self.run_noise.mean(-1)
        self.calibration = torch.ones_like(self.scale)
        self._known = self.scale.unsqueeze(-1) * self.run_noise if process.known else None
        self.nugget = torch.full_like(self.scale, FIRST_NUGGET)

    @torch.no_grad()
    def validate(self, calibrate: bool) -> None:
        """Finish by predicting some runs from the others, to find the nugget and, if asked, the calibration."""
        runs, count = self.runs, _calibration_size(self.neighbours) if calibrate else 8
        rows = ordered_runs(count, runs, self.context.seed + 2)
        mean, variance, nugget = self._from_neighbours(rows)
        self.nugget = nugget.amax(-1)
        if calibrate:
            if self._known is None:
                noise = self.scale.unsqueeze(-1) * self.run_noise[..., rows]
                self.calibration = calibration_factor(runs.y[rows] - mean, variance + noise)
                self.noise = self.calibration * self.noise
            else:
                self.calibration = calibration_factor(runs.y[rows] - mean, variance, self._known[..., rows])
            self.scale = self.calibration * self.scale

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.dim() > 2:
            parts = [self.moments(part) for part in x]
            return _stacked(parts, len(self.process.batch_shape))

        def predict(rows: Tensor) -> Tensor:
            near = self.search.nearest(self.coordinates(rows.detach()), self.neighbours)
            mean, variance, trend, _ = self._predict(rows, near)
            return torch.stack([mean, self.scale.unsqueeze(-1) * (variance + trend)])

        mean, variance = self._in_parts(predict, x, "Predicting")
        return mean, variance

    def loo(self) -> tuple[Tensor, Tensor]:
        return self.loo_at(torch.arange(len(self.runs), device=self.runs.x.device))

    def loo_at(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """As `loo`, for the runs `rows` (m,) alone."""
        mean, variance, _ = self._from_neighbours(rows)
        noise = self.scale.unsqueeze(-1) * self.run_noise if self._known is None else self._known
        return mean, variance + noise[..., rows]

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.dim() > 2:
            return _stacked([self.joint(part) for part in x], len(self.process.batch_shape))
        if len(x) > MOST_JOINT_ROWS:
            raise InputError(f"A joint covariance is limited to {MOST_JOINT_ROWS:,} rows, not {len(x):,}.")
        mean, variance = self.moments(x)
        deviation = variance.sqrt()
        return mean, self._chain(x).correlation() * deviation.unsqueeze(-1) * deviation.unsqueeze(-2)

    def deviations(self, x: Tensor, normals: Tensor) -> Tensor:
        if x.dim() > 2 or normals.dim() > 2 or self.process.batch_shape:
            return super().deviations(x, normals)
        with torch.no_grad():
            return self.moments(x)[1].sqrt().unsqueeze(-1) * self._chain(x).correlate(normals)

    def _in_parts(self, function: Callable[[Tensor], Tensor], items: Tensor, label: str) -> Tensor:
        parts = []
        size = max(1, _SEARCHED_AT_ONCE // self.neighbours)
        with progress_bar(self.context.progress if len(items) > size else False, label, len(items), "row") as bar:
            for part in items.split(size):
                parts.append(function(part))
                bar.update(len(part))
        return torch.cat(parts, dim=-1)

    def _predict(self, x: Tensor, near: Tensor) -> Tensor:
        """(4, ..., m) the mean, the unscaled variances from the kernel and from the trend, and the nugget."""
        parts, size = [], rows_at_once(self.process, near.shape[-1])
        if not len(x):
            return x.new_zeros(4, *self.process.batch_shape, 0)
        for rows, index in zip(x.split(size), near.split(size), strict=True):
            others = self.runs.x[index]
            kriged = krige(self.process, rows, others, self.run_noise[..., index], self.kernel_variance)
            basis = self._unexplained_basis(rows, others, kriged)
            mean = (kriged.weights * self.runs.y[index]).sum(-1) + (basis @ self.coefficients).squeeze(-1)
            trend = torch.linalg.solve_triangular(self.trend_root, basis.mT, upper=False).square().sum(-2)
            parts.append(torch.stack([mean, kriged.variance, trend, kriged.nugget]))
        return torch.cat(parts, dim=-1)

    def _unexplained_basis(self, x: Tensor, others: Tensor, kriged: Kriged) -> Tensor:
        """(..., m, r) the part of the trend's basis at x that the neighbours do not reproduce."""
        trend = self.process.trend
        return trend.basis(x) - (kriged.weights.unsqueeze(-1) * trend.basis(others)).sum(-2)

    @torch.no_grad()
    def _from_neighbours(self, rows: Tensor) -> tuple[Tensor, ...]:
        """The mean and variance of the function at some runs, given their neighbours, and the nugget. Each (..., m)."""

        def predict(part: Tensor) -> Tensor:
            return self._predict(self.runs.x[part], self.search.others(part, self.neighbours))

        mean, variance, trend, nugget = self._in_parts(predict, rows, "Validating")
        if self.complete:  # only then is the run's own part in the trend known, and can be taken out
            kept = (1 - trend / (variance + self.run_noise[..., rows])).clamp(min=1e-12)
            mean, trend = self.runs.y[rows] - (self.runs.y[rows] - mean) / kept, trend / kept
        return mean, self.scale.unsqueeze(-1) * (variance + trend), nugget

    def _chain(self, x: Tensor) -> Chain:
        """Condition each of the rows x (m, d), in maximin order, on its nearest runs and its nearest earlier rows."""
        points = self.coordinates(x.detach())
        order = maximin_order(points, self.context.seed)
        x, points, links = x[order], points[order], min(self.neighbours, len(x) - 1)
        earlier = earlier_neighbours(points, torch.arange(len(x), device=x.device), links)
        weights, deviations, trends = [], [], []
        size = rows_at_once(self.process, min(self.neighbours, len(self.runs)) + links)
        with progress_bar(self.context.progress if len(x) > 1000 else False, "Sampling", len(x), "row") as bar:
            for rows, places, before in zip(x.split(size), points.split(size), earlier.split(size), strict=True):
                near = self.search.nearest(places, self.neighbours)
                others = torch.cat([self.runs.x[near], x[before]], dim=-2)
                noise = torch.nn.functional.pad(self.run_noise[..., near], (0, links))
                present = torch.cat([near, before], dim=-1) >= 0
                kriged = krige(self.process, rows, others, noise, self.kernel_variance, present)
                basis = self._unexplained_basis(rows, others, kriged)
                weights.append(kriged.weights[..., near.shape[-1] :])
                deviations.append(kriged.variance.sqrt())
                trends.append(torch.linalg.solve_triangular(self.trend_root, basis.mT, upper=False).mT)
                bar.update(len(rows))
        return Chain(order, earlier, torch.cat(weights, -2), torch.cat(deviations, -1), torch.cat(trends, -2))


def _stacked(parts: list[tuple[Tensor, Tensor]], process_axes: int) -> tuple[Tensor, Tensor]:
    if process_axes:
        method = mention("method", "vecchia")
        raise InputError(f"With {method}, either the process or the rows may have batch axes, but not both.")
    return torch.stack([part[0] for part in parts]), torch.stack([part[1] for part in parts])


def _calibration_size(neighbours: int) -> int:
    """How many runs to hold out: fewer where each costs more."""
    return min(1000, max(250, 10_000_000 // neighbours**2))
