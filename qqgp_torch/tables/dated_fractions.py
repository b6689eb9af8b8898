"""Successes out of trials that a spreadsheet took for dates, as it takes 7/20 for the 20th of July."""

import re
from collections.abc import Collection

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})"
_EITHER_ORDER = re.compile(r"(?P<month>\d\d?)[/.](?P<day>\d\d?)[/.](?P<year>\d{4})")  # or the day first
_DATES = [
    re.compile(r"(?P<year>\d{4})-(?P<month>\d\d)-(?P<day>\d\d)(?:[ T]00:00:00)?"),
    _EITHER_ORDER,
    re.compile(rf"(?P<day>\d\d?)\.?[- ]{_MONTH}"),
    re.compile(rf"{_MONTH}[- ](?P<day>\d\d?)"),
]


def undated(cell: object) -> list[tuple[int, int]]:
    """The successes and trials that could have been typed for a date. Any other cell has none.

    Successes cannot exceed trials, so it does not matter whether the day or the month came first. The first of a month
    is also what a month and a year give, as 7/50 gives July 1950.
    """
    text = str(cell).strip().casefold()
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None)
    if match is None:
        return []
    month = int(match["month"]) if match["month"].isdigit() else _MONTHS.index(match["month"]) + 1
    smaller, larger = sorted([month, int(match["day"])])
    year = int(match.groupdict().get("year", 0)) % 100
    first_of_month = int(match["day"]) == 1 or (match.re is _EITHER_ORDER and smaller == 1)
    if first_of_month and larger <= min(year, len(_MONTHS)):
        return [(smaller, larger), (larger, year)]
    return [(smaller, larger)]


def settled(readings: list[tuple[int, int]], known_trials: Collection[int]) -> tuple[int, int] | None:
    """The only reading, or the only one with a number of trials that other runs have."""
    likely = readings if len(readings) == 1 else [reading for reading in readings if reading[1] in known_trials]
    return likely[0] if len(likely) == 1 else None
