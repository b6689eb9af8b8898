"""Finding the inputs of a known `Space` in a table, to read them or to write them out again."""

from collections import Counter

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..space.observed import ruled_out, tidy_rows
from ..space.space import Space
from .factors import as_levels
from .notation import spell
from .table import Table


def read_inputs(table: Table, space: Space) -> pd.DataFrame:
    """Read the inputs of a fitted model from a table, under the model's names."""
    return pd.DataFrame({name: read_input(table, space, name) for name in input_columns(table, space)})


def applicable(table: Table, space: Space, name: str) -> Table:
    """Return the rows of `table` to which an input applies. Its cells in the others are never read."""
    if name not in space.conditions:
        return table
    switches = Space({switch: space.inputs[switch] for switch in space.conditions[name].labels})
    x = np.zeros((len(table.cells), len(space.names)))
    x[:, list(map(space.columns.index, switches.columns))] = switches.encode(read_inputs(table, switches))
    return table.only(space.conditions[name].matches(x))


def read_input(table: Table, space: Space, name: str) -> pd.Series:
    """Read one input, with NaN where it does not apply."""
    column, rows, factor = table.column(name, "input"), applicable(table, space, name), space.factors.get(name)
    if name in space.conditions and not len(rows.cells):
        return pd.Series(np.nan, table.cells.index)
    try:
        values = rows.numbers(column) if factor is None else rows.labels(column, factor.levels)
    except InputError as error:
        if name not in space.conditions:
            raise
        raise InputError(f"{error} It needs a value where {space.conditions[name]}.") from None
    return values.reindex(table.cells.index) if name in space.conditions else values


def read_growing_inputs(table: Table, space: Space) -> pd.DataFrame:
    """`read_inputs` for runs, in which the inputs that were read off earlier runs may have new levels or be empty."""
    columns = input_columns(table, space)
    inputs = {name: read_input(table, space, name) for name in space.names if name not in space.observed}
    for name in sorted(space.observed, key=space.conditions.__contains__):
        switches = {switch: space.inputs[switch] for switch in space.inputs[name].when or ()}
        settings = tidy_rows(pd.DataFrame(inputs), switches, space.observed) if switches else {}
        factor = space.factors.get(name)
        empty = empty_cells(table, columns[name], labels=factor is not None)
        rows = table.only(~(empty | ruled_out(name, space.inputs, settings)))
        if not len(rows.cells):
            values = pd.Series(dtype=float)
        elif factor is None:
            values = rows.numbers(columns[name])
        else:
            values = as_levels(rows.labels(columns[name], factor.levels), factor.levels)
        inputs[name] = values.reindex(table.cells.index)
    return pd.DataFrame({name: inputs[name] for name in space.names})


def empty_cells(table: Table, column: str, labels: bool) -> np.ndarray:
    """(n,) the cells of an input that hold nothing. Among `labels`, or any other words, NA is a level."""
    empty = (table.cells[column] == "").to_numpy()
    if labels or column in table.compound or table.numerals(column).marks or empty.all():
        return empty
    missing = table.missing(column)
    return missing if not missing.all() and table.only(~missing).numerals(column).marks else empty


def input_columns(table: Table, space: Space) -> dict[str, str]:
    """Return the file's spelling of the name of each input."""
    spellings = {name: table.column(name, "input") for name in space.names}
    for column, count in Counter(spellings.values()).items():
        if count > 1:
            names = [name for name in spellings if spellings[name] == column]
            raise InputError(f"The inputs {listing(names)} each need a column, but the table has only {column!r}.")
    return spellings


def echo_columns(table: Table, space: Space) -> pd.DataFrame:
    """Return the columns of `table` for writing out, in order and under the names that they came with."""
    inputs = {column: name for name, column in input_columns(table, space).items()}
    columns = []
    for column in table.cells.columns:
        if inputs.get(column) in space.factors:
            labels = read_input(table, space, inputs[column]).astype(object)
            columns.append(labels.where(labels.notna(), table.cells[column]).astype("category"))
        elif (
            column in inputs and len((rows := applicable(table, space, inputs[column])).cells) and rows.notation(column)
        ):
            spelled = rows.numbers(column).map(spell).astype(object)
            columns.append(spelled.reindex(table.cells.index).fillna(table.cells[column]))
        else:
            columns.append(table.standard(column))
    return pd.concat(columns, axis=1).set_axis([table.unnamed.get(name, name) for name in table.cells.columns], axis=1)
