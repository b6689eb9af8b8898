"""Finding the result in what a command printed."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from .results import NoResult

_VALUE = r"""["']?((?:\d+ of \d+)|[^\s,;"']+)"""
_PAIR = re.compile(rf"([^\s,;=:]+)\s*[=:]\s*{_VALUE}")


def printed_result(text: str, names: Sequence[str] = ()) -> Any:
    """The result as a function would return it. Raises `NoResult`.

    It is the whole text or else its last line, as JSON, as pairs such as `lift=1.2 drag=0.3`, as one value, or as the
    numbers of a curve. With the `names` of the responses, other keys are dropped, and a pair may stand on any line.
    """
    lines = text.strip().splitlines()
    if not lines:
        raise NoResult("The command gave no output.")
    value = _json(text)
    if value is None:
        value = _json(lines[-1])
    if value is None and names and (found := _named_pairs(text, names)):
        value = found
    if value is None:
        value = _line(lines[-1].strip())
    if not names:
        return value
    if isinstance(value, dict):
        if value.keys().isdisjoint(names):
            raise NoResult(f"The output has no value for {names[0]!r}. It ends: {lines[-1]}")
        return {name: value.get(name) for name in names}
    if len(names) == 1:
        return {names[0]: value}
    if not isinstance(value, list) or len(value) != len(names):
        raise NoResult(f"The output does not end in {len(names)} values, one for each response: {lines[-1]}")
    return dict(zip(names, value, strict=True))


def _json(text: str) -> dict[str, Any] | list[Any] | None:
    with suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(text), dict | list):
            return value
    return None


def _named_pairs(text: str, names: Sequence[str]) -> dict[str, str]:
    """The last value that the text gives each name."""
    found = {name: re.findall(rf"(?<!\w){re.escape(name)}[ \t]*[=:][ \t]*{_VALUE}", text) for name in names}
    return {name: values[-1] for name, values in found.items() if values}


def _line(line: str) -> Any:
    if _PAIR.search(line) and not _PAIR.sub("", line).strip(" \t,;"):
        pairs = dict(_PAIR.findall(line))
        if any(re.search(r"\d", value) for value in pairs.values()):  # unlike "Error: diverged"
            return pairs
    words = re.split(r"\s*[,;]\s*|\s+", line.rstrip(",;"))
    is_list = len(words) > 1 and all(re.match(r"(?i)[-+<>]?[\d.]|nan|true|false|pass|fail", word) for word in words)
    return words if is_list else line
