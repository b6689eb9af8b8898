"""Sets of level combinations, as `when` and `forbidden` name them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError, check_known, listing
from .factors import Factor
from .labels import Label, Matcher, plain
from .ranges import Range, nearest_of

_MOST_VALUES = 2_000
_LARGEST_COUNT = 50  # a larger whole number is more likely a rounded measurement


@dataclass(frozen=True, eq=False)
class Combination:
    """The runs in which each of some inputs has one of some levels.

    Attributes:
        labels: The levels of each input, spelled as it declares them.
        codes: For each encoded column, those levels encoded, in rising order.
    """

    labels: dict[str, list[Label]]
    codes: dict[int, np.ndarray]

    @classmethod
    def read(
        cls,
        role: str,
        given: Mapping[str, list[Label]],
        inputs: Mapping[str, Range | Factor],
        columns: Sequence[str],
        nested: bool = False,
    ) -> Combination:
        """Look up the names and levels of `given` among the `inputs`, whose encoded order is `columns`.

        `role` starts a message. If `nested`, a factor may have a `when`.
        """
        labels = {}
        codes = {}
        for name, wanted in given.items():
            try:
                check_known("input", name, inputs)
                levels = _levels(name, inputs[name], nested)
                positions = sorted({_position(name, label, levels) for label in wanted})
            except InputError as error:
                raise InputError(f"{role}: {error}") from None
            labels[name] = [levels[position] for position in positions]
            codes[columns.index(name)] = encoded_choices(inputs[name])[positions]
        return cls(labels, codes)

    def where_it_applies(self, conditions: Mapping[str, Combination]) -> Combination | None:
        """Without the runs to which one of its factors does not apply, or None if that leaves no run."""
        codes = dict(self.codes)
        for name in self.labels.keys() & conditions.keys():
            for column, required in conditions[name].codes.items():
                codes[column] = np.intersect1d(codes.get(column, required), required)
        return Combination(self.labels, codes) if all(map(len, codes.values())) else None

    def matches(self, x: np.ndarray) -> np.ndarray:
        """(...) whether each encoded row (..., d) is such a run."""
        return np.all([is_among(x[..., column], codes) for column, codes in self.codes.items()], axis=0)

    def __str__(self) -> str:
        return " and ".join(f"{name} is {_either(levels)}" for name, levels in self.labels.items())


def _either(levels: list[Label]) -> str:
    """Levels in words. Whole numbers have no decimals, and more than two in a row are given by their ends."""
    counts = [int(level) for level in levels if isinstance(level, float) and level % 1 == 0]
    if len(counts) < len(levels):
        return " or ".join(map(repr, levels))
    if len(counts) > 2 and counts == list(range(counts[0], counts[-1] + 1)):
        return f"{counts[0]} to {counts[-1]}"
    return " or ".join(map(str, counts))


def find_condition(empty: np.ndarray, inputs: Mapping[str, pd.Series]) -> dict[str, list[Label]] | None:
    """The `when` of a column whose cells are `empty` (n,) at exactly some values of one of these inputs, or None.

    Those are some levels of a factor, or the counts on one side of a threshold. A column of floats may be a count.
    One empty cell may be a slip, and an input with a value of its own for nearly every run would explain any pattern.
    """
    explanations = []
    for name, column in inputs.items():
        filled = set(column[~empty])
        bare = set(column[empty])
        if not (filled and filled.isdisjoint(bare) and empty.sum() >= 2 * len(bare) > 0):
            continue
        is_count = column.dtype.kind == "f"
        if levels := _counts_beyond(bare, filled) if is_count else sorted(map(plain, filled), key=str):
            explanations.append((is_count, len(filled | bare), name, levels))
    if not explanations:
        return None
    *_, name, levels = min(explanations)  # a factor before a count, and then the input with the fewest values
    return {name: levels}


def _counts_beyond(bare: set[float], filled: set[float]) -> list[Label]:
    """The whole numbers from the `bare` ones to the furthest `filled` one, if those all lie on one side."""
    every = bare | filled
    if any(count % 1 or abs(count) > _LARGEST_COUNT for count in every):
        return []
    if max(bare) < min(filled):
        return np.arange(max(bare) + 1, max(filled) + 1).tolist()
    return np.arange(min(filled), min(bare)).tolist() if max(filled) < min(bare) else []


def encoded_choices(declared: Range | Factor) -> np.ndarray:
    """(c,) every encoded value, in rising order, of an input that has finitely many."""
    if isinstance(declared, Range):
        return declared.encode(declared.grid)
    return np.arange(float(len(declared.levels)))


def is_among(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(...) whether each encoded value is one of the rising `codes` (c,), but for rounding."""
    return np.abs(values - nearest_of(codes, values)) < 1e-13


def _levels(name: str, declared: Range | Factor, nested: bool) -> list[Label]:
    if isinstance(declared, Range) and (not declared.discrete or declared.count > _MOST_VALUES):
        raise InputError(f"{name!r} must be a factor, or a Range with at most {_MOST_VALUES:,} steps or values.")
    if declared.when and (isinstance(declared, Range) or not nested):
        raise InputError(f"{name!r} has a `when` of its own. Name only inputs that always apply.")
    return declared.grid.tolist() if isinstance(declared, Range) else list(declared.levels)


def _position(name: str, label: Label, levels: list[Label]) -> int:
    position = Matcher(levels).find(label)
    if position is None and all(isinstance(level, float) for level in levels):
        with suppress(ValueError):  # 1e-3, as text from a file
            position = levels.index(float(label))
    if position is None:
        raise InputError(f"{name!r} has no level {label!r}. Its levels are {listing(levels)}.")
    return position
