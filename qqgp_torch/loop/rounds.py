"""The rounds of the loop: fit, stop or choose a batch, and run it.

Nothing is remembered but the record. The ends of the rounds are fixed in advance, and each round's batch follows from
the runs before it, so a call that goes on after a kill chooses the same batch again and makes what it lacks.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import count as counting
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.search.region import fresh
from ..context import progress_bar
from ..designs import maximin_lhd
from ..errors import InputError, QQGPWarning, mention
from ..space.labels import plain
from ..space.space import Space
from ..tuning import FORECAST_RUNS, MOST_FAILURES_IN_A_ROW
from . import goals
from .accuracy import Accuracy, Forecast
from .attempts import Attempt, results_of
from .exploring import exploring_rows
from .plan import Plan
from .record import Record
from .snapshot import ModelMaker, Snapshot
from .status import Reason, Status


class Loop:
    """Makes the runs of a plan that a record lacks."""

    def __init__(self, plan: Plan, record: Record, make_model: ModelMaker) -> None:
        self.plan = plan
        self.record = record
        self.make_model = make_model
        self._ends = list(plan.ends())
        self._latest: tuple[int, Snapshot | None] = (0, None)
        self._forecasts: dict[tuple[int, int], Forecast | None] = {}
        self._failures_in_a_row = 0

    def run(
        self, attempt: Attempt, executor: Any, progress: bool | str, report: Callable[[str], None] | None = None
    ) -> Any:
        """Go on until there is a reason to stop, and return the model. `report` gets a line after each round."""
        record = self.record
        with progress_bar(progress, "Runs", self.plan.most_runs, "run") as bar:
            bar.update(len(record))
            while True:
                with _quietly():
                    status, runs = self._next_round()
                bar.set_postfix_str(status.figures(), refresh=False)
                bar.update(0)
                if status.stopped:
                    break
                if report is not None and len(record):
                    bar.clear()
                    report(", ".join(filter(None, [f"{len(record):,} runs", status.figures()])))
                with closing(results_of(attempt, runs, executor)) as results:
                    for number, result in results:
                        failure = record.add(number, runs[number], result).failure
                        self._failures_in_a_row = self._failures_in_a_row + 1 if failure else 0
                        bar.update()
        return self._finished(status)

    def _next_round(self) -> tuple[Status, dict[int, dict[str, Any]]]:
        """Where the loop stands, and by their numbers the inputs of the runs to make next."""
        count, plan = len(self.record), self.plan
        ended = self._ended()
        start = count if ended else max((end for end in self._ends if end <= count), default=0)
        end = min((end for end in self._ends if end > count), default=count)
        status, snapshot = self._status(start), self._snapshot(start)

        rows = None
        if snapshot is not None and plan.improves:
            rows = snapshot.suggested(max(end - start, 1), **plan.aim)
            if goals.has_stalled(snapshot, rows):
                status, rows = replace(status, stalled=goals.patience(snapshot)), None
        if start == count and (reason := self._succeeded(status) or ended):
            return replace(status, stopped=reason), {}
        if rows is None:
            rows = self._spread_rows(snapshot, status, start, end - start)
        return status, self._numbered(rows, start, end)

    def _ended(self) -> Reason | None:
        """Why no more runs can be made, if so."""
        if len(self.record) >= self.plan.budget:
            return "budget"
        if not len(fresh(self.plan.even_rows, self.record.encoded())):
            return "space"
        return "failures" if self._failures_in_a_row >= MOST_FAILURES_IN_A_ROW else None

    def _succeeded(self, status: Status) -> Reason | None:
        """With both a goal and an error, the goal comes first, and the loop goes on until both are met."""
        if self.plan.improves and not status.stalled:
            return None
        if self.plan.error is None:
            return "goal" if self.plan.improves else None
        return "error" if status.accuracy is not None and status.accuracy.reached else None

    def _spread_rows(self, snapshot: Snapshot | None, status: Status, start: int, size: int) -> np.ndarray:
        """(size, d) the first design, or else any audit runs and the runs that teach the model most."""
        plan = self.plan
        if start == 0:
            return plan.space.encode(maximin_lhd(plan.region, size, seed=plan.seed))
        if snapshot is None or status.accuracy is None:
            return plan.even_rows[:0]
        audits = snapshot.audit_rows[: min(status.accuracy.audits_needed, size)]
        if plan.goal == "contour":
            return snapshot.suggested(size, **plan.aim)
        return np.concatenate([audits, exploring_rows(snapshot, status.accuracy, size - len(audits), audits)])

    def _numbered(self, rows: np.ndarray, start: int, end: int) -> dict[int, dict[str, Any]]:
        """Of the rows (m, d) of the round from `start` to `end` runs, those that are still to be made.

        Each keeps the number that it would have had without a kill. Even rows make up for any that are lacking.
        """
        numbers = self.record.numbers
        rows = np.concatenate([rows, self.plan.even_rows])
        rows = rows[fresh(rows, self.record.encoded())][: max(end - len(numbers), 1)]
        taken = set(numbers[start:])
        free = (number for number in counting(numbers[start - 1] + 1 if start else 1) if number not in taken)
        return dict(zip(free, _as_keywords(self.plan.space, rows), strict=False))

    def _snapshot(self, count: int) -> Snapshot | None:
        if count != self._latest[0]:
            self._latest = count, Snapshot.fit(self.plan, self.record, count, self.make_model) if count else None
        return self._latest[1]

    def _status(self, count: int) -> Status:
        """After the first `count` runs."""
        failures = self.record.failures
        status = Status(len(self.record), len(failures), next(reversed(failures.values()), ""))
        forecasts = self._latest_forecasts(count)
        if (snapshot := self._snapshot(count)) is None:
            return status
        status = replace(status, accuracy=Accuracy.of(snapshot, forecasts))
        if not self.plan.improves:
            return status
        best = goals.best_runs(snapshot)
        inputs = _as_keywords(self.plan.space, snapshot.x)
        inputs_of = dict(zip(self.record.numbers, inputs, strict=False))
        return replace(status, best=[{"run": k, "inputs": inputs_of[k], "results": best[k]} for k in best])

    def _latest_forecasts(self, count: int) -> list[Forecast]:
        """Those of the last rounds within `count` runs. After a kill, their models are fitted again."""
        rounds: list[tuple[int, int]] = []
        for start in reversed([end for end in self._ends if end < count]):
            rounds.insert(0, (start, rounds[0][0] if rounds else count))
            if count - start >= FORECAST_RUNS:
                break
        numbers, x = self.record.numbers, self.record.encoded()
        for start, end in rounds:
            if (start, end) not in self._forecasts:
                snapshot = self._snapshot(start)
                forecast = None if snapshot is None else Forecast.of(snapshot, numbers[start:end], x[start:end])
                self._forecasts[start, end] = forecast
        return [forecast for key in rounds if (forecast := self._forecasts[key])]

    def _finished(self, status: Status) -> Any:
        """The model of all the runs, with its warnings and the account of the loop."""
        snapshot = self._snapshot(len(self.record))
        if snapshot is None:
            raise InputError(self._why_no_model(status), option="simulator")
        snapshot.model.metadata_ = {"loop": status.metadata()}
        snapshot.model._review()
        if status.stopped == "failures" or (status.stopped == "budget" and self.plan.error is not None):
            warnings.warn(status.message(), QQGPWarning, stacklevel=4)
        return snapshot.model

    def _why_no_model(self, status: Status) -> str:
        where = "" if self.record.path is None else f" The runs are in {self.record.path}."
        if status.runs - status.failed >= 3:
            return (
                f"There is no model, as some response has had only one value in {status.runs:,} runs.{where} "
                f"Widen the space, or raise {mention('budget')}."
            )
        retry = " Delete the rows of those that should be made again." * bool(where)
        return (
            f"There is no model, as {status.failed:,} of {status.runs:,} runs failed.{where}{retry} "
            f"The last failure was: {status.last_failure}"
        )


def _as_keywords(space: Space, x: np.ndarray) -> list[dict[str, Any]]:
    """Each encoded row (m, d) in Python's own types, with None for an input that does not apply."""
    table = space.decode(x)
    for name, scale in space.scales.items():
        if scale.whole:  # a column with gaps comes as floats
            table[name] = table[name].round().astype("Int64")
    rows = table.astype(object).to_dict("records")
    return [{name: None if pd.isna(value) else plain(value) for name, value in row.items()} for row in rows]


@contextmanager
def _quietly() -> Iterator[None]:
    """The doubts about an early model are no news."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QQGPWarning)
        yield
