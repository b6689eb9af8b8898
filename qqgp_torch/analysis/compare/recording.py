"""Keeping the warnings of each thread apart, since a cluster's worker may fit several models at once."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_LOCK = threading.Lock()
_CAPTURE = ExitStack()  # the filters belong to the process: the first thread in changes them, the last restores them
_MESSAGES: dict[int, list[str]] = {}  # by thread


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings, each on one line, in place of showing them."""
    thread = threading.get_ident()
    with _LOCK:
        if not _MESSAGES:
            _start_capture()
        outer = _MESSAGES.get(thread)
        messages = _MESSAGES[thread] = []
    try:
        yield messages
    finally:
        with _LOCK:
            if outer is None:
                del _MESSAGES[thread]
            else:
                _MESSAGES[thread] = outer
            if not _MESSAGES:
                _CAPTURE.close()


def _start_capture() -> None:
    show = warnings.showwarning

    def record(message: Warning | str, *others: Any, **options: Any) -> None:
        messages = _MESSAGES.get(threading.get_ident())
        if messages is None:
            show(message, *others, **options)
        else:
            messages.append(" ".join(str(message).split()))

    _CAPTURE.enter_context(warnings.catch_warnings())
    for category in (UserWarning, RuntimeWarning):
        warnings.simplefilter("always", category)
    warnings.showwarning = record
