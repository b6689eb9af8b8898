"""From a table of runs to what a fit needs, with an account of how each column was read."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, QQGPWarning, check_choice, listing, mention
from ..space.columns import level_codes
from ..space.combinations import Combination, find_condition
from ..space.factors import Factor
from ..space.observed import remedy_for_gaps, with_counts
from ..space.ranges import Range
from ..space.space import MAX_INPUTS, Space
from .factors import observed_factor
from .guesses import hints, holds_labels, is_identifier
from .inputs import applicable, empty_cells, input_columns, read_growing_inputs, read_input
from .layout import row_list
from .notation import is_word
from .responses import ByResponse, choose_responses
from .result_cells import ResultForm, read_cells, split_limit
from .table import Table

#: The columns that the loop adds to its record, which are no inputs.
LOOP_COLUMNS = ("run_number", "failure_message")

_KINDS = ("qualitative", "quantitative")
_NO_GAPS = np.zeros(0, bool)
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
    trials: ByResponse = None
    censored: ByResponse = None
    true_word: ByResponse = None
    run: str | None = None
    time: str | None = None

    def __post_init__(self) -> None:
        if self.level_case is not None:
            check_choice("`level_case`", self.level_case, ("keep", "merge"))


@dataclass(frozen=True)
class TableRuns:
    """The runs, indexed by their rows in the file. `X` and `Y` leave out those whose inputs are in `failed`.

    Attributes:
        Y: The responses as cells for `fit`, which hold their own trials, limits and words.
        forms: What kind of result each is.
        beside: Under "trials" and "censored", where the file had those for each response.
        curves: From a long table, the arguments `Y` and `t` of a fit. The runs are then indexed by their own labels.
    """

    space: Space
    X: pd.DataFrame
    Y: pd.DataFrame
    times: list[float] | None
    noise_var: pd.Series | None
    readings: dict[str, tuple[str, str]]  # for each column, its role and what was found in it
    groups: pd.Series | None
    failed: pd.DataFrame
    forms: dict[str, ResultForm]
    beside: dict[str, dict[str, str]]
    curves: dict[str, Any] | None = None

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


def runs_from_table(
    table: Table, roles: Roles, declared: Space | None = None, likelihood: ByResponse = None
) -> TableRuns:
    """Sort the columns of `table` into inputs and responses. Inputs that `declared` lacks come from the data."""
    chosen = {
        role: [name for pattern in getattr(roles, role) for name in table.matching(pattern, mention(role))]
        for role in ("ignore", "qualitative", "quantitative")
    }
    if set(LOOP_COLUMNS) <= set(table.cells.columns):
        chosen["ignore"] += [name for name in LOOP_COLUMNS if not any(name in own for own in chosen.values())]
    responses = choose_responses(table, roles.target, set(chosen["ignore"]), roles.times)
    responses = responses.described(table, likelihood, roles.true_word, roles.trials, roles.censored)
    beside = {option: found for option in ("trials", "censored") if (found := responses.beside(option))}
    noise = [table.column(roles.noise_column, "noise")] if roles.noise_column else []
    if noise and responses.times is not None:
        setting = mention("noise", python="the model's `noise`")
        raise InputError(
            f"Curves take no noise column. Give one variance for all runs with {setting}.", option="noise_column"
        )
    grouping = [table.column(roles.groups, "groups")] if roles.groups else []
    names = {column: name for name, column in input_columns(table, declared).items()} if declared else {}
    given = declared.inputs if declared else {}
    for column, name in names.items():
        chosen["qualitative" if isinstance(given[name], Factor) else "quantitative"].append(column)
    helpers = {
        option: [column for column in found.values() if column in table.cells] for option, found in beside.items()
    }
    chosen["ignore"] = [name for name in chosen["ignore"] if not any(name in found for found in helpers.values())]
    role_of = _one_role_each({"target": responses.names, "noise": noise, "groups": grouping, **helpers, **chosen})

    whole, lost = table, responses.failed(table)
    table = table.only(~lost)
    Y = responses.values(table)
    forms = {column.name: read_cells(Y[column.name], column.likelihood)[1] for column in responses.columns}
    noise_var = table.numbers(noise[0]) if noise else None
    groups = observed_factor(table, grouping[0], roles.level_case) if grouping else None

    if table.cells.shape[1] - len(Y.columns) - len(noise) - len(set(chosen["ignore"])) > MAX_INPUTS + 1:
        raise InputError(
            f"The table has more than {MAX_INPUTS:,} inputs, which is the limit. Use {mention('ignore')}.",
            option="ignore",
        )
    columns: dict[str, pd.Series] = {}
    inputs: dict[str, Any] = {}
    readings = {}
    open_columns = [c for c in table.cells.columns if c not in names and role_of.get(c) in (None, *_KINDS)]
    empties = {column: empty_cells(table, column, role_of.get(column) == "qualitative") for column in open_columns}
    gaps = {column: empty for column, empty in empties.items() if empty.any()}
    for column in sorted(table.cells.columns, key=gaps.__contains__):  # a condition needs the factors to be read
        role, name = role_of.get(column), names.get(column, column)
        switches = (
            {k: columns[k] for k, own in inputs.items() if _may_switch(own, k in given)} if column in gaps else {}
        )
        when = find_condition(gaps[column], switches) if column in gaps else None
        rows = table.only(~gaps[column]) if when else table
        if role == "target" and responses.times is not None:
            times = responses.times
            missing = f"; {count:,} gap{'s' * (count > 1)}" if (count := int(Y.isna().to_numpy().sum())) else ""
            readings[roles.target[0]] = ("curve", f"{len(times)} times from {times[0]:g} to {times[-1]:g}{missing}")
        elif role == "target":
            readings[column] = ("response", responses.columns[responses.names.index(column)].facts(table, Y[column]))
        elif role == "noise":
            readings[column] = ("noise", _extent(table, column, noise_var))
        elif role in beside:
            owners = [response for response, source in beside[role].items() if source == column]
            readings[column] = ("trials" if role == "trials" else "censoring", f"of {listing(owners)}")
        elif role == "groups" and groups is not None:
            readings[column] = ("groups", f"{groups.nunique():,} groups")
        elif role == "ignore":
            readings[column] = ("ignored", "")
        elif role is None and (reason := _why_left_out(rows, column)):
            readings[column] = ("left out", reason)
        elif declared and name in declared.conditions:
            columns[name], inputs[name] = read_input(table, declared, name), given[name]
            rows, values = applicable(table, declared, name), columns[name].dropna()
            kind, facts = _reading(rows, column, values, given[name], guessed=False)
            readings[column] = (kind, f"{facts}; only where {declared.conditions[name]}")
        else:
            with remedy_for_gaps(column, gaps.get(column, _NO_GAPS), when):
                values, inputs[name] = _read_input(rows, column, role, given.get(name), roles.level_case, when)
            kind, facts = _reading(rows, column, values, inputs[name], guessed=role is None)
            columns[name] = values.reindex(table.cells.index) if when else values
            readings[column] = (kind, f"{facts}; only where {Combination(when, {})}" if when else facts)
    curve = set(responses.names) if responses.times is not None else set()
    order = [roles.target[0] if column in curve else column for column in table.cells.columns]
    readings = {column: readings[column] for column in order if column in readings}
    inputs = {name: inputs[name] for name in (names.get(column, column) for column in order) if name in inputs}
    if not inputs:
        left = [f"{name!r} is {facts}" for name, (role, facts) in readings.items() if role == "left out"]
        raise InputError(f"The table has no input column{': ' if left else ''}{'; '.join(left)}.")
    X = pd.DataFrame(columns)[list(inputs)]
    _warn_of_totals(pd.concat([X.select_dtypes(float), Y.select_dtypes(float)], axis=1))
    inputs = with_counts(inputs)
    space = Space(inputs, constraints=declared.constraints, forbidden=declared.forbidden) if declared else Space(inputs)
    space = space.observing(inputs.keys() - given.keys())
    failed = failed_runs(whole, lost, space)
    return TableRuns(space, X, Y, responses.times, noise_var, readings, groups, failed, forms, beside)


def failed_runs(table: Table, lost: np.ndarray, space: Space) -> pd.DataFrame:
    """The inputs of the rows that are `lost` (n,), which are named in a warning. A row that is no run is left out."""

    def read(rows: np.ndarray) -> pd.DataFrame | None:
        with suppress(InputError):
            X = read_growing_inputs(replace(table, cells=table.cells.iloc[rows], decimal=table.decimal_mark), space)
            space.widened(X).encode(X)
            return X
        return None

    rows, none = np.flatnonzero(lost), pd.DataFrame(columns=list(space.names))
    if not len(rows):
        return none
    if (X := read(rows)) is None:
        X = pd.concat([own for row in rows if (own := read(np.array([row]))) is not None] or [none])
    message = f"Left out as failed runs, having no response: {row_list(table.cells.index[rows].to_numpy())}."
    if len(unread := table.cells.index[rows].difference(X.index)):
        message += f" Suggestions cannot learn from {row_list(unread.to_numpy())}, whose inputs cannot be read."
    warnings.warn(message, QQGPWarning, stacklevel=3)
    return X


def _may_switch(own: Range | Factor, declared: bool) -> bool:
    """Whether another input may be found to depend on this one. A declared range needs whole steps for that."""
    return not own.when and (isinstance(own, Factor) or not declared or (own.step == 1 and own.whole))


def _warn_of_totals(numbers: pd.DataFrame) -> None:
    values = numbers.to_numpy()
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.isclose(values[:-1].sum(axis=0), values[-1], rtol=1e-4, atol=0) & (values[-1] != 0)
    if len(values) > 4 and sums.sum() > max(1, len(sums) / 2):
        message = (
            f"Row {numbers.index[-1]} is the sum of the rows above. "
            f"If it is not a run, give {mention('footer_rows', 1)}."
        )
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
    table.check_single(column, f" If it is no input, give {mention('ignore', column)}.")
    if column in table.unnamed:
        leading = list(table.cells.columns).index(column) == list(table.unnamed).index(column)
        if table.unnamed[column].startswith("__index") or (
            leading and (all(cell.isdigit() for cell in cells) or (cells.is_unique and all(map(is_word, cells))))
        ):
            return "row names"
        first = next(filter(None, cells))
        raise InputError(
            f"There is no name above {column}, which has {table.find(column, first)}. "
            f"Name it, or give {mention('ignore', column)}.",
            option="ignore",
        )
    labels = holds_labels(table, column)
    if not labels and table.missing(column).any():  # reading it as an input says what to do
        return None
    if is_identifier(cells if labels else _numbers(table, column, guessed=True)):
        option = mention("qualitative" if labels else "quantitative", column)
        return f"{_IDENTIFIER}; {option} keeps it"
    return None


def _numbers(table: Table, column: str, guessed: bool) -> pd.Series:
    remedy = f" Correct the cell, or give {mention('qualitative', column)} if it is a factor." if guessed else ""
    if guessed and not table.numerals(column).marks and any(split_limit(cell)[0] for cell in table.cells[column]):
        remedy = f" An input takes no limits. If it is a result, add it to {mention('target')} or {mention('ignore')}."
    return table.numbers(column, remedy)


def _read_input(
    table: Table, column: str, role: str | None, declared: Any, level_case: str | None, when: Any
) -> tuple[pd.Series, Any]:
    """Return a column's values, and its range or `Factor`."""
    if isinstance(declared, Factor):
        labels = table.labels(column, declared.levels)
        levels = pd.Categorical.from_codes(level_codes(labels, declared.levels), declared.levels, declared.ordered)
        return pd.Series(levels, labels.index), declared
    if role == "qualitative" or (role is None and holds_labels(table, column)):
        levels = observed_factor(table, column, level_case)
        return levels, Factor(levels.cat.categories, ordered=bool(levels.cat.ordered), when=when)
    values = _numbers(table, column, guessed=role is None)
    return values, declared or Range(float(values.min()), float(values.max()), when=when)


def _extent(table: Table, column: str, values: Any) -> str:
    if not len(values := values.dropna()):
        return "no value"
    rows = table.only(table.cells.index.isin(values.index))
    parts = [f"{values.min():g} to {values.max():g}"]
    if len(values) < len(table.cells):
        parts.append(f"in {len(values):,} of the runs")
    return "; ".join([*parts, *rows.notation(column)])


def _reading(table: Table, column: str, values: pd.Series, declared: Any, guessed: bool) -> tuple[str, str]:
    advice = hints(values) if guessed else []
    if not isinstance(declared, Factor):
        return "quantitative", "; ".join([_extent(table, column, values), *advice])
    count = len(declared.levels)
    kind = f"{count} {'ordered ' if declared.ordered else ''}level{'s' if count > 1 else ''}"
    return "qualitative", "; ".join([f"{kind}: {listing(declared.levels, 8)}", *advice])
