"""The rounds of the loop: fit, stop or choose a batch, and run it.

Nothing is remembered but the record. The size and the batch of each round follow from the runs before it,
so a call that goes on after a kill chooses the same batch again and makes what it lacks.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count as counting
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.search.region import fresh
from ..context import progress_bar
from ..errors import InputError, QQGPWarning, mention
from ..tuning import FORECAST_RUNS, MOST_FAILURES_IN_A_ROW
from . import goals
from .accuracy import Accuracy, Forecast
from .attempts import Attempt
from .checks import check_responses
from .executors import make_runs
from .plan import Plan
from .record import Record
from .results import RunResult
from .snapshot import LEAST_RESULTS, ModelMaker, Snapshot
from .status import Reason, Status


class Loop:
    """Makes the runs of a plan that a record lacks."""

    def __init__(self, plan: Plan, record: Record, make_model: ModelMaker) -> None:
        self.plan = plan
        self.record = record
        self.make_model = make_model
        self._latest: tuple[int, Snapshot | None] = (0, None)
        self._forecasts: dict[tuple[int, int], Forecast | None] = {}
        self._failures_in_a_row = 0

    def run(
        self, attempt: Attempt, executor: Any, progress: bool | str, report: Callable[[str], None] | None = None
    ) -> Any:
        """Go on until there is a reason to stop, and return the model. `report` gets a line after each round."""
        record, levels = self.record, self.plan.levels
        label, unit = ("Runs", "run") if levels.fidelity is None else ("Cost", "")
        with progress_bar(progress, label, self.plan.budget, unit) as bar:
            bar.update(self._spent(self._recorded()))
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
                make_runs(attempt, runs, executor, partial(self._keep, runs, bar))
        return self._finished(status)

    def _keep(self, runs: dict[int, dict[str, Any]], bar: Any, number: int, result: RunResult) -> None:
        """Record the result of one of a round's runs."""
        if number in self.record:  # the loop was stopped just after it had done so
            return
        failure = self.record.add(number, runs[number], result).failure
        self._failures_in_a_row = self._failures_in_a_row + 1 if failure else 0
        bar.update(self._spent(self.plan.levels.encode(pd.DataFrame([runs[number]]))))
        if not failure:
            check_responses(self.record)

    def _next_round(self) -> tuple[Status, dict[int, dict[str, Any]]]:
        """Where the loop stands, and by their numbers the inputs of the runs to make next."""
        plan, recorded = self.plan, self._recorded()
        count, ended = len(recorded), self._ended(recorded)
        *starts, end = [0, *plan.ends(recorded)]
        start = count if ended else starts[-1]
        status, snapshot = self._status(recorded[:start]), self._snapshot(start)

        runs = None
        if snapshot is not None and plan.improves:
            runs = snapshot.suggested(end - start, **plan.aim)
            if goals.has_stalled(snapshot, runs[:, :-1]):
                status, runs = replace(status, stalled=goals.patience(snapshot)), None
        if start == count and (reason := self._succeeded(status) or ended):
            return replace(status, stopped=reason), {}
        if runs is None:
            runs = self._spread_runs(snapshot, status, end - start) if start else plan.first_design()
        return status, self._numbered(runs, recorded, start, end)

    def _recorded(self) -> np.ndarray:
        """(n, d + 1) the runs so far."""
        return self.plan.levels.encode(self.record.inputs())

    def _spent(self, runs: np.ndarray) -> float:
        levels = self.plan.levels
        return len(runs) if levels.fidelity is None else float(levels.cost_of(runs).sum())

    def _ended(self, recorded: np.ndarray) -> Reason | None:
        """Why no run can follow the recorded ones (n, d + 1), if so."""
        if not self.plan.affords_more(self._spent(recorded)):
            return "budget"
        if not len(fresh(self.plan.levels.at(self.plan.even_rows), recorded)):
            return "space"
        return "failures" if self._failures_in_a_row >= MOST_FAILURES_IN_A_ROW else None

    def _succeeded(self, status: Status) -> Reason | None:
        """With both a goal and an error, the goal comes first, and the loop goes on until both are met."""
        if self.plan.improves and not status.stalled:
            return None
        if self.plan.error is None:
            return "goal" if self.plan.improves else None
        return "error" if status.accuracy is not None and status.accuracy.reached else None

    def _spread_runs(self, snapshot: Snapshot | None, status: Status, size: int) -> np.ndarray:
        """(size, d + 1) any audit runs, and the runs that teach the model most. Without a model there are none."""
        plan = self.plan
        if snapshot is None or status.accuracy is None:
            return plan.levels.at(plan.even_rows[:0])
        if plan.goal == "contour":
            return snapshot.suggested(size, **plan.aim)
        audits = snapshot.audit_rows[: min(status.accuracy.audits_needed, size)]
        others = snapshot.exploring(size - len(audits), audits, status.accuracy.lagging)
        return np.concatenate([plan.levels.at(audits), others])

    def _numbered(self, runs: np.ndarray, recorded: np.ndarray, start: int, end: int) -> dict[int, dict[str, Any]]:
        """Of the runs (m, d + 1) of the round from `start` to `end`, those that are not recorded and can be paid for.

        Each keeps the number that it would have had without a kill. Even rows make up for any that are lacking.
        """
        levels, numbers = self.plan.levels, self.record.numbers
        even = levels.at(self.plan.even_rows)
        runs = np.concatenate([runs, even[fresh(even, recorded)]])
        runs = runs[fresh(runs, recorded[start:])][: end - len(recorded)]
        costs = levels.cost_of(runs)
        runs = runs[self.plan.affords_more(self._spent(recorded) + costs.cumsum() - costs)]
        taken = set(numbers[start:])
        free = (number for number in counting(numbers[start - 1] + 1 if start else 1) if number not in taken)
        return dict(zip(free, levels.keywords(runs), strict=False))

    def _snapshot(self, count: int) -> Snapshot | None:
        if count != self._latest[0]:
            self._latest = count, Snapshot.fit(self.plan, self.record, count, self.make_model) if count else None
        return self._latest[1]

    def _status(self, runs: np.ndarray) -> Status:
        """After the first runs (n, d + 1) of the record."""
        levels, failures = self.plan.levels, self.record.failures
        status = Status(len(self.record), len(failures), next(reversed(failures.values()), ""))
        if levels.fidelity is not None:
            status = replace(status, cost=self._spent(self._recorded()))
        forecasts = self._latest_forecasts(runs)
        if (snapshot := self._snapshot(len(runs))) is None:
            return status
        status = replace(status, accuracy=Accuracy.of(snapshot, forecasts))
        if not self.plan.improves:
            return status
        best = goals.best_runs(snapshot)
        inputs = dict(zip(snapshot.numbers, levels.keywords(levels.at(snapshot.x)), strict=True))
        return replace(status, best=[{"run": k, "inputs": inputs[k], "results": best[k]} for k in best])

    def _latest_forecasts(self, runs: np.ndarray) -> list[Forecast]:
        """Those of the last rounds among the first runs (n, d + 1). After a kill, their models are fitted again."""
        count, rounds = len(runs), list[tuple[int, int]]()
        for start in reversed([end for end in self.plan.ends(runs) if end < count]):
            rounds.insert(0, (start, rounds[0][0] if rounds else count))
            if count - start >= FORECAST_RUNS:
                break
        numbers = np.array(self.record.numbers)
        for start, end in rounds:
            if (start, end) not in self._forecasts:
                last = start + np.flatnonzero(self.plan.levels.is_last(runs[start:end]))
                snapshot = self._snapshot(start) if len(last) else None
                forecast = None if snapshot is None else Forecast.of(snapshot, numbers[last].tolist(), runs[last, :-1])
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
        if status.runs - status.failed >= LEAST_RESULTS:
            return (
                f"There is no model, as some response has too few values after {status.runs:,} runs.{where} "
                f"Raise {mention('budget')}."
            )
        retry = " Delete the rows of those that should be made again." * bool(where)
        return (
            f"There is no model, as {status.failed:,} of {status.runs:,} runs failed.{where}{retry} "
            f"The last failure was: {status.last_failure}"
        )


@contextmanager
def _quietly() -> Iterator[None]:
    """The doubts about an early model are no news."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QQGPWarning)
        yield
