"""Results as people type them: pass, FAIL, 7/20, <0.05."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, mention
from ..space.columns import numbers
from ..space.labels import label_key
from .dated_fractions import settled, undated
from .notation import MISSING, is_number, spell

LIKELIHOODS = ("auto", "gaussian", "binary", "binomial", "count")
NOUNS = {"binary": "pass or fail", "binomial": "a number of successes", "count": "a count"}

_TRUE = "true t yes y pass passed p ok okay success succeeded successful good go positive pos + present on ✓ ✔"
_FALSE = "false f no n fail failed failure nok ng bad no-go nogo negative neg - absent none off crash crashed error ✗ ✘"
# Spreadsheets translate TRUE and FALSE.
_TRUE += " wahr vrai réussi verdadero vero waar ja oui sí si"
_FALSE += " falsch faux échec falso onwaar nein nee non"
_MEANINGS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
_NEGATION = re.compile(r"(?:not|no|non|un|in|did not)[ _-]?(.+)")
_FRACTION = re.compile(r"(\d+)\s*(/|of|out of)\s*(\d+)", re.IGNORECASE)
_LIMIT = re.compile(r"([<≤＜]=?|[>≥＞]=?)\s*(.+)")

#: The word for false and the word for true. Either is None if no cell has had it.
Words = tuple[str | None, str | None]


@dataclass(frozen=True, eq=False)
class ResultForm:
    """What kind of result a response is.

    Attributes:
        likelihood: One of `LIKELIHOODS`, but not "auto".
        trials: (n,) for a binomial response.
        censored: (n,) 1 where the truth lies above the value, -1 where it lies below, and 0 elsewhere. Or None.
    """

    likelihood: str = "gaussian"
    words: Words = (None, None)
    trials: np.ndarray | None = None
    censored: np.ndarray | None = None

    @property
    def discrete(self) -> bool:
        """Whether its results are whole numbers, or shares of them."""
        return self.likelihood != "gaussian"

    def quantity(self, name: str) -> str:
        """What is predicted for a response of this form, in words that suit an axis."""
        if self.likelihood == "binary":
            false, true = self.words
            return f"chance that {name} is {true or (f'not {false}' if false else 'true')}"
        return {"binomial": f"chance of success in {name}", "count": f"mean count of {name}"}.get(self.likelihood, name)


def read_cells(
    column: pd.Series, likelihood: str = "auto", words: Words = (None, None)
) -> tuple[np.ndarray, ResultForm]:
    """The values (n,) of a response, with NaN for a gap, and its form. Successes stay whole numbers.

    Args:
        words: Those that earlier rows of a binary response had. An ordered categorical of two words gives its own.
    """
    if column.dtype.kind != "O" and not isinstance(column.dtype, pd.StringDtype):
        guess = "binary" if column.dtype.kind == "b" else "gaussian"
        return numbers(column, gaps=True), ResultForm(guess if likelihood == "auto" else likelihood, words)
    cells = column.astype(object).where(column.notna(), None)
    texts = [cell.strip() for cell in cells if isinstance(cell, str) and not _is_number(cell)]
    ordered = _ordered_words(column)
    if likelihood == "auto":
        likelihood = "binary" if ordered else evident_likelihood(cells)
    if likelihood == "binary":
        return _binary(cells, ordered if ordered and words == (None, None) else words)
    if likelihood == "binomial" and (texts or any(map(undated, cells))):
        return _fractions(cells)
    if likelihood == "gaussian" and any(map(_LIMIT.fullmatch, texts)):
        return _limits(cells)
    return numbers(cells, gaps=True), ResultForm(likelihood)


def written_cells(values: pd.Series, form: ResultForm) -> pd.Series:
    """Undo `read_cells`, in a spelling that leaves no doubt. Plain numbers and counts stay as they are."""
    if form.likelihood == "binary":
        outcomes = [bool(place) if word is None else word for place, word in enumerate(form.words)]
        cells: Any = pd.Categorical.from_codes(values.fillna(-1).astype(int), pd.Index(outcomes, object), ordered=True)
        return pd.Series(cells, values.index, name=values.name)
    if form.trials is not None:
        cells = [f"{successes:.0f} of {trials:.0f}" for successes, trials in zip(values, form.trials, strict=True)]
    elif form.censored is not None:
        signs = {1: ">", -1: "<"}
        cells = [signs[side] + spell(y) if side else y for y, side in zip(values, form.censored, strict=True)]
    else:
        return values
    return pd.Series(cells, values.index, object, values.name).where(values.notna())


def _ordered_words(column: pd.Series) -> Words | None:
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered and len(column.cat.categories) == 2):
        return None
    false, true = (word if isinstance(word, str) and not _is_number(word) else None for word in column.cat.categories)
    return (false, true) if false or true else None


def split_limit(cell: str) -> tuple[int, str]:
    """The side of a limit such as <0,05 that the truth lies on, and its number. Any other cell has the side 0."""
    match = _LIMIT.fullmatch(cell.strip())
    if match is None or not is_number(match[2]):
        return 0, cell
    return -1 if match[1][0] in "<≤＜" else 1, match[2]


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def is_gap(cell: Any) -> bool:
    """Whether a cell stands for no result, and not for an outcome."""
    text = label_key(cell) if isinstance(cell, str) else None
    return cell is None or (text is not None and text not in _MEANINGS and bool(MISSING.fullmatch(text)))


def evident_likelihood(cells: pd.Series) -> str:
    """Anything that leaves doubt is taken for numbers, which then fails with a message about its first odd cell."""
    given = [cell for cell in cells if not is_gap(cell)]
    texts = [cell.strip() for cell in given if isinstance(cell, str) and not _is_number(cell)]
    for row, cell in cells.items():
        if readings := undated(cell):
            raise InputError(
                f"Column {cells.name!r} has the date {str(cell).removesuffix(' 00:00:00')!r} in row {row}. A "
                f"spreadsheet makes such a date of {readings[0][0]}/{readings[0][1]}. If the cells were typed as "
                f"successes out of trials, {_as_binomial(cells)} reads them back.",
                option="likelihood",
            )
    if given and all(isinstance(cell, bool | np.bool_) for cell in given):
        return "binary"
    fractions = [match for match in map(_FRACTION.fullmatch, texts) if match]
    if 2 * len(fractions) > len(given):
        if all(map(_may_be_date, fractions)):
            raise InputError(
                f"The cells of {cells.name!r}, such as {fractions[0][0]!r}, could be dates or successes out of trials. "
                f"For the second, give {_as_binomial(cells)}.",
                option="likelihood",
            )
        return "binomial"
    if not texts or len(texts) < sum(not isinstance(cell, bool | np.bool_) for cell in given):
        return "gaussian"
    distinct = {label_key(text) for text in texts}
    if any(character.isdigit() for text in distinct for character in text):
        return "gaussian"
    return "binary" if len(distinct) == 2 or distinct & _MEANINGS.keys() else "gaussian"


def _as_binomial(cells: pd.Series) -> str:
    return mention("likelihood", {str(cells.name): "binomial"})


def _may_be_date(fraction: re.Match[str]) -> bool:
    first, second = int(fraction[1]), int(fraction[3])
    return fraction[2] == "/" and min(first, second) >= 1 and (first <= 12 or (second <= 12 and first <= 31))


def words_with_true(cells: pd.Series, true: str) -> Words:
    """The words of a binary response, of which this one is to be true."""
    found = [word for word in _spellings(cells, (None, None)) if label_key(word) != label_key(true)]
    if len(found) > 1:
        message = f"{mention('true_word')} must be one of {listing(found)}, the words of {cells.name!r}, not {true!r}."
        raise InputError(message, option="true_word")
    return next(iter(found), None), true.strip()


def _are_words(cells: pd.Series) -> np.ndarray:
    return np.array([isinstance(cell, str) and not (_is_number(cell) or is_gap(cell)) for cell in cells], bool)


def _spellings(cells: pd.Series, earlier: Words) -> list[str]:
    """Its words, of which there may be two, each as it was first written."""
    is_word = _are_words(cells)
    spellings: dict[str, str] = {}
    for word in [*filter(None, earlier), *cells[is_word]]:
        spellings.setdefault(label_key(word), word.strip())
    if len(spellings) > 2:
        counts = cells[is_word].map(label_key).value_counts()
        rarest = counts.index.drop([label_key(word) for word in filter(None, earlier)], errors="ignore")[-1]
        row = next(row for row, cell in cells[is_word].items() if label_key(cell) == rarest)
        raise InputError(
            f"A binary response takes two words, but {cells.name!r} has {len(spellings)}: "
            f"{listing(spellings.values(), 8)}. {spellings[rarest]!r} is in row {row}. Correct such cells, or empty "
            "them to leave them out."
        )
    return list(spellings.values())


def _binary(cells: pd.Series, earlier: Words) -> tuple[np.ndarray, ResultForm]:
    words = _assigned(_spellings(cells, earlier), earlier, cells.name)
    true = label_key(words[1] or "")
    values = [
        float(label_key(cell) == true) if word else None if is_gap(cell) else cell
        for cell, word in zip(cells, _are_words(cells), strict=True)
    ]
    return numbers(pd.Series(values, cells.index, object, cells.name), gaps=True), ResultForm("binary", words)


def _assigned(found: list[str], earlier: Words, name: object) -> Words:
    """Which of at most two words is true: as before, by its meaning, by negation, or else the later in the alphabet."""
    meanings = {word: _MEANINGS.get(label_key(word)) for word in found}
    for word, other in zip(found, reversed(found), strict=True):
        negation = _NEGATION.fullmatch(label_key(word))
        if negation and negation[1] == label_key(other):
            meanings[word] = False
    if any(word and meanings[word] is (not place) for place, word in enumerate(earlier)):  # "fail" was made true
        meanings = {word: None if meaning is None else not meaning for word, meaning in meanings.items()}
    meanings |= {word: bool(place) for place, word in enumerate(earlier) if word is not None}
    sides = [[word for word, meaning in meanings.items() if meaning is side] for side in (False, True)]
    unknown = sorted((word for word, meaning in meanings.items() if meaning is None), key=label_key)
    for side in reversed(sides):
        if len(side) > 1:
            raise InputError(f"{listing(side)} in {name!r} mean the same. Write each of its two outcomes in one way.")
        if not side and unknown:
            side.append(unknown.pop())
    return next(iter(sides[0]), None), next(iter(sides[1]), None)


def _fractions(cells: pd.Series) -> tuple[np.ndarray, ResultForm]:
    matches = [_FRACTION.fullmatch(str(cell).strip()) for cell in cells]
    readings = [[(int(m[1]), int(m[3]))] if m else undated(cell) for m, cell in zip(matches, cells, strict=True)]
    known_trials = {options[0][1] for options in readings if len(options) == 1}
    successes, trials = np.full((2, len(cells)), np.nan)
    for position, ((row, cell), options) in enumerate(zip(cells.items(), readings, strict=True)):
        if fraction := settled(options, known_trials):
            successes[position], trials[position] = fraction
        elif options:
            raise InputError(
                f"Column {cells.name!r} has the date {str(cell).removesuffix(' 00:00:00')!r} in row {row}, which could "
                f"have been {' or '.join(f'{k}/{n}' for k, n in options)}. Type it again, in the form '7 of 20'."
            )
        elif not is_gap(cell):
            raise InputError(
                f"Column {cells.name!r} must hold successes out of trials, such as 7/20, but row {row} has {cell!r}."
            )
    return successes, ResultForm("binomial", trials=trials)


def _limits(cells: pd.Series) -> tuple[np.ndarray, ResultForm]:
    values, censored = cells.copy(), np.zeros(len(cells))
    for position, cell in enumerate(cells):
        side, number = split_limit(cell) if isinstance(cell, str) else (0, cell)
        if side and _is_number(number):
            values.iloc[position], censored[position] = number, side
    return numbers(values, gaps=True), ResultForm(censored=censored)


def check_trials(trials: np.ndarray, rows: pd.Index) -> None:
    """Raise unless all are whole numbers of at least 1."""
    if len(wrong := np.flatnonzero(~((trials >= 1) & (trials % 1 == 0)))):
        message = f"Trials must be whole numbers of at least 1, but row {rows[wrong[0]]} has {trials[wrong[0]]:g}."
        raise InputError(message, option="trials")


def check_whole_numbers(y: pd.Series, form: ResultForm) -> None:
    """Raise unless the values y, with NaN for gaps, are results that the likelihood allows."""
    if not form.discrete:
        return
    measured = y.notna().to_numpy()
    values = y.to_numpy()[measured]
    rules = {"it cannot be negative": values < 0, "it must be a whole number": values % 1 != 0}
    if form.likelihood == "binary":
        rules = {"it must be 0 or 1, a boolean, or one of two words": ~np.isin(values, (0, 1))}
    if form.likelihood == "binomial":
        if form.trials is None:
            raise InputError(
                f"{mention('likelihood', 'binomial')} needs each run's number of trials for {y.name!r}: "
                f"give {mention('trials', python='fit(X, y, trials=...)')}, or cells such as 7/20.",
                option="trials",
            )
        check_trials(form.trials[measured], y.index[measured])
        rules["it cannot be more than its trials"] = values > form.trials[measured]
    for rule, broken in rules.items():
        if broken.any():
            trials = "" if form.trials is None else f" of {form.trials[measured][broken][0]:g}"
            raise InputError(
                f"{y.name!r} is {NOUNS[form.likelihood]}, so {rule}, "
                f"but row {y.index[measured][broken][0]} has {values[broken][0]:g}{trials}."
            )
