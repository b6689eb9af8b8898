"""Choosing the response columns, and the times of a curve."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError, listing, mention
from .table import Table, is_pattern

_TIME = re.compile(r"[_ =(\[]?(-?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?) ?(\D*)")


@dataclass(frozen=True)
class Responses:
    """The columns to emulate. For a curve, `times` has one entry for each, in order."""

    names: list[str]
    times: list[float] | None

    def failed(self, table: Table, every: bool = False) -> np.ndarray:
        """Return (n,) which runs gave no result, which may be `every` run. A curve with a gap is an error."""
        for name in self.names:
            table.check_single(name)
        missing = np.stack([table.missing(name) for name in self.names], axis=1)
        failed = np.asarray(missing.all(axis=1))
        if not every and (empty := [name for name, own in zip(self.names, missing.T, strict=True) if own.all()]):
            cause = " If they are formulas, open and save the workbook to store the values." if table.formulas else ""
            raise InputError(f"No run has a value for {listing(empty, 5)}.{cause}")
        if self.times is not None and len(gaps := np.argwhere(missing & ~failed[:, None])):
            row, k = gaps[0]
            raise InputError(
                f"The curve in row {table.cells.index[row]} has no value at {self.names[k]!r}. Fill the gap, or empty "
                "the whole curve to leave the run out."
            )
        return failed

    def values(self, table: Table) -> pd.DataFrame:
        """Read the responses of runs that did not fail, with NaN where one was not measured."""
        remedy = " Correct the cell, or empty it to leave the run out."
        measured = {name: table.only(~table.missing(name)) for name in self.names}
        values = {name: rows.numbers(name, remedy) for name, rows in measured.items() if len(rows.cells)}
        return pd.DataFrame(values, table.cells.index, self.names, float)


def choose_responses(table: Table, targets: list[str], ignored: set[str], times: list[float]) -> Responses:
    """Resolve `target`: names are separate responses, and one pattern is a curve."""
    matches = [table.matching(target, "target") for target in targets]
    patterns = [t for t, found in zip(targets, matches, strict=True) if is_pattern(t) and not is_pattern(found[0])]
    if not patterns:
        names = list(dict.fromkeys(found[0] for found in matches))
        if times:
            raise InputError(
                f"{mention('times')} is for a curve, which a pattern such as {mention('target', 'y_*')} selects.",
                option="times",
            )
        return Responses(names, None)
    if len(targets) > 1:
        raise InputError(f"The pattern {patterns[0]!r} selects a curve, so it must be the only target.")
    names = [name for name in matches[0] if name not in ignored]
    if len(names) < 2:
        raise InputError(f"A curve needs two columns or more, but {patterns[0]!r} leaves {listing(names) or 'none'}.")
    if times and len(times) != len(names):
        raise InputError(
            f"{mention('times')} has {len(times)} times, but {patterns[0]!r} matches {len(names)} columns.",
            option="times",
        )
    times = times or _times(table, names, patterns[0])
    order = np.argsort(times, kind="stable")
    return Responses([names[k] for k in order], [times[k] for k in order])


def _times(table: Table, names: list[str], pattern: str) -> list[float]:
    """Read times off the names. A letter may mark a repeat, as in y_191 and y_191b."""
    start = len(re.split(r"[*?\[]", pattern)[0].rstrip("0123456789.-"))
    found = [_TIME.fullmatch(name[start:]) for name in names]
    if not any(found):
        table.notes.append(f"The names that match {pattern!r} hold no times, so the times are 0, 1, 2, ...")
        return [float(k) for k in range(len(names))]
    stamps = [(float(match[1].replace(",", ".")), match[2]) if match else (np.nan, "") for match in found]
    unit = min((unit for match, (_, unit) in zip(found, stamps, strict=True) if match), key=len)
    usual = {time for match, (time, other) in zip(found, stamps, strict=True) if match and other == unit}
    for name, (time, other) in zip(names, stamps, strict=True):
        if time not in usual or other not in (unit, *(unit + letter for letter in "abcdef")):
            raise InputError(
                f"The pattern {pattern!r} matches {name!r}, whose time cannot be read as the others' can. "
                f"Give {mention('ignore', name)}, a narrower pattern, "
                f"or {mention('times', ['...'], python='times=[...]')}.",
                option="times",
            )
    return [time for time, _ in stamps]
