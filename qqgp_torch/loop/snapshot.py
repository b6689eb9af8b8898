"""The emulator of the first so many runs of a record."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.sampling import generator
from ..analysis.search.aims import Aim
from ..analysis.search.failures import Success, lost_runs
from ..analysis.search.next_runs import suggest
from ..analysis.search.region import fresh
from ..emulators.curves.emulator import CurveEmulator
from ..errors import InputError, listing
from .plan import LEAST_BUDGET, Plan
from .record import Record
from .results import split_curve_column

#: Gives an unfitted emulator, from the names of the responses and whether they are curves.
ModelMaker = Callable[[Sequence[str], bool], Any]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A fresh fit of some runs, so that a call which goes on from the record comes to the same model.

    Attributes:
        x: (n, d) the encoded inputs of those runs, whether they worked or not.
    """

    plan: Plan
    model: Any
    x: np.ndarray

    @classmethod
    def fit(cls, plan: Plan, record: Record, count: int, make_model: ModelMaker) -> Snapshot | None:
        """To the first `count` runs, or None if they have too few results."""
        results = record.results(count).dropna(axis=1, how="all")
        worked = results.notna().any(axis=1)
        if worked.sum() < LEAST_BUDGET - 1:
            return None
        inputs = record.inputs(count)
        X, Y, failed = inputs[worked], results[worked], inputs[~worked]
        stamps = [stamp for stamp in map(split_curve_column, Y) if stamp is not None]
        curves = len(stamps) == Y.shape[1] > 1
        model = make_model(list(dict.fromkeys(name for name, _ in stamps)) if curves else list(Y), curves)
        try:
            if isinstance(model, CurveEmulator):
                _fit_curves(model, X, Y, stamps, failed)
            else:
                model.fit(X, Y.squeeze(axis=1), failed=failed)
        except InputError:
            if not curves and (Y.nunique() < 2).any():  # as when every run so far has passed
                return None
            raise
        return cls(plan, model, plan.space.encode(inputs))

    @cached_property
    def aim(self) -> Aim:
        """The goal and the limits, for this model."""
        return Aim.read(self.model, **self.plan.aim)

    @cached_property
    def usable_rows(self) -> np.ndarray:
        """(m, d) the even rows that probably work and keep the limits. The error is that of such rows."""
        rows, aim = self.plan.even_rows, self.aim
        success = Success(self.model, lost_runs(self.model), aim, generator(self.plan.seed))
        rows = rows[success.log_chance(rows) >= success.bar]
        return rows[aim.within(aim.moments(rows)[0])] if aim.limits and len(rows) else rows

    @cached_property
    def audit_rows(self) -> np.ndarray:
        """(m, d) those of the usable rows that have not been run, in their order."""
        return self.usable_rows[fresh(self.usable_rows, self.x)] if len(self.usable_rows) else self.usable_rows

    def suggested(self, size: int, pending: np.ndarray | None = None, **options: Any) -> np.ndarray:
        """(size, d) the encoded runs that `suggest` gives with these options, or as many as are left."""
        space = self.plan.space
        pending = self.x[:0] if pending is None else pending
        size = min(size, len(fresh(self.plan.even_rows, np.concatenate([self.x, pending]))))
        if size == 0:
            return self.x[:0]
        running = space.decode(pending) if len(pending) else None
        return space.encode(suggest(self.model, size, pending=running, seed=self.plan.seed + len(self.x), **options))


def _fit_curves(
    model: CurveEmulator, X: pd.DataFrame, Y: pd.DataFrame, stamps: list[tuple[str, float]], failed: pd.DataFrame
) -> None:
    if len(stamps) < Y.shape[1]:
        single = [name for name in Y if split_curve_column(name) is None]
        raise InputError(f"A CurveEmulator needs curves, but the simulator gives one value for {listing(single, 4)}.")
    times = np.array([time for _, time in stamps])
    order = np.argsort(times, kind="stable")
    model.fit(X, Y.iloc[:, order], t=times[order], failed=failed)
