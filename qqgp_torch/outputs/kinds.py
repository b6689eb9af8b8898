"""What differs between kinds of result: how the scale is chosen, and which latent model is fitted on it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from ..auto.choosing import Choices, choose, find_outliers
from ..auto.families import scale_of, transform_family
from ..auto.outliers import robust_z_scores, standing_out
from ..gp.options import FitOptions
from ..gp.runs import Runs
from ..gp.sampling import random_order
from ..likelihoods.discrete import Discrete
from ..space.space import Space
from ..transforms.distribution import Scale, spread_about_mean
from ..tuning import SCORED_RUNS, SUSPECT
from ..validation.design import Design
from ..validation.folds import Folds
from ..validation.held_out import HeldOut
from .latent import LatentModel
from .process import LatentProcess


@dataclass(frozen=True, eq=False)
class ResultKind:
    """Its methods take runs in the units of y, or standardised `rows`."""

    def screens(self, runs: Runs) -> bool:
        """Whether outliers are looked for among such runs."""
        return False

    def chooses(self, options: FitOptions) -> bool:
        """Whether a fit makes choices that a larger table may outgrow."""
        return options.automatic

    def choose(self, runs: Runs, space: Space, options: FitOptions, confirmed: np.ndarray) -> Choices:
        """The scale, and whatever else is settled before the fit. `confirmed` runs are no outliers."""
        raise NotImplementedError

    def widened(self, scale: Scale, runs: Runs, options: FitOptions) -> Scale:
        """A scale that holds all the runs and is as near to this one as can be had without a search."""
        raise NotImplementedError

    def fit(self, rows: Runs, design: Design, space: Space, options: FitOptions, choices: Choices) -> LatentModel:
        """The latent model."""
        raise NotImplementedError

    def scored(self, held: HeldOut, runs: Runs, scale: Scale) -> HeldOut:
        """The latent model's predictions of some of these runs, laid out as their results are."""
        return held

    def spread(self, runs: Runs) -> float:
        """The root mean squared error of one prediction for all runs."""
        return spread_about_mean(runs.y.cpu().numpy().T)


@dataclass(frozen=True, eq=False)
class Numbers(ResultKind):
    """One number for each run."""

    def screens(self, runs: Runs) -> bool:
        return runs.likelihood is None

    def choose(self, runs: Runs, space: Space, options: FitOptions, confirmed: np.ndarray) -> Choices:
        return choose(runs, space, options, confirmed)

    def widened(self, scale: Scale, runs: Runs, options: FitOptions) -> Scale:
        y = runs.y.cpu().numpy()
        if not isinstance(runs.likelihood, Discrete) and not np.isfinite(scale.standardise(y)).all():
            return scale_of(transform_family(y, options).first(), y, runs.likelihood, options)
        return replace(scale_of(scale.transform, y, runs.likelihood, options), offset=scale.offset, unit=scale.unit)

    def fit(self, rows: Runs, design: Design, space: Space, options: FitOptions, choices: Choices) -> LatentModel:
        return LatentProcess.fit(rows, design, space, options, choices, choices.scale.transform.bears_heavy_tails)


@torch.no_grad()
def suspects(model: LatentModel, count: int) -> np.ndarray:
    """The rows, of that many, whose leave-one-out errors stand out among a sample that ends with the latest."""
    if any(ensemble.refits for ensemble in model.ensembles):
        return np.zeros(0, int)
    some = random_order(count, 0, torch.device("cpu")).numpy()[:SCORED_RUNS]
    rows = np.union1d(some, np.arange(count)[-SCORED_RUNS // 4 :])
    held = model.held_out(Folds.single(count, rows), corrected=False)
    return rows[standing_out(robust_z_scores(held.errors, held.variance), SUSPECT)]


def named_outliers(
    model: LatentModel, runs: Runs, space: Space, options: FitOptions, confirmed: np.ndarray
) -> np.ndarray:
    """The outliers that a paper's model follows. They are looked for, on any scale, only if its errors hint at some."""
    hinted = suspects(model, len(runs))
    return find_outliers(runs, space, options, confirmed) if len(hinted) else hinted
