"""Curves from a long table, which has a row for each run and time."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ..errors import InputError, mention
from ..space.space import Space
from .layout import row_list
from .runs import Roles, TableRuns, runs_from_table
from .table import Table


@dataclass(frozen=True)
class LongTable:
    """The rows of a table, gathered by run.

    Attributes:
        runs: A row for each run, numbered as its first row is. A variable's cell there is the run's first value.
        points: The `time` and the variables of every row, with NaN for gaps.
        labels: (N,) the run of every row.
    """

    runs: Table
    points: pd.DataFrame
    labels: pd.Series
    time: str

    @classmethod
    def read(cls, table: Table, run: str, time: str, variables: Sequence[str], constant: Collection[str]) -> LongTable:
        """The columns that are `constant` must keep their value within a run, but may be empty after giving it."""
        if len({run, time, *variables}) < 2 + len(variables):
            raise InputError(
                f"{mention('run')}, {mention('time')} and {mention('target')} must name different columns."
            )
        if (table.cells[run] == "").any():
            raise InputError(f"Column {run!r} must name the run of every row, but has {table.find(run, '')}.")
        labels = _composed(table.labels(run))
        points = pd.DataFrame({name: table.numbers_with_gaps(name) for name in (time, *variables)})
        measured = points[list(variables)].notna().any(axis=1)
        if len(timeless := points.index[measured & points[time].isna()]):
            raise InputError(
                f"Run {labels[timeless[0]]} has a value but no {time!r} in {row_list(timeless.to_numpy())}."
            )
        for name in constant:
            _check_constant(table, name, labels)
        cells = table.cells.mask(table.cells == "")
        cells[list(variables)] = cells[list(variables)].where(points[list(variables)].notna())
        firsts = cells.groupby(labels.to_numpy(), sort=False).first().fillna("")
        firsts.index = labels.drop_duplicates().index
        return cls(replace(table, cells=firsts, decimal=table.decimal_mark), points[measured], labels, time)

    def curves(self, rows: pd.Index, named: bool) -> dict[str, Any]:
        """`Y` and `t` of the runs that begin in these rows. `Y` is a dict by variable if it is to be `named`."""
        members = self.points.groupby(self.labels, sort=False).indices
        each = {name: [own.iloc[members[run]] for run in self.labels[rows]] for name, own in self.points.items()}
        times = each.pop(self.time)
        return {"Y": each if named else next(iter(each.values())), "t": times}

    def by_label(self, values: Any) -> Any:
        """A table or a column with a row for some of the `runs`, under the runs' own labels. None stays None."""
        return None if values is None else values.set_axis(pd.Index(self.labels[values.index].to_numpy()))


def long_runs(table: Table, roles: Roles, declared: Space | None) -> TableRuns:
    """As `runs_from_table`, for roles that name the column of the run or of the time."""
    if not (roles.run and roles.time):
        option = "time" if roles.run else "run"
        message = f"A long table needs both {mention('run')} and {mention('time')}, to name those two columns."
        raise InputError(message, option=option)
    for option in ("times", "trials", "censored", "true_word"):
        if getattr(roles, option):
            raise InputError(f"{mention(option)} does not apply to the curves of a long table.", option=option)
    run, time = table.column(roles.run, "run"), table.column(roles.time, "time")
    ignored = [name for pattern in roles.ignore for name in table.matching(pattern, mention("ignore"))]
    targets = (name for target in roles.target for name in table.matching(target, "target"))
    variables = [name for name in dict.fromkeys(targets) if name not in ignored]
    row_names = [name for name in table.unnamed if table.cells[name].is_unique]
    others = {run, time, *variables, *ignored, *row_names}
    long = LongTable.read(table, run, time, variables, [name for name in table.cells.columns if name not in others])
    if len(long.runs.cells) == len(table.cells):
        message = (
            f"Each row has a {run!r} of its own, so no run has a curve. {mention('run')} must name another column."
        )
        raise InputError(message, option="run")
    plain = replace(roles, target=variables, ignore=list(dict.fromkeys([run, time, *ignored, *row_names])))
    runs = runs_from_table(long.runs, plain, declared, "gaussian")
    counts = long.points.groupby(long.labels).size()
    extent = " to ".join(f"{count:,}" for count in dict.fromkeys([counts.min(), counts.max()]))
    readings = runs.readings | {run: ("run", f"{extent} points each"), time: ("time", _extent(long.points[time]))}
    readings |= {name: ("curve", _extent(long.points[name])) for name in variables}
    labelled = {name: long.by_label(getattr(runs, name)) for name in ("X", "Y", "noise_var", "groups")}
    return replace(runs, readings=readings, curves=long.curves(runs.X.index, named=len(variables) > 1), **labelled)


def _composed(cells: pd.Series) -> pd.Series:
    """With one spelling for a letter and its accent, which some systems store apart."""
    return cells.map({cell: unicodedata.normalize("NFC", cell) for cell in cells.unique()})


def _extent(values: pd.Series) -> str:
    gaps = f"; {values.isna().sum():,} gaps" if values.hasnans else ""
    return f"{values.min():g} to {values.max():g}{gaps}"


def _check_constant(table: Table, name: str, labels: pd.Series) -> None:
    cells = table.cells[name]
    values = _composed(cells[cells != ""])
    changed = values != values.groupby(labels).transform("first")
    if changed.any() and table.numerals(name).marks:  # 2 and 2.0 are one number
        values = table.numbers_with_gaps(name).dropna()
        changed = values != values.groupby(labels).transform("first")
    if changed.any():
        row = changed.idxmax()
        first = (labels[values.index] == labels[row]).idxmax()
        raise InputError(
            f"Column {name!r} must stay the same within a run, but run {labels[row]} has {cells[first]!r} in row "
            f"{first} and {cells[row]!r} in row {row}. If it is no input, add it to {mention('ignore')} or "
            f"{mention('target')}.",
            option="ignore",
        )
