"""A qualitative input: its levels, and what is known about them before any run."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .columns import numbers, to_pandas
from .labels import Label, Matcher, plain
from .ranges import level_lists

MAX_LEVELS = 2_000
MAX_DESCRIPTORS = 5_000


@dataclass(frozen=True, init=False, repr=False)
class Factor:
    """A qualitative input.

    Args:
        levels: The labels, in order if `ordered`.
        ordered: Whether the order of the levels means something (low, medium, high).
        groups: Lists of levels that are alike. A level in no list is a group of its own.
        descriptors: A row of numbers for each level, such as its physical properties: a table or a dict that is
            indexed by level, or an array in the order of `levels`. They let the default predict a level with no run.
        when: The levels of other inputs at which this one applies, as for a `Range`.

    Example:
        >>> import qqgp_torch as qq
        >>> grade = qq.Factor(["low", "medium", "high"], ordered=True)
        >>> qq.Space({"grade": grade}).encode({"grade": "high"}).tolist()
        [[2.0]]
    """

    levels: tuple[Label, ...]
    ordered: bool
    groups: tuple[tuple[Label, ...], ...] | None
    descriptors: tuple[tuple[float, ...], ...] | None
    when: dict[str, list[Label]] | None = field(hash=False)

    def __init__(
        self,
        levels: Iterable[object],
        *,
        ordered: bool = False,
        groups: Iterable[Iterable[object]] | None = None,
        descriptors: Any = None,
        when: Mapping[str, Any] | None = None,
    ) -> None:
        labels = _checked_levels(levels)
        groups = groups.values() if isinstance(groups, Mapping) else groups
        self.__dict__.update(
            levels=labels,
            ordered=bool(ordered),
            groups=None if groups is None else _checked_groups(labels, groups),
            descriptors=None if descriptors is None else _checked_descriptors(labels, descriptors),
            when=None if when is None else level_lists("`when`", when),
        )

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that differ from their defaults, in JSON types."""
        lists = {name: [list(row) for row in getattr(self, name) or ()] for name in ("groups", "descriptors")}
        return {key: value for key, value in ({"ordered": self.ordered, "when": self.when} | lists).items() if value}

    def changed(self, **settings: Any) -> Factor:
        """A copy with other levels or options."""
        own: dict[str, Any] = {"levels": self.levels, **self.options}
        return Factor(**own | settings)

    @property
    def group_codes(self) -> tuple[int, ...] | None:
        """The group of each level, numbered from 0, or None if no groups are declared."""
        if self.groups is None:
            return None
        grouped = {level for group in self.groups for level in group}
        groups = [*self.groups, *((level,) for level in self.levels if level not in grouped)]
        number = {level: code for code, group in enumerate(groups) for level in group}
        return tuple(number[level] for level in self.levels)

    def __repr__(self) -> str:
        shown = {key: repr(value) for key, value in self.options.items()}
        if self.descriptors:
            shown["descriptors"] = f"<{len(self.descriptors[0])} for each level>"
        return f"Factor({list(self.levels)!r}{''.join(f', {key}={text}' for key, text in shown.items())})"


def _checked_levels(levels: Iterable[object]) -> tuple[Label, ...]:
    if isinstance(levels, str):
        raise InputError(f"Give the levels as a list, not as the text {levels!r}.")
    given = list(levels)
    if not 1 <= len(given) <= MAX_LEVELS:
        raise InputError(f"A factor needs 1 to {MAX_LEVELS:,} levels, not {len(given):,}.")
    if any(level is None or (isinstance(level, float) and not math.isfinite(level)) for level in given):
        raise InputError("A level cannot be None, NaN or infinite. Write it as text, such as 'None'.")
    labels = tuple(plain(level) for level in given)
    known = Matcher(labels)
    for position, label in enumerate(labels):
        if known.candidates(label) != [position] or labels.index(label) != position:
            raise InputError(f"The level {label!r} is listed twice.")
    return labels


def _checked_groups(levels: tuple[Label, ...], groups: Iterable[Iterable[object]]) -> tuple[tuple[Label, ...], ...]:
    known = Matcher(levels)
    seen = set()
    checked = []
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


def _checked_descriptors(levels: tuple[Label, ...], given: Any) -> tuple[tuple[float, ...], ...]:
    table = _descriptor_table(levels, to_pandas(given))
    rows = Matcher(table.index)
    for level in levels:
        if len(matches := rows.candidates(level)) != 1:
            problem = "several rows" if matches else "no row"
            raise InputError(
                f"`descriptors` has {problem} for the level {level!r}. It has {listing(table.index, 8)}.",
                option="descriptors",
            )
    if not 1 <= table.shape[1] <= MAX_DESCRIPTORS:
        raise InputError(
            f"`descriptors` needs 1 to {MAX_DESCRIPTORS:,} columns, not {table.shape[1]:,}.", option="descriptors"
        )
    try:
        values = [numbers(column) for _, column in table.iloc[[rows.candidates(level)[0] for level in levels]].items()]
    except InputError as error:
        raise InputError(f"`descriptors`: {error}", option="descriptors") from None
    return tuple(map(tuple, np.column_stack(values).tolist()))


def _descriptor_table(levels: tuple[Label, ...], given: Any) -> pd.DataFrame:
    """Indexed by level. Rows that only count from 0 go by a first column of labels, or else by position."""
    try:
        table = pd.DataFrame.from_dict(dict(given), "index") if isinstance(given, Mapping) else pd.DataFrame(given)
    except (TypeError, ValueError):
        raise InputError(
            f"`descriptors` must be a table with a row for each level, not {given!r:.60}.", option="descriptors"
        ) from None
    if isinstance(given, Mapping) or not isinstance(table.index, pd.RangeIndex):
        return table
    if table.shape[1] and not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
        return table.set_index(table.columns[0])
    if len(table) != len(levels):
        raise InputError(
            f"`descriptors` has {len(table):,} rows with no labels, for {len(levels):,} levels.", option="descriptors"
        )
    return table.set_axis(pd.Index(levels, dtype=object))
