"""Components of curves with their own times. Each run's scores are as uncertain as its points leave them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...gp.ensemble import Moments
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...tuning import LEVERAGED_SHAPES, MOST_SCORE_NOISE, REACH_RIDGE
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
        guessed: (T,) the variance that its own points leave in a run's curve, on average.
    """

    population: CurvePopulation
    curves: Curves
    responses: list[Runs]
    guessed: Tensor

    @classmethod
    def of(cls, population: CurvePopulation, curves: Curves) -> Scores:
        """For curves with their own times."""
        assert curves.own is not None
        means, variances, covariance = population.scores(curves.own, curves.times)
        # The population's prior is divided out, or it would draw a poorly seen run to the mean a second time.
        seen = (1 - variances).clamp(min=1 / MOST_SCORE_NOISE)
        readings, noise = means / seen, variances / seen
        least = noise.min(0)
        # What all runs share is estimated, as on one grid. One run has no known noise, so that replicates stay apart.
        excess = (noise - least.values).clamp(min=1e-12).scatter(0, least.indices.unsqueeze(0), 0.0)
        responses = [Runs(curves.x, *own, curves.groups) for own in zip(readings.mT, excess.mT, strict=True)]
        basis = population.basis
        guessed = (covariance @ basis.loadings * basis.loadings).sum(0).clamp(min=0)
        return cls(population, replace(curves, y=basis.offset + means @ basis.loadings), responses, guessed)

    def fitted(self, model: ComponentModel, latents: list[LatentProcess]) -> RaggedFit:
        """With these models of the leading scores. The other shapes are the truncation."""
        basis, noise, known = self.population.basis, self.population.noise, self.curves.noise_var
        rough, noise = (torch.zeros_like(noise), noise) if known is None else (noise, torch.full_like(noise, known))
        truncation = Truncation(basis[len(latents) :].loadings, rough, noise)
        correlation = model.correlation([latent.ensemble for latent in latents])
        return RaggedFit(
            model, self.curves, basis[: len(latents)], latents, truncation, correlation, self.population, self.guessed
        )


@dataclass(eq=False)
class RaggedFit(ComponentFit):
    """The known noise of its components belongs to the training runs' scores, and is no part of a new curve.

    Attributes:
        guessed: As for `Scores`.
    """

    population: CurvePopulation
    guessed: Tensor

    def _unreached(self, mean: Tensor) -> Tensor:
        """The variance (m, T) of curves with this mean (m, T), where they are unlike the runs that reach each time.

        How a curve goes on is learned from the runs that went on. That is a regression on their scores, whose error
        grows with the leverage of a new curve, as when all the hot runs stop early.
        """
        terms = self._leading_terms(mean)
        leverage = (terms.unsqueeze(-1) * terms.unsqueeze(-2)).flatten(1) @ self._inverse_products
        return leverage.clamp(min=0) * self.guessed

    def _leading_terms(self, y: Tensor) -> Tensor:
        """(m, c) a constant, and the leading scores of curves y (m, T)."""
        basis = self.basis[:LEVERAGED_SHAPES]
        return torch.cat([torch.ones_like(y[:, :1]), (y - basis.offset) @ basis.shapes.mT / basis.sizes], dim=-1)

    @cached_property
    def _inverse_products(self) -> Tensor:
        """(c², T) for each time, the inverse of the cross products of the terms of the runs that reach it."""
        assert self.curves.own is not None
        terms, reach = self._leading_terms(self.curves.y), self.curves.own.spans(self.curves.times)
        products = torch.einsum("nt,na,nb->tab", reach.to(terms), terms, terms)
        return torch.linalg.inv(products + REACH_RIDGE * torch.diag(torch.ones_like(terms[0]))).flatten(1).mT

    def _variance(self, variances: list[Tensor], mean: Tensor) -> Tensor:
        return super()._variance(variances, mean) + self._unreached(mean)

    def sample_given(self, x: Tensor, normals: Tensor, include_noise: bool, generator: np.random.Generator) -> Tensor:
        luck = x.new_tensor(generator.standard_normal((len(x), 1, normals.shape[2])))
        drift = self._unreached(self.kriged(x)).sqrt().unsqueeze(-1) * luck
        return super().sample_given(x, normals, include_noise, generator) + drift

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
