"""What an update's table means for the runs that a model holds: the whole sheet, new rows, or perhaps either."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ..errors import InputError, listing, mention
from ..tuning import MANY_VALUES
from .row_pairs import Change, RowPairs, pair_rows
from .sheet import Sheet

#: Whether a table is the whole sheet. With "auto" its rows decide, and with None it is new but may fill in results.
Whole = bool | Literal["auto"] | None

_PRESENT = 2 / 3  # of some runs, whose inputs a table must have to be taken for their sheet
_AGREEING = 1 / 2  # of those that it has, whose results it must have too
_AGREEING_BY_CHANCE = 0.9  # the same, where results take so few values that replicates often agree


@dataclass(frozen=True)
class Edits:
    """What an update did.

    Attributes:
        skipped: How many rows with results the model had already.
        added, failed: How many other rows have results, and how many have none.
        filled, corrected: How many of those others filled in a run, and how many replaced its results.
        removed: The labels of the runs that left the model, with None for one that had failed.
        whole: Whether the table stood for all the model's runs.
        doubt: A sentence if the table could have meant something else.
    """

    skipped: int
    added: int
    failed: int
    filled: int = 0
    corrected: int = 0
    removed: tuple[object, ...] = ()
    whole: bool = False
    doubt: str = ""

    def sentences(self) -> list[str]:
        """In words, for those who gave a file."""
        sentences = [f"Skipped {_runs(self.skipped)} that the model already has."] if self.skipped else []
        sentences.append(f"Added {self.added:,} runs with results and {self.failed:,} that failed.")
        counts = {"filled in": self.filled, "corrected": self.corrected}
        if done := [f"{verb} {_runs(count)}" for verb, count in counts.items() if count]:
            sentences.append(f"Those rows {' and '.join(done)} of the model's.")
        if self.removed:
            labels = [label for label in self.removed if label is not None]
            rows = f" (formerly row{'s' * (len(labels) > 1)} {listing(labels)})" if labels else ""
            sentences.append(f"Took out {_runs(len(self.removed))} that the sheet no longer has{rows}.")
        return sentences


def check_whole(whole: object) -> None:
    """Raise unless it is a `Whole`."""
    if not (isinstance(whole, bool | None) or (isinstance(whole, str) and whole == "auto")):
        raise InputError(f"{mention('whole')} must be True, False, 'auto' or None, not {whole!r}.", option="whole")


def reconcile(held: Sheet, table: Sheet, whole: Whole, outlying: np.ndarray, reorder: bool) -> tuple[Sheet, Edits]:
    """The runs that a model is to hold after an update, and how they differ from those that it has `held`.

    Args:
        outlying: (n,) the runs that the model left out as outliers.
        reorder: Whether a whole sheet also sets the order of the runs.
    """
    pairs = _pairs(held, table, whole)
    row, change = pairs.row, pairs.change
    telling = np.zeros(pairs.agrees.shape[1], bool)
    telling[: held.results.shape[1]] = _telling(held) if (row >= 0).any() else False
    spoken_for = np.full(len(held), whole is True)
    if whole == "auto":
        spoken_for = _spoken_for(held, table, pairs, bool(telling.any()))

    # Outside a sheet, a row is an earlier run only if chance cannot explain the likeness.
    recognised = (pairs.agrees & telling).any(axis=1)
    filled = (change == Change.FILLED) & (spoken_for | recognised | held.failed)
    known = (change == Change.UNCHANGED) | ((change == Change.EMPTIED) & recognised)
    is_rerun = outlying[known].all()  # a table that repeats no run but an outlier has made that run again
    replaced = filled | (spoken_for & (row >= 0))
    repeated = known & ~spoken_for & (whole == "auto" and not is_rerun)
    removed = spoken_for & (row < 0)
    new = np.setdiff1d(np.arange(len(table)), row[replaced | repeated])

    table = _as_held(table, held, pairs, replaced, spoken_for)
    if spoken_for.all() and reorder:
        sheet = table
    else:
        positions = np.where(replaced, len(held) + row, np.arange(len(held)))[~removed]
        sheet = held.followed_by(table).take(np.r_[positions, len(held) + new])

    unchanged = np.isin(np.arange(len(table)), row[repeated | (spoken_for & (change == Change.UNCHANGED))])
    edits = Edits(
        skipped=int((unchanged & ~table.failed).sum()),
        added=int((~unchanged & ~table.failed).sum()),
        failed=int((~unchanged & table.failed).sum()),
        filled=int(filled.sum()),
        corrected=int((replaced & (change > Change.FILLED)).sum()),
        removed=tuple(held.labels[removed]),
        whole=bool(spoken_for.all()),
    )
    if whole == "auto" and (known | (change > Change.FILLED)).any():
        edits = replace(edits, doubt=_either_way(int((~(spoken_for | replaced | repeated)).sum())))
    elif whole is None and known.any() and _is_sheet_of(~held.failed, held, table, pairs, bool(telling.any())):
        edits = replace(edits, doubt=_repeated(int(known.sum())))
    return sheet, edits


def _pairs(held: Sheet, table: Sheet, whole: Whole) -> RowPairs:
    """Among the runs that the table can speak of. A few new rows can only fill in gaps."""
    candidates = np.arange(len(held) if whole is not False else 0)
    if whole is None and len(table) <= _PRESENT * np.count_nonzero(~held.failed):
        candidates = np.flatnonzero(~held.measured.all(axis=1))
    columns = held.results.columns.append(table.results.columns).nunique()
    pairs = RowPairs(np.full(len(held), -1), np.full(len(held), Change.ABSENT), np.zeros((len(held), columns), bool))
    if len(candidates):
        found = pair_rows(held.take(candidates), table)
        pairs.row[candidates] = found.row
        pairs.change[candidates] = found.change
        pairs.agrees[candidates] = found.agrees
    return pairs


def _telling(held: Sheet) -> np.ndarray:
    """(k,) the responses whose values identify a run, as a pass or a small count does not."""
    varied = (held.results.nunique() > (held.results.count() / 2).clip(upper=MANY_VALUES)).to_numpy()
    return varied & ~np.array([form.discrete for form in held.forms] or [False])


def _spoken_for(held: Sheet, table: Sheet, pairs: RowPairs, telling: bool) -> np.ndarray:
    """(n,) the runs of each earlier table of which this one is a later version."""
    worked = ~held.failed
    is_main_sheet = _is_sheet_of(worked, held, table, pairs, telling)
    spoken_for = np.zeros(len(held), bool)
    for origin in np.unique(held.origins[pairs.change != Change.ABSENT]):
        runs = held.origins == origin
        # A batch may be too small to show by itself that it was pasted into the sheet.
        pasted = is_main_sheet and (pairs.change[runs] != Change.ABSENT).mean() >= 1 / 2
        if pasted or _is_sheet_of(runs & worked, held, table, pairs, telling):
            spoken_for |= runs
    return spoken_for


def _is_sheet_of(runs: np.ndarray, held: Sheet, table: Sheet, pairs: RowPairs, telling: bool) -> bool:
    """Whether the table has most of these runs (n,), and is neither their replicates nor only the rows that changed."""
    change = pairs.change[runs]
    responses = held.results.columns[held.measured[runs].any(axis=0)]
    if not len(change) or not responses.isin(table.results.columns[table.measured.any(axis=0)]).all():
        return False
    # Where an input does not matter, new runs look like corrected ones. So enough others must be there unchanged.
    trusts_moves = telling and (change == Change.UNCHANGED).mean() >= 1 - _PRESENT
    present = change >= (Change.MOVED if trusts_moves else Change.UNCHANGED)
    if present.mean() <= _PRESENT:
        return False
    agreeing = (change[present] != Change.DIFFERENT).mean() > (_AGREEING if telling else _AGREEING_BY_CHANCE)
    return bool(agreeing and (present.all() or (change == Change.UNCHANGED).any()))


def _as_held(table: Sheet, held: Sheet, pairs: RowPairs, replaced: np.ndarray, spoken_for: np.ndarray) -> Sheet:
    """The table with the model's own digits wherever it agrees, so that rounding makes no run look edited."""
    runs, rows = np.flatnonzero(replaced), pairs.row[replaced]
    inputs = table.inputs.copy()
    for name in inputs.select_dtypes(float):
        values = inputs[name].to_numpy(copy=True)
        own = held.inputs[name].to_numpy()[runs]
        # In the last digit it is the model's value, which was decoded, that is off.
        values[rows] = np.where(np.isclose(values[rows], own, rtol=1e-15, atol=0), values[rows], own)
        inputs[name] = values
    results = table.results.reindex(columns=held.results.columns.append(table.results.columns).unique())
    earlier = held.results.iloc[runs].reindex(columns=results.columns).to_numpy()
    values = results.to_numpy(copy=True)
    values[rows] = np.where(pairs.agrees[runs], earlier, values[rows])
    results = pd.DataFrame(values, results.index, results.columns)

    labels, origins = table.labels.copy(), np.full(len(table), held.origins.max() + 1)
    worked = ~table.failed
    if not spoken_for.all() and labels[worked].tolist() == list(range(worked.sum())):
        labels[worked] += np.count_nonzero(~held.failed)  # two tables that count from 0 would give two runs one name
    staying = replaced & ~spoken_for
    origins[pairs.row[staying]] = held.origins[staying]
    labels[pairs.row[staying & ~held.failed]] = held.labels[staying & ~held.failed]
    return replace(table, inputs=inputs, results=results, labels=labels, origins=origins)


def _either_way(kept: int) -> str:
    if not kept:
        return ""
    return (
        f"The table has the inputs of some of the model's runs, but lacks or contradicts {kept:,} of them. It could be "
        f"the whole sheet or only a part, so no such run was dropped. If it is the whole sheet, give "
        f"{mention('whole', True)}. To take every row as a new run, give {mention('whole', False)}."
    )


def _repeated(count: int) -> str:
    return (
        f"The table repeats {_runs(count)} of the model's with the same results, and they were added again. If it is "
        f"the whole sheet, give {mention('whole', True)}. If they were run again, give {mention('whole', False)}."
    )


def _runs(count: int) -> str:
    return f"{count:,} run{'s' * (count != 1)}"
