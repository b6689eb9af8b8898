"""The record: a CSV file with a row for each finished run. It is all that the loop remembers.

Its columns are the inputs, the run's number, the responses, the message of a failure, and then any notes of the user's.
"""

from __future__ import annotations

import csv
import errno
import io
import os
import sys
import tempfile
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, QQGPWarning, about, listing, mention
from ..files import write_atomically
from ..space.space import Space
from ..tables import ReadOptions, Table
from ..tables.guesses import is_identifier_name
from ..tables.inputs import echo_columns, input_columns, read_inputs
from ..tables.notation import is_number
from ..tables.reading import parse_table
from ..tables.result_columns import ResultColumn
from ..tables.runs import LOOP_COLUMNS
from ..tables.writing import guard
from .results import OUTCOMES, UNNAMED, WORDS, RunResult, split_curve_column

NUMBER, FAILURE = LOOP_COLUMNS


class Record:
    """The finished runs, in the order of their numbers, whatever order they arrived or were sorted in.

    Attributes:
        responses: The columns that hold results.
    """

    def __init__(self, space: Space, path: Path | None = None) -> None:
        if taken := {NUMBER, FAILURE} & set(space.names):
            raise InputError(f"The record has its own column {taken.pop()!r}. Rename that input.", option="space")
        self.space = space
        self.path = path
        self.responses: list[str] = []
        self._notes: list[str] = []
        self._rows: dict[int, dict[str, str]] = {}
        self._file_columns: list[str] = []  # those of the file, once rows can be appended to it
        if path is not None and path.exists() and (content := _without_torn_line(path)).strip():
            with about(f"The record {path}", "record"):
                self._read(path, content)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, number: int) -> bool:
        return number in self._rows

    @property
    def numbers(self) -> list[int]:
        """Those of the runs, in order."""
        return sorted(self._rows)

    @property
    def failures(self) -> dict[int, str]:
        """The message of each run that has no result, by its number."""
        rows = sorted(self._rows.items())
        return {number: row.get(FAILURE, "") for number, row in rows if not any(map(row.get, self.responses))}

    @property
    def most_results(self) -> int:
        """How many values the run with the most has."""
        return max((sum(map(bool, map(row.get, self.responses))) for row in self._rows.values()), default=0)

    def inputs(self, count: int | None = None) -> pd.DataFrame:
        """(count, d) the inputs of the first runs, indexed by their numbers."""
        table = self._table(self.space.names, count)
        return read_inputs(table, self.space) if self._rows else table.cells

    def results(self, count: int | None = None) -> pd.DataFrame:
        """(count, k) the results of the first runs as cells for `fit`, with NaN where a run has none."""
        table = self._table(self.responses, count)
        if all(map(split_curve_column, self.responses)):  # many columns, of plain numbers
            cells = table.cells.to_numpy()
            return pd.DataFrame(np.where(cells == "", "nan", cells).astype(float), table.cells.index, self.responses)
        columns = {name: ResultColumn(name, "auto").decided(table).cells(table) for name in self.responses}
        return pd.DataFrame(columns, table.cells.index)

    def add(self, number: int, inputs: Mapping[str, Any], result: RunResult) -> RunResult:
        """Put a run on the disk. Return its result, which is a failure if it is not of the same kind as the others."""
        corrected = self._fail_unnamed_words(result.cells)
        result = self._reconciled(result)
        row = {name: "" if value is None else str(value) for name, value in inputs.items()}
        row |= {NUMBER: str(number), **result.cells, FAILURE: result.failure}
        self._rows[number] = row
        self.responses += [name for name in result.cells if name not in self.responses]
        corrected |= self._fail_words_among_numbers(result.cells)
        if self.path is not None:
            if corrected or self._file_columns != self._columns or not self.path.exists():
                write_atomically(self.path, self._content())
                self._file_columns = self._columns
            else:
                _append(self.path, _lines([[row.get(name, "") for name in self._columns]]))
        return RunResult(failure=row[FAILURE]) if row[FAILURE] else result

    def rescue(self) -> str:
        """Write the runs to a temporary file, and give its path."""
        with tempfile.NamedTemporaryFile(prefix="qqgp-runs-", suffix=".csv", delete=False) as stream:
            stream.write(self._content())
        return stream.name

    @property
    def _unnamed(self) -> str:
        """The column of a response that came without a name."""
        return UNNAMED if UNNAMED not in self.space.names else "result"

    @property
    def _columns(self) -> list[str]:
        return [*self.space.names, NUMBER, *self.responses, FAILURE, *self._notes]

    def _content(self) -> bytes:
        columns = self._columns
        return _lines([columns, *([row.get(name, "") for name in columns] for row in self._rows.values())])

    def _table(self, columns: Iterable[str], count: int | None) -> Table:
        numbers, columns = self.numbers[:count], list(columns)
        cells = [[self._rows[number].get(name, "") for name in columns] for number in numbers]
        return Table(pd.DataFrame(cells, numbers, columns, dtype=object), ",", ".")

    def _reconciled(self, result: RunResult) -> RunResult:
        """A result under the record's names."""
        cells = result.cells
        if list(result.cells) == [UNNAMED] and len(self.responses) <= 1:
            cells = {next(iter(self.responses), self._unnamed): result.cells[UNNAMED]}
        cells = {
            name: cell for name, cell in cells.items() if name not in (*self.space.names, NUMBER, FAILURE, *self._notes)
        }
        if result.failure or (cells and (not self.responses or cells.keys() & set(self.responses))):
            return RunResult(cells, result.failure)
        expected = f"earlier runs gave {listing(self.responses, 4)}" if self.responses else "those name no response"
        given = listing((f"{name}={cell}" for name, cell in result.cells.items()), 6)
        return RunResult.failed(f"The run gave {given}, but {expected}.")

    def _fail_unnamed_words(self, names: Collection[str]) -> bool:
        """A bare "fail" was no response, once the first run that works gives named ones or a curve."""
        if self.responses != [self._unnamed] or not names or UNNAMED in names:
            return False
        if any(row.get(self._unnamed, "") not in ("", OUTCOMES[False]) for row in self._rows.values()):
            return False
        for row in self._rows.values():
            if row.pop(self._unnamed, ""):
                row[FAILURE] = f"The result is {OUTCOMES[False]}, where other runs have {listing(names, 4)}."
        self.responses = []
        return True

    def _fail_words_among_numbers(self, names: Iterable[str]) -> bool:
        """A simulator of numbers that says "fail" has failed, though that may not show until a number arrives."""
        corrected = False
        for name in names:
            cells = {row.get(name, "") for row in self._rows.values()}
            if cells.isdisjoint(OUTCOMES) or cells <= {"", "0", "1", *OUTCOMES}:
                continue
            if not any(character.isdigit() for cell in cells for character in cell):
                continue
            for row in self._rows.values():
                if row.get(name) in OUTCOMES:
                    row[FAILURE] = f"The result for {name!r} is {row[name]}, where other runs have a number."
                    row.update(dict.fromkeys(self.responses, ""))
                    corrected = True
        return corrected

    def _read(self, path: Path, content: bytes) -> None:
        if len(content.strip().splitlines()) == 1:  # a header whose runs were all deleted
            return
        table = _table_of(content, self.space)
        spellings = input_columns(table, self.space)
        others = [name for name in table.cells.columns if name not in (*spellings.values(), *table.unnamed)]
        if NUMBER in others and (lost := others[: others.index(NUMBER)]):
            raise InputError(
                f"It has the inputs {listing(lost)}, which the space lacks. Restore them, or name another record. "
                f"Notes of your own belong after the column {FAILURE!r}."
            )
        is_own = {NUMBER, FAILURE} <= set(others)  # then a response may have any name, even "index"
        others = [name for name in others if name != NUMBER]
        end = others.index(FAILURE) if FAILURE in others else len(others)
        self.responses = [name for name in others[:end] if is_own or not is_identifier_name(name)]
        unnamed = [name for name in table.unnamed if name != table.cells.columns[0]]  # which is pandas' or R's index
        self._notes = [name for name in (*others, *unnamed) if name not in (*self.responses, FAILURE)]
        self._check_inputs(table)

        plain = echo_columns(table, self.space).set_axis(table.cells.columns, axis=1).astype(str)
        plain = plain.rename(columns={column: name for name, column in spellings.items()})
        for name in self.responses:
            column = ResultColumn(name, "auto").decided(table)
            cells = column.cells(table)  # a bad cell is named by its row in the file
            plain[name] = [_spelled(cell) for cell in cells]
        rows = plain.to_dict("records")
        given = [int(cell) if (cell := row.get(NUMBER, "").removesuffix(".0")).isdecimal() else None for row in rows]
        last = max((number for number in given if number is not None), default=0)
        for number, row in zip(given, rows, strict=True):
            if number is None or number in self._rows:
                number = last = last + 1
            self._rows[number] = row | {NUMBER: str(number)}
        if self._content() == path.read_bytes():
            self._file_columns = self._columns

    def _check_inputs(self, table: Table) -> None:
        inputs = read_inputs(table, self.space)
        if len(outside := np.flatnonzero(~self.space.allows(self.space.encode(inputs)))):
            raise InputError(
                f"The space does not allow {len(outside):,} of its runs, such as row {inputs.index[outside[0]]}: "
                f"{inputs.iloc[outside[0]].to_dict()}. Correct those rows or the space, or name another record. To go "
                f"on in a part of the space, give {mention('subject_to')}."
            )


