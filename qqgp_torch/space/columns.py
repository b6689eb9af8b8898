"""Checked reading of the columns of a table in memory. Messages name a row by its index label."""

import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, QQGPWarning, listing, mention
from .labels import Label, Matcher, label_key, letter_cases, plain


class CellTypeError(InputError, TypeError):
    """A cell that is neither a number nor a label."""


def as_frame(X: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Return `X` as a DataFrame with text column names. An array's columns get `names`, or x0, x1, ..."""
    if sparse.issparse(X):
        raise InputError("Sparse input is not supported. Pass X.toarray(), or better the columns before encoding.")
    X = to_pandas(X)
    if isinstance(X, Mapping):
        X = {name: _column_or_value(value) for name, value in X.items()}
        single = all(np.ndim(value) == 0 for value in X.values())
        try:
            X = pd.DataFrame([X] if single else X)
        except ValueError as error:
            raise InputError(f"The columns of X have different lengths: {error}.") from None
    elif isinstance(X, list) and X and all(isinstance(row, Mapping) for row in X):
        X = pd.DataFrame(X)
    if isinstance(X, pd.DataFrame) and list(X.columns) != list(range(X.shape[1])):
        frame = X.set_axis([str(name) for name in X.columns], axis=1)
    else:
        frame = X if isinstance(X, pd.DataFrame) else _unnamed(X)
        if names is not None and frame.shape[1] != len(names):
            raise InputError(
                f"X has {frame.shape[1]} features, but Emulator is expecting {len(names)} features as input: "
                f"{listing(names)}."
            )
        frame = frame.set_axis(list(names or (f"x{k}" for k in range(frame.shape[1]))), axis=1)
    if frame.shape[1] == 0:
        raise InputError(f"X has 0 feature(s) (shape={frame.shape}) while a minimum of 1 is required.")
    if len(frame) == 0:
        raise InputError("X has no rows.")
    if frame.columns.has_duplicates:
        raise InputError(f"X has two columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
    return frame


def from_tensor(values: Any) -> Any:
    """Return a torch tensor as a NumPy array, and anything else as it is."""
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values


def to_pandas(value: Any) -> Any:
    """Return another library's frame or series as pandas', a torch tensor as an array, and anything else as it is.

    NumPy would take such a frame for a matrix, and so lose the names by which its columns are matched. Masked values
    become missing ones, and Arrow's categories become pandas' own.
    """
    if isinstance(value, pd.DataFrame):
        coded = [position for position, kind in enumerate(value.dtypes) if _is_arrow_category(kind)]
        value = value.copy(deep=False) if coded else value
        for position in coded:
            value.isetitem(position, to_pandas(value.iloc[:, position]))
        return value
    if isinstance(value, pd.Series):
        if not _is_arrow_category(value.dtype):
            return value
        return pd.Series(value.array.__arrow_array__().to_pandas().array, value.index, name=value.name)
    if isinstance(value, list | tuple) and value and np.ma.isMaskedArray(value[0]):
        return [_unmasked(part) for part in value]
    if np.ma.isMaskedArray(value) and not value.dtype.names:
        return _unmasked(value)
    if isinstance(value, np.ndarray | np.void):
        return _from_records(value) if value.dtype.names else value
    try:
        wrapped = nw.from_native(_whole_arrow(value), pass_through=True, allow_series=True)
    except nw.exceptions.DuplicateError as error:
        raise InputError(f"The table has two columns of one name. {' '.join(str(error).split())}") from None
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, nw.DataFrame | nw.Series):
        return from_tensor(value)
    if isinstance(wrapped, nw.Series):
        series = _from_polars(wrapped) if wrapped.implementation.is_polars() else wrapped.to_pandas()
        return series.rename(None) if series.name == "" else series
    if wrapped.implementation.is_polars():
        return pd.DataFrame({name: _from_polars(wrapped[name]) for name in wrapped.columns})
    return wrapped.to_pandas()


def _is_arrow_category(kind: Any) -> bool:
    return isinstance(kind, pd.ArrowDtype) and sys.modules["pyarrow"].types.is_dictionary(kind.pyarrow_dtype)


def _unmasked(values: Any) -> np.ndarray:
    """A plain array, with NaN for what was masked."""
    data, mask = np.ma.getdata(values), np.ma.getmaskarray(values)
    if not mask.any():
        return data
    return np.where(mask, np.nan, data if data.dtype.kind in "fiu" else data.astype(object))


def _whole_arrow(value: Any) -> Any:
    """Narwhals knows Arrow's tables and chunked arrays, but not the pieces that they are made of."""
    arrow = sys.modules.get("pyarrow")  # if it was never imported, `value` is none of its objects
    if arrow is not None and isinstance(value, arrow.RecordBatch | arrow.RecordBatchReader):
        return arrow.table(value)
    return arrow.chunked_array([value]) if arrow is not None and isinstance(value, arrow.Array) else value


def _from_polars(column: nw.Series) -> pd.Series:
    """Polars' own conversion needs pyarrow, and can list the categories of unrelated columns."""
    kind = column.dtype
    values: Any
    if isinstance(kind, nw.Enum):
        values = pd.Categorical(column.to_list(), kind.categories, ordered=True)
    elif kind == nw.Categorical:
        values = pd.Categorical(column.to_list())
    elif kind.is_float() or (kind.is_temporal() and kind != nw.Time):
        values = column.to_numpy()
    else:
        values = column.to_list()
    return pd.Series(values, name=column.name)


def _from_records(records: Any) -> pd.DataFrame:
    records = np.atleast_1d(records)
    columns = {}
    for name in records.dtype.names:
        field = records[name]
        if field.ndim != 1:
            raise InputError(f"The field {name!r} must hold one value for each run, but has the shape {field.shape}.")
        native = np.ma.getdata(field).astype(field.dtype.newbyteorder("="))  # pandas needs this machine's byte order
        column = pd.Series(native).str.decode("utf-8", "backslashreplace") if native.dtype.kind == "S" else native
        columns[name] = pd.Series(column).mask(np.ma.getmaskarray(field))
    return pd.DataFrame(columns)


def _column_or_value(value: Any) -> Any:
    """A foreign series has no index, so it must not be aligned with the pandas columns beside it."""
    converted = to_pandas(value)
    return converted.array if isinstance(converted, pd.Series) and converted is not value else converted


def _unnamed(X: Any) -> pd.DataFrame:
    # Lists go through `object`, or one label would turn every number into text.
    array = np.array(X, dtype=object) if isinstance(X, list | tuple) else np.asarray(X)
    if array.ndim != 2:
        raise InputError(
            f"X must be a table with one row for each run and rows of equal length, not of shape {array.shape}. "
            "Reshape your data with X.reshape(-1, 1) for one input, or X.reshape(1, -1) for one run."
        )
    return pd.DataFrame(array).infer_objects()


def find_column(frame: pd.DataFrame, column: str | int, role: str) -> int:
    """Return the position of a column given by name or position."""
    if isinstance(column, int | np.integer):
        if not -frame.shape[1] <= column < frame.shape[1]:
            raise InputError(f"There is no {role} column at position {column}: the table has {frame.shape[1]}.")
        return int(column) % frame.shape[1]
    if column in frame.columns:
        return int(frame.columns.get_loc(column))
    matches = Matcher(frame.columns).candidates(column)
    if len(matches) > 1:
        raise InputError(f"The {role} column {column!r} could be any of {listing(frame.columns[matches])}.")
    if not matches:
        raise InputError(f"The {role} column {column!r} is missing. The table has {listing(frame.columns)}.")
    return matches[0]


def is_qualitative(column: pd.Series) -> bool:
    """Whether a column holds text, categories or bools. A mix of numbers and text is an error."""
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(column):
        return True
    if column.dtype != object:
        return bool(pd.api.types.is_string_dtype(column))
    present = column.dropna()
    words = present.map(lambda cell: isinstance(cell, str | bool | np.bool_)).to_numpy(bool)
    if words.any() and not words.all():
        raise InputError(
            f"Column {column.name!r} mixes numbers with text such as {present[words].iloc[0]!r} in row "
            f"{present.index[words][0]}. Correct the cell, or name the column in {mention('qualitative')}.",
            option="qualitative",
        )
    return bool(words.any())


def numbers(column: pd.Series, gaps: bool = False) -> np.ndarray:
    """Return a column as finite float64 values of shape (n,), or with `gaps` also NaN. Durations are in seconds."""
    if column.dtype.kind == "c":
        raise InputError(f"Complex data not supported: column {column.name!r}.")
    if column.dtype.kind == "M":
        raise InputError(f"Column {column.name!r} holds dates or times. Convert it to numbers, such as days.")
    if column.dtype == np.float64:
        values = column.to_numpy()
    elif column.dtype.kind == "m":
        values = (column / pd.Timedelta(seconds=1)).to_numpy(np.float64, na_value=np.nan)
    elif column.dtype.kind in "fiub":
        values = column.to_numpy(np.float64, na_value=np.nan)
    else:
        values = np.array([_number(cell, column.name, row) for row, cell in column.items()], dtype=np.float64)
    bad = np.flatnonzero(np.isinf(values) if gaps else ~np.isfinite(values))
    if len(bad):
        what = "a missing value (NaN)" if np.isnan(values[bad[0]]) else "infinity"
        more = f", and {len(bad) - 1} more rows are not finite" if len(bad) > 1 else ""
        raise InputError(f"Column {column.name!r} has {what} in row {column.index[bad[0]]}{more}.")
    return values


def _number(cell: Any, name: object, row: object) -> float:
    if cell is None or cell is pd.NA or cell is np.ma.masked:
        return np.nan
    if isinstance(cell, timedelta):
        return cell.total_seconds()
    try:
        return float(cell.replace("_", "?") if isinstance(cell, str) else cell)  # float takes 1_0 for 10
    except ValueError:
        raise InputError(f"Column {name!r} must hold numbers, but row {row} has {cell!r}.") from None
    except TypeError as error:
        raise CellTypeError(f"Column {name!r} has {cell!r} in row {row}: {error}.") from None


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[Label]]:
    codes, labels = pd.factorize(column.to_numpy() if column.dtype == np.float32 else column)
    if (codes < 0).any():
        raise InputError(f"Column {column.name!r} has a missing level (NaN) in row {column.index[codes < 0][0]}.")
    return codes, [plain(label) for label in labels]


