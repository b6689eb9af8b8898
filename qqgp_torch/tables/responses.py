"""Choosing the response columns, and the times of a curve."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..errors import InputError, check_choice, check_known, listing, mention
from ..space.labels import Matcher, split_pair
from .result_cells import LIKELIHOODS, ResultForm
from .result_columns import ResultColumn, trials_column
from .table import Table, is_pattern

#: A setting for the one response that it suits, or for each by name.
ByResponse = str | Mapping[str, str] | None

_TIME = re.compile(r"[_ =(\[]?(-?\d+(?:[.,]\d+)?(?:[eE][+-]?\d+)?) ?(\D*)")


@dataclass(frozen=True)
class Responses:
    """The columns to emulate. For a curve, `times` has one entry for each, in order."""

    columns: list[ResultColumn]
    times: list[float] | None

    @classmethod
    def of_model(
        cls,
        table: Table,
        forms: Mapping[str, ResultForm],
        times: list[float] | None = None,
        trials: Mapping[str, str] | None = None,
        censored: Mapping[str, str] | None = None,
    ) -> "Responses":
        """Responses that were read before, and had these `forms` and columns beside them."""
        columns = [
            ResultColumn(
                table.column(name, "response"),
                form.likelihood,
                form.words,
                (trials or {}).get(name),
                (censored or {}).get(name),
            )
            for name, form in forms.items()
        ]
        return cls([column.decided(table) for column in columns], times)

    @property
    def names(self) -> list[str]:
        """As the file spells them."""
        return [column.name for column in self.columns]

    def described(
        self, table: Table, likelihood: ByResponse, true_word: ByResponse, trials: ByResponse, censored: ByResponse
    ) -> "Responses":
        """With what the user says about their kinds, and otherwise with what their cells show."""
        if self.times is not None:
            for option, value in {"true_word": true_word, "trials": trials, "censored": censored}.items():
                if value:
                    raise InputError(f"{mention(option)} does not apply to a curve.", option=option)
            return replace(self, columns=[column.decided(table) for column in self.columns])
        names = self.names
        asked = by_name("likelihood", likelihood, names, names, shared=True)
        for value in asked.values():
            check_choice("likelihood", value, LIKELIHOODS)
        columns = {name: ResultColumn(name, asked.get(name, "auto")) for name in names}
        numeric = [name for name in names if columns[name].holds_numbers(table)]

        def those(likelihoods: Sequence[str], among: Sequence[str]) -> list[str]:
            return [name for name in among if columns[name].likelihood in likelihoods]

        worded = [
            name for name in names if name not in numeric and not any(map(str.isdigit, table.numerals(name).text))
        ]
        for name, word in by_name("true_word", true_word, names, worded).items():
            columns[name] = columns[name].with_true_word(table, word)
        candidates = those(["binomial"], numeric) or those(["auto"], numeric)
        for name, source in by_name("trials", trials, names, candidates).items():
            if name not in those(["auto", "binomial"], numeric):
                message = f"{mention('trials')} is for a column of numbers of successes, and {name!r} is not one."
                raise InputError(message, option="trials")
            columns[name] = ResultColumn(name, "binomial", trials=trials_column(table, source) or source)
        for name, source in by_name("censored", censored, names, those(["auto", "gaussian"], numeric)).items():
            if name not in those(["auto", "gaussian"], numeric):
                message = f"{mention('censored')} is for a column of plain numbers, and {name!r} is not one."
                raise InputError(message, option="censored")
            columns[name] = ResultColumn(name, censored=table.column(source, "censoring"))
        return replace(self, columns=[column.decided(table) for column in columns.values()])

    def beside(self, option: str) -> dict[str, str]:
        """By response, where its "trials" or its "censored" are."""
        return {column.name: getattr(column, option) for column in self.columns if getattr(column, option)}

    def failed(self, table: Table, every: bool = False) -> np.ndarray:
        """Return (n,) which runs gave no result, which may be `every` run."""
        missing = np.stack([column.missing(table) for column in self.columns], axis=1)
        failed = np.asarray(missing.all(axis=1))
        if not every and (empty := [name for name, own in zip(self.names, missing.T, strict=True) if own.all()]):
            cause = " If they are formulas, open and save the workbook to store the values." if table.formulas else ""
            raise InputError(f"No run has a value for {listing(empty, 5)}.{cause}")
        return failed

    def values(self, table: Table) -> pd.DataFrame:
        """Read the responses of runs that did not fail, as cells for `fit`, with NaN where one was not measured."""
        if self.times is not None:
            remedy = " Correct the cell, or empty it to leave a gap."
            return pd.DataFrame({name: table.numbers_with_gaps(name, remedy) for name in self.names}, table.cells.index)
        return pd.DataFrame({column.name: column.cells(table) for column in self.columns}, table.cells.index)


def by_name(
    option: str, value: ByResponse, names: Sequence[str], candidates: Sequence[str], shared: bool = False
) -> dict[str, str]:
    """A setting under the `names` of responses. One that names none is for the only candidate, or `shared` by all."""
    if isinstance(value, Mapping):
        # The command line splits RESPONSE=VALUE before the responses are known.
        pairs = [split_pair(f"{name}={own}", names) if "=" in name else (name, own) for name, own in value.items()]
        return {response_named(option, name, names): own for name, own in pairs}
    if value is None:
        return {}
    suited = candidates or names
    if len(suited) > 1 and not shared:
        example = mention(option, {suited[0]: value})
        raise InputError(f"Say which of {listing(suited)} has {mention(option)}, as in {example}.", option=option)
    return dict.fromkeys(suited, value)


def response_named(option: str, name: str, names: Sequence[str]) -> str:
    """The one of the `names` that a key of an option stands for, whatever its letter case."""
    position = Matcher(names).find(name)
    if position is None:
        check_known(f"response in {mention(option)}:", name, names, option=option)
    return names[position or 0]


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
        return Responses([ResultColumn(name) for name in names], None)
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
    return Responses([ResultColumn(names[k]) for k in order], [times[k] for k in order])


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
