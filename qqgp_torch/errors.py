"""The errors and warnings that the package raises on purpose, and the checks of options that raise them."""

import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib import import_module
from numbers import Real
from types import ModuleType
from typing import Any, TypeGuard


class QQGPError(Exception):
    """A problem that the user can fix. The command line prints its message and exits with code 2."""


class InputError(QQGPError, ValueError):
    """Bad data or a bad option."""


class FitError(QQGPError, RuntimeError):
    """A fit or a solve that failed numerically."""


class DeviceMemoryError(FitError):
    """A card that ran out of memory."""


class ModelFileError(QQGPError, ValueError):
    """A model file that cannot be written or read."""


class MissingExtraError(QQGPError, ImportError):
    """An optional dependency that is not installed."""


class QQGPWarning(UserWarning):
    """A result that needs a second look."""


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Say which part of a model a failed fit belongs to."""
    try:
        yield
    except FitError as error:
        raise FitError(f"{subject} could not be fitted. {error}") from None


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say which option or input an `InputError` is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None


def listing(items: Iterable[object], most: int = 20) -> str:
    """Join `items` for a message, quoting text and cutting a long list short."""
    words = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Raise unless `value` is one of `choices`, suggesting the nearest."""
    if isinstance(value, str) and value in choices:
        return
    near = get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"Unknown {option} {value!r}. Choose from {listing(choices, 40)}.{hint}")


def check_count(option: str, value: object, least: int = 1) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def check_share(option: str, value: object) -> None:
    """Raise unless `value` is a probability other than 0 and 1."""
    if not (is_finite(value) and 0 < value < 1):
        raise InputError(f"{option} must lie between 0 and 1, such as 0.95, not {value!r}.")


def check_switch(option: str, value: object) -> None:
    """Raise unless `value` is True or False."""
    if not isinstance(value, bool):
        raise InputError(f"{option} must be True or False, not {value!r}.")


def is_finite(value: Any) -> TypeGuard[float]:
    """Whether `value` is one finite real number. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the {extra!r} extra. Install it with: pip install 'qqgp-torch[{extra}]'"
        ) from error
