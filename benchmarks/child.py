"""Calling a function in a new process, for its peak memory, a time limit, or to keep its imports out of ours."""

from __future__ import annotations

import multiprocessing
import sys
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from .study import Skip


class TimeLimit(Exception):
    """The child was stopped at its time limit."""


class Finished(NamedTuple):
    """What the function returned, and the most memory that its whole process held, imports included."""

    value: Any
    peak_mb: float


def in_child(function: Callable[..., Any], *args: Any, limit: float | None = None) -> Finished:
    """Call a module-level `function` in a new interpreter. `limit` seconds count from when its module is imported."""
    context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(writer, function, args))
    process.start()
    writer.close()
    try:
        reader.recv()
        if not reader.poll(limit):
            raise TimeLimit(f"over {limit:g} s")
        outcome = reader.recv()
        process.join(5)
    except EOFError:
        process.join()
        raise RuntimeError(f"The child process ended with code {process.exitcode} and no result.") from None
    finally:
        process.kill()
        process.join()
        reader.close()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _serve(writer: Connection, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    writer.send("started")
    try:
        writer.send(Finished(function(*args), peak_mb()))
    except Skip as skip:
        writer.send(skip)
    except Exception:
        writer.send(RuntimeError(f"In the child process:\n{traceback.format_exc()}"))


def peak_mb() -> float:
    """The most resident memory that this process has held so far."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 1e6
    if sys.platform == "linux":
        # Linux carries ru_maxrss over from the parent, so it would report the parent's peak.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
