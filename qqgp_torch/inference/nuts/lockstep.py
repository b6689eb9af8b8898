"""Advancing several ordinary functions in step, so that one batched evaluation answers them all.

Pyro's sampler calls its potential from deep in a recursion, and a small likelihood costs little more for four
positions than for one. So each chain gets a thread, used as a coroutine: only one ever runs at a time.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any

import pyro
import torch

#: Hands over a question, and waits for its answer.
Ask = Callable[[Any], Any]

_GLOBAL_STATE = threading.RLock()


def in_lockstep(
    functions: Sequence[Callable[[Ask], Any]], seeds: Sequence[int], answer: Callable[[list[Any]], Sequence[Any]]
) -> list[Any]:
    """`[function(ask) for function in functions]`, where `answer` gets the open questions of all at once.

    Each function sees torch's global generator as a stream of its own, from its seed.
    """
    tasks = [_Task(function, seed) for function, seed in zip(functions, seeds, strict=True)]
    waiting = tasks
    replies: Sequence[Any] = [None] * len(tasks)
    try:
        while True:
            with _borrowed_state():
                for task, reply in zip(waiting, replies, strict=True):
                    task.resume(reply)
            waiting = [task for task in waiting if not task.finished]
            if not waiting:
                return [task.latest for task in tasks]
            replies = answer([task.latest for task in waiting])
    finally:
        with _borrowed_state():
            for task in tasks:
                task.stop()


@contextmanager
def _borrowed_state() -> Iterator[None]:
    """Pyro draws from the global generator and switches its checks on and off. Put both back."""
    with _GLOBAL_STATE, pyro.validation_enabled(False):
        before = torch.get_rng_state()
        try:
            yield
        finally:
            torch.set_rng_state(before)


class _Stopped(BaseException):
    """Unwinds a function whose answer will not come."""


class _Task:
    """`latest` is the function's open question, or its result once it has `finished`."""

    def __init__(self, function: Callable[[Ask], Any], seed: int) -> None:
        self.finished = False
        self.latest: Any = None
        self._state = torch.Generator("cpu").manual_seed(seed).get_state()
        self._replies: SimpleQueue[Any] = SimpleQueue()
        self._reports: SimpleQueue[tuple[bool, Any]] = SimpleQueue()
        self._thread = threading.Thread(target=self._run, args=(function,), daemon=True)
        self._thread.start()

    def resume(self, reply: Any) -> None:
        torch.set_rng_state(self._state)
        self._replies.put(reply)
        self.finished, self.latest = self._reports.get()
        self._state = torch.get_rng_state()
        if isinstance(self.latest, BaseException):
            raise self.latest

    def stop(self) -> None:
        self._replies.put(_Stopped)
        self._thread.join()

    def _reply(self) -> Any:
        if (reply := self._replies.get()) is _Stopped:
            raise _Stopped
        return reply

    def _ask(self, question: Any) -> Any:
        self._reports.put((False, question))
        return self._reply()

    def _run(self, function: Callable[[Ask], Any]) -> None:
        try:
            self._reply()
            self._reports.put((True, function(self._ask)))
        except BaseException as error:
            self._reports.put((True, error))
