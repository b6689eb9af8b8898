"""Checking and encoding the tables of inputs that the verbs are given."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, about, mention
from ..space.columns import to_pandas
from ..space.space import Space

_FURTHEST = 1e100  # ranges away; squared distances overflow not far beyond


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


def is_empty(X: Any) -> bool:
    """Whether a table is None or has no rows."""
    return X is None or (hasattr(X, "__len__") and not len(X))


def has_names(X: Any) -> bool:
    """Whether scikit-learn would take the columns of `X` for feature names."""
    X = to_pandas(X)
    return isinstance(X, pd.DataFrame) and all(isinstance(column, str) for column in X.columns)
