"""One latent process, fitted and calibrated. A response is one of these, and a curve is several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..auto.choosing import Choices
from ..gp.ensemble import Ensemble, Moments, means_together, predict_together
from ..gp.options import FitOptions
from ..gp.runs import Runs
from ..likelihoods.censored import Censored
from ..likelihoods.noise import ConstantNoise
from ..linalg.neighbours import nearest_point
from ..solvers.exact.solver import Exact
from ..space.space import Space
from ..transforms.distribution import Tails
from ..tuning import BEYOND_LIMITS
from ..validation.calibration import IntervalCalibration, calibrate, features, with_width
from ..validation.design import FEW_VALUES, Design
from ..validation.engine import hold_out_ensemble, optimism
from ..validation.floors import floor_for
from ..validation.folds import Folds
from ..validation.groups import near_distance
from ..validation.held_out import HeldOut
from .fitting import fit_ensemble, update_ensemble
from .latent import LatentModel
from .replicates import Replicates


def pool(rows: Runs, design: Design, options: FitOptions) -> Replicates:
    """The default pools replicates. A paper's model sees every row, and so does a likelihood."""
    if not options.automatic or rows.likelihood is not None:
        return Replicates.unpooled(rows)
    return Replicates.pool(rows, design.level_counts, varying=options.noise_model in ("auto", "varying"))