def _spelled(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0")
    return str(WORDS.get(str(cell).lower(), cell))


def _table_of(content: bytes, space: Space) -> Table:
    table = parse_table(content, space.names, ReadOptions())
    if table.notes:
        raise InputError(f"It may hold only a header and runs, as it is written to. {' '.join(table.notes)}")
    return table


def _lines(rows: Iterable[Iterable[str]]) -> bytes:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(_guarded, row) for row in rows)
    return stream.getvalue().encode()


def _guarded(cell: str) -> str:
    return cell if is_number(cell) else guard(cell)


def _append(path: Path, line: bytes) -> None:
    try:
        with path.open("ab") as stream:
            stream.write(line)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        shown = line[:300].decode(errors="replace")
        message = f"Cannot write {path}: {error.strerror or error}. This run was not recorded: {shown}"
        raise InputError(message, option="record") from error


def _without_torn_line(path: Path) -> bytes:
    """The file's content, less a last line whose writing was cut short.

    An editor may leave out the last line's end too. A whole line is told by its having every cell, as a column always
    follows the last response.
    """
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.", option="record") from None
    whole, end, last = content.rpartition(b"\n")
    if not (end and last):
        return content
    header = whole.partition(b"\n")[0].decode(errors="replace")
    text = last.decode(errors="replace").replace("\0", "")
    if FAILURE not in (columns := next(csv.reader([header.strip()]), [])):
        return content
    if len(next(csv.reader([text]), [])) >= len(columns) and text.count('"') % 2 == 0:
        return whole + end + text.encode()
    warnings.warn(f"The last line of {path} was cut short, and is left out: {text[:200]!r}", QQGPWarning, 2)
    return whole + end


