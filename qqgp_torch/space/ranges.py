"""A quantitative input: its ends, its scale, and the values that it can take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np

from ..errors import InputError, check_switch, is_finite
from .labels import Label, plain

TOLERANCE = 1e-6  # relative; wide enough for values that were stored as float32
_MOST_STEPS = 1e12  # beyond it, neighbouring steps are lost in rounding


@dataclass(frozen=True, init=False, repr=False)
class Range:
    """A quantitative input. `Range(low, high)` is the same as the tuple `(low, high)`.

    Args:
        low, high: The ends. With `values` they can be left out.
        log: Whether ratios matter rather than differences. Designs and the model then work with the logarithm.
        step: Allows only low, low + step, low + 2 step, ..., up to `high`.
        values: Allows only these numbers.
        when: The levels of other inputs at which this one applies, such as `{"filler": ["talc"]}`.

    Example:
        >>> import qqgp_torch as qq
        >>> space = qq.Space({"rate": qq.Range(0.01, 100, log=True), "plies": qq.Range(2, 10, step=2)})
        >>> space.encode({"rate": 1, "plies": 4}).round(3).tolist()
        [[0.5, 0.25]]
    """

    low: float
    high: float
    log: bool
    step: float | None
    values: tuple[float, ...] | None
    when: dict[str, list[Label]] | None = field(hash=False)
    _unit_ends = None  # see `encoded_from`

    def __init__(
        self,
        low: float | None = None,
        high: float | None = None,
        *,
        log: bool = False,
        step: float | None = None,
        values: Iterable[float] | None = None,
        when: Mapping[str, Any] | None = None,
    ) -> None:
        check_switch("`log`", log)
        if step is not None and values is not None:
            raise InputError("Give `step` or `values`, not both.", option="step")
        listed = None if values is None else _checked_values(values)
        if listed:
            low, high = listed[0] if low is None else low, listed[-1] if high is None else high
        if not (is_finite(low) and is_finite(high) and math.isfinite(high - low) and low <= high):
            raise InputError(f"A Range needs finite numbers low <= high, or `values`, not {low!r} and {high!r}.")
        low, high = _typed(low), _typed(high)
        if listed and not low <= listed[0] <= listed[-1] <= high:
            raise InputError(f"The values run from {listed[0]:g} to {listed[-1]:g}, outside {low:g} to {high:g}.")
        if log and low <= 0:
            raise InputError(f"A range with log=True must be above 0, and this one starts at {low:g}.", option="log")
        if step is not None:
            if not is_finite(step) or step <= 0:
                raise InputError(f"`step` must be a positive number, not {step!r}.", option="step")
            if 0 < high - low < step * (1 - 1e-9):
                raise InputError(f"The step {step:g} is wider than the range {low:g} to {high:g}.")
            if max(abs(low), abs(high)) > _MOST_STEPS * step:
                raise InputError(f"The step {step:g} is too fine for the range {low:g} to {high:g}. Leave it out.")
        settings = {
            "low": low,
            "high": high,
            "log": log,
            "step": None if step is None else _typed(step),
            "values": listed,
            "when": None if when is None else level_lists("`when`", when),
        }
        self.__dict__.update(settings)

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that differ from their defaults, in JSON types."""
        options = {"log": self.log, "step": self.step, "values": list(self.values or ()), "when": self.when}
        return {key: value for key, value in options.items() if value}

    def changed(self, **settings: Any) -> Range:
        """A copy with other ends or options, which is encoded by its own ends."""
        own: dict[str, Any] = {"low": self.low, "high": self.high, **self.options}
        return Range(**own | settings)

    def encoded_from(self, ends: Sequence[float]) -> Range:
        """A copy that encodes these `ends` as 0 and 1, so that a fitted model can go on using a range that grew."""
        kept = self.changed()
        if tuple(ends) != (self.low, self.high):
            checked = Range(*ends, log=self.log)
            kept.__dict__["_unit_ends"] = (checked.low, checked.high)
        return kept

    @property
    def unit_ends(self) -> tuple[float, float]:
        """The values that are encoded as 0 and 1. They are the ends, unless the range grew after a fit."""
        return self._unit_ends or (self.low, self.high)

    @property
    def origin(self) -> float:
        """What is encoded as 0: a value, or with `log` its logarithm."""
        return math.log10(self.unit_ends[0]) if self.log else self.unit_ends[0]

    @property
    def discrete(self) -> bool:
        """Whether it has steps or listed values."""
        return self.step is not None or self.values is not None

    @property
    def whole(self) -> bool:
        """Whether it takes whole numbers only, and small enough ones for an integer column."""
        numbers = self.values or (self.low, self.step or 0.5)
        return all(number % 1 == 0 for number in numbers) and max(-self.low, self.high) < 2**53

    @property
    def count(self) -> float:
        """How many values it can take, which may be infinite."""
        if self.step:
            return math.floor((self.high - self.low) / self.step * (1 + 1e-14) + 1e-9) + 1
        return len(self.values) if self.values else math.inf if self.low < self.high else 1

    @property
    def grid(self) -> np.ndarray:
        """(count,) every value, in rising order, if they are finitely many."""
        return self._stepped(np.arange(self.count)) if self.step else np.array(self.values or [self.low])

    @property
    def width(self) -> float:
        """The user's units, or with `log` the decades, in one encoded unit; with one value, its magnitude or 1."""
        first, last = self.unit_ends
        if self.log:
            return math.log10(last) - math.log10(first) or 1.0
        return last - first or abs(first) or 1.0

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Map values (...) in the user's units so that the range is [0, 1]."""
        values = self.tidy(values)
        return ((np.log10(values) if self.log else values) - self.origin) / self.width

    def decode(self, unit: np.ndarray) -> np.ndarray:
        """Undo `encode`, and its rounding errors, which could leave a value beside a step or beyond an end."""
        values = self._unscaled(unit * (self.low < self.high))
        bottom, top = self.encode(np.array([self.low, self.high]))
        values = np.where(unit == top, self.high, np.where(unit == bottom, self.low, values))
        return self.tidy(np.where((bottom < unit) & (unit < top), np.clip(values, self.low, self.high), values))

    def as_given(self, unit: np.ndarray) -> np.ndarray:
        """The values (...) of encoded runs: even beyond a range of one value, and as 0.3 where that was typed."""
        values = self.decode(unit) if self.low < self.high else self._unscaled(unit)
        size = max(abs(self.low), abs(self.high)) or 1.0
        with np.errstate(all="ignore"):
            typed = np.round(values, 11 - math.floor(math.log10(size)))
            is_end = (values == self.low) | (values == self.high)
            return np.where((self.encode(typed) == unit) & ~is_end, typed, values)

    def _unscaled(self, unit: np.ndarray) -> np.ndarray:
        first = self.unit_ends[0]
        return first * 10 ** (unit * self.width) if self.log else first + unit * self.width

    def tidy(self, values: np.ndarray) -> np.ndarray:
        """Values (...), with those that only rounding keeps from a step or a listed value put there."""
        return np.where(self.holds(values), self.nearest(values), values) if self.discrete else values

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """(...) the allowed value that is nearest to each of `values`."""
        if self.step:
            return self._stepped(np.rint((values - self.low) / self.step))
        return nearest_of(self.grid, values) if self.values else np.clip(values, self.low, self.high)

    def holds(self, values: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
        """(...) whether each of `values` is allowed, but for rounding."""
        gap = self.step or np.diff(self.values or ()).min(initial=self.high - self.low or self.width)
        size = np.abs(values) if self.log else np.maximum(np.abs(values), gap)
        return np.abs(values - self.nearest(values)) <= np.minimum(tolerance * size, 0.01 * gap + 1e-14 * size)

    def quantile(self, shares: np.ndarray, low: Any = None, high: Any = None) -> np.ndarray:
        """Turn `shares` (...) that are even on [0, 1) into allowed values that are even on the range's scale.

        Listed values are equally likely. `low` and `high` (...) narrow the range.
        """
        low, high = self.low if low is None else low, self.high if high is None else high
        if self.values:
            grid = self.grid
            first = grid.searchsorted(low - 1e-9 * np.abs(low))
            end = grid.searchsorted(high + 1e-9 * np.abs(high), "right")
            return grid[np.minimum(first + shares * (end - first), len(grid) - 1).astype(int)]
        if self.step:  # each value stands for the interval up to the next
            low = self._stepped(np.ceil((low - self.low) / self.step - 1e-6))
            high = self._stepped(np.floor((high - self.low) / self.step + 1e-6)) + self.step
        values = low * (high / low) ** shares if self.log else low + shares * (high - low)
        return self._stepped(np.floor((values - self.low) / self.step)) if self.step else values

    def density(self, values: np.ndarray) -> np.ndarray:
        """(...) how likely `quantile` is to give each of these allowed values, up to a constant factor."""
        if not self.log or self.values:
            return np.ones_like(values)
        return np.log1p(self.step / values) if self.step else 1 / values

    def _stepped(self, steps: np.ndarray) -> np.ndarray:
        """The values that many steps above `low`, as they would be typed: 0.3 and not 0.30000000000000004."""
        step = self.step or 0.0
        decimals = max(-int(Decimal(repr(number)).as_tuple().exponent) for number in (self.low, step))
        values = self.low + np.clip(steps, 0, self.count - 1) * step
        return np.minimum(np.round(values, decimals) + 0.0 if decimals < 15 else values, self.high)

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self.options.items())
        return f"Range({self.low!r}, {self.high!r}{options})"


