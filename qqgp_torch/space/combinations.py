"""Sets of level combinations, as `when` and `forbidden` name them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, check_known, listing
from .labels import Label, Matcher
from .ranges import Range, nearest_of

if TYPE_CHECKING:
    from .space import Space

_MOST_VALUES = 2_000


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
    def read(cls, role: str, given: Mapping[str, list[Label]], space: Space, nested: bool = False) -> Combination:
        """Look up the names and levels of `given`. `role` starts a message. If `nested`, a factor may have a `when`."""
        labels, codes = {}, {}
        for name, wanted in given.items():
            try:
                check_known("input", name, space.names)
                levels = _levels(space, name, nested)
                found = {_position(name, label, levels) for label in wanted}
            except InputError as error:
                raise InputError(f"{role}: {error}") from None
            column = space.columns.index(name)
            labels[name] = [levels[position] for position in sorted(found)]
            codes[column] = space.choices(column)[sorted(found)]
        return cls(labels, codes)

    def where_it_applies(self, space: Space) -> Combination | None:
        """Without the runs to which one of its factors does not apply, or None if that leaves no run."""
        codes = dict(self.codes)
        for name in self.labels.keys() & space.conditions.keys():
            for column, own in space.conditions[name].codes.items():
                codes[column] = np.intersect1d(codes.get(column, own), own)
        return Combination(self.labels, codes) if all(map(len, codes.values())) else None

    def matches(self, x: np.ndarray) -> np.ndarray:
        """(...) whether each encoded row (..., d) is such a run."""
        return np.all([is_among(x[..., column], codes) for column, codes in self.codes.items()], axis=0)

    def __str__(self) -> str:
        return " and ".join(f"{name} is {' or '.join(map(repr, levels))}" for name, levels in self.labels.items())


def is_among(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """(...) whether each encoded value is one of the rising `codes` (c,), but for rounding."""
    return np.abs(values - nearest_of(codes, values)) < 1e-13


def _levels(space: Space, name: str, nested: bool) -> list[Label]:
    declared = space.inputs[name]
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