@contextmanager
def open_record(space: Space, given: Any) -> Iterator[Record]:
    """The record at the path `given`, which no other process may go on with meanwhile.

    For None it has no file, unless an error would lose its results.
    """
    if given is None:
        record = Record(space)
        try:
            yield record
        except BaseException as error:
            if record.responses:
                with suppress(OSError):
                    error.add_note(f"To go on from the {len(record):,} runs so far, give record={record.rescue()!r}.")
            raise
        return
    if not isinstance(given, str | os.PathLike) or Path(given).suffix.lower() != ".csv":
        raise InputError(f"{mention('record')} must be the name of a .csv file, not {given!r}.", option="record")
    path = Path(given).expanduser().absolute()  # a simulator may change the working folder
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {given}: the file is read-only.", option="record")
    lock = path.with_name(f".{path.name}.lock")
    try:
        stream = lock.open("wb")
    except OSError as error:
        raise InputError(f"Cannot write {given}: {error.strerror or error}.", option="record") from None
    with stream:
        if not _locked(stream.fileno()):
            raise InputError(f"Another process is making the runs of {given}. Wait for it, or end it.", option="record")
        try:
            yield Record(space, path)
        finally:
            with suppress(OSError):
                lock.unlink()


def _locked(descriptor: int) -> bool:
    """Take a lock that ends with this process. A file system that has no locks is trusted."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True
