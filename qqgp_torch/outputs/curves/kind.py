"""Curves as a kind of result."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch

from ...auto.choosing import Choices
from ...errors import InputError, mention
from ...gp.options import FitOptions
from ...gp.runs import Runs
from ...space.space import Space
from ...transforms.distribution import Scale
from ...validation.design import Design
from ...validation.held_out import HeldOut
from ..kinds import ResultKind
from ..latent import LatentModel
from .auto import Auto
from .base import CurveModel, Curves
from .choosing import CurveChoices, CurveTable
from .ragged_runs import RaggedRuns
from .resampled import at_own_times


@dataclass(frozen=True, eq=False)
class OverTime(ResultKind):
    """A curve for each run, modelled on the `times` (T,). Its runs have y (T, n), or are `RaggedRuns`.

    Attributes:
        align: Whether the default aligns the curves, or None to do so where that predicts better.
    """

    model: CurveModel
    times: np.ndarray
    align: bool | None = None

    def chooses(self, options: FitOptions) -> bool:
        return self.model.chooses

    def choose(self, runs: Runs, space: Space, options: FitOptions, confirmed: np.ndarray) -> Choices:
        table = CurveTable(runs, self.times, space, options, self.model.chooses)
        return table.best(self.align) if self.model.chooses else Choices(table.named_scale())

    def widened(self, scale: Scale, runs: Runs, options: FitOptions) -> Scale:
        low, high = options.bounds  # any other limit was a guess
        widened = replace(scale, lowest=low, highest=high, firm=True)
        if widened.holds(runs.y.cpu().numpy()).all():
            return widened
        raise InputError(
            "The new curves go beyond what the model's scale can hold, and another scale needs other shapes. "
            f"Use {mention('refit', True)}.",
            option="refit",
        )

    def fit(self, rows: Runs, design: Design, space: Space, options: FitOptions, choices: Choices) -> LatentModel:
        curves = self.curves(rows, design, choices.scale)
        if isinstance(self.model, Auto) and isinstance(choices, CurveChoices):
            return self.model.aligned_fit(curves, choices.landmarks, space, options)
        return self.model.fit(curves, space, options)

    def curves(self, rows: Runs, design: Design, scale: Scale) -> Curves:
        """The rows as the models of curves take them."""
        return Curves.of(rows, design, rows.x.new_tensor(self.times), scale.unit)

    def scored(self, held: HeldOut, runs: Runs, scale: Scale) -> HeldOut:
        if not isinstance(runs, RaggedRuns):
            return held
        own = runs[torch.as_tensor(held.folds.rows, device=runs.x.device)]
        return at_own_times(held, runs.x.new_tensor(self.times), own.times.mT, scale.forward(own.y.mT))

    def spread(self, runs: Runs) -> float:
        return runs.spread(self.times) if isinstance(runs, RaggedRuns) else super().spread(runs)
