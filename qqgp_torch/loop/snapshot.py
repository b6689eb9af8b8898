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
from ..analysis.views import views_of
from ..emulators.curves.emulator import CurveEmulator
from ..errors import InputError, listing
from .plan import EVEN_ROWS, Plan
from .record import Record
from .results import UNNAMED, curve_column, curve_variables

#: Fewer runs with results give no model.
LEAST_RESULTS = 3
#: Gives an unfitted emulator, from the names of the responses and whether they are curves.
ModelMaker = Callable[[Sequence[str], bool], Any]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A fresh fit of some runs, so that a call which goes on from the record comes to the same model.

    Attributes:
        numbers, x: Those of the runs at the last fidelity, and (n, d) their inputs, whether they worked or not.
        seed: For choosing the next runs.
    """

    plan: Plan
    model: Any
    numbers: list[int]
    x: np.ndarray
    seed: int

    @classmethod
    def fit(cls, plan: Plan, record: Record, count: int, make_model: ModelMaker) -> Snapshot | None:
        """To the first `count` runs, or None if they have too few results."""
        inputs, results = record.inputs(count), record.results(count).dropna(axis=1, how="all")
        runs, worked = plan.levels.encode(inputs), results.notna().any(axis=1).to_numpy()
        codes, last = runs[:, -1].astype(int), plan.levels.is_last(runs)
        enough = np.bincount(codes, worked)[codes] >= LEAST_RESULTS  # a cheaper level that keeps failing is left out
        if not (enough & last).any():
            return None
        X, Y, failed = inputs[worked & enough], results[worked & enough], inputs[~worked & enough]
        variables = curve_variables(list(Y))
        model = make_model(list(variables or Y), bool(variables))
        try:
            if isinstance(model, CurveEmulator):
                model.fit(X, *_curves(Y, variables), failed=failed)
            else:
                model.fit(X, Y.squeeze(axis=1), failed=failed)
        except InputError:
            if not variables and _lacks_values(results[last]):
                return None
            raise
        return cls(plan, model, inputs.index[last].tolist(), runs[last, :-1], plan.seed + count)

    @cached_property
    def aim(self) -> Aim:
        """The goal and the limits, for this model."""
        return Aim.read(self.model, **self.plan.aim)

    @cached_property
    def lost(self) -> np.ndarray:
        """(f, d) the runs that failed, or gave a penalty or a marker in place of a result."""
        return lost_runs(self.model)

    def is_lost(self, rows: np.ndarray) -> np.ndarray:
        """(m,) for encoded rows (m, d)."""
        return (rows[:, None] == self.lost).all(axis=-1).any(axis=-1)

    @cached_property
    def usable_rows(self) -> np.ndarray:
        """(m, d) the even rows that probably work and keep the limits. The error is that of such rows."""
        rows, aim = self.plan.even_rows[:EVEN_ROWS], self.aim
        success = Success(self.model, self.lost, aim, generator(self.plan.seed))
        rows = rows[success.log_chance(rows) >= success.bar]
        return rows[aim.within(aim.moments(rows)[0])] if aim.limits and len(rows) else rows

    @cached_property
    def audit_rows(self) -> np.ndarray:
        """(m, d) those of the usable rows that have not been run, in their order."""
        return self.usable_rows[fresh(self.usable_rows, self.x)] if len(self.usable_rows) else self.usable_rows

    def suggested(self, size: int, pending: np.ndarray | None = None, **options: Any) -> np.ndarray:
        """(size, d + 1) what `suggest` gives beside the `pending` rows (m, d), or as many runs as are left."""
        pending = self.x[:0] if pending is None else pending
        size = min(size, len(fresh(self.plan.even_rows, np.concatenate([self.x, pending]))))
        if size == 0:
            return self.plan.levels.at(self.x[:0])
        running = self.plan.space.decode(pending) if len(pending) else None
        return self.plan.levels.encode(suggest(self.model, size, pending=running, seed=self.seed, **options))

    def exploring(self, size: int, pending: np.ndarray, lagging: str | None) -> np.ndarray:
        """`suggested` to lower the error: that of the `lagging` response, if an error was asked for."""
        plan = self.plan
        options: dict[str, Any] = {"subject_to": plan.subject_to}
        if plan.target_curve is not None and any("distance" in text for text in plan.subject_to):
            options["target_curve"] = plan.target_curve
        if plan.error is None:
            options["response"] = plan.response
        elif len(views_of(self.model)) > 1:
            options["response"] = lagging
        return self.suggested(size, pending, **options)


def _lacks_values(results: pd.DataFrame) -> bool:
    """Whether some response was measured only once, or is known only by limits. More runs can mend that."""
    limits = results.astype(str).apply(lambda cells: cells.str.startswith(("<", ">"), na=False))
    return bool((results.count() < 2).any() or (limits.sum() == results.count()).any())


def _curves(Y: pd.DataFrame, variables: dict[str, list[float]]) -> tuple[Any, list[float]]:
    """The curves and their times, as `fit` takes them."""
    if not variables:
        raise InputError(f"A CurveEmulator needs curves, but the simulator gives one value for {listing(Y, 4)}.")
    times = sorted(set().union(*variables.values()))
    tables = {name: Y.reindex(columns=[curve_column(name, time) for time in times]) for name in variables}
    if list(tables) == [UNNAMED]:
        return tables[UNNAMED], times
    return {name: table.to_numpy() for name, table in tables.items()}, times
