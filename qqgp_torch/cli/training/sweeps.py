"""Overrides that list several values, in Hydra's spelling: a,b and choice(a,b) and range(start,stop,step)."""

import itertools
import math
import re
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation

from ...errors import InputError

MAX_RUNS = 10_000
_CALL = re.compile(r"(choice|range)\((.*)\)", re.DOTALL)


def combinations(choices: Mapping[str, list[str]]) -> list[dict[str, str]]:
    """Every way to take one value for each key. The last key varies fastest."""
    if (count := math.prod(map(len, choices.values()))) > MAX_RUNS:
        raise InputError(f"The sweep has {count:,} runs, and the limit is {MAX_RUNS:,}.")
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


def swept_values(key: str, text: str) -> list[str]:
    """The distinct values that the right side of an override lists, each still as text."""
    call = _CALL.fullmatch(text)
    values = _split(call[2] if call else text)
    if len(values) > 1 and "" in values:
        raise InputError(f"{key}={text} lists an empty value. Write null for none, and put a comma itself in quotes.")
    if call and call[1] == "range":
        return _range(f"{key}={text}", values)
    return list(dict.fromkeys(values))


def _split(text: str) -> list[str]:
    """At the commas that stand outside brackets and quotes."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "'\"" and (depth or not parts[-1].strip()):
            quote = character
        elif character in "[{(":
            depth += 1
        elif character in "]})":
            depth -= 1
        elif character == "," and not depth:
            parts.append("")
            continue
        parts[-1] += character
    return [part.strip() for part in parts]


def _range(override: str, arguments: list[str]) -> list[str]:
    """In decimals, so that steps of 0.1 give 0.3."""
    try:
        numbers = [Decimal(argument) for argument in arguments]
        if len(numbers) == 1:
            numbers.insert(0, Decimal(0))
        if len(numbers) == 2:
            numbers.append(Decimal(1))
        start, stop, step = numbers
        count = math.ceil((stop - start) / step)
    except (InvalidOperation, ArithmeticError, ValueError):
        raise InputError(f"Cannot read {override}. Write range(start,stop) or range(start,stop,step).") from None
    if not 0 < count <= MAX_RUNS:
        raise InputError(f"{override} has {max(count, 0):,} values, and a sweep takes from 1 to {MAX_RUNS:,}.")
    return [format(start + position * step, "f") for position in range(count)]
