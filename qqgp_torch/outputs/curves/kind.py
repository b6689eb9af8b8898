"""Curves as a kind of result."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...auto.choosing import Choices, choose
from ...auto.families import scale_for, transform_family
from ...errors import InputError, mention
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...space.space import Space
from ...transforms.distribution import Scale, root_mean_square
from ...validation.design import Design
from ..kinds import ResultKind
from ..latent import LatentModel
from .base import CurveModel, Curves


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
