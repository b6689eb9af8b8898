"""Reading the descriptors of a factor's levels from a file."""

import os

import pandas as pd

from ..errors import InputError
from .options import ReadOptions
from .reading import read_table


def read_descriptors(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A table whose first column holds the levels, and whose other columns hold numbers."""
    table = read_table(os.fspath(path), [], ReadOptions())
    first, *others = table.cells.columns
    if not others:
        raise InputError(f"{path} needs a column of levels, and then a column for each descriptor.")
    try:
        return pd.DataFrame({name: table.numbers(name) for name in others}).set_axis(list(table.labels(first)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
