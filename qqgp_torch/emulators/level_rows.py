"""Rows to predict that name their levels of fidelity, each of which has an emulator of its own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .prediction import Prediction


@dataclass(frozen=True, eq=False)
class LevelRows:
    """The `inputs` of m rows, the emulators of the levels that occur, and which of those each row is for (m,)."""

    inputs: pd.DataFrame
    models: Sequence[Any]
    which: np.ndarray

    def only(self, verb: str) -> Any:
        """The emulator, for a verb that cannot mix levels."""
        if len(self.models) > 1:
            raise InputError(
                f"`{verb}` takes rows of one fidelity at a time, and these have several.", option="fidelity"
            )
        return self.models[0]

    def moments(self, return_std: bool, include_noise: bool) -> Any:
        """What `predict` returns."""
        order = self.which.argsort(kind="stable").argsort()
        tables = (self.inputs[self.which == index] for index in range(len(self.models)))
        parts = [
            model.predict(own, return_std, include_noise=include_noise)
            for model, own in zip(self.models, tables, strict=True)
        ]
        if not return_std:
            return np.concatenate(parts)[order]
        return tuple(np.concatenate(side)[order] for side in zip(*parts, strict=True))

    def prediction(self, **options: Any) -> Prediction:
        """What `predict_distribution` returns. Every level predicts every row, as the options may be by row."""
        parts = [model.predict_distribution(self.inputs, **options) for model in self.models]
        if len(parts) == 1:
            return parts[0]
        arrays = (_picked(self.which, [getattr(part, name) for part in parts]) for name in ("mean", "std", "outside"))
        mean, std, outside = arrays
        lowest = np.min([part.lowest for part in parts], axis=0)
        return _MixedPrediction(mean, std, outside, "other", lowest=lowest, levels=parts, which=self.which)


@dataclass(frozen=True, eq=False)
class _MixedPrediction(Prediction):
    """Each row has the distribution that one of the `levels` gives it, on that level's own scale."""

    levels: Sequence[Prediction] = field(kw_only=True, repr=False)
    which: np.ndarray = field(kw_only=True, repr=False)

    def normal_score(self, y: np.ndarray) -> np.ndarray:
        return _picked(self.which, [level.normal_score(y) for level in self.levels])

    def _value(self, score: float | np.ndarray) -> np.ndarray:
        return _picked(self.which, [level._value(score) for level in self.levels])


def _picked(which: np.ndarray, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """(m, ...) each row from that one of the arrays (m, ...)."""
    return np.stack(arrays)[which, np.arange(len(which))]
