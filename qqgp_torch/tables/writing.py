"""Writing a table in the format that the name of its file asks for."""

import csv
import gzip
import io
import math
import os
import re
import sys
from typing import Any

import pandas as pd

from ..errors import InputError, import_extra
from ..files import write_atomically
from .notation import Numerals, is_number
from .workbook import SHEET_ROWS

# A label that has apostrophes before the sign gains one too, so that taking one off always undoes it.
_FORMULA = re.compile(r"'*[=+\-@]")
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?")
_EXTRAS = {".xlsx": ("openpyxl", "excel"), ".parquet": ("pyarrow.parquet", "parquet")}
_UNSUPPORTED = (".xls", ".xlsm", ".ods", ".json", ".mat", ".zip", ".bz2", ".xz", ".feather", ".h5", ".qqgp")
_SHEET_COLUMNS = 16_384


def guard(cell: str) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NEGATIVE.fullmatch(cell) else cell


def unguard(cell: str) -> str:
    """Undo the guard against formulas."""
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def _suffix(path: str | os.PathLike[str]) -> str:
    return os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]


def check_format(path: str | os.PathLike[str]) -> None:
    """Raise now if a table could not be written in this format later."""
    suffix = _suffix(path)
    if suffix in _UNSUPPORTED:
        raise InputError(f"Cannot write a table as {suffix}. Use .csv, .tsv, .csv.gz, .xlsx or .parquet.")
    if suffix in _EXTRAS:
        import_extra(*_EXTRAS[suffix], f"Writing {suffix}")


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str] = "-") -> None:
    """Write `frame` without its index, whole or not at all. The path "-" is standard output.

    Category columns are labels. Text columns in which every cell is a number are numbers.
    """
    check_format(path)
    suffix = _suffix(path)
    if suffix == ".xlsx":
        content = _workbook(frame)
    elif suffix == ".parquet":
        content = _parquet(frame)
    else:
        text = _delimited(frame, "\t" if suffix in (".tsv", ".tab") else ",")
        # Excel takes a file for UTF-8 only if it is marked.
        content = text.encode("utf-8" if path == "-" or text.isascii() else "utf-8-sig")
    if path == "-":
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:
        write_atomically(path, gzip.compress(content, 6, mtime=0) if str(path).lower().endswith(".gz") else content)


def _delimited(frame: pd.DataFrame, separator: str) -> str:
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=separator, lineterminator="\n")
    writer.writerow(map(guard, frame.columns))
    for start in range(0, len(frame), 50_000):
        writer.writerows(zip(*(_cells(column) for _, column in frame[start : start + 50_000].items()), strict=True))
    return stream.getvalue()


def _cells(column: pd.Series) -> list[Any]:
    if column.dtype.kind in "fiub":
        return column.astype(object).where(column.notna(), "").tolist() if column.hasnans else column.tolist()
    cells = list(map(str, column.tolist()))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return list(map(guard, cells))
    return [guard(cell) if cell[:1] in "'=+-@" and not is_number(cell) else cell for cell in cells]


def _typed(column: pd.Series) -> pd.Series:
    """Turn text into numbers for a format that has them, unless it is codes or too many digits for a float."""
    if column.dtype != object:
        return column
    numerals = Numerals(list(map(str, column.tolist())))
    if "." not in numerals.marks or numerals.find(r"(?m)^(0\d+|[+-]?\d{16,})$|[, ']") is not None:
        return column
    values = pd.Series(numerals.values("."), column.index)
    return values.astype("Int64") if numerals.find(r"[^-+\d\n]") is None else values


def _parquet(frame: pd.DataFrame) -> bytes:
    columns = {name or f"Unnamed: {k}": _typed(column) for k, (name, column) in enumerate(frame.items())}
    for name, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype == object:
            columns[name] = column.cat.rename_categories(str)  # one column holds one type
    return pd.DataFrame(columns).to_parquet(engine="pyarrow", index=False)


def _workbook(frame: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, Cell

    if len(frame) >= SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
        raise InputError(f"{len(frame):,} rows of {frame.shape[1]:,} columns do not fit on a sheet. Write CSV instead.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("qqgp")

    def stored(value: Any) -> Any:
        if isinstance(value, float) and math.isinf(value):
            value = str(value)  # a sheet has no such number, and an empty cell would say that there is no value
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        cell = Cell(sheet, row=1, column=1, value=ILLEGAL_CHARACTERS_RE.sub(" ", value))
        cell.data_type = "s"  # or a label that starts with = would be stored as a formula
        return cell if value else None

    sheet.append([stored(name) for name in frame.columns])
    for row in zip(*(_typed(column).tolist() for _, column in frame.items()), strict=True):
        sheet.append([stored(value) for value in row])
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()
