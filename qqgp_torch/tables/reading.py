"""From a file of any supported kind to a `Table`."""

import os
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, mention
from .delimited import split_text
from .options import ReadOptions
from .parquet import split_parquet
from .source import check_is_text, decode, read_bytes
from .table import Table
from .workbook import split_workbook
from .writing import unguard

_NO_NAME = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.\d+")


def read_table(path: str | os.PathLike[str], expected: Sequence[str] = (), options: ReadOptions | None = None) -> Table:
    """Read a table, telling its format from its content. The path "-" is standard input.

    Args:
        expected: Names or patterns of columns that the caller needs; they help to find the header and the sheet.
    """
    try:
        return parse_table(read_bytes(path), expected, options or ReadOptions())
    except InputError as error:
        source = "standard input" if path == "-" else path
        raise InputError(f"Cannot read {source}: {error}", option=error.option) from None


def parse_table(content: bytes, expected: Sequence[str], options: ReadOptions) -> Table:
    """The table in the content of a file."""
    notes: list[str] = []
    categories: dict[int, list[str] | None] = {}
    compound: dict[int, str] = {}
    separator = None
    workbook = content.startswith(b"PK\x03\x04")
    if options.sheet is not None and not workbook:
        raise InputError(f"{mention('sheet')} was given, but the file is not an .xlsx workbook.", option="sheet")
    if content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\x15" in content[4:8]):
        if options.names or options.header_row or options.data_row or options.footer_rows:
            raise InputError("A Parquet file has no rows to skip and names its own columns.")
        names, cells, categories, compound = split_parquet(content, options.decimal or ".")
        numbers = np.arange(1, len(cells) + 1)
    else:
        if workbook:
            layout, rest = split_workbook(content, expected, options, notes)
        else:
            check_is_text(content)
            layout, rest = split_text(decode(content, options.encoding).encode(), expected, options)
        names, numbers, cells = layout.cut(rest, notes)
        separator = layout.separator
    guarded = separator is not None and b"'" in content
    columns, unnamed, declared, kinds = {}, {}, {}, {}
    for k, written in enumerate(names):
        name = " ".join((unguard(written) if guarded else written).split())
        if _NO_NAME.fullmatch(name):
            if not any(cells[:, k]):
                continue
            unnamed[f"column {k + 1}"] = name
            name = f"column {k + 1}"
        if name in columns:
            raise InputError(f"Two columns are named {name!r}; the second is column {k + 1}. Rename one.")
        columns[name] = [unguard(cell) for cell in cells[:, k]] if guarded else cells[:, k]
        if k in categories:
            declared[name] = categories[k]
        if k in compound:
            kinds[name] = compound[k]
    frame = pd.DataFrame(columns, index=numbers, dtype=object)
    return Table(frame, separator, options.decimal, notes, unnamed, declared, kinds, formulas=workbook)
