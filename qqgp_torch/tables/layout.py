"""Finding the table among the rows of a file: its header, its units, its runs and what follows them."""

import re
import warnings
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import chain, islice

import numpy as np

from ..errors import InputError, QQGPWarning, listing, mention
from ..space.labels import label_key
from .limits import check_limit
from .notation import SPREADSHEET_ERROR, is_number, is_word
from .options import SPACES, ReadOptions

Row = tuple[int, list[str]]  # its number in the file, and its cells without outer spaces

_COMMENT_MARK = re.compile(r"(?:#+|%+|!|//)\s*")
_PERCENTAGE = re.compile(r"%\s*([A-Z]|[^\W\d_]{3}|[wv]t?\b)[^(\[_]*")
_RULE = re.compile(r"[-=_*+:|~ ]{3,}|```\w*")
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|somme|mean|average|avg|mittelwert|moyenne|std ?dev)\s*:?"
)
_UNIT = re.compile(
    r"[\[(].*[\])]|[-–%‰]|units?|°.*|deg ?[CF]?|\w+/[\w^/]+|[nµμumckMG]?(m[23²³]?|s|g|Pa|Nm?|Hz|W|J|V|A|K|L|l|M|mol)"
    r"|min|h|in|ft|lbf?|psi|bar|rpm|rad|eV|dB|ppm"
)


def head_of(rows: Iterator[Row]) -> list[Row]:
    """Take enough of the first rows to find the header in."""
    head, cells, filled = [], 0, 0
    for row in islice(rows, 5_000):
        check_limit("columns", len(row[1]))
        head.append(row)
        cells += len(row[1])
        filled += any(row[1]) and not _COMMENT_MARK.match(row[1][0])
        if filled >= 200 or cells > 200_000:
            break
    return head


def _is_aside(cells: list[str], width: int, numeric: Iterable[int], separator: str | None) -> bool:
    """Whether a row is a comment or a ruled line. One that could be a run, with a label such as #4 or -, is not."""
    filled = [cell for cell in cells if cell]
    marked = _COMMENT_MARK.match(cells[0]) and not SPREADSHEET_ERROR.fullmatch(cells[0])
    if all(map(_RULE.fullmatch, filled)):
        return len(filled) < width or len(set("".join(filled)) - {":"}) == 1
    if not marked and not (len(filled) > 1 and set(filled) <= {"-", "–", "[-]"}):
        return False
    misshapen = len(cells) < width or _length(cells) > width
    worded = any(is_word(cells[k]) for k in numeric if k < min(width, len(cells)))
    if separator == SPACES and _COMMENT_MARK.fullmatch(cells[0]):
        return True
    if any(map(is_number, cells[1:])):
        return misshapen and " " in cells[0]
    return misshapen or worded or (len(filled) == 1 and " " in cells[0])


def _length(cells: Sequence[str]) -> int:
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


@dataclass(frozen=True)
class Header:
    """A row taken as the names of the columns, and the evidence for that."""

    number: int
    names: list[str]
    below: list[Row]
    known: int  # how many of the names were expected
    covered: float  # the share of the columns in use below that it names
    rank: tuple[float, ...]


