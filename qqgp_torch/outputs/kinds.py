"""What differs between kinds of result: how the scale is chosen, and which latent model is fitted on it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from ..auto.choosing import Choices, choose, find_outliers
from ..auto.families import scale_for, scale_of, transform_family
from ..auto.outliers import robust_z_scores, standing_out
from ..errors import InputError, mention
from ..gp.options import FitOptions
from ..gp.runs import Runs
from ..gp.sampling import random_order
from ..likelihoods.discrete import Discrete
from ..space.space import Space
from ..transforms.distribution import Scale, root_mean_square
from ..tuning import SCORED_RUNS, SUSPECT
from ..validation.design import Design
from ..validation.folds import Folds
from .curves.base import CurveModel, Curves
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


@dataclass(frozen=True, eq=False)
class OverTime(ResultKind):
    """A curve for each run, on the `times` (T,). Its runs have y (T, n)."""

    model: CurveModel
    times: np.ndarray

    def chooses(self, options: FitOptions) -> bool:
        return self.model.chooses

    def choose(self, runs: Runs, space: Space, options: FitOptions, confirmed: np.ndarray) -> Choices:
        """One scale for all times. It divides by the spread about the mean curve, and does not centre."""
        y = runs.y.mT.cpu().numpy()
        options = replace(options, transform=options.transform or "identity", outliers=False, noise_model="constant")
        family = transform_family(y.ravel(), options)
        transform = family.first()
        if family.parameters:  # learned at the time that varies most, and then given the reach of all times
            learned = choose(Runs(runs.x, runs.y[y.std(0).argmax()]), space, options).scale.transform
            transform = replace(transform, exponent=getattr(learned, "exponent", 1.0))  # type: ignore[call-arg]
        scale = replace(scale_for(transform, y.ravel(), options), offset=0.0, unit=1.0)
        z = scale.standardise(y)
        size = np.abs(z).max() or 1.0
        scaled = z / size - z[0] / size
        return Choices(replace(scale, unit=float(size * (root_mean_square((scaled - scaled.mean(0)).ravel()) or 1.0))))

    def widened(self, scale: Scale, runs: Runs, options: FitOptions) -> Scale:
        raise InputError(
            "The new curves go beyond what the model's scale can hold, and another scale needs other shapes. "
            f"Use {mention('refit', True)}.",
            option="refit",
        )

    def fit(self, rows: Runs, design: Design, space: Space, options: FitOptions, choices: Choices) -> LatentModel:
        return self.model.fit(self.curves(rows, design, choices.scale), space, options)

    def curves(self, rows: Runs, design: Design, scale: Scale) -> Curves:
        """The rows as the models of curves take them."""
        return Curves.of(rows, design, rows.x.new_tensor(self.times), scale.unit)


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
