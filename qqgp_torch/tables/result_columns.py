"""One response of a file, in any notation, as the cells that `fit` takes."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..errors import InputError, listing, mention
from .dated_fractions import undated
from .result_cells import (
    ResultForm,
    Words,
    check_whole_numbers,
    evident_likelihood,
    is_gap,
    read_cells,
    split_limit,
    words_with_true,
    written_cells,
)
from .table import Table

_SIDES = {
    **dict.fromkeys(("1", "+1", "true", "t", "yes", "y", ">", ">=", "≥", "above", "right"), 1.0),
    **dict.fromkeys(("-1", "<", "<=", "≤", "below", "left"), -1.0),
    **dict.fromkeys(("0", "false", "f", "no", "n", "=", "exact", "none", ""), 0.0),
}
_UNSTATED_LIMIT = re.compile(r"(?i)[<>≤≥]=? ?[a-z].*|n\.? ?d\.?|b[dq]l|blq|l?lo[dq]|not detected")


@dataclass(frozen=True)
class ResultColumn:
    """A response's column, and what is known about it.

    Attributes:
        likelihood: One of `LIKELIHOODS`. `decided` replaces "auto".
        words: Those of a binary response, as far as they are known.
        trials: The column with each run's trials, or their number.
        censored: The column that says which runs are censored.
    """

    name: str
    likelihood: str = "gaussian"
    words: Words = (None, None)
    trials: str | None = None
    censored: str | None = None

    def holds_numbers(self, table: Table) -> bool:
        """Whether every cell is a plain number, or stands for none."""
        missing = table.missing(self.name)
        return bool(missing.all() or table.only(~missing).numerals(self.name).marks)

    def decided(self, table: Table) -> ResultColumn:
        """With the likelihood that the cells show, unless one was given."""
        table.check_single(self.name)
        if self.likelihood != "auto":
            return self
        likelihood = "gaussian" if self.holds_numbers(table) else evident_likelihood(table.cells[self.name])
        return replace(self, likelihood=likelihood)

    def with_true_word(self, table: Table, word: str) -> ResultColumn:
        """As a binary response that predicts the probability of this word."""
        if self.likelihood not in ("auto", "binary") or self.holds_numbers(table):
            message = f"{mention('true_word')} is for a response of two words, and {self.name!r} is not one."
            raise InputError(message, option="true_word")
        return replace(self, likelihood="binary", words=words_with_true(table.cells[self.name], word))

    def missing(self, table: Table) -> np.ndarray:
        """(n,) the runs that did not measure it. Among words, "none" is an outcome."""
        if self.likelihood == "binary":
            return np.array([is_gap(cell) for cell in table.cells[self.name]], bool)
        return table.missing(self.name)

    def cells(self, table: Table) -> pd.Series:
        """The results, as `written_cells` gives them, with NaN where one was not measured."""
        rows = table.only(~self.missing(table))
        if not len(rows.cells):
            return pd.Series(np.nan, table.cells.index, name=self.name)
        values, form = self._read(rows)
        results = pd.Series(values, rows.cells.index, name=self.name)
        check_whole_numbers(results, form)
        return written_cells(results, form).reindex(table.cells.index)

    def _read(self, rows: Table) -> tuple[np.ndarray, ResultForm]:
        if self.likelihood in ("binary", "binomial") and not rows.numerals(self.name).marks:
            return read_cells(rows.cells[self.name], self.likelihood, self.words)
        values, sides = self._numbers(rows)
        if self.censored is not None:
            if sides.any():
                message = f"{self.name!r} has limits in its cells, so it takes no {mention('censored')}."
                raise InputError(message, option="censored")
            sides = _read_sides(rows, rows.column(self.censored, "censoring"))
        if sides.any() and self.likelihood != "gaussian":
            raise InputError(
                f"{self.name!r} is censored in row {rows.cells.index[sides != 0][0]}, and "
                f"{mention('likelihood', self.likelihood)} takes no censored results.",
                option="likelihood",
            )
        trials = None if self.trials is None else read_trials(rows, self.trials)
        return values, ResultForm(self.likelihood, self.words, trials, sides if sides.any() else None)

    def _numbers(self, rows: Table) -> tuple[np.ndarray, np.ndarray]:
        """(n,) the numbers, and (n,) the side of each that the truth lies on."""
        if rows.numerals(self.name).marks:
            return rows.numbers(self.name).to_numpy(), np.zeros(len(rows.cells))
        signs, texts = zip(*map(split_limit, rows.cells[self.name]), strict=True)
        sides, values = np.array(signs, float), np.empty(len(signs))
        bare = replace(rows, cells=rows.cells.assign(**{self.name: np.array(texts, object)}))
        remedy = " Correct the cell, or empty it to leave the run out."
        if any(map(_UNSTATED_LIMIT.fullmatch, texts)):
            remedy = " For a result beyond a limit, write the limit itself, as in <0.05."
        # A workbook stores plain numbers as numbers, and limits as text in the notation of whoever typed them.
        parts = [sides == 0, sides != 0] if rows.separator is None else [np.ones(len(sides), bool)]
        for part in filter(np.any, parts):
            values[part] = bare.only(part).numbers(self.name, remedy)
        return values, sides

    def facts(self, table: Table, cells: pd.Series) -> str:
        """What was found in the column, whose `cells` these are."""
        measured = cells.notna().to_numpy()
        if not measured.any():
            return "no value"
        values, form = read_cells(cells[measured], self.likelihood)
        rows, extent = table.only(measured), f"{values.min():g} to {values.max():g}"
        parts = [f"counts, {extent}" if form.likelihood == "count" else extent]
        if form.likelihood == "binary":
            false, true = form.words
            event = repr(true) if true else f"anything but {false!r}" if false else "1"
            parts = [f"two outcomes; {event} counts as true, in {int(values.sum()):,} of {len(values):,} runs"]
            if false and true and self.words == (None, None):
                parts.append(f"{mention('true_word', false)} reverses that")
        elif form.trials is not None:
            sizes = " to ".join(dict.fromkeys(f"{size:g}" for size in (form.trials.min(), form.trials.max())))
            parts = [f"{extent} successes out of {sizes} trials"]
            if dates := [cell for cell in rows.cells[self.name] if undated(cell)]:
                first = rows.cells.index[rows.cells[self.name] == dates[0]][0]
                parts.append(f"{len(dates):,} had become dates, such as {cells[first]} in row {first}")
        elif form.censored is not None:
            counts = {"above": int((form.censored > 0).sum()), "below": int((form.censored < 0).sum())}
            parts.append(" and ".join(f"{count:,} {side} a limit" for side, count in counts.items() if count))
        if not measured.all():
            parts.append(f"{'measured ' * form.discrete}in {measured.sum():,} of the runs")
        return "; ".join([*parts, *(rows.notation(self.name) if rows.numerals(self.name).marks else [])])


def trials_column(table: Table, trials: str) -> str | None:
    """The file's spelling of a column of trials, or None if `trials` is their number."""
    return None if trials.isdecimal() and trials not in table.cells else table.column(trials, "trials")


def read_trials(table: Table, trials: str) -> np.ndarray:
    """(n,) from a column, or one number for all rows."""
    column = trials_column(table, trials)
    return np.full(len(table.cells), float(trials)) if column is None else table.numbers(column).to_numpy()


def _read_sides(rows: Table, column: str) -> np.ndarray:
    cells = rows.cells[column]
    sides = [_SIDES.get(re.sub(r"(?<=\d)[.,]0+$", "", cell.casefold())) for cell in cells]
    if None in sides:
        raise InputError(
            f"Column {column!r} has {rows.place(column, sides.index(None))}, which does not say how a run is censored. "
            f"Write {listing(['>', 1, 'yes'])} if the truth is above the value, {listing(['<', -1])} if it is below, "
            "and otherwise 0, 'no' or nothing.",
            option="censored",
        )
    return np.array(sides, float)
