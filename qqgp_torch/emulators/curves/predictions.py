"""Predictions of curves, which know their times."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from operator import itemgetter

import numpy as np
import pandas as pd

from ...outputs.curves.interpolation import Interpolation
from ...outputs.curves.ragged_runs import nearest_time
from ...transforms.distribution import Distribution, root_mean_square
from ..prediction import LeaveOneOut, Prediction
from .layout import CurveLayout


@dataclass(frozen=True, eq=False)
class CurvePrediction(Prediction):
    """A `Prediction` with a column for each time. Asking for one `beyond` the data puts every row `outside`.

    Attributes:
        times: (T,)
        beyond: (T,) whether a time comes before the first or after the last that any run has.
    """

    times: np.ndarray = field(kw_only=True)
    beyond: np.ndarray = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class CurveLeaveOneOut(LeaveOneOut):
    """Its columns are the times of the grid, or where runs have their own times, each run's first point and so on.

    Attributes:
        times: The time of each value, shaped like `observed`. That has NaN where a run has no value.
    """

    times: np.ndarray = field(kw_only=True)

    @classmethod
    def at_points(
        cls, held_out: Distribution, layout: CurveLayout, times: np.ndarray, y: np.ndarray
    ) -> CurveLeaveOneOut:
        """From predictions (n, T) on the sorted grid, those of the values y (n, L) at their `times` (n, L)."""
        if layout.own:
            tensor = held_out.centre.new_tensor
            at = Interpolation(tensor(layout.times), tensor(np.nan_to_num(times)))
            spread = at.linear(held_out.spread.square()).sqrt()
            held_out = replace(held_out, centre=at.cubic(held_out.centre), spread=spread, averaged=0 * spread)
        else:
            held_out = held_out.map(itemgetter((slice(None), layout.order.argsort().tolist())))
        return cls.of([held_out], np.zeros(len(y), bool), False, observed=y.copy(), times=times.copy())

    def pooled(self, spread: float) -> dict[str, float]:
        """Scores over all runs and times. `spread` is that of the curves about their mean curve."""
        present = ~np.isnan(self.observed)
        rmse = float(root_mean_square(self.errors[present]))
        varies = spread > 1e-14 * np.abs(self.observed[present]).max()
        r2 = 1 - (rmse / spread) ** 2 if varies else np.nan
        return {"rmse": rmse, "r2": r2, "coverage": float(self.inside()[present].mean())}

    def by_time(self, layout: CurveLayout) -> dict[str, np.ndarray]:
        """(T,) scores at each time of the grid, or of the points that are nearest to it."""
        present = ~np.isnan(self.observed)
        if present.all() and not layout.own:
            return {"rmse": np.asarray(self.rmse), "r2": np.asarray(self.r2), "coverage": np.asarray(self.coverage())}
        place = nearest_time(layout.times, self.times[present]) if layout.own else np.nonzero(present)[1]
        size = np.abs(self.observed[present]).max() or 1.0  # so that squares suit any units
        values = {"y": self.observed / size, "square": np.square(self.errors / size), "inside": self.inside()}
        near = pd.DataFrame({name: own[present] for name, own in values.items()}).groupby(place)
        means, variance = near.mean(), near["y"].var(ddof=0)
        r2 = 1 - means["square"] / variance.where(variance > 0)
        scores = {"rmse": size * means["square"] ** 0.5, "r2": r2, "coverage": means["inside"]}
        return {name: own.reindex(range(len(layout.times))).to_numpy() for name, own in scores.items()}
