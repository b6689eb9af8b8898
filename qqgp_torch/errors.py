"""The errors and warnings that the package raises on purpose, and the checks of options that raise them.

A message names an option through `mention`, so that the command line can show its own flag or key in that place.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from importlib import import_module
from numbers import Real
from types import ModuleType
from typing import Any, TypeGuard

#: An option and its value (`...` for none) -> what to type for them, or None to keep Python's spelling.
Spelling = Callable[[str, object], str | None]

_spelling: ContextVar[Spelling | None] = ContextVar("spelling", default=None)


class QQGPError(Exception):
    """A problem that the user can fix. The command line prints its message and exits with code 2."""


class InputError(QQGPError, ValueError):
    """Bad data or a bad option.

    Attributes:
        option: The name of the argument to correct or to give, or None if the error concerns no single one.

    Example:
        >>> import qqgp_torch as qq
        >>> try:
        ...     qq.NUTS(chains=0)
        ... except qq.InputError as error:
        ...     print(error.option, "-", error)
        chains - chains must be a whole number of at least 1, not 0.
    """

    def __init__(self, *args: object, option: str | None = None) -> None:
        super().__init__(*args)
        self.option = option


class FitError(QQGPError, RuntimeError):
    """A fit or a solve that failed numerically.

    Every start failed, a solve did not converge, or a card ran out of memory.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> try:
        ...     model = qq.Emulator(kernel="ec").fit(X, y)
        ... except qq.FitError:
        ...     model = qq.Emulator(kernel="ec", correlation="matern52").fit(X, y)
    """


class DeviceMemoryError(FitError):
    """A card that ran out of memory."""


class ModelFileError(QQGPError, ValueError):
    """A model file that cannot be written or read.

    It is missing, damaged, not a model file, or from a later release.

    Example:
        >>> import qqgp_torch as qq
        >>> try:
        ...     qq.load("missing.qqgp")
        ... except qq.ModelFileError as error:
        ...     print(error)
        There is no model file at missing.qqgp.
    """


class MissingExtraError(QQGPError, ImportError):
    """An optional dependency that is not installed."""


class QQGPWarning(UserWarning):
    """A result that needs a second look.

    Example:
        >>> import warnings
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(16)
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", qq.QQGPWarning)  # stop at a doubtful fit
        ...     model = qq.Emulator(kernel="ec").fit(X, y)
    """


def mention(option: str, value: object = ..., *, python: str | None = None) -> str:
    """Name an option, or an option with a value, as the reader of a message would type it.

    Call it when the message is shown: a constant, or text in a model file, would keep the spelling of its making.

    Args:
        option: The name of the Python argument.
        value: The value to show with it, if any.
        python: What Python users read, if not the option in backticks or `option=value`.

    Returns:
        "method='exact'" for `mention("method", "exact")`, or "model.method=exact" on the command line.
    """
    spelling = _spelling.get()
    typed = spelling(option, value) if spelling else None
    if typed is not None:
        return typed
    if python is not None:
        return python
    if value is ...:
        return f"`{option}`"
    return f"{option}={value!r}"


@contextmanager
def spelling_options(spelling: Spelling) -> Iterator[None]:
    """Make `mention` use another interface's names within the block, in this thread."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Say which part of a model a failed fit belongs to."""
    try:
        yield
    except FitError as error:
        raise FitError(f"{subject} could not be fitted. {error}") from None


@contextmanager
def about(subject: str, option: str | None = None) -> Iterator[None]:
    """Say which option or input an `InputError` is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}", option=option or error.option) from None


def listing(items: Iterable[object], most: int = 20) -> str:
    """Join `items` for a message, quoting text and cutting a long list short."""
    words = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def _subject(words: str) -> tuple[str, str | None]:
    """How a check names what it checks, and which option that is. `words` is a phrase, or a name with or without ``."""
    option = words.strip("`")
    if not option.isidentifier():
        return words, None
    return mention(option, python=words), option


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    """Raise unless the `value` of an option is one of `choices`, suggesting the nearest."""
    subject, name = _subject(option)
    check_known(subject, value, choices, option=name)


def check_known(noun: str, value: object, choices: Collection[str], *, option: str | None = None) -> None:
    """Raise unless `value` names one of the `choices`, which are things such as inputs, suggesting the nearest."""
    if isinstance(value, str) and value in choices:
        return
    near = get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"Unknown {noun} {value!r}. Choose from {listing(choices, 40)}.{hint}", option=option)


def check_count(option: str, value: object, least: int = 1) -> None:
    """Raise unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        subject, name = _subject(option)
        raise InputError(f"{subject} must be a whole number of at least {least}, not {value!r}.", option=name)


def check_share(option: str, value: object) -> None:
    """Raise unless `value` is a probability other than 0 and 1."""
    if not (is_finite(value) and 0 < value < 1):
        subject, name = _subject(option)
        raise InputError(f"{subject} must lie between 0 and 1, such as 0.95, not {value!r}.", option=name)


def check_switch(option: str, value: object) -> None:
    """Raise unless `value` is True or False."""
    if not isinstance(value, bool):
        subject, name = _subject(option)
        raise InputError(f"{subject} must be True or False, not {value!r}.", option=name)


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
