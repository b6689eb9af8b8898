"""Reading an .xlsx workbook as rows of text."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from ..errors import InputError, QQGPError, import_extra, listing, mention
from ..space.labels import Matcher
from .layout import Layout, Row, head_of
from .limits import check_limit, check_unpacked
from .notation import spell
from .options import ReadOptions

SHEET_ROWS = 1_048_576
_SHEET_CELLS = 30_000_000


def split_workbook(
    content: bytes, expected: Sequence[str], options: ReadOptions, notes: list[str]
) -> tuple[Layout, Iterator[Row]]:
    """Return the layout of the sheet that holds the table, and the rows after its head."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), len(content))
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError(
                    "The file is a zip archive, but not an .xlsx workbook. Save the table as .xlsx or CSV."
                )
        openpyxl = import_extra("openpyxl", "excel", "Reading .xlsx")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
            sheet = _choose_sheet(book.worksheets, expected, options)
            rows = [row for row in _rows(sheet, options) if row[1]]
    except (QQGPError, MemoryError):
        raise
    except Exception as error:  # damage surfaces as whatever the zip, XML or cell parser happens to raise
        raise InputError(f"The workbook is damaged or cut short ({error}).") from None
    if len(book.worksheets) > 1:
        notes.append(f"The table is on the sheet {sheet.title!r}.")
    width = max((len(cells) for _, cells in rows), default=0)
    _check_cells(width * len(rows))
    padded = ((number, cells + [""] * (width - len(cells))) for number, cells in rows)
    return Layout(head_of(padded), expected, options), padded


def _choose_sheet(sheets: list[Any], expected: Sequence[str], options: ReadOptions) -> Any:
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        position = Matcher(titles).find(options.sheet)
        if position is None:
            raise InputError(f"There is no sheet {options.sheet!r}. The workbook has {listing(titles)}.")
        return sheets[position]
    known = {}
    for sheet in sheets:
        head = head_of(_rows(sheet, options)) if sheet.sheet_state == "visible" else []
        if any(cells for _, cells in head):
            header = Layout(head, expected, ReadOptions()).header
            known[sheet] = header.known > 0 and bool(header.below)
    likely = [sheet for sheet in known if known[sheet]] or list(known) or sheets[:1]
    if len(likely) > 1:
        raise InputError(
            f"The table could be on any of {listing(s.title for s in likely)}. Choose with {mention('sheet')}.",
            option="sheet",
        )
    return likely[0]


def _check_cells(count: int) -> None:
    if count > _SHEET_CELLS:
        raise InputError(f"The sheet spans more than {_SHEET_CELLS:,} cells, which is the limit. Save it as CSV.")


def _rows(sheet: Any, options: ReadOptions) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut the table short
    count = characters = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        if number > SHEET_ROWS:
            raise InputError(f"The sheet has more than {SHEET_ROWS:,} rows, which is the limit.")
        cells = ["" if value is None else _text(value, options.decimal or ".") for value in values]
        count += len(cells)
        _check_cells(count)
        while cells and not cells[-1]:
            cells.pop()
        characters += sum(map(len, cells))
        check_limit("bytes", characters)
        yield number, cells


def _text(value: object, mark: str) -> str:
    if isinstance(value, float):
        return spell(value).replace(".", mark)
    return str(value).strip()
