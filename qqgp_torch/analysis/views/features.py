"""Numbers that are read off a curve, and the words that name them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, mention

CHOICES = "peak, trough, mean, integral, at(TIME), crossing(LEVEL) or distance"
_WORDS = r"(?P<word>peak|trough|mean|integral|distance|at|crossing)(?:\s*\((?P<number>[^()]*)\))?"
_NUMBERED = {"at": "a time, as in 'at(2.5)'", "crossing": "a level, as in 'crossing(80)'"}


@dataclass(frozen=True)
class Feature:
    """One number for each curve. An integral or a crossing takes the curve as straight between its times.

    Attributes:
        word: Its kind, such as "crossing".
        name: What the user types, such as "crossing(80)".
        quantity: The same in words, with a place for the curve's name.
        times: (S,) those that it needs.
        read: From a curve's values at those (..., S) to the number (...).
    """

    word: str
    name: str
    quantity: str
    times: np.ndarray
    read: Callable[[np.ndarray], np.ndarray]

    @property
    def linear(self) -> bool:
        """Whether its mean is its value on the mean curve."""
        return self.word in ("mean", "integral", "at")


def feature_pattern(variables: Iterable[str]) -> re.Pattern[str]:
    """Finds a feature in a text, such as "peak" or "lift.crossing(80)"."""
    names = "|".join(map(re.escape, sorted(variables, key=len, reverse=True)))
    return re.compile(rf"(?<![\w.])(?:(?P<variable>{names})\.)?{_WORDS}(?![\w(])")


def read_feature(word: str, number: str | None, times: np.ndarray, observed: np.ndarray, target: Any) -> Feature:
    """The feature that a word and the text in its brackets name, for curves like the `observed` ones (n, T)."""
    if word in _NUMBERED:
        value = _number(word, number)
        name = f"{word}({value:.12g})"
        if word == "at":
            _check_within(times, np.array([value]), f"{name!r} asks for")
            return Feature(word, name, f"{{}} at time {value:g}", np.array([value]), _mean)
        rising = bool(np.median(observed[:, 0]) <= value)
        quantity = f"time at which {{}} first {'rises' if rising else 'falls'} to {value:g}"
        return Feature(word, name, quantity, times, partial(_crossing, times, value, 1 if rising else -1))
    if number is not None:
        raise InputError(f"{word!r} takes nothing in brackets. For one of several variables, write 'NAME.{word}'.")
    if word == "distance":
        target_times, values = _target_curve(target, times)
        return Feature(word, word, "distance of {} from the target", target_times, partial(_distance, values))
    readers: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "peak": partial(np.max, axis=-1),
        "trough": partial(np.min, axis=-1),
        "mean": _mean,
        "integral": partial(_integral, times),
    }
    return Feature(word, word, f"{word} of {{}}", times, readers[word])


def never(times: np.ndarray) -> float:
    """The time that stands for a crossing which does not come: one average step after the last."""
    return float(times[-1] + (np.ptp(times) or 1.0) / max(len(times) - 1, 1))


def _mean(curves: np.ndarray) -> np.ndarray:
    return curves.mean(-1)


def _integral(times: np.ndarray, curves: np.ndarray) -> np.ndarray:
    steps = np.diff(times)
    return curves @ ((np.r_[0, steps] + np.r_[steps, 0]) / 2)


def _crossing(times: np.ndarray, level: float, direction: int, curves: np.ndarray) -> np.ndarray:
    """A curve that starts at or beyond the level crosses at once."""
    short = curves < level if direction > 0 else curves > level
    after = short.argmin(-1)
    before = np.maximum(after - 1, 0)
    low, high = (np.take_along_axis(curves, place[..., None], -1)[..., 0] for place in (before, after))
    share = (level - low) / np.where(high == low, 1.0, high - low)
    return np.where(short.all(-1), never(times), times[before] + share * (times[after] - times[before]))


def _distance(target: np.ndarray, curves: np.ndarray) -> np.ndarray:
    size = np.abs(target).max() or 1.0  # so that squares suit any units
    return size * np.sqrt(np.square((curves - target) / size).mean(-1))


def _number(word: str, text: str | None) -> float:
    try:
        value = float(text or "")
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        given = "" if text is None else f", not {text!r}"
        raise InputError(f"{word!r} needs {_NUMBERED[word]}{given}.")
    return value


def _check_within(times: np.ndarray, wanted: np.ndarray, subject: str) -> None:
    slack = 1e-9 * np.abs(times).max()
    beyond = wanted[(wanted < times[0] - slack) | (wanted > times[-1] + slack)]
    if len(beyond):
        raise InputError(f"{subject} the time {beyond[0]:g}, but the curves run from {times[0]:g} to {times[-1]:g}.")


def _target_curve(target: Any, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its times and values, without its gaps. A Series that is indexed by numbers of its own has them as its times."""
    name = mention("target_curve")
    if target is None:
        raise InputError(f"'distance' needs the curve to come near: give {name}.", option="target_curve")
    try:
        values = np.asarray(target, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers.", option="target_curve") from None
    timed = isinstance(target, pd.Series) and pd.api.types.is_numeric_dtype(target.index)
    if timed and not (isinstance(target.index, pd.RangeIndex) and len(values) == len(times)):
        own_times = target.index.to_numpy(np.float64)
    elif values.shape == times.shape:
        own_times = times
    else:
        raise InputError(
            f"{name} must have a value for each of the {len(times):,} times, not the shape {values.shape}. "
            "For other times, give a pandas Series that is indexed by them.",
            option="target_curve",
        )
    given = ~np.isnan(values)
    if not given.any() or not np.isfinite([values[given], own_times[given]]).all():
        raise InputError(f"{name} needs at least one value, and finite values and times.", option="target_curve")
    _check_within(times, own_times[given], f"{name} has")
    return own_times[given], values[given]
