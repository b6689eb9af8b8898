"""Results as people type them: pass, FAIL, 7/20, <0.05."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, mention
from ..space.columns import numbers
from .notation import MISSING

LIKELIHOODS = ("auto", "gaussian", "binary", "binomial", "count")

_TRUE = "true t yes y pass passed p ok okay success succeeded successful good go positive pos + present on ✓ ✔"
_FALSE = "false f no n fail failed failure nok ng bad no-go nogo negative neg - absent none off crash crashed error ✗ ✘"
_MEANINGS = dict.fromkeys(_TRUE.split(), True) | dict.fromkeys(_FALSE.split(), False)
_NEGATION = re.compile(r"(?:not|no|non|un|in|did not)[ _-]?(.+)")
_FRACTION = re.compile(r"(\d+)\s*(/|of|out of)\s*(\d+)")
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


def read_cells(
    column: pd.Series, likelihood: str = "auto", words: Words = (None, None)
) -> tuple[np.ndarray, ResultForm]:
    """The values (n,) of a response, with NaN for a gap, and its form. Successes stay whole numbers.

    Args:
        words: Those that earlier rows of a binary response had.
    """
    if column.dtype.kind != "O" and not isinstance(column.dtype, pd.StringDtype):
        guess = "binary" if column.dtype.kind == "b" else "gaussian"
        return numbers(column, gaps=True), ResultForm(guess if likelihood == "auto" else likelihood, words)
    cells = column.astype(object).where(column.notna(), None)
    texts = [cell.strip() for cell in cells if isinstance(cell, str) and not _is_number(cell)]
    if likelihood == "auto":
        likelihood = _evident_likelihood(cells, texts)
    if likelihood == "binary":
        return _binary(cells, words)
    if likelihood == "binomial" and texts:
        return _fractions(cells)
    if likelihood == "gaussian" and any(map(_LIMIT.fullmatch, texts)):
        return _limits(cells)
    return numbers(cells, gaps=True), ResultForm(likelihood)


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def _is_gap(cell: Any) -> bool:
    text = cell.strip().casefold() if isinstance(cell, str) else None
    return cell is None or (text is not None and text not in _MEANINGS and bool(MISSING.fullmatch(text)))


def _evident_likelihood(cells: pd.Series, texts: list[str]) -> str:
    """Anything that leaves doubt is taken for numbers, which then fails with a message about its first odd cell."""
    given = [cell for cell in cells if not _is_gap(cell)]
    texts = [text for text in texts if not _is_gap(text)]
    if given and all(isinstance(cell, bool | np.bool_) for cell in given):
        return "binary"
    if not texts or len(texts) < sum(not isinstance(cell, bool | np.bool_) for cell in given):
        return "gaussian"
    fractions = [match for match in map(_FRACTION.fullmatch, texts) if match]
    if len(fractions) == len(texts):
        if all(map(_may_be_date, fractions)):
            raise InputError(
                f"The cells of {cells.name!r}, such as {texts[0]!r}, could be dates or successes out of trials. "
                f"For the second, give {mention('likelihood', 'binomial')}.",
                option="likelihood",
            )
        return "binomial"
    distinct = {text.casefold() for text in texts}
    if any(character.isdigit() for text in distinct for character in text):
        return "gaussian"
    return "binary" if len(distinct) == 2 or distinct & _MEANINGS.keys() else "gaussian"


def _may_be_date(fraction: re.Match[str]) -> bool:
    first, second = int(fraction[1]), int(fraction[3])
    return fraction[2] == "/" and min(first, second) >= 1 and (first <= 12 or (second <= 12 and first <= 31))


def _binary(cells: pd.Series, earlier: Words) -> tuple[np.ndarray, ResultForm]:
    is_word = np.array([isinstance(cell, str) and not (_is_number(cell) or _is_gap(cell)) for cell in cells], bool)
    spellings: dict[str, str] = {}
    for word in [*filter(None, earlier), *cells[is_word]]:
        spellings.setdefault(word.strip().casefold(), word.strip())
    if len(spellings) > 2:
        rarest = cells[is_word].str.strip().str.casefold().value_counts().index[-1]
        row = next(row for row, cell in cells[is_word].items() if cell.strip().casefold() == rarest)
        raise InputError(
            f"A binary response takes two words, but {cells.name!r} has {len(spellings)}: "
            f"{listing(spellings.values(), 8)}. {spellings[rarest]!r} is in row {row}. Correct such cells, or empty "
            "them to leave them out."
        )
    words = _assigned(list(spellings.values()), earlier, cells.name)
    true = (words[1] or "").casefold()
    values = [
        float(cell.strip().casefold() == true) if word else None if _is_gap(cell) else cell
        for cell, word in zip(cells, is_word, strict=True)
    ]
    return numbers(pd.Series(values, cells.index, object, cells.name), gaps=True), ResultForm("binary", words)


def _assigned(found: list[str], earlier: Words, name: object) -> Words:
    """Which of at most two words is true: as before, by its meaning, by negation, or else the later in the alphabet."""
    meanings = {word: _MEANINGS.get(word.casefold()) for word in found}
    for word, other in zip(found, reversed(found), strict=True):
        negation = _NEGATION.fullmatch(word.casefold())
        if negation and negation[1] == other.casefold():
            meanings[word] = False
    meanings |= {word: bool(place) for place, word in enumerate(earlier) if word is not None}
    sides = [[word for word, meaning in meanings.items() if meaning is side] for side in (False, True)]
    unknown = sorted((word for word, meaning in meanings.items() if meaning is None), key=str.casefold)
    for side in reversed(sides):
        if len(side) > 1:
            raise InputError(f"{listing(side)} in {name!r} mean the same. Write each of its two outcomes in one way.")
        if not side and unknown:
            side.append(unknown.pop())
    return next(iter(sides[0]), None), next(iter(sides[1]), None)


def _fractions(cells: pd.Series) -> tuple[np.ndarray, ResultForm]:
    successes, trials = np.full((2, len(cells)), np.nan)
    for position, (row, cell) in enumerate(cells.items()):
        if match := _FRACTION.fullmatch(str(cell).strip()):
            successes[position], trials[position] = float(match[1]), float(match[3])
        elif not _is_gap(cell):
            raise InputError(
                f"Column {cells.name!r} must hold successes out of trials, such as 7/20, but row {row} has {cell!r}."
            )
    return successes, ResultForm("binomial", trials=trials)


def _limits(cells: pd.Series) -> tuple[np.ndarray, ResultForm]:
    values, censored = cells.copy(), np.zeros(len(cells))
    for position, cell in enumerate(cells):
        match = _LIMIT.fullmatch(cell.strip()) if isinstance(cell, str) else None
        if match and _is_number(match[2]):
            values.iloc[position], censored[position] = match[2], -1 if match[1][0] in "<≤＜" else 1
    return numbers(values, gaps=True), ResultForm(censored=censored)
