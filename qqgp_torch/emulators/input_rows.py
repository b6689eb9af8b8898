"""Checking and encoding the tables of inputs that the verbs are given."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, about, mention
from ..space.columns import to_pandas
from ..space.observed import tidy_rows
from ..space.ranges import nearest_of
from ..space.space import Space

_FURTHEST = 1e100  # ranges away; squared distances overflow not far beyond
_ROUNDING = 2e-15  # the relative error that decoding and encoding may leave


def encode_rows(space: Space, X: Any) -> np.ndarray:
    """`space.encode`, refusing a value so far from its range that it can only be a mistake or a marker."""
    with np.errstate(over="ignore"):
        x = space.encode(X)
    if (far := np.abs(x) > _FURTHEST).any():
        row, column = np.argwhere(far)[0]
        cells = space.select(X)[space.quantitative[column]]
        raise InputError(
            f"Column {cells.name!r} has {cells.iloc[row]} in row {cells.index[row]}, which is too far from its range "
            f"{space.ranges[space.quantitative[column]]} to compute with."
        )
    return x


def optional_rows(space: Space, X: Any, option: str) -> np.ndarray:
    """(k, d) the encoded rows of a table that an option gives, which may be None or empty."""
    if is_empty(X):
        return np.zeros((0, len(space.names)))
    with about(mention(option), option):
        return encode_rows(space, X)


def given_inputs(space: Space, X: Any, may_be_whole: bool) -> pd.DataFrame:
    """The inputs of an update as `tidy_rows` gives them. New levels and gaps need a table that `may_be_whole`."""
    frame = space.select(X)
    if not may_be_whole:
        encode_rows(space, frame)
    return tidy_rows(frame, space.inputs, space.observed)


def run_inputs(space: Space, x: np.ndarray) -> pd.DataFrame:
    """Encoded runs (n, d) in the user's labels and units, as `tidy_rows` gives them."""
    columns = {}
    for column, (name, scale) in enumerate(space.scales.items()):
        columns[name] = pd.Series(scale.as_given(x[:, column]))
    for column, (name, factor) in enumerate(space.factors.items(), start=space.n_quantitative):
        columns[name] = pd.Series(np.array(factor.levels, dtype=object)[x[:, column].astype(int)], dtype=object)
    for name, condition in space.conditions.items():
        columns[name] = columns[name].where(condition.matches(x))
    return pd.DataFrame({name: columns[name] for name in space.names})


def encode_again(space: Space, inputs: pd.DataFrame, earlier: np.ndarray | None) -> np.ndarray:
    """`encode_rows` for runs of which some were decoded. Rounding must neither move a run nor part two replicates.

    Args:
        earlier: (n, d) the runs as they were encoded, if that was done in the same way.
    """
    x = encode_rows(space, inputs)
    for column, scale in enumerate(space.scales.values()):
        values = x[:, column]
        slack = _ROUNDING * (np.abs(values) + abs(scale.origin) / scale.width + scale.log)
        if earlier is None:
            order = values.argsort()
            known = values[order][np.r_[True, np.diff(values[order]) > slack[order][1:]]]
            nearest = nearest_of(known, values)
        else:
            nearest = np.resize(earlier[:, column], len(x))  # most runs are where they were
            moved = np.abs(nearest - values) > slack
            nearest[moved] = nearest_of(np.sort(earlier[:, column]), values[moved])
        x[:, column] = np.where(np.abs(nearest - values) <= slack, nearest, values)
    return x


def is_empty(X: Any) -> bool:
    """Whether a table is None or has no rows."""
    return X is None or (hasattr(X, "__len__") and not len(X))


def has_names(X: Any) -> bool:
    """Whether scikit-learn would take the columns of `X` for feature names."""
    X = to_pandas(X)
    return isinstance(X, pd.DataFrame) and all(isinstance(column, str) for column in X.columns)
