"""`qq.read_runs`: the reader of `qqgp fit`, for Python."""

import os
import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, QQGPWarning, check_switch, is_finite, mention
from ..space.space import Space
from .long_table import long_runs
from .options import ReadOptions
from .reading import read_table
from .responses import ByResponse
from .runs import Roles, runs_from_table

Names = str | Iterable[str] | None


def read_runs(
    path: str | os.PathLike[str],
    target: str | Iterable[str],
    *,
    ignore: Names = None,
    qualitative: Names = None,
    quantitative: Names = None,
    noise_column: str | None = None,
    groups: str | None = None,
    likelihood: str | Mapping[str, str] = "auto",
    trials: str | int | Mapping[str, str | int] | None = None,
    censored: str | Mapping[str, str] | None = None,
    true_word: str | Mapping[str, str] | None = None,
    return_failed: bool = False,
    level_case: str | None = None,
    times: Iterable[float] | None = None,
    run: str | None = None,
    time: str | None = None,
    space: Space | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
    data_row: int | None = None,
    footer_rows: int | None = None,
    names: Names = None,
    verbose: bool = False,
) -> tuple[Any, ...]:
    """Read a text table, .xlsx workbook or Parquet file of runs, as `qqgp fit` does.

    The options from `separator` to `names` are for a file that is ambiguous. Rows count from 1, as in a spreadsheet.

    Args:
        path: The file. Its format is told from its content.
        target: The response. A list is several responses, and a pattern such as "y_*" is a curve.
        ignore: Columns that are not inputs. This and the next two take a name or pattern, or a list of them.
        qualitative: Columns that are factors, although they hold numbers.
        quantitative: Columns that are numbers, although they look like codes.
        noise_column: The column with the noise variance of each run.
        groups: The column with each run's specimen or batch.
        likelihood: As for `Emulator`, where the cells leave doubt. "binomial" reads 7/20 as no date, and reads back the
            dates that a spreadsheet made of such cells. This and the next three may be dicts by response.
        trials: The column with each run's number of trials, or one number for all runs.
        censored: The column that says which results are limits: 1 or > if the truth is above, -1 or < if it is below.
        true_word: Which of a response's two words is the one whose probability is predicted.
        return_failed: Whether to return the inputs of the rows that have no response too.
        level_case: "keep" if Co and CO are two levels, or "merge" if they are one.
        times: The times of a curve's columns, in the file's order. By default they are read from the names.
        run, time: The columns with each row's run and time, in a long table. Each target is then a variable of curves.
        space: Declares some or all of the inputs. Its factors keep its levels.
        separator: What is between cells: a character, or "comma", "semicolon", "tab" or "space".
        decimal: "point" or "comma".
        encoding: The text encoding, such as "cp1251".
        sheet: The name of a workbook's sheet.
        header_row: The row that names the columns.
        data_row: The row of the first run.
        footer_rows: How many rows to skip at the end.
        names: The column names of a file that has no header.
        verbose: Whether to print, on standard error, what was skipped and how each column was read.

    Returns:
        The arguments of `fit`: `X, y`, and then `noise_var`, `groups` and `failed`, each only if it was asked for.
        Their index is the row in the file. A long table gives `X, Y, t` first, with an entry for each run.
        `X` has float columns, and category columns for factors. `y` is a Series for one response, and otherwise a
        DataFrame; a curve's columns are labelled by their times. Results that are not plain numbers need no further
        argument of `fit`: two words are an ordered categorical with the true one last, and the others are cells such
        as "7 of 20" and "<0.05". Counts are plain numbers, so the emulator needs its own `likelihood="count"`.

    Example:
        >>> from pathlib import Path
        >>> import qqgp_torch as qq
        >>> _ = Path("runs.csv").write_text("span;wood;sag\\n2,5;oak;0,8\\n4,0;pine;3,1\\n5,5;oak;4,2\\n")
        >>> X, y = qq.read_runs("runs.csv", "sag")
        >>> X["span"].tolist(), y.tolist()
        ([2.5, 4.0, 5.5], [0.8, 3.1, 4.2])
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be the name of a file, not {type(path).__name__}.", option="path")
    if not isinstance(space, Space | None):
        raise InputError(
            f"`space` must be a qq.Space, not {type(space).__name__}. Wrap it: qq.Space({{...}}).", option="space"
        )
    for option, column in {"noise_column": noise_column, "groups": groups, "run": run, "time": time}.items():
        if not isinstance(column, str | None):
            raise InputError(f"{mention(option)} must be the name of a column, not {column!r}.", option=option)
    check_switch("`return_failed`", return_failed)
    check_switch("`verbose`", verbose)
    roles = Roles(
        target=_name_list("target", target),
        qualitative=_name_list("qualitative", qualitative),
        quantitative=_name_list("quantitative", quantitative),
        ignore=_name_list("ignore", ignore),
        noise_column=noise_column,
        groups=groups,
        level_case=level_case,
        times=_time_list(times),
        trials=_by_response("trials", trials),
        censored=_by_response("censored", censored),
        true_word=_by_response("true_word", true_word),
        run=run,
        time=time,
    )
    if not roles.target:
        raise InputError(f"Name the response with {mention('target')}.", option="target")
    options = ReadOptions(
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        header_row=header_row,
        data_row=data_row,
        footer_rows=footer_rows,
        names=_name_list("names", names),
    )

    table = read_table(os.path.expanduser(path), roles.target, options)
    if run or time:
        runs = long_runs(table, roles, space)
    else:
        runs = runs_from_table(table, roles, space, _by_response("likelihood", likelihood))
    if verbose:
        print(*table.notes, runs.account(), sep="\n", file=sys.stderr)
    for name, reason in runs.identifiers.items():
        warnings.warn(f"Column {name!r} was left out: it is {reason}.", QQGPWarning, stacklevel=2)
    y = runs.Y.squeeze(axis=1) if runs.times is None else runs.Y.set_axis(pd.Index(runs.times, np.float64), axis=1)
    results: list[Any] = [runs.X, y] if runs.curves is None else [runs.X, runs.curves["Y"], runs.curves["t"]]
    if runs.noise_var is not None:
        results.append(runs.noise_var)
    if runs.groups is not None:
        results.append(runs.groups)
    if return_failed:
        results.append(runs.failed)
    return tuple(results)


def _name_list(option: str, value: Names) -> list[str]:
    if value is None:
        return []
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{mention(option)} takes the name of a column or a list of names, as text, not {value!r}.", option=option
        )
    return list(map(str, names))


def _by_response(option: str, value: Any) -> ByResponse:
    def text(own: Any) -> str:
        if not (isinstance(own, str) or (option == "trials" and isinstance(own, int | np.integer))):
            message = f"{mention(option)} takes text, or a dict of it by response, not {type(own).__name__}."
            raise InputError(message, option=option)
        return str(own)

    if isinstance(value, Mapping):
        return {str(name): text(own) for name, own in value.items()}
    return None if value is None else text(value)


def _time_list(times: Iterable[float] | None) -> list[float]:
    if times is None:
        return []
    if not isinstance(times, Iterable) or not all(map(is_finite, values := list(times))):
        raise InputError(f"{mention('times')} must be a list of finite numbers, not {times!r}.", option="times")
    return list(map(float, values))
