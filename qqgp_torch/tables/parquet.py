"""Reading a Parquet file as columns of text."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, QQGPError, import_extra
from .limits import check_limit


class ParquetColumns(NamedTuple):
    """The names (k,) and cells (n, k) of a file, and by position what its schema says, as in `Table`."""

    names: list[str]
    cells: np.ndarray
    categories: dict[int, list[str] | None]
    compound: dict[int, str]


def split_parquet(content: bytes, mark: str) -> ParquetColumns:
    """Read every column, whatever its type, since one that is no input must do no harm."""
    arrow = import_extra("pyarrow", "parquet", "Reading Parquet")
    parquet = import_extra("pyarrow.parquet", "parquet", "Reading Parquet")
    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        facts, schema = file.metadata, file.schema_arrow
        check_limit("rows", facts.num_rows)
        check_limit("columns", facts.num_columns)
        groups = [facts.row_group(k) for k in range(facts.num_row_groups)]
        check_limit("cells", sum(g.column(k).num_values for g in groups for k in range(facts.num_columns)))
        check_limit("bytes", sum(group.total_byte_size for group in groups))
        if not facts.num_rows:
            raise InputError("The file has no rows.")
        # As dictionaries, a long text that is repeated in every row is held once.
        flat = [k for k in range(facts.num_columns) if file.schema.column(k).path == file.schema.column(k).name]
        table = parquet.ParquetFile(arrow.BufferReader(content), read_dictionary=flat).read()
        cells = np.empty(table.shape, dtype=object)
        categories: dict[int, list[str] | None] = {}
        compound: dict[int, str] = {}
        characters = 0
        for k, (field, column) in enumerate(zip(schema, table.columns, strict=True)):
            labels, codes = _distinct(arrow, column.combine_chunks(), mark)
            cells[:, k] = np.array([*labels, ""], dtype=object)[codes]
            characters += np.array([*map(len, labels), 0])[codes].sum()
            check_limit("bytes", characters)
            if labels and (kind := _compound_kind(arrow, field.type)):
                compound[k] = kind
            if arrow.types.is_dictionary(field.type):
                categories[k] = labels if field.type.ordered else None
    except (QQGPError, MemoryError):
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"The Parquet file is damaged or cut short ({error}).") from None
    return ParquetColumns([name.strip() for name in schema.names], cells, categories, compound)


def _compound_kind(arrow: Any, kind: Any) -> str | None:
    """Word a type whose cells are neither numbers nor labels."""
    kind = getattr(kind, "storage_type", kind)
    if arrow.types.is_struct(kind) or arrow.types.is_map(kind):
        return "records"
    return "lists" if arrow.types.is_nested(kind) else None


def _distinct(arrow: Any, column: Any, mark: str) -> tuple[list[str], np.ndarray]:
    """Return a column's distinct values as text, and each row's position among them (-1 if it is empty)."""
    if column.null_count == len(column):
        return [], np.full(len(column), -1)
    if arrow.types.is_duration(column.type):
        column = arrow.array(column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
    if arrow.types.is_float16(column.type):
        column = arrow.array(column.to_numpy(zero_copy_only=False).astype(np.float64))
    try:
        column = column if arrow.types.is_dictionary(column.type) else column.dictionary_encode()
        labels = [(label or "").strip() for label in column.dictionary.cast(arrow.string()).to_pylist()]
    except (arrow.ArrowNotImplementedError, arrow.ArrowInvalid):  # lists, records and raw bytes
        return [_text(cell) for cell in column], np.arange(len(column))
    if arrow.types.is_floating(column.type.value_type) or arrow.types.is_decimal(column.type.value_type):
        labels = ["" if label == "nan" else label.replace(".", mark) for label in labels]
    return labels, column.indices.cast(arrow.int64()).fill_null(-1).to_numpy()


def _text(cell: Any) -> str:
    try:
        return str(cell.as_py()) if cell.is_valid else ""
    except (OverflowError, ValueError):  # a date that Python lacks, or a record with two fields of one name
        return str(cell.type)
