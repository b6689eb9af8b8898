"""Our best model of curves: the default scalar model on principal components, with the effort where the error is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ...auto.choosing import Choices
from ...context import progress_bar
from ...errors import naming
from ...gp.ensemble import Ensemble
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...likelihoods.noise import ConstantNoise
from ...space.space import Space
from ...tuning import BUDGETS, LEAST_COMPONENT_TAIL, MOST_COMPONENTS, MOST_UNEXPLAINED_COMPONENTS
from ...validation.design import Design
from ..process import LatentProcess, pool
from .aligned import AlignedFit, Alignment
from .base import CurveFit, Curves
from .basis import Basis, Truncation
from .components import ComponentFit, ComponentModel, left_out, shared_choices
from .landmarks import Landmarks
from .population import CurvePopulation
from .ragged import Scores

_SHRINKAGE = 2.0  # runs' worth of belief that errors are uncorrelated, which keeps their correlation invertible


@dataclass(frozen=True, kw_only=True)
class Auto(ComponentModel):
    """Principal components whose errors are correlated, and a truncation that is measured on held-out curves."""

    name: ClassVar[str] = "auto"
    kernel: ClassVar[str] = "auto"
    chooses: ClassVar[bool] = True

    def fit(self, curves: Curves, space: Space, options: FitOptions) -> ComponentFit:
        if curves.own is not None:
            scores = Scores.of(CurvePopulation.fit(curves.own, curves.times, options.budget), curves)
            basis = scores.population.basis
            return scores.fitted(self, _components(basis, scores.responses, curves, space, options))
        basis = Basis.principal(curves.y, centre=options.trend != "zero")
        fitted = _components(basis, basis[:MOST_COMPONENTS].responses(curves), curves, space, options)
        return self.assemble(curves, basis[: len(fitted)], fitted)

    def aligned_fit(self, curves: Curves, landmarks: Landmarks | None, space: Space, options: FitOptions) -> CurveFit:
        """`fit`, with the curves aligned on any landmarks."""
        if landmarks is None:
            return self.fit(curves, space, options)
        alignment = Alignment.of(landmarks, curves)
        timings, aligned = alignment.separated(curves)
        with naming("The timing"):
            timing = self.fit(timings, space, options)
        return AlignedFit(curves, alignment, timing, self.fit(aligned, space, options))

    def truncation(self, basis: Basis, curves: Curves) -> Truncation:
        return Truncation.empirical(basis.held_out_residuals(curves.y), curves.noise_var)

    def correlation(self, components: list[Ensemble]) -> Tensor | None:
        # Scores are uncorrelated, but what the inputs fail to explain of them is not.
        if len(components) < 2:
            return None
        errors = [held.errors / held.variance.sqrt() for held in map(left_out, components)]
        unit = torch.nn.functional.normalize(torch.stack(errors), dim=1)
        shrunk = unit @ unit.mT * (unit.shape[1] / (unit.shape[1] + _SHRINKAGE))
        return shrunk.fill_diagonal_(1.0)


def _components(
    basis: Basis, responses: list[Runs], curves: Curves, space: Space, options: FitOptions
) -> list[LatentProcess]:
    """Models of the leading `responses`, for as long as another can lower the error."""
    energy = basis.sizes.square().cpu().numpy()
    fitted: list[LatentProcess] = []
    error, unexplained, choices = 0.0, 0, Choices()
    with progress_bar(options.context.progress, "Components", unit="component") as bar:
        for number, rows in enumerate(responses[:MOST_COMPONENTS]):
            if energy[number:].sum() < LEAST_COMPONENT_TAIL * error or unexplained == MOST_UNEXPLAINED_COMPONENTS:
                break
            with naming(f"Component {number + 1} of the curves"):
                choices = replace(choices, pilot=None) if fitted else shared_choices(rows, space, options)
                if curves.own is not None:  # their known noise is only a part of it
                    choices = replace(choices, noise=choices.noise or ConstantNoise())
                latent = _component(rows, curves.design, choices, fitted, error / energy[number], space, options)
            fitted.append(latent)
            left = _unexplained(latent, corrected=True)
            error += energy[number] * left
            unexplained = unexplained + 1 if left > 0.95 else 0
            bar.update()
    return fitted[: max(1, len(fitted) - unexplained)]


def _unexplained(latent: LatentProcess, *, corrected: bool = False) -> float:
    """The share of the scores that leave-one-out misses. Scores with more known noise count for less."""
    held, known = left_out(latent.ensemble, corrected=corrected), latent.replicates.readings.known
    if latent.replicates.pooled or (known == known[0]).all():
        return held.squared_error
    weights = 1 / (known[torch.as_tensor(held.folds.rows, device=known.device)] + held.errors.square().median() + 1e-30)
    return float(weights @ held.errors.square() / (weights @ held.observed.square() + 1e-300))


def _component(
    rows: Runs,
    design: Design,
    choices: Choices,
    earlier: list[LatentProcess],
    error: float,
    space: Space,
    options: FitOptions,
) -> LatentProcess:
    """With a search of its own if it adds much to the `error` of the `earlier` ones, which is in its own units."""
    searched = [latent for latent in earlier if not latent.borrowed]
    borrowed = [_borrowed(source, rows, options) for source in searched[-2:]]
    errors = [_unexplained(latent) for latent in borrowed]
    least = min(errors, default=np.inf)
    if least <= options.budget.search_share * error or len(searched) >= options.budget.searches:
        return borrowed[errors.index(least)].calibrated(options)
    if least <= error / 2:
        efforts = list(BUDGETS)
        options = replace(options, effort=efforts[max(efforts.index(options.effort) - 1, 0)])
    return LatentProcess.fit(rows, design, space, options, choices)


def _borrowed(source: LatentProcess, rows: Runs, options: FitOptions) -> LatentProcess:
    """A component that takes the parameters of another, and so costs no search and has no optimism."""
    replicates, ensemble = pool(rows, source.design, options), source.ensemble
    members = [replace(ensemble.members[index], notes={}, freedom=0.0) for index in ensemble.active]
    ensemble = replace(ensemble, runs=replace(replicates.runs, x=ensemble.runs.x), members=members)
    return LatentProcess(ensemble, replicates, source.design, borrowed=True)
