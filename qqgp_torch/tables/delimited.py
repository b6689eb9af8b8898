"""Splitting text into rows and cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence

from ..errors import InputError
from .layout import Layout, Row, head_of
from .limits import LIMITS, check_limit
from .notation import is_number
from .options import SPACES, ReadOptions

_CANDIDATES = (",", "\t", ";", "|", SPACES)
_DECLARATION = re.compile(rb'(?i)"?sep=([^\r\n"])"?[,;\t ]*(?=[\r\n])')


def split_text(content: bytes, expected: Sequence[str], options: ReadOptions) -> tuple[Layout, Iterator[Row]]:
    """Return the layout of UTF-8 text under the separator that fits it best, and the rows after its head."""
    lines = max(content.count(b"\n"), content.count(b"\r"))
    check_limit("rows", lines - 1)
    separator = options.separator
    if declared := _DECLARATION.match(content):
        separator = separator or declared[1].decode("latin-1")
        content = content[declared.end() :]
    quoted = re.search(rb'[\r\n]"[^\r\n]*\s*\Z', content[-5_000:]) is not None
    readings, failures = [], {}
    for candidate in [separator] if separator else _CANDIDATES:
        rows = _rows(content, candidate)
        try:
            readings.append((Layout(head_of(rows), expected, options, candidate, quoted), rows))
        except InputError as error:
            failures[candidate] = error
    best = max(readings, key=lambda reading: _merit(reading[0]), default=None)
    if best is None or (failures and not (best[0].header.known and len(best[0].header.names) > 1)):
        raise failures[max(failures, key=lambda candidate: content.count(candidate.encode(), 0, 100_000))]
    if best[0].separator != SPACES:
        check_limit("cells", content.count(str(best[0].separator).encode()) + lines)
    return best


def _merit(layout: Layout) -> tuple[float, ...]:
    header = layout.header
    cells = [cell for _, row in header.below[:10] for cell in row if cell]
    split = len(header.names) > 1 and all(len(row) > 1 for _, row in header.below[:1])
    return (
        header.known > 0,
        header.known > 0 or split,
        header.covered,
        split,
        layout.separator != SPACES,
        sum(map(is_number, cells)) / max(len(cells), 1),
        len(header.names),
    )


def _lines(content: bytes, separator: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(content), "utf-8")
    longest = LIMITS["characters in one line"]
    while line := stream.readline(longest + 1):
        if len(line) > longest:
            check_limit("characters in one line", len(line))
        yield line.replace("\t", " ").strip() + "\n" if separator == SPACES else line


def _rows(content: bytes, separator: str) -> Iterator[Row]:
    reader = csv.reader(_lines(content, separator), delimiter=separator, skipinitialspace=True)
    number = line = 0
    try:
        for number, cells in enumerate(reader, start=1):
            line += 1
            if reader.line_num != line:
                line = reader.line_num
                _check_quotes(number, cells, separator)
            yield number, list(map(str.strip, cells))
    except csv.Error:
        raise InputError(
            f"Row {number + 1} has a quote that is never closed, or a cell of more than {csv.field_size_limit():,} "
            "characters, which is the limit."
        ) from None


def _check_quotes(number: int, cells: list[str], separator: str) -> None:
    """Raise if a cell of several lines has swallowed rows. A real line break in a cell is fine."""
    for cell in cells:
        lines = cell.split("\n")
        pieces = [piece.strip() for line in lines for piece in line.split(separator)]
        swallowed = cell.count(separator) >= max(len(cells) - 1, 1) and any(map(is_number, pieces))
        if len(lines) > 1 and (
            (swallowed and separator != SPACES) or (cell is cells[-1] and not lines[-1] and len(lines) > 2)
        ):
            raise InputError(f"Row {number} has a quote that is not closed, before {lines[0][:40]!r}.")
