"""The largest table that is read. Each limit is checked before the memory is spent."""

from ..errors import InputError

LIMITS = {
    "bytes": 2_000_000_000,
    "rows": 20_000_000,
    "columns": 20_000,
    "cells": 100_000_000,
    "characters in one line": 5_000_000,
}
_MOST_EXPANSION = 200
_ALWAYS_UNPACKED = 100_000_000


def check_limit(what: str, count: int) -> None:
    """Raise if a table has more than the limit of `what`."""
    if count > LIMITS[what]:
        raise InputError(f"The table has more than {LIMITS[what]:,} {what}, which is the limit.")


def check_unpacked(unpacked: int, packed: int) -> None:
    """Raise if a compressed file grows as no table of runs does."""
    check_limit("bytes", unpacked)
    if unpacked > max(_ALWAYS_UNPACKED, _MOST_EXPANSION * packed):
        raise InputError(
            f"The file unpacks to more than {_MOST_EXPANSION} times its size, which is the limit. "
            "If it really is a table, save it as uncompressed CSV."
        )
