"""What every command does with messages, warnings, errors and interrupts."""

import errno
import os
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from ..errors import InputError, QQGPError, QQGPWarning, spelling_options
from .keys import as_typed, key_of

_GRACE = 2.0  # seconds that an interrupted command has to tidy up


def say(message: str) -> None:
    """Print a message on standard error, which is for everything but results."""
    click.echo(message, err=True)


def show(result: str) -> None:
    """Print a result on standard output, escaping what the terminal's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    click.echo(result.encode(encoding, "backslashreplace").decode(encoding))


class CommandGroup(click.Group):
    """A group of commands that end with code 2 and one message on a user's mistake, and 130 on Ctrl-C."""

    def main(self, args: Sequence[str] | None = None, *others: Any, **options: Any) -> Any:  # type: ignore[override]
        # On Windows click would replace a pattern of columns, such as y_*, by the files that match it. Those shells
        # do not expand ~ either, so that much of click's work is kept.
        if args is None and os.name == "nt":
            args = [os.path.expanduser(argument) for argument in sys.argv[1:]]
        return super().main(args, *others, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of a study, not of the alphabet

    def invoke(self, ctx: click.Context) -> Any:
        said: set[str] = set()

        def show_warning(message: Warning | str, *_: object, **__: object) -> None:
            line = " ".join(str(message).split())
            if line not in said:
                said.add(line)
                say(f"Warning: {line}")

        try:
            with warnings.catch_warnings(), _prompt_interrupts(), spelling_options(as_typed):
                warnings.simplefilter("always", QQGPWarning)
                warnings.showwarning = show_warning
                return super().invoke(ctx)
        except KeyboardInterrupt:
            message, code = "\nInterrupted.", 130
        except QQGPError as error:
            message, code = f"Error: {_with_key(error)}", 2
        except MemoryError:
            message, code = "Error: Out of memory. Use fewer rows or columns, or a machine with more memory.", 2
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise  # click itself ends quietly on a closed pipe
            _drop_pending_output()
            message, code = f"Error: Cannot write the output: {error.strerror}.", 2
        say(message)
        ctx.exit(code)


def _with_key(error: QQGPError) -> str:
    """An error's message, after the flag or key that it concerns unless it names that itself."""
    key = key_of(error.option) if isinstance(error, InputError) and error.option else None
    if key is None or key in str(error):
        return str(error)
    return f"{key}: {error}"


@contextmanager
def _prompt_interrupts() -> Iterator[None]:
    """End the process soon after Ctrl-C even inside one long factorisation, during which Python raises nothing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    listener, speaker = socket.socketpair()
    speaker.setblocking(False)
    finished = threading.Event()

    def watch() -> None:
        with listener:
            while numbers := listener.recv(64):
                if signal.SIGINT in numbers and not finished.wait(_GRACE):
                    os.write(2, b"\nInterrupted.\n")
                    os._exit(130)

    previous = signal.set_wakeup_fd(speaker.fileno())
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        finished.set()
        speaker.close()


def _drop_pending_output() -> None:
    """Keep Python from failing on the same output again as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
