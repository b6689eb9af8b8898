"""What `qqgp update` and `qqgp predict` do with a table that has a row for each run and time."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..space.labels import Matcher
from ..tables import Table
from ..tables.factors import as_levels
from ..tables.inputs import echo_columns, input_columns, read_growing_inputs, read_inputs
from ..tables.long_table import LongTable
from ..tables.runs import failed_runs
from .model_files import saved_roles


def long_columns(fitted: Any, run: str | None, time: str | None) -> tuple[str, str] | None:
    """The columns of the run and the time in an update's table, from the flags or the fit. None if it is not long."""
    roles, is_curve = saved_roles(fitted), hasattr(fitted, "times_")
    run, time = run or roles.get("run"), time or roles.get("time")
    if not (run or time or (is_curve and _needs_long_tables(fitted))):
        return None
    if not is_curve:
        raise InputError("--run and --time are for a model of curves.")
    if not (run and time):
        raise InputError("Give this model's runs as a long table, and name two of its columns with --run and --time.")
    return run, time


def _needs_long_tables(fitted: Any) -> bool:
    return bool(fitted._layout.own or fitted._layout.named)


def long_update(table: Table, fitted: Any, run: str, time: str, beside: dict[str, str | None]) -> dict[str, Any]:
    """The arguments of `update`. `beside` names any columns of "noise_var" and "groups"."""
    space, names = fitted.space_, fitted._layout.variables
    present = [name for name in names if len(names) == 1 or Matcher(table.cells.columns).candidates(name)] or names
    variables = [table.column(name, "response") for name in present]
    columns = {option: table.column(name, option) for option, name in beside.items() if name}
    constant = [*input_columns(table, space).values(), *columns.values()]
    long = LongTable.read(table, table.column(run, "run"), table.column(time, "time"), variables, constant)
    lost = (long.runs.cells[variables] == "").all(axis=1).to_numpy()
    given: dict[str, Any] = {"failed": failed_runs(long.runs, lost, space)}
    if lost.all():
        return given
    runs = long.runs.only(~lost)
    given |= long.curves(runs.cells.index, fitted._layout.named) | {
        "X": long.by_label(read_growing_inputs(runs, space))
    }
    if fitted._layout.named:
        given["Y"] = dict(zip(present, given["Y"].values(), strict=True))
    if "noise_var" in columns:
        given["noise_var"] = runs.numbers(columns["noise_var"])
    if "groups" in columns:
        earlier = list(dict.fromkeys(fitted.groups_ or ()))
        given["groups"] = as_levels(runs.labels(columns["groups"], earlier), earlier)
    return given


def points_to_predict(
    table: Table, fitted: Any, time: str | None, times: tuple[str, ...]
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray] | None:
    """The rows to write, their encoded inputs (m, d) and their times (m,). None if curves are to be written wide."""
    if not hasattr(fitted, "times_"):
        if time or times:
            raise InputError(f"--time{'s' * (not time)} is for a model of curves.")
        return None
    if time and times:
        raise InputError("Give --time, which names a column, or --times, which lists times for every row, not both.")
    saved = saved_roles(fitted).get("time")
    if not (time or times or saved or _needs_long_tables(fitted)):
        return None
    x = fitted._encode(read_inputs(table, fitted.space_))
    echoed = echo_columns(table, fitted.space_)
    has_column = bool(Matcher(table.cells.columns).candidates(saved or "time"))
    if time or (saved and has_column and not times):
        return echoed, x, table.numbers(table.column(time or saved or "", "time")).to_numpy()
    wanted = _listed_times(times) if times else fitted.times_
    rows, each = np.repeat(np.arange(len(x)), len(wanted)), np.tile(wanted, len(x))
    return echoed.iloc[rows].assign(**{"predicted_" * has_column + (saved or "time"): each}), x[rows], each


def _listed_times(times: tuple[str, ...]) -> np.ndarray:
    values = pd.to_numeric(pd.Series(times), errors="coerce").to_numpy(np.float64)
    if not np.isfinite(values).all():
        raise InputError(f"--times takes numbers, as in --times 0.5,1,2, not {listing(times)}.")
    return values
