"""Reading and checking responses of every kind, with their trials and their censoring."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, check_known, listing, mention
from ..gp.options import FitOptions
from ..space.columns import numbers, to_pandas
from ..tables.result_cells import NOUNS, ResultForm, check_whole_numbers, read_cells
from .responses import check_measured, labelled_responses, noise_table


class GivenResults(NamedTuple):
    """The arguments of `fit` or `update` that describe the results."""

    y: Any
    trials: Any = None
    censored: Any = None


class Results(NamedTuple):
    """A `table` (n, k) with NaN for gaps and shares for successes, each response's form, and whether y was `flat`."""

    table: pd.DataFrame
    forms: tuple[ResultForm, ...]
    flat: bool = False


def read_results(
    given: GivenResults,
    rows: pd.Index,
    options: FitOptions,
    earlier: Mapping[str, ResultForm] | None = None,
    has_noise_var: bool = False,
) -> Results:
    """Those of a fit, or of an update of responses with these `earlier` forms."""
    cells, flat = labelled_responses(given.y, rows)
    if earlier is not None:
        if cells.shape[1] != len(earlier):
            raise InputError(f"y has {cells.shape[1]} responses, but the model has {listing(earlier)}.")
        cells.columns = pd.Index(list(earlier))
    for name, own in options.by_response.items():
        check_known("response", name, list(cells), option=min(own.named))
    values, forms = {}, {}
    for name in cells:
        column, own = cells[name], options.of(name)
        before = None if earlier is None else earlier[name]
        values[name], form = read_cells(column, *((before.likelihood, before.words) if before else (own.likelihood,)))
        guessed = before is None and own.likelihood == "auto" and form.likelihood == "binary"
        if guessed and form.words == (None, None) and (has_noise_var or _conflict(name, form, own, alone=True)):
            form = ResultForm()  # booleans under options that only suit numbers are the numbers 0 and 1
        forms[name] = form
    table = pd.DataFrame(values, rows)
    check_measured(table)
    undecided = [name for name in forms if earlier is None and options.of(name).likelihood == "auto"]
    binomial = [name for name, form in forms.items() if form.likelihood == "binomial" and form.trials is None]
    for name, trials in by_response("trials", given.trials, table, binomial or undecided).items():
        if name not in binomial and (name not in undecided or forms[name].discrete or forms[name].censored is not None):
            raise InputError(
                f"{mention('trials')} is for numbers of successes, under {mention('likelihood', 'binomial')}. "
                f"{name!r} is not such a response, or has its trials in its cells.",
                option="trials",
            )
        forms[name] = ResultForm("binomial", trials=trials)
    numeric = [name for name, form in forms.items() if not form.discrete]
    for name, sides in by_response("censored", given.censored, table, numeric).items():
        forms[name] = _with_censoring(forms[name], sides, table[name])
    for name, form in forms.items():
        if form.likelihood == "binomial" and table[name].isna().all():  # as when an update did not measure it
            form = replace(form, trials=np.ones(len(table)))
        check_whole_numbers(table[name], form)
        if form.trials is not None:
            forms[name] = replace(form, trials=np.where(table[name].isna(), 1.0, form.trials))
            table[name] /= form.trials
    return Results(table, tuple(forms.values()), flat)


def by_response(option: str, value: Any, y: pd.DataFrame, candidates: Sequence[str]) -> dict[str, np.ndarray]:
    """(n,) numbers under the names of responses. A column with no name belongs to the only one of the `candidates`."""
    if value is None:
        return {}
    value, names = to_pandas(value), list(y)
    if isinstance(value, Mapping) or (isinstance(value, pd.DataFrame) and set(map(str, value)) <= set(names)):
        columns = {str(name): to_pandas(value[name]) for name in value}
    elif np.ndim(value) == 2 and np.shape(value)[1] == len(names) > 1:
        columns = {name: np.asarray(value)[:, k] for k, name in enumerate(names) if name in candidates}
    elif len(names) == 1 or len(candidates) == 1:
        columns = {(candidates or names)[0]: value}
    else:
        example = f"{option}={{{(candidates or names)[0]!r}: ...}}"
        message = f"Say which of the responses {listing(names)} has {mention(option)}, as in {example}."
        raise InputError(message, option=option)
    found = {}
    for name, column in columns.items():
        check_known("response", name, names, option=option)
        array = np.full(len(y), column) if np.ndim(column) == 0 else np.asarray(column)
        if array.shape not in ((len(y),), (len(y), 1)):
            message = f"{mention(option)} needs one value for each of the {len(y):,} rows, not the shape {array.shape}."
            raise InputError(message, option=option)
        found[name] = numbers(pd.Series(array.ravel(), y.index, name=option), gaps=True)
    return found