def observed_levels(column: pd.Series) -> list[object]:
    """Return a category column's declared levels, or any other column's distinct labels, sorted."""
    labels = _distinct(column)[1]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(column.dtype.categories)
    # Spacing, Unicode form and 1 against 1.0 never make a new level. Letter case can (Co and CO).
    spellings: dict[tuple[str, str], Label] = {}
    for label in labels:
        spellings.setdefault(
            (label_key(label), letter_cases(label)), label.strip() if isinstance(label, str) else label
        )
    words: dict[str, Label] = {}
    for (key, _), label in spellings.items():
        if words.setdefault(key, label) != label and len(key) > 2:
            warnings.warn(
                f"Column {column.name!r} has {words[key]!r} and {label!r}, taken as two levels. If they are one, "
                "spell them alike; if two, make the column a category.",
                QQGPWarning,
                stacklevel=3,
            )
            break
    return list(sorted_levels(spellings.values()))


def sorted_levels(levels: Iterable[Label]) -> list[Label]:
    """Numbers in rising order, and then words in that of the alphabet."""
    return sorted(levels, key=lambda v: (0, v, "") if isinstance(v, Real) else (1, 0, str(v)))


def level_codes(column: pd.Series, levels: Sequence[Label]) -> np.ndarray:
    """Return the position in `levels` of each cell, shape (n,)."""
    if len(column) == 1 and type(cell := column.array[0]) is str and cell in levels:  # much quicker for one row
        return np.array([levels.index(cell)])
    codes, labels = _distinct(column)
    known = Matcher(levels)
    positions = []
    for code, label in enumerate(labels):
        position = known.find(label.strip() if isinstance(label, str) and label not in levels else label)
        if position is None:
            raise InputError(
                f"Column {column.name!r} has the unknown level {label!r} in row {column.index[codes == code][0]}. "
                f"The known levels are {listing(levels, 40)}."
            )
        positions.append(position)
    return np.array(positions)[codes]