def nearest_of(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(...) the entry of the rising `grid` (g,) that is nearest to each of `values`."""
    return grid[((grid[1:] + grid[:-1]) / 2).searchsorted(values)]


def level_lists(role: str, given: object) -> dict[str, list[Label]]:
    """Check the form `{name: levels}`, in which one level can stand without its list."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{role} must map inputs to levels, such as {{'filler': ['talc']}}, not {given!r}.")
    lists = {}
    for name, levels in given.items():
        many = isinstance(levels, Iterable) and not isinstance(levels, str | Mapping)
        labels = list(levels) if many else [levels]
        if not labels or not all(isinstance(label, str | int | float | np.generic) for label in labels):
            raise InputError(f"{role} needs a level or a list of levels for {name!r}, not {levels!r}.")
        lists[str(name)] = [plain(label) for label in labels]
    return lists


def _typed(number: float) -> float:
    """A float32 0.1 stands for 0.1."""
    return float(plain(number) if isinstance(number, np.floating) else number)


def _checked_values(values: Iterable[float]) -> tuple[float, ...]:
    given = list(values) if isinstance(values, Iterable) and not isinstance(values, Mapping) else []
    if not given or not all(map(is_finite, given)):
        raise InputError(
            f"`values` must be a list of finite numbers, not {values!r}. For labels, use a Factor.", option="values"
        )
    listed = sorted(_typed(value) for value in given)
    for position in np.flatnonzero(np.diff(listed) == 0)[:1]:
        raise InputError(f"The value {listed[position]:g} is listed twice.")
    return tuple(listed)
