"""Named inputs with their ranges and levels, and the translation between labels and codes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .columns import as_frame, find_column, is_qualitative, level_codes, numbers, observed_levels
from .labels import Label, Matcher, plain

MAX_INPUTS = 2_000
MAX_LEVELS = 2_000


@dataclass(frozen=True, init=False)
class Factor:
    """A qualitative input.

    Args:
        levels: The labels, in order if `ordered`.
        ordered: Whether the order of the levels means something (low, medium, high).
        groups: Lists of levels that are alike. A level in no list is a group of its own.
    """

    levels: tuple[Label, ...]
    ordered: bool
    groups: tuple[tuple[Label, ...], ...] | None

    def __init__(
        self, levels: Iterable[object], *, ordered: bool = False, groups: Iterable[Iterable[object]] | None = None
    ) -> None:
        if isinstance(levels, str):
            raise InputError(f"Give the levels as a list, not as the text {levels!r}.")
        given = list(levels)
        if not 1 <= len(given) <= MAX_LEVELS:
            raise InputError(f"A factor needs 1 to {MAX_LEVELS:,} levels, not {len(given):,}.")
        if any(level is None or (isinstance(level, float) and not math.isfinite(level)) for level in given):
            raise InputError("A level cannot be None, NaN or infinite. Write it as text, such as 'None'.")
        labels = tuple(plain(level) for level in given)
        known = Matcher(labels)
        repeats = [
            label
            for position, label in enumerate(labels)
            if known.candidates(label) != [position] or labels.index(label) != position
        ]
        if repeats:
            raise InputError(f"The level {repeats[0]!r} is listed twice.")
        if isinstance(groups, Mapping):
            groups = groups.values()
        object.__setattr__(self, "levels", labels)
        object.__setattr__(self, "ordered", bool(ordered))
        object.__setattr__(self, "groups", None if groups is None else _checked_groups(labels, groups))

    @property
    def group_codes(self) -> tuple[int, ...] | None:
        """The group of each level, numbered from 0, or None if no groups are declared."""
        if self.groups is None:
            return None
        grouped = {level for group in self.groups for level in group}
        groups = [*self.groups, *((level,) for level in self.levels if level not in grouped)]
        number = {level: code for code, group in enumerate(groups) for level in group}
        return tuple(number[level] for level in self.levels)


def _checked_groups(levels: tuple[Label, ...], groups: Iterable[Iterable[object]]) -> tuple[tuple[Label, ...], ...]:
    known, seen, checked = Matcher(levels), set(), []
    for group in groups:
        if isinstance(group, str) or not isinstance(group, Iterable):
            raise InputError(f"Each group must be a list of levels, not {group!r}.")
        members = []
        for label in group:
            code = known.find(label)
            if code is None:
                raise InputError(f"A group holds {label!r}, which is not among the levels {listing(levels)}.")
            if code in seen:
                raise InputError(f"The level {label!r} is in two groups.")
            seen.add(code)
            members.append(levels[code])
        if members:
            checked.append(tuple(members))
    return tuple(checked)


def _declared(name: str, value: object) -> tuple[float, float] | Factor:
    if isinstance(value, Factor):
        return value
    if isinstance(value, list | range | np.ndarray):
        try:
            return Factor(value)
        except InputError as error:
            raise InputError(f"Input {name!r}: {error}") from None
    try:
        low, high = map(float, value if isinstance(value, tuple) else ())
    except (TypeError, ValueError):
        raise InputError(
            f"Input {name!r} must be a tuple (low, high), a list of levels or a Factor, not {value!r}."
        ) from None
    if not (math.isfinite(high - low) and low <= high):
        raise InputError(f"Input {name!r} needs a finite range with low <= high, not {value!r}.")
    return low, high


class Space:
    """The inputs of an experiment: a tuple declares a range, a list or a `Factor` declares levels.

    Encoded rows hold the p quantitative inputs first, scaled so that each range is [0, 1], and then the
    q level codes 0, 1, ... Each kind keeps its declared order.

    Attributes:
        names: Every input, as declared.
        ranges: `(low, high)` of each quantitative input.
        factors: The `Factor` of each qualitative input.
    """

    def __init__(self, inputs: Mapping[str, tuple[float, float] | Sequence[object] | Factor]) -> None:
        if not isinstance(inputs, Mapping):
            raise InputError(f"A Space takes a dict from names to ranges or levels, not {type(inputs).__name__}.")
        if not 1 <= len(inputs) <= MAX_INPUTS:
            raise InputError(f"A Space needs 1 to {MAX_INPUTS:,} inputs, not {len(inputs):,}.")
        declared = {str(name): _declared(name, value) for name, value in inputs.items()}
        if len(declared) < len(inputs):
            raise InputError(f"Two inputs have the same name: {listing(inputs)}.")
        self.names = tuple(declared)
        self.ranges = {name: value for name, value in declared.items() if isinstance(value, tuple)}
        self.factors = {name: value for name, value in declared.items() if isinstance(value, Factor)}

    @classmethod
    def from_data(cls, X: Any, qualitative: Iterable[str | int] | None = None) -> Space:
        """Read ranges and levels off a table.

        Text, category and bool columns are qualitative, and so are those that `qualitative` names or numbers.
        """
        frame = as_frame(X)
        wanted = [qualitative] if isinstance(qualitative, str | int) else ([] if qualitative is None else qualitative)
        chosen = {find_column(frame, column, "qualitative") for column in wanted}
        inputs: dict[str, Any] = {}
        for position, (name, column) in enumerate(frame.items()):
            if position in chosen or is_qualitative(column):
                levels = observed_levels(column)
                ordered = isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)
                inputs[name] = Factor(levels, ordered=True) if ordered else levels
            else:
                values = numbers(column)
                inputs[name] = (values.min(), values.max())
        return cls(inputs)

    @property
    def quantitative(self) -> tuple[str, ...]:
        """The names of the quantitative inputs."""
        return tuple(self.ranges)

    @property
    def qualitative(self) -> tuple[str, ...]:
        """The names of the factors."""
        return tuple(self.factors)

    @property
    def n_quantitative(self) -> int:
        """The number of quantitative inputs, p."""
        return len(self.ranges)

    @property
    def level_counts(self) -> tuple[int, ...]:
        """The number of levels of each factor."""
        return tuple(len(factor.levels) for factor in self.factors.values())

    @property
    def widths(self) -> np.ndarray:
        """(p,) user units per encoded unit; for an input with one value, its magnitude or 1."""
        return np.array([high - low or abs(low) or 1.0 for low, high in self.ranges.values()])

    def select(self, X: Any) -> pd.DataFrame:
        """Return the inputs of `X` under their declared names: by name from a table, by position from an array."""
        frame = as_frame(X, self.names)
        positions = [find_column(frame, name, "input") for name in self.names]
        if len(set(positions)) < len(positions):
            raise InputError(f"The columns {listing(frame.columns)} do not tell apart {listing(self.names)}.")
        return frame.iloc[:, positions].set_axis(list(self.names), axis=1)

    def encode(self, X: Any) -> np.ndarray:
        """Turn labelled rows into a float64 array of shape (n, p + q). Other columns are ignored."""
        frame = self.select(X)
        columns = [
            (numbers(frame[name]) - low) / width
            for (name, (low, _)), width in zip(self.ranges.items(), self.widths, strict=True)
        ]
        columns += [level_codes(frame[name], factor.levels) for name, factor in self.factors.items()]
        return np.stack(columns, axis=1, dtype=np.float64)

    def decode(self, rows: np.ndarray) -> pd.DataFrame:
        """Turn encoded rows (n, p + q) into a table of labels, whose factors are category columns."""
        rows = np.asarray(rows, dtype=np.float64)
        columns: dict[str, Any] = {}
        for k, (name, (low, high)) in enumerate(self.ranges.items()):
            unit = rows[:, k]
            values = low + unit * (high - low)
            columns[name] = np.where(unit <= 1, np.minimum(values, high), values)  # rounding can overshoot
        for k, (name, factor) in enumerate(self.factors.items(), start=len(self.ranges)):
            columns[name] = pd.Categorical.from_codes(rows[:, k].astype(int), list(factor.levels), factor.ordered)
        return pd.DataFrame({name: columns[name] for name in self.names})

    def to_dict(self) -> dict[str, dict[str, Any]]:
        """Describe the space in JSON types: `{name: {"range": [low, high]}}` or `{name: {"levels": [...]}}`."""
        described: dict[str, dict[str, Any]] = {name: {"range": list(ends)} for name, ends in self.ranges.items()}
        for name, factor in self.factors.items():
            groups = None if factor.groups is None else [list(group) for group in factor.groups]
            described[name] = {"levels": list(factor.levels), "ordered": factor.ordered, "groups": groups}
        return {name: described[name] for name in self.names}

    @classmethod
    def from_dict(cls, described: Mapping[str, Mapping[str, Any]]) -> Space:
        """Undo `to_dict`."""
        inputs: dict[str, Any] = {}
        for name, entry in described.items():
            keys = set(entry) if isinstance(entry, Mapping) else set()
            if keys == {"range"} and isinstance(entry["range"], list | tuple):
                inputs[name] = tuple(entry["range"])
            elif keys <= {"levels", "ordered", "groups"} and keys and isinstance(entry.get("levels"), list | tuple):
                try:
                    inputs[name] = Factor(**entry)
                except InputError as error:
                    raise InputError(f"Input {name!r}: {error}") from None
            else:
                raise InputError(
                    f"Input {name!r} needs 'range: [low, high]', or 'levels: [...]' with optional 'ordered' "
                    f"and 'groups', not {entry!r}."
                )
        return cls(inputs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self.names == other.names and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(self.names)

    def __repr__(self) -> str:
        shown: dict[str, object] = dict(self.ranges)
        for name, factor in self.factors.items():
            shown[name] = factor if factor.ordered or factor.groups else list(factor.levels)
        return f"Space({ {name: shown[name] for name in self.names}!r})"
