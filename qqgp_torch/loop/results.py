"""What a simulator returns, as the cells of a row in the record."""

from __future__ import annotations

import math
import re
import reprlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

#: The name of a response that came without one.
UNNAMED = "y"
OUTCOMES = ("False", "True")

WORDS = dict.fromkeys(("true", "pass", "passed", "yes"), True) | dict.fromkeys(("false", "fail", "failed", "no"), False)
_FRACTION = re.compile(r"(\d+)\s*(?:/|of)\s*(\d+)")
_CURVE_COLUMN = re.compile(r"(.+)\((-?\d+(?:\.\d+)?(?:e[+-]\d+)?)\)")
_LONGEST_MESSAGE = 300


class NoResult(Exception):
    """A run that gave nothing to fit. The message says what it did."""


@dataclass(frozen=True)
class RunResult:
    """The text of each response that a run measured, or else the message of its failure."""

    cells: dict[str, str] = field(default_factory=dict)
    failure: str = ""

    @classmethod
    def failed(cls, message: str) -> RunResult:
        """With the message on one short line."""
        line = " ".join("".join(c if c.isprintable() else " " for c in message[: 10 * _LONGEST_MESSAGE]).split())
        return cls(failure=line if len(line) <= _LONGEST_MESSAGE else line[: _LONGEST_MESSAGE - 3] + "...")


def curve_column(name: str, time: float) -> str:
    """The column of a curve's value at one time, such as y(0.5)."""
    return f"{name}({time:.12g})"


def split_curve_column(column: str) -> tuple[str, float] | None:
    """Undo `curve_column`, or give None for the column of a single value."""
    match = _CURVE_COLUMN.fullmatch(column)
    return None if match is None else (match[1], float(match[2]))


def curve_variables(columns: Sequence[str]) -> dict[str, list[float]]:
    """The times of each variable, if all these columns belong to curves."""
    variables: dict[str, list[float]] = {}
    for stamp in map(split_curve_column, columns):
        if stamp is None:
            return {}
        variables.setdefault(stamp[0], []).append(stamp[1])
    return variables if len(columns) > len(variables) else {}


def result_cells(value: Any, times: np.ndarray | None = None, inputs: Collection[str] = ()) -> dict[str, str]:
    """The cells of a number, a pass or fail, a curve at `times` (T,), or a dict of those. Raises `NoResult`.

    In a dict, None or NaN is a response that this run did not measure, and one of the `inputs` is no response. A
    series has its own times, and is interpolated at those of `times` that it spans.
    """
    if isinstance(value, pd.Series) and value.index.dtype.kind not in "iuf":
        value = value.to_dict()
    if not isinstance(value, Mapping):
        return _cells(UNNAMED, value, times)
    cells: dict[str, str] = {}
    for key, entry in value.items():
        is_gap = entry is None or (isinstance(entry, float | np.floating) and math.isnan(entry))
        if not is_gap and key not in inputs:
            cells |= _cells(" ".join(str(key).split()) or UNNAMED, entry, times)
    if not cells:
        raise NoResult(f"The result {reprlib.repr(value)} holds no value.")
    return cells


def _cells(name: str, value: Any, times: np.ndarray | None) -> dict[str, str]:
    if _has_times(value, times):
        own = value.sort_index()
        if times is None:
            times = own.index.to_numpy(float)
        else:
            times = times[(own.index.min() <= times) & (times <= own.index.max())]
        return _curve_cells(name, np.interp(times, own.index.to_numpy(float), own.to_numpy(float)).tolist(), times)
    if hasattr(value, "tolist"):  # NumPy, pandas and torch
        value = value.tolist()
    while isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    return _curve_cells(name, value, times) if isinstance(value, list | tuple) else {name: _cell(name, value)}


def _has_times(value: Any, times: np.ndarray | None) -> bool:
    """Whether it is a series whose index holds times. pandas stores even steps as it does the numbers of rows."""
    if not isinstance(value, pd.Series) or len(value) < 2:
        return False
    if not isinstance(value.index, pd.RangeIndex):
        return True
    return (value.index.start, value.index.step) != (0, 1) and (times is None or len(times) != len(value))


def _curve_cells(name: str, value: Sequence[Any], times: np.ndarray | None) -> dict[str, str]:
    if times is None:
        times = np.arange(len(value))
    if len(value) != len(times) or not value:
        raise NoResult(f"The curve {name!r} has {len(value):,} values for {len(times):,} times.")
    columns = [curve_column(name, time) for time in times.tolist()]
    return {column: _number(column, entry) for column, entry in zip(columns, value, strict=True)}


def _cell(name: str, value: Any) -> str:
    if isinstance(value, str):
        text = value.strip()
        if (fraction := _FRACTION.fullmatch(text)) and int(fraction[1]) <= int(fraction[2]) > 0:
            return f"{fraction[1]} of {fraction[2]}"
        if text.startswith(("<", ">")):
            return text[0] + _number(name, text[1:])
        value = WORDS.get(text.lower(), text)
    return OUTCOMES[value] if isinstance(value, bool) else _number(name, value)


def _number(name: str, value: Any) -> str:
    try:
        # Fortran writes 1.5D+03.
        number = float(re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", value) if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        shown = repr(value[:100]) if isinstance(value, str) else reprlib.repr(value)
        raise NoResult(f"The result for {name!r} is {shown}, which is no finite number.")
    return repr(number).removesuffix(".0")
