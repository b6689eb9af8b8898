"""From a table of runs to what a fit needs, with an account of how each column was read."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, QQGPWarning, check_choice, listing
from ..space.columns import level_codes
from ..space.space import MAX_INPUTS, Factor, Space
from .factors import observed_factor
from .guesses import hints, holds_labels, is_identifier
from .inputs import applicable, input_columns, read_numbers
from .layout import row_list
from .notation import is_word
from .responses import choose_responses
from .table import Table

_IDENTIFIER = "different in every row, so likely an identifier"


@dataclass
class Roles:
    """What the user says about the columns. Each list takes names or patterns."""

    target: list[str] = field(default_factory=list)
    qualitative: list[str] = field(default_factory=list)
    quantitative: list[str] = field(default_factory=list)
    ignore: list[str] = field(default_factory=list)
    noise_column: str | None = None
    groups: str | None = None
    level_case: str | None = None
    times: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.level_case is not None:
            check_choice("`level_case`", self.level_case, ("keep", "merge"))


@dataclass(frozen=True)
class TableRuns:
    """The runs that did not fail, indexed by their rows in the file."""

    space: Space
    X: pd.DataFrame
    Y: pd.DataFrame
    times: list[float] | None
    noise_var: pd.Series | None
    readings: dict[str, tuple[str, str]]  # for each column, its role and what was found in it
    groups: pd.Series | None = None

    @property
    def identifiers(self) -> dict[str, str]:
        """The columns that were left out on a guess, each with the reason."""
        left_out = {name: facts for name, (role, facts) in self.readings.items() if role == "left out"}
        return {name: facts for name, facts in left_out.items() if facts.startswith(_IDENTIFIER)}

    def account(self) -> str:
        """Describe how each column was read."""
        width = min(max(map(len, self.readings)), 30)
        lines = [f"  {name:{width}}  {role:12}  {facts}".rstrip() for name, (role, facts) in self.readings.items()]
        return "\n".join([f"Read {len(self.X):,} runs:", *lines])


def runs_from_table(table: Table, roles: Roles, declared: Space | None = None) -> TableRuns:
    """Sort the columns of `table` into inputs and responses. Inputs that `declared` lacks come from the data."""
    chosen = {
        role: [name for pattern in getattr(roles, role) for name in table.matching(pattern, f"`{role}`")]
        for role in ("ignore", "qualitative", "quantitative")
    }
    responses = choose_responses(table, roles.target, set(chosen["ignore"]), roles.times)
    noise = [table.column(roles.noise_column, "noise")] if roles.noise_column else []
    if noise and responses.times is not None:
        raise InputError("Curves take no noise column. Give one variance for all runs with the model's `noise`.")
    grouping = [table.column(roles.groups, "groups")] if roles.groups else []
    names = {column: name for name, column in input_columns(table, declared).items()} if declared else {}
    given = declared.inputs if declared else {}
    for column, name in names.items():
        chosen["qualitative" if isinstance(given[name], Factor) else "quantitative"].append(column)
    role_of = _one_role_each({"target": responses.names, "noise": noise, "groups": grouping, **chosen})

    failed = responses.failed(table)
    if failed.any():
        message = f"Left out as failed runs, having no response: {row_list(table.cells.index[failed].to_numpy())}."
        warnings.warn(message, QQGPWarning, stacklevel=2)
    table = table.only(~failed)
    Y = responses.values(table)
    noise_var = table.numbers(noise[0]) if noise else None
    groups = observed_factor(table, grouping[0], roles.level_case) if grouping else None

    if table.cells.shape[1] - len(Y.columns) - len(noise) - len(set(chosen["ignore"])) > MAX_INPUTS + 1:
        raise InputError(f"The table has more than {MAX_INPUTS:,} inputs, which is the limit. Use `ignore`.")
    columns, inputs, readings = {}, {}, {}
    for column in table.cells.columns:
        role, name = role_of.get(column), names.get(column, column)
        if role == "target" and responses.times is not None:
            times = responses.times
            readings[roles.target[0]] = ("curve", f"{len(times)} times from {times[0]:g} to {times[-1]:g}")
        elif role in ("target", "noise"):
            values = Y[column] if role == "target" else noise_var
            readings[column] = ("response" if role == "target" else "noise", _extent(table, column, values))
        elif role == "groups" and groups is not None:
            readings[column] = ("groups", f"{groups.nunique():,} groups")
        elif role == "ignore":
            readings[column] = ("ignored", "")
        elif role is None and (reason := _why_left_out(table, column)):
            readings[column] = ("left out", reason)
        elif declared and name in declared.conditions:
            columns[name], inputs[name] = read_numbers(table, declared, name), given[name]
            rows = applicable(table, declared, name)
            extent = _extent(rows, column, columns[name]) if len(rows.cells) else "no value"
            readings[column] = ("quantitative", f"{extent}; only where {declared.conditions[name]}")
        else:
            columns[name], inputs[name] = _read_input(table, column, role, given.get(name), roles.level_case)
            readings[column] = _reading(table, column, columns[name], inputs[name], guessed=role is None)
    if not inputs:
        left = [f"{name!r} is {facts}" for name, (role, facts) in readings.items() if role == "left out"]
        raise InputError(f"The table has no input column{': ' if left else ''}{'; '.join(left)}.")
    X = pd.DataFrame(columns)
    _warn_of_totals(pd.concat([X.select_dtypes(float), Y], axis=1))
    space = Space(inputs, constraints=declared.constraints, forbidden=declared.forbidden) if declared else Space(inputs)
    return TableRuns(space, X, Y, responses.times, noise_var, readings, groups)


def _warn_of_totals(numbers: pd.DataFrame) -> None:
    values = numbers.to_numpy()
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.isclose(values[:-1].sum(axis=0), values[-1], rtol=1e-4, atol=0) & (values[-1] != 0)
    if len(values) > 4 and sums.sum() > max(1, len(sums) / 2):
        message = f"Row {numbers.index[-1]} is the sum of the rows above. If it is not a run, give footer_rows=1."
        warnings.warn(message, QQGPWarning, stacklevel=2)


def _one_role_each(columns: dict[str, list[str]]) -> dict[str, str]:
    role_of: dict[str, str] = {}
    for role, names in columns.items():
        for name in names:
            if role_of.setdefault(name, role) != role:
                raise InputError(f"Column {name!r} is given two roles: {role_of[name]} and {role}.")
    return role_of


def _why_left_out(table: Table, column: str) -> str | None:
    cells = table.cells[column]
    if not any(cells):
        warnings.warn(f"Column {column!r} is empty, so it was left out.", QQGPWarning, stacklevel=2)
        return "empty"
    table.check_single(column, f" If it is no input, give ignore={column!r}.")
    if column in table.unnamed:
        leading = list(table.cells.columns).index(column) == list(table.unnamed).index(column)
        if table.unnamed[column].startswith("__index") or (
            leading and (all(cell.isdigit() for cell in cells) or (cells.is_unique and all(map(is_word, cells))))
        ):
            return "row names"
        first = next(filter(None, cells))
        raise InputError(
            f"There is no name above {column}, which has {table.find(column, first)}. "
            f"Name it, or give ignore={column!r}."
        )
    labels = holds_labels(table, column)
    if is_identifier(cells if labels else _numbers(table, column, guessed=True)):
        option = f"{'qualitative' if labels else 'quantitative'}={column!r}"
        return f"{_IDENTIFIER}; {option} keeps it"
    return None


def _numbers(table: Table, column: str, guessed: bool) -> pd.Series:
    remedy = f" Correct the cell, or give qualitative={column!r} if it is a factor." if guessed else ""
    return table.numbers(column, remedy)


def _read_input(
    table: Table, column: str, role: str | None, declared: Any, level_case: str | None
) -> tuple[pd.Series, Any]:
    """Return a column's values, and its range or `Factor`."""
    if isinstance(declared, Factor):
        labels = table.labels(column, declared.levels)
        levels = pd.Categorical.from_codes(level_codes(labels, declared.levels), declared.levels, declared.ordered)
        return pd.Series(levels, labels.index), declared
    if role == "qualitative" or (role is None and holds_labels(table, column)):
        levels = observed_factor(table, column, level_case)
        return levels, Factor(levels.cat.categories, ordered=bool(levels.cat.ordered))
    values = _numbers(table, column, guessed=role is None)
    return values, declared or (float(values.min()), float(values.max()))


def _extent(table: Table, column: str, values: Any) -> str:
    return "; ".join([f"{values.min():g} to {values.max():g}", *table.notation(column)])


def _reading(table: Table, column: str, values: pd.Series, declared: Any, guessed: bool) -> tuple[str, str]:
    advice = hints(values) if guessed else []
    if not isinstance(declared, Factor):
        return "quantitative", "; ".join([_extent(table, column, values), *advice])
    count = len(declared.levels)
    kind = f"{count} {'ordered ' if declared.ordered else ''}level{'s' if count > 1 else ''}"
    return "qualitative", "; ".join([f"{kind}: {listing(declared.levels, 8)}", *advice])
