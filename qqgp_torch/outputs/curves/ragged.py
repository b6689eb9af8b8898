"""Components of curves with their own times. Each run's scores are as uncertain as its points leave them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...gp.ensemble import Moments
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...tuning import MOST_SCORE_NOISE
from ...validation.folds import Folds
from ...validation.held_out import HeldOut
from ..process import LatentProcess
from .base import Curves
from .basis import Truncation
from .components import ComponentFit, ComponentModel
from .population import CurvePopulation


@dataclass(frozen=True)
class Scores:
    """What each run's own points say about its scores on every shape of a `population`.

    Attributes:
        curves: With the expected curve of each run as their y.
        responses: For each shape, readings of the scores. Their known noise is the excess over the best run's.
    """

    population: CurvePopulation
    curves: Curves
    responses: list[Runs]

    @classmethod
    def of(cls, population: CurvePopulation, curves: Curves) -> Scores:
        """For curves with their own times."""
        assert curves.own is not None
        means, variances = population.scores(curves.own, curves.times)
        # The population's prior is divided out, or it would draw a poorly seen run to the mean a second time.
        seen = (1 - variances).clamp(min=1 / MOST_SCORE_NOISE)
        readings, noise = means / seen, variances / seen
        least = noise.min(0)
        # What all runs share is estimated, as on one grid. One run has no known noise, so that replicates stay apart.
        excess = (noise - least.values).clamp(min=1e-12).scatter(0, least.indices.unsqueeze(0), 0.0)
        responses = [Runs(curves.x, *own, curves.groups) for own in zip(readings.mT, excess.mT, strict=True)]
        basis = population.basis
        return cls(population, replace(curves, y=basis.offset + means @ basis.loadings), responses)

    def fitted(self, model: ComponentModel, latents: list[LatentProcess]) -> RaggedFit:
        """With these models of the leading scores. The other shapes are the truncation."""
        basis, noise, known = self.population.basis, self.population.noise, self.curves.noise_var
        rough, noise = (torch.zeros_like(noise), noise) if known is None else (noise, torch.full_like(noise, known))
        truncation = Truncation(basis[len(latents) :].loadings, rough, noise)
        correlation = model.correlation([latent.ensemble for latent in latents])
        return RaggedFit(model, self.curves, basis[: len(latents)], latents, truncation, correlation, self.population)


@dataclass(eq=False)
class RaggedFit(ComponentFit):
    """The known noise of its components belongs to the training runs' scores, and is no part of a new curve."""

    population: CurvePopulation

    @cached_property
    def _typical_noise(self) -> Tensor:
        noise = [
            latent.calibration.typical * latent.ensemble.estimated_noise(latent.ensemble.runs.x).mean().unsqueeze(0)
            for latent in self.latents
        ]
        return self._scores(noise, 1)

    def _score_noise(self, moments: list[Moments], rows: int) -> Tensor:
        return self._scores([part.noise for part in moments], rows)

    def _held_out_scores(self, latent: LatentProcess, folds: Folds, corrected: bool) -> HeldOut:
        held = latent.held_out(folds, corrected=corrected)
        known = latent.ensemble.runs.known[torch.as_tensor(folds.rows, device=held.mean.device)]
        return HeldOut(folds, held.observed, held.mean, *((own - known).clamp(min=0) for own in held.variances))

    def with_curves(self, curves: Curves, options: FitOptions, refit: bool, recalibrate: bool) -> RaggedFit:
        scores = Scores.of(self.population, curves)
        latents = [
            latent.updated(rows, curves.design, options, refit=refit, recalibrate=recalibrate)
            for latent, rows in zip(self.latents, scores.responses, strict=False)
        ]
        return scores.fitted(self.model, latents)