class Layout:
    """Finds the header among the first rows of a file.

    Args:
        head: The first rows.
        expected: Names or patterns of columns that the caller needs. A row that has one is very likely the header.
        separator: What the rows were split at; None for a worksheet.
        quoted: Whether rows start with a quote, as R's row names do.
    """

    def __init__(
        self,
        head: list[Row],
        expected: Sequence[str],
        options: ReadOptions,
        separator: str | None = None,
        quoted: bool = False,
    ) -> None:
        self.head, self.options, self.separator, self.quoted = head, options, separator, quoted
        self._keys = {label_key(name) for name in expected}
        patterns = [key for key in self._keys if "*" in key or "?" in key]
        self._patterns = {*patterns, *(pattern.replace("[", "[[]") for pattern in patterns)}
        self._filled = [row for row in head if any(row[1])]
        if not self._filled:
            raise InputError("The file is empty.")
        self.header = self._find_header()

    def _count_known(self, names: Iterable[str]) -> int:
        keys = (label_key(name) for name in names if name)
        return sum(key in self._keys or any(fnmatchcase(key, p) for p in self._patterns) for key in keys)

    def _find_header(self) -> Header:
        if self.options.names:
            return self._weigh(0, self.options.names)
        rows = [row for row in self._filled if row[0] < (self.options.data_row or np.inf)]
        if self.options.header_row is not None:
            rows = [row for row in rows if row[0] == self.options.header_row]
            if not rows:
                raise InputError(
                    f"{mention('header_row')} is {self.options.header_row}, but no names were found in that row.",
                    option="header_row",
                )
        if not rows:
            raise InputError(
                f"There is no header above {mention('data_row')}. "
                f"Name the columns with {mention('names', ['a', 'b', 'c'])}.",
                option="data_row",
            )
        named = [(number, self._uncommented(cells)) for number, cells in rows]
        likely = (row for row in named if self._count_known(name for name in row[1] if not is_number(name)))
        candidates = list(islice(likely, 10)) or named[:10]
        return max((self._weigh(*row) for row in candidates), key=lambda header: header.rank)

    def _uncommented(self, cells: list[str]) -> list[str]:
        """Take the comment mark off a header such as NumPy writes."""
        mark = _COMMENT_MARK.match(cells[0])
        if mark is None or label_key(cells[0]) in self._keys:
            return cells
        rest = cells[0][mark.end() :]
        if self.separator == SPACES:
            return [rest, *cells[1:]] if rest else cells[1:]
        if not rest or rest.startswith("of "):
            return cells
        # A name may begin with a percent sign, as in "% solids", so that one needs more to show that it is a mark.
        marked_rows = sum(other[0].startswith("%") for _, other in self._filled)
        is_percentage = _PERCENTAGE.fullmatch(cells[0]) or any("%" in cell[:1] for cell in cells[1:])
        is_name = mark[0].strip() == "%" and is_percentage and marked_rows == 1 and label_key(rest) not in self._keys
        return cells if is_name else [rest, *cells[1:]]

    def _weigh(self, number: int, names: list[str]) -> Header:
        first = max(number + 1, self.options.data_row or 0)
        width = _length(names)
        later = (row for row in self._filled if row[0] >= first)
        below = list(islice((row for row in later if not _is_aside(row[1], width, range(width), self.separator)), 50))
        if number and self._has_row_names(names, below):
            names = ["", *names]
        counts = Counter(k for _, cells in below for k, cell in enumerate(cells) if cell)
        used = {k for k, count in counts.items() if 2 * count > len(below)}
        named = {k for k, name in enumerate(names) if name} | {min(used, default=0)}
        covered = len(used & named) / len(used) if used else 0.0
        known = self._count_known(names)
        following = below[0][1] if below else []
        rank = (
            covered,
            -sum(map(is_number, names)),
            known,
            (number, names) in self._filled,  # as it stands, with no comment mark to drop or row names to add
            bool(below) and len(below[-1][1]) == len(names),
            any(map(is_number, following)) or all(_UNIT.fullmatch(cell) for cell in following if cell),
            len(set(names)) / max(len(names), 1),
        )
        return Header(number, names, below, known, covered, rank)

    def _has_row_names(self, names: list[str], below: list[Row]) -> bool:
        """Whether the header leaves out a first column of row names, as R's write.table does."""
        if not below or any(len(cells) != len(names) + 1 for _, cells in below):
            return False
        firsts = [cells[0] for _, cells in below]
        if not any(cells[-1] for _, cells in below) or len(set(firsts)) < len(firsts):
            return False
        counting = any(firsts == [str(k + start) for k in range(len(firsts))] for start in (0, 1))
        if self.quoted:
            return all(cell.isdigit() or not is_number(cell) for cell in firsts)
        return counting and len(firsts) > 1 and self.separator not in (",", None)

    def cut(self, rest: Iterable[Row], notes: list[str]) -> tuple[list[str], np.ndarray, np.ndarray]:
        """Return the names (k,), row numbers (n,) and cells (n, k) of the runs, and note what was passed over."""
        header = self.header
        self._check_above(notes)
        first = self.options.data_row or self._after_units(notes)
        rows = self._without_asides((row for row in chain(self.head, rest) if row[0] >= first), notes)
        numbers, cells = self._gather(_all_but_last(rows, self.options.footer_rows or 0))
        if not len(numbers):
            raise InputError(f"There are no rows below the header ({listing(filter(None, header.names), 8)}).")
        if self.options.footer_rows is None:
            _check_no_summary(numbers, cells)
        return header.names, numbers, cells

    def _numeric_columns(self, rows: list[Row]) -> list[int]:
        votes: Counter[int] = Counter()
        for _, cells in rows:
            votes.update({k: is_number(cell) - is_word(cell) for k, cell in enumerate(cells)})
        return [k for k, vote in votes.items() if vote > 0]

    def _check_above(self, notes: list[str]) -> None:
        header = self.header
        above = [row for row in self._filled if row[0] < header.number]
        if self.options.header_row is None and not self.options.names:
            numeric = self._numeric_columns(header.below or above)

            def is_run(cells: list[str]) -> bool:
                return all(k < len(cells) and is_number(cells[k]) for k in numeric)

            if numeric and not header.known and is_run(header.names):
                raise InputError(
                    f"No row names the columns: row {header.number} holds {listing(header.names, 6)}. "
                    f"Add a header, or give {mention('names', ['a', 'b', 'c'])}.",
                    option="names",
                )
            runs = [number for number, cells in above if is_run(cells)] if numeric else []
            if len(runs) > (0 if len(numeric) > 1 else 3):
                raise InputError(
                    f"The header seems to be row {header.number}, but row {runs[0]} above it looks like a run. "
                    f"Move the header to the top, or give {mention('header_row', header.number)} to skip what is "
                    "above.",
                    option="header_row",
                )
        if above:
            notes.append(f"The header is row {header.number}; the text above it was skipped.")

    def _after_units(self, notes: list[str]) -> int:
        """Return the number of the first row after the header and its units."""
        first, below = self.header.number + 1, self.header.below
        for position, (number, cells) in enumerate(below[:2]):
            later = below[position + 1 :]
            numeric = [k for k in self._numeric_columns(later) if k < len(cells)]
            words = [cells[k] for k in numeric if is_word(cells[k])]
            labels = {(k, cell) for k, cell in enumerate(cells) if k not in numeric and cell not in ("", "-")}
            if (
                not words
                or any(is_number(cells[k]) and (cells[k] != "1" or len(words) < 2) for k in numeric)
                or any(re.match(r"(?!\(1\))[-+<>~(]?\d(?!/)", word) for word in words)
                or any(labels & set(enumerate(other)) for _, other in later)
                or not (any(_UNIT.fullmatch(word) for word in words if word != "-") or len(set(words)) > 1)
            ):
                break
            notes.append(f"Row {number} was skipped as units: {listing(filter(None, cells), 8)}.")
            first = number + 1
        return first

    def _without_asides(self, rows: Iterable[Row], notes: list[str]) -> Iterator[Row]:
        names, numeric = self.header.names, self._numeric_columns(self.header.below)
        named, asides = _length(names), []
        for row in rows:
            cells = row[1]
            if cells and cells[0][-1:].isalnum() and cells[0][0] not in "#%!/`" and cells != names:
                yield row  # the usual case, kept quick
            elif any(cells):
                if cells == names or _is_aside(cells, named, numeric, self.separator):
                    asides.append(row[0])
                else:
                    yield row
        if asides:
            notes.append(f"Skipped as comments, rules or repeated headers: {row_list(asides)}.")

    def _gather(self, rows: Iterable[Row]) -> tuple[np.ndarray, np.ndarray]:
        names, below = self.header.names, self.header.below
        width, named = len(names), _length(names)
        usual = Counter(len(cells) for _, cells in below).most_common(1)[0][0] if below else width
        numbers: list[int] = []
        flat: list[str] = []
        uneven = []
        for number, cells in rows:
            if len(cells) != width:
                self._check_length(number, cells, usual)
                if len(cells) < named or len(cells) > max(usual, width):
                    uneven.append(number)
                cells = cells[:width] + [""] * (width - len(cells))
            numbers.append(number)
            flat += cells
            if not len(numbers) % 256:
                check_limit("cells", len(flat))
        if uneven:
            warnings.warn(
                f"The header has {named} names, but the number of cells differs in {row_list(uneven)}. "
                "They were read from the left; check that no separator is missing or astray.",
                QQGPWarning,
                stacklevel=2,
            )
        return np.array(numbers, dtype=np.int64), np.array(flat, dtype=object).reshape(-1, width)

    def _check_length(self, number: int, cells: list[str], usual: int) -> None:
        names = self.header.names
        room = len(names) if len(cells) <= max(usual, len(names)) else _length(names)
        # Between spaces an empty cell leaves no trace, so a short row could lack any of its values.
        if _length(cells) > room or (self.separator == SPACES and len(cells) < len(names)):
            advice = {
                ",": "Put quotes around a value that has a comma in it",
                SPACES: "Put quotes around a value that has a space in it, and write NaN for a missing one",
            }.get(self.separator or "", "Correct the row")
            raise InputError(
                f"Row {number} has {_length(cells)} cells ({listing(cells, 8)}), but there are {_length(names)} column "
                f"names ({listing(names, 8)}). {advice}, or give {mention('separator')}, "
                f"{mention('header_row')} or {mention('footer_rows')}.",
                option="separator",
            )


def _all_but_last(rows: Iterator[Row], count: int) -> Iterator[Row]:
    held = deque(islice(rows, count))
    for row in rows:
        held.append(row)
        yield held.popleft()


def _check_no_summary(numbers: np.ndarray, cells: np.ndarray) -> None:
    for position in range(max(len(cells) - 4, 2), len(cells)):
        k, label = next((k, cell) for k, cell in enumerate(cells[position]) if cell)
        if _SUMMARY.fullmatch(label) and np.count_nonzero(cells[:, k] == label) == 1:
            raise InputError(
                f"Row {numbers[position]} starts with {label!r}, so it looks like a summary and not a run. Give "
                f"{mention('footer_rows', len(cells) - position)} to skip it, "
                f"or {mention('footer_rows', 0)} to keep it.",
                option="footer_rows",
            )


def row_list(numbers: Sequence[int] | np.ndarray) -> str:
    """Word row numbers for a message."""
    return f"{'row' if len(numbers) == 1 else 'rows'} {listing(numbers)}"