def _with_censoring(form: ResultForm, sides: np.ndarray, y: pd.Series) -> ResultForm:
    sides = np.where(y.isna(), 0.0, sides)
    if len(wrong := np.flatnonzero(~np.isin(sides, (-1, 0, 1)))):
        raise InputError(
            f"{mention('censored')} must be 1 or True where the truth is above y, -1 where it is below, and "
            f"otherwise 0, but row {y.index[wrong[0]]} has {sides[wrong[0]]:g}.",
            option="censored",
        )
    if not sides.any():
        return form
    if form.discrete or form.censored is not None:
        what = NOUNS.get(form.likelihood, "censored in its cells already")
        raise InputError(f"{mention('censored')} is for plain numbers, and {y.name!r} is {what}.", option="censored")
    return replace(form, censored=sides)


def _conflict(name: str, form: ResultForm, options: FitOptions, alone: bool) -> InputError | None:
    """What an option cannot do for such results. Unless they are `alone`, a common option is for the others."""
    if not form.discrete and form.censored is None:
        return None
    what = NOUNS.get(form.likelihood, "censored")
    if options.solver is not None and not options.solver.has_likelihood:
        others = f"{mention('method', 'auto')}, 'exact' or 'vecchia'"
        message = f"{name!r} is {what}, which {mention('method', options.solver.name)} cannot fit. Use {others}."
        return InputError(message, option="method")
    unsuited = {"outliers": options.outliers is True}
    if form.discrete:
        low, high = options.bounds
        unsuited["transform"] = options.transform is not None
        unsuited["bounds"] = low > 0 or high < (math.inf if form.likelihood == "count" else 1)
        unsuited["noise"] = bool(options.noise)
    for option, clashes in unsuited.items():
        if clashes and (alone or option in options.named):
            return InputError(f"{name!r} is {what}, so that value of {mention(option)} does not apply.", option=option)
    return None


def check_forms(y: pd.DataFrame, forms: Sequence[ResultForm], options: FitOptions) -> None:
    """Raise if the options do not suit the results, or if censoring leaves nothing to learn from."""
    for (label, column), form in zip(y.items(), forms, strict=True):
        name, own = str(label), options.of(str(label))
        if error := _conflict(name, form, own, alone=all(other.discrete for other in forms) or len(forms) == 1):
            raise error
        if form.censored is None:
            continue
        if form.censored[column.notna()].all():
            raise InputError(
                f"Every value of {name!r} is censored, so nothing shows its size or its spread. Add a run that was "
                f"measured, or model the side of one limit with {mention('likelihood', 'binary')}.",
                option="censored",
            )
        beyond = ((form.censored < 0) & (column <= own.bounds[0])) | ((form.censored > 0) & (column >= own.bounds[1]))
        if beyond.any():
            message = f"{name!r} is censored in row {column.index[beyond][0]}, where it would lie beyond its bounds."
            raise InputError(message, option="bounds")


def known_noise(noise_var: Any, results: Results, options: FitOptions) -> np.ndarray | None:
    """(n, k) known variances, with a column of NaN for each response that has none. None if that is all of them."""
    y = results.table
    numeric = [not form.discrete for form in results.forms]
    variances = np.full(y.shape, np.nan)
    if noise_var is not None:
        if not any(numeric):
            message = f"{mention('noise_var')} is for plain numbers. The likelihood gives these results their variance."
            raise InputError(message, option="noise_var")
        if not isinstance(noise_var, pd.DataFrame) and np.shape(noise_var) == y.shape:
            noise_var = np.asarray(noise_var)[:, numeric]
        for name in y.columns[numeric]:  # each one's options must allow it
            variances[:, numeric] = noise_table(noise_var, options.of(name), y.loc[:, numeric])
    for k, name in enumerate(y):
        noise = options.of(name).noise
        if noise is not None and (numeric[k] or noise == 0):
            variances[:, k] = noise
    return None if np.isnan(variances).all() else variances


def joined_forms(earlier: ResultForm, added: ResultForm, counts: tuple[int, int]) -> ResultForm:
    """The form of a response whose runs, of these `counts`, had one form and then the other."""

    def joined(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
        if first is None and second is None:
            return None
        parts = zip((first, second), counts, strict=True)
        return np.concatenate([np.zeros(count) if own is None else own for own, count in parts])

    return replace(
        added, trials=joined(earlier.trials, added.trials), censored=joined(earlier.censored, added.censored)
    )