@dataclass(eq=False)
class LatentProcess(LatentModel):
    """An ensemble, the rows that its runs stand for, and its calibration.

    Attributes:
        heavy_tails: Whether calibration may give errors Student tails. A sum of processes, or a logarithm, bears none.
        borrowed: Whether the parameters were taken from another process, with no search.
    """

    ensemble: Ensemble
    replicates: Replicates
    design: Design
    calibration: IntervalCalibration = field(default_factory=IntervalCalibration)
    heavy_tails: bool = False
    borrowed: bool = False
    _held_out: dict[Folds, HeldOut] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def fit(
        cls, rows: Runs, design: Design, space: Space, options: FitOptions, choices: Choices, heavy_tails: bool = False
    ) -> Self:
        """Fit standardised rows at encoded inputs, on the scales that were chosen."""
        replicates = pool(rows, design, options)
        if choices.noise is None and rows.given_noise is None:  # pooling leaves the specimens' own noise to estimate
            choices = replace(choices, noise=ConstantNoise())
        folds = [replicates.run_folds(each) for each in design.folds] if options.automatic else []
        ensemble = fit_ensemble(replicates.runs, folds, space, options, choices)
        return cls(ensemble, replicates, design, heavy_tails=heavy_tails).calibrated(options)

    def updated(
        self, rows: Runs, design: Design, options: FitOptions, *, refit: bool, recalibrate: bool
    ) -> LatentProcess:
        if refit or rows.noise_var is not None:
            replicates = pool(rows, design, options)
        elif self.replicates.variance is None:  # the process's own noise already holds that of a reading
            replicates = Replicates.unpooled(rows)
        else:
            replicates = Replicates.with_variance(rows, self.replicates.variance)
        ensemble = update_ensemble(self.ensemble, replicates.runs, refit and not self.borrowed, options)
        ensemble.weighted()  # so that a failure to condition is a failure to update
        process = replace(self, ensemble=ensemble, replicates=replicates, design=design)
        return process.calibrated(options) if recalibrate else process

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_trial"} | {"_held_out": {}}

    # Validation

    @torch.no_grad()
    def calibrated(self, options: FitOptions) -> Self:
        """With the intervals that its held-out errors call for. A paper's model keeps its own."""
        with torch.enable_grad():  # a local method fits as it conditions
            self.ensemble.weighted()
        process = replace(self, calibration=IntervalCalibration())
        if not options.automatic:
            return process
        if not options.inference.samples:  # a sampler's draws carry the uncertainty that a factor stands in for
            process.calibration = process._widths(by_row=options.noise_model != "constant")
        floors = [floor_for(self.design, folds, process._excess(folds)) for folds in self.design.column_folds]
        process.calibration = replace(process.calibration, floors=tuple(floors), extrapolation=True)
        process.__dict__.pop("_trial", None)
        return process

    def _widths(self, by_row: bool) -> IntervalCalibration:
        """One factor from the strictest folds, and another for rows at a setting that was run."""
        runs, design = self.ensemble.runs, self.design
        tails = None if by_row and self.heavy_tails else Tails()
        widths = []
        for folds in reversed(design.folds):
            held = hold_out_ensemble(self.ensemble, self.replicates.run_folds(folds))
            width, tails, held = calibrate(held, runs, design.level_counts, by_row=by_row, tails=tails)
            self._held_out[folds] = self._of_rows(held, folds)
            widths.append(width)
        calibration = IntervalCalibration(widths[0], tails or Tails())
        if len(widths) == 1 or not design.p or self.replicates.run_folds(design.folds[-1]).alone:
            return calibration
        radius = near_distance(runs.x[:, : design.p].cpu().numpy()) / 2
        return replace(calibration, width=widths[1], new_setting=widths[0], radius=radius) if radius else calibration

    @torch.no_grad()
    def held_out(self, folds: Folds, *, corrected: bool = True) -> HeldOut:
        if corrected and folds in self._held_out:
            return self._held_out[folds]
        if folds.columns:
            self._excess(folds)
            return self._held_out[folds]
        held = hold_out_ensemble(self.ensemble, self.replicates.run_folds(folds), corrected=corrected)
        width = self.calibration.width if folds.scheme == "runs" else self.calibration.new_setting
        return self._of_rows(with_width(held, self.ensemble.runs, width or self.calibration.width), folds)

    def _of_rows(self, held: HeldOut, folds: Folds) -> HeldOut:
        if not self.replicates.pooled:
            return held
        return self.replicates.of_readings(held, folds, self.ensemble.estimated_noise(self.ensemble.runs.x))

    @cached_property
    def _trial(self) -> Ensemble:
        """The members at their central parameters, conditioned exactly on the runs of the `column_folds`."""
        among = self.replicates.run_folds(self.design.column_folds[0]).among
        trial = self.ensemble.on_subset(torch.as_tensor(among, device=self.ensemble.runs.x.device))
        members = [replace(member, process=member.process.central(), solver=Exact()) for member in trial.members]
        return replace(trial, members=members, inference=trial.inference.start)

    def _excess(self, folds: Folds) -> float | None:
        """What holding out the blocks of some `column_folds` adds to the squared error, if they have any rows."""
        if not len(folds.rows):
            return None
        trial, run_folds = self._trial, self.replicates.run_folds(folds)
        confined = run_folds.confined()
        alone = hold_out_ensemble(trial, Folds.single(len(trial.runs), confined.rows), corrected=False)
        if folds.block_count <= FEW_VALUES and trial.inputs.warps:  # the warp was learned from this very value
            x = self.replicates.runs.x[torch.as_tensor(run_folds.among, device=trial.runs.x.device)]
            trial = replace(trial, runs=replace(trial.runs, x=trial.inputs.straightened(folds.columns[0])(x)))
        held = replace(hold_out_ensemble(trial, confined, corrected=False), folds=run_folds)
        factor = optimism(self.ensemble, self.ensemble.leader, alone)
        excess = factor**2 * max(held.squared_error - alone.squared_error, 0.0)
        if len(trial.runs) < len(self.ensemble.runs):  # only the excess is owed to the gap, and the rest to the sample
            usual = hold_out_ensemble(self.ensemble, Folds.single(len(self.ensemble.runs), run_folds.rows))
            factor = ((excess + usual.squared_error) / (held.squared_error + 1e-300)) ** 0.5
        self._held_out[folds] = self._of_rows(held.magnified(factor), folds)
        return excess

    # Prediction

    @property
    def ensembles(self) -> Sequence[Ensemble]:
        return [self.ensemble]

    @property
    def tails(self) -> Tails:
        return self.calibration.tails

    @property
    def std_factor(self) -> float:
        return self.calibration.typical**0.5

    @property
    def noise(self) -> Tensor:
        readings = self.replicates.readings
        # A run that its known variance discounts is not typical.
        carried = readings.given.median() if self.replicates.variance is None else readings.known.mean()
        return self.calibration.typical * self.ensemble.estimated_noise(self.ensemble.runs.x).mean() + carried

    @property
    def noise_varies(self) -> bool:
        """Whether the noise follows the inputs."""
        uniform = all(member.process.noise.uniform for member in self.ensemble.members)
        models = [self.calibration.width, self.replicates.variance or self.calibration.width]
        return not uniform or any(model.effects for model in models)

    def mean(self, x: Tensor) -> Tensor:
        return latent_means([self], x)[0]

    def predict(self, x: Tensor) -> Moments:
        return latent_moments([self], x)[0]

    def joint(self, x: Tensor) -> tuple[Moments, Tensor]:
        rows = NewRows(self, x)
        mean, covariance = self.ensemble.joint(rows.coordinates)
        raw = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-100)
        moments = self._calibrated(rows, Moments(mean, raw, self.ensemble.estimated_noise(rows.coordinates)))
        stretch = (moments.variance / raw).sqrt()
        return moments, covariance * stretch.unsqueeze(-1) * stretch.unsqueeze(-2)

    def normal_scores(self, x: Tensor, count: int, generator: np.random.Generator) -> Tensor:
        return self.ensemble.normal_scores(self.ensemble.inputs(x), count, generator)

    def has_floor(self, x: Tensor) -> bool:
        return any(bool(floor.any()) for floor in self._floors(NewRows(self, x)))

    def extrapolation(self, x: Tensor) -> Tensor:
        """(...) the variance at rows (..., d) that no fold can speak for."""
        return self.design.extrapolation(x)

    def _floors(self, rows: NewRows) -> list[Tensor]:
        floors = [floor.variance(rows.x) for floor in self.calibration.floors]
        return [*floors, rows.extrapolation] if self.calibration.extrapolation else floors

    def _calibrated(self, rows: NewRows, raw: Moments) -> Moments:
        calibration = self.calibration
        factor: Tensor | float = calibration.typical
        if calibration.width.effects or calibration.new_setting is not None:
            distance = None if calibration.new_setting is None else rows.squared_distance
            factor = calibration.factor(features(rows.coordinates, raw.mean), distance)
        variance, noise = factor * raw.variance, factor * raw.noise
        floors = self._floors(rows)
        if floors:
            variance = torch.maximum(variance, sum(floors[1:], floors[0]))
        if calibration.extrapolation and isinstance(self.ensemble.runs.likelihood, Censored):
            unseen = raw.mean - raw.mean.clamp(*self.ensemble.runs.likelihood.seen)
            variance = variance + (BEYOND_LIMITS * unseen).square()
        if self.replicates.variance is not None:
            noise = noise + self.replicates.variance.log(features(rows.x, raw.mean)).exp()
        return Moments(raw.mean, variance, noise)

    @cached_property
    def _settings(self) -> Tensor:
        x = self.ensemble.runs.x
        return x.new_tensor(np.unique(x[:, : self.design.p].cpu().numpy(), axis=0))


class NewRows:
    """Encoded rows x (..., d), and what processes on one design and one input map need to know of them only once."""

    def __init__(self, process: LatentProcess, x: Tensor, coordinates: Tensor | None = None) -> None:
        self.process, self.x = process, x
        self.coordinates = process.ensemble.inputs(x) if coordinates is None else coordinates

    @cached_property
    def extrapolation(self) -> Tensor:
        return self.process.extrapolation(self.x)

    @cached_property
    def squared_distance(self) -> Tensor:
        return nearest_point(self.process._settings, self.coordinates[..., : self.process.design.p])[0]


def latent_moments(processes: Sequence[LatentProcess], x: Tensor) -> list[Moments]:
    """`LatentProcess.predict` for processes with the same runs and input map, which share what work they can."""
    if not processes:
        return []
    rows = NewRows(processes[0], x)
    raw = predict_together([process.ensemble for process in processes], rows.coordinates)
    return [process._calibrated(rows, moments) for process, moments in zip(processes, raw, strict=True)]


def latent_means(processes: Sequence[LatentProcess], x: Tensor) -> list[Tensor]:
    """Likewise the means (m,) alone."""
    if not processes:
        return []
    return means_together([process.ensemble for process in processes], processes[0].ensemble.inputs(x))
