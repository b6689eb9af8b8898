"""Reading and checking responses, their noise variances and their groups."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..auto.outliers import is_marker
from ..errors import InputError, listing, mention
from ..gp.options import FitOptions
from ..outputs.replicates import disagreeing, distinct_runs, first_repeats
from ..space.columns import numbers, to_pandas
from ..space.labels import Label, Matcher, plain
from ..transforms.distribution import Scale
from ..transforms.response import Transform

FAILED_RUN_REMEDY = "empty such cells in a file, or give those runs' inputs as failed= in Python."


def response_table(y: Any, rows: pd.Index, name: str = "y", gaps: bool = False) -> tuple[pd.DataFrame, bool]:
    """Return `y` as a finite table with a column for each response, and whether it came with one axis.

    With `gaps`, a row may have NaN for all its responses but one.
    """
    cells, flat = labelled_responses(y, rows, name)
    table = pd.DataFrame({label: numbers(column, gaps) for label, column in cells.items()}, rows)
    check_measured(table)
    return table, flat


def labelled_responses(y: Any, rows: pd.Index, name: str = "y") -> tuple[pd.DataFrame, bool]:
    """The cells of `y` as they are, under the names of the responses, and whether it came with one axis."""
    if y is None:
        raise InputError("Emulator requires y to be passed, but the target y is None.")
    y = to_pandas(y)
    try:
        values = y if isinstance(y, pd.Series | pd.DataFrame) else np.asarray(y)
    except ValueError:
        raise InputError(f"The rows of {name} have different lengths.") from None
    if values.ndim not in (1, 2) or 0 in values.shape[1:]:
        raise InputError(f"{name} must have shape (runs,) or (runs, responses), not {values.shape}.")
    if len(values) != len(rows):
        raise InputError(f"X has {len(rows):,} rows but {name} has {len(values):,}.")
    table = pd.DataFrame(values).set_axis(rows)
    if values.ndim == 1:
        table.columns = pd.Index([name if getattr(y, "name", None) is None else y.name])
    elif not isinstance(y, pd.DataFrame):
        table.columns = pd.Index([f"{name}{k}" for k in range(table.shape[1])])
    if table.columns.astype(str).has_duplicates:
        raise InputError(f"Two responses have the same name: {listing(table.columns)}.")
    return table.set_axis(table.columns.astype(str), axis=1), values.ndim == 1


def check_measured(table: pd.DataFrame) -> None:
    """Raise if some row has no response at all."""
    if (empty := table.isna().all(axis=1).to_numpy()).any():
        which = f"Column {table.columns[0]!r} has" if table.shape[1] == 1 else "Every response has"
        more = f", and {empty.sum() - 1} more rows are not finite" if empty.sum() > 1 else ""
        raise InputError(
            f"{which} a missing value (NaN) in row {table.index[empty][0]}{more}. "
            "Give the inputs of runs with no result as failed=, and leave them out of X and y."
        )


def noise_table(noise_var: Any, options: FitOptions | None, responses: pd.DataFrame) -> np.ndarray | None:
    """(n, k) known noise variances, or None if they are to be estimated."""
    noise = None if options is None else options.noise
    if noise_var is None:
        return None if noise is None else np.full(responses.shape, noise)
    if options is not None and (noise is not None or options.noise_model != "auto"):
        given = mention("noise", options.noise_model if noise is None else noise)
        raise InputError(f"Give {given} or {mention('noise_var', python='noise_var')}, not both.", option="noise")
    noise_var = by_name(noise_var, list(responses.columns), "noise_var")
    if np.ndim(noise_var) == 0:
        noise_var = np.full(len(responses), noise_var)
    if isinstance(noise_var, pd.Series | pd.DataFrame):
        noise_var = noise_var.to_numpy()  # so that messages speak of noise_var, and not of a response
    if np.shape(noise_var) == responses.shape:  # a response that was not measured needs no variance
        noise_var = np.where(pd.isna(noise_var) & responses.isna().to_numpy(), 0.0, noise_var)
    table = response_table(noise_var, responses.index, "noise_var")[0].to_numpy()
    if table.shape[1] not in (1, responses.shape[1]):
        raise InputError(f"noise_var has {table.shape[1]} columns but y has {responses.shape[1]}.")
    if (table < 0).any():
        raise InputError(f"noise_var is negative in row {responses.index[(table < 0).any(1)][0]}.")
    return np.broadcast_to(table, responses.shape).copy()


def noise_columns(noise_var: Mapping[str, Any], like: pd.DataFrame) -> np.ndarray:
    """(n, k) from a dict that has the variances of each of the k columns, which may differ in their units."""
    keys = list(noise_var)
    columns: list[Any] = []
    for name in like:
        if (place := Matcher(keys).find(name)) is None:
            message = f"noise_var has the keys {listing(keys)}, but the variables are {listing(like)}."
            raise InputError(message, option="noise_var")
        columns.append(noise_table(noise_var[keys[place]], None, like[[name]]))
    return np.hstack(columns)


def check_repeats(x: np.ndarray, y: pd.DataFrame, noise_var: np.ndarray | None) -> None:
    """Raise unless there are two different runs, or if runs with no noise disagree. y has a column for each time."""
    values = y.to_numpy()
    first = first_repeats(x, noise_var)
    if noise_var is not None and len(clashes := np.argwhere(disagreeing(values, first))):
        row, column = clashes[0]
        same = first == first[row]
        raise InputError(
            f"Rows {listing(y.index[same])} have the same inputs but different values of {y.columns[column]!r} "
            f"({listing(values[same, column].tolist())}), so a model with no noise cannot pass through them. "
            f"Use {mention('noise', 'auto')}.",
            option="noise",
        )
    if not first.any() and not distinct_runs(x, values, noise_var).any():
        raise InputError(f"An emulator needs at least 2 different runs, and all {len(x):,} rows are the same run.")


def bounds_mention(options: FitOptions) -> str:
    """The option `bounds`, for a message."""
    low, high = options.bounds
    given = tuple(end if np.isfinite(end) else None for end in options.bounds)
    return mention("bounds", given, python=f"bounds=({low:g}, {high:g})")


def check_responses(y: pd.Series, options: FitOptions) -> None:
    """Raise if a value lies outside the bounds, or if the transform that was asked for cannot hold it."""
    values, transform, (low, high) = y.to_numpy(), options.transform, options.bounds
    rules = [("bounds", f"{bounds_mention(options)} must hold every response", (values < low) | (values > high))]
    if transform == "log":
        rules.append(("transform", f"{mention('transform', 'log')} needs positive responses", values <= 0))
    elif isinstance(transform, Transform):
        rule = f"{type(transform).__name__} must give a finite value for every response"
        rules.append(("transform", rule, ~Scale(transform).holds(values)))
    for option, rule, broken in rules:
        if broken.any():
            message = f"{rule}, but {y.name!r} is {values[broken][0]:g} in row {y.index[broken][0]}."
            if not broken.all() and is_marker(values[broken][0], values[~broken]):
                message += f" If that marks a failed run, {FAILED_RUN_REMEDY}"
            raise InputError(message, option=option)


def check_run_count(y: pd.Series) -> None:
    """Raise unless at least two runs measured a response."""
    if len(y) < 2:
        raise InputError(f"An emulator needs at least 2 runs, and {y.name!r} was measured in {len(y)}.")


def by_name(table: Any, names: Sequence[str], what: str) -> Any:
    """The columns `names` of a table with labelled columns, however they are ordered. Anything else as it is."""
    table = to_pandas(table)
    unnamed = list(names) == [f"y{k}" for k in range(len(names))]
    if not isinstance(table, pd.DataFrame) or list(table.columns) == list(range(table.shape[1])):
        return table
    found = [Matcher(table.columns).find(name) for name in names]
    if None not in found and len(set(found)) == len(found):
        return table.iloc[:, found]
    if unnamed or table.shape[1] == 1:  # there is no name to go by, or nothing to mix up
        return table
    raise InputError(f"{what} has the columns {listing(table.columns)}, but the responses are {listing(names)}.")


def run_weights(sample_weight: Any, rows: pd.Index) -> np.ndarray:
    """(n,) the weight of each row in a score."""
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=np.float64)
    if weights.shape not in ((), (len(rows),), (len(rows), 1)):
        raise InputError(f"sample_weight needs one value for each of the {len(rows):,} rows, not {weights.shape}.")
    return np.full(len(rows), weights.ravel())


def group_labels(groups: Any, rows: pd.Index) -> list[Label]:
    """One label for each row."""
    groups = to_pandas(groups)
    values = np.asarray(groups, dtype=object)
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if values.shape != (len(rows),):
        raise InputError(
            f"groups must have one label for each of the {len(rows):,} rows, not the shape {values.shape}."
        )
    if (missing := pd.isna(values)).any():
        raise InputError(f"groups has no label in row {rows[missing][0]}.")
    return [plain(value) for value in values]


def group_codes(labels: list[Label]) -> np.ndarray:
    """(n,) a number for each label."""
    codes = pd.factorize(pd.Series(labels, dtype=object))[0]
    if codes.max() < 2:
        raise InputError(f"groups needs at least 3 different labels to hold groups out, and it has {codes.max() + 1}.")
    return codes
