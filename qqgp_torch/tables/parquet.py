"""Reading a Parquet file as columns of text."""

from typing import Any

import numpy as np

from ..errors import InputError, QQGPError, import_extra
from .limits import check_limit


def split_parquet(content: bytes, mark: str) -> tuple[list[str], np.ndarray, dict[int, list[str] | None]]:
    """Return the names (k,), the cells (n, k), and for each category column its levels if they are ordered."""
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
        table = parquet.ParquetFile(arrow.BufferReader(content), read_dictionary=schema.names).read()
        cells = np.empty(table.shape, dtype=object)
        categories: dict[int, list[str] | None] = {}
        characters = 0
        for k, (field, column) in enumerate(zip(schema, table.columns, strict=True)):
            labels, codes = _distinct(arrow, column.combine_chunks(), mark)
            cells[:, k] = np.array([*labels, ""], dtype=object)[codes]
            characters += np.array([*map(len, labels), 0])[codes].sum()
            check_limit("bytes", characters)
            if arrow.types.is_dictionary(field.type):
                categories[k] = labels if field.type.ordered else None
    except (QQGPError, MemoryError):
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        raise InputError(f"The Parquet file is damaged or cut short ({error}).") from None
    return [name.strip() for name in schema.names], cells, categories


def _distinct(arrow: Any, column: Any, mark: str) -> tuple[list[str], np.ndarray]:
    """Return a column's distinct values as text, and each row's position among them (-1 if it is empty)."""
    try:
        column = column if arrow.types.is_dictionary(column.type) else column.dictionary_encode()
        labels = [label.strip() for label in column.dictionary.cast(arrow.string()).to_pylist()]
    except (arrow.ArrowNotImplementedError, arrow.ArrowInvalid):  # lists, records and raw bytes
        return ["" if value is None else str(value) for value in column.to_pylist()], np.arange(len(column))
    if arrow.types.is_floating(column.type.value_type) or arrow.types.is_decimal(column.type.value_type):
        labels = [label.replace(".", mark) for label in labels]
    return labels, column.indices.cast(arrow.int64()).fill_null(-1).to_numpy()
