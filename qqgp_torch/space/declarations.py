"""Reading the inputs and rules of a space as a user declares them, in Python or in YAML."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, about
from .factors import Factor
from .ranges import Range

_Input = TypeVar("_Input", Range, Factor)


def named_input(name: str, kind: Callable[..., _Input], *values: Any, **options: Any) -> _Input:
    """An input, or an error that says which one is wrong."""
    with about(f"Input {name!r}"):
        return kind(*values, **options)


def declared_input(name: str, value: object) -> Range | Factor:
    if isinstance(value, Range | Factor):
        return value
    if isinstance(value, list | range | np.ndarray):
        return named_input(name, Factor, value)
    try:
        low, high = map(float, value if isinstance(value, tuple) else ())
    except (TypeError, ValueError):
        raise InputError(
            f"Input {name!r} must be a tuple (low, high), a Range, a list of levels or a Factor, not {value!r}."
        ) from None
    if not (math.isfinite(high - low) and low <= high):
        raise InputError(f"Input {name!r} needs a finite range with low <= high, not {value!r}.")
    return Range(low, high)


def described_input(name: str, entry: Any) -> tuple[Any, ...] | Range | Factor:
    """The input that an entry of `Space.to_dict` describes."""
    given = dict(entry) if isinstance(entry, Mapping) else {}
    with about(f"Input {name!r}"):
        if set(given) <= {"levels", "ordered", "groups", "descriptors", "when"} and isinstance(
            given.get("levels"), list | tuple
        ):
            return Factor(**given)
        ends = given.pop("range", () if "values" in given else None)
        if set(given) <= {"log", "step", "values", "when"} and isinstance(ends, list | tuple) and len(ends) in (0, 2):
            return Range(*ends, **given) if given else tuple(ends)
    raise InputError(
        f"Input {name!r} needs 'range: [low, high]' or 'values: [...]' with optional 'log', 'step' and 'when', "
        f"or 'levels: [...]' with optional 'ordered', 'groups', 'descriptors' and 'when', not {entry!r}."
    )


def rule_list(option: str, given: Any) -> list[Any]:
    """One rule can stand without its list."""
    if given is None or isinstance(given, str | Mapping):
        return [] if given is None else [given]
    if not isinstance(given, Iterable):
        raise InputError(f"`{option}` must be a list, not {given!r}.", option=option)
    return list(given)
