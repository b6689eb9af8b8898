"""Making one run."""

from __future__ import annotations

import ctypes
import inspect
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError, is_finite, listing, mention
from .results import NoResult, RunResult, result_cells

#: Makes one run, from its number and its inputs. It raises nothing on account of the simulator.
Attempt = Callable[[int, dict[str, Any]], RunResult]


@dataclass(frozen=True)
class FunctionCall:
    """An `Attempt` that calls a function with the inputs as keywords.

    The time limit is kept where the run is made. Its clock then leaves out any wait in a queue, and a run that hangs
    gives its worker back, which no executor could do for it.
    """

    function: Callable[..., Any]
    timeout: float | None = None
    times: np.ndarray | None = None

    def check(self, names: Sequence[str]) -> None:
        """Raise unless the function takes these inputs, as every run would otherwise be recorded as failed."""
        try:
            signature = inspect.signature(self.function)
        except (TypeError, ValueError):
            return
        try:
            signature.bind(**dict.fromkeys(names))
        except TypeError as error:
            message = f"The simulator is called with the keywords {listing(names)}, which it cannot take: {error}."
            raise InputError(message, option="simulator") from None

    def __call__(self, number: int, inputs: dict[str, Any]) -> RunResult:
        if self.timeout is None:
            return self._result(inputs)
        results: list[RunResult] = []
        thread = threading.Thread(target=lambda: results.append(self._result(inputs)), daemon=True)
        thread.start()
        try:
            thread.join(self.timeout)
            return results[0] if results else timed_out(self.timeout)
        finally:
            if thread.is_alive() and not results:
                # Python code ends at its next statement. Compiled code is left to finish, and its result is dropped.
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
                )

    def _result(self, inputs: dict[str, Any]) -> RunResult:
        try:
            return RunResult(result_cells(self.function(**inputs), self.times, inputs))
        except NoResult as error:
            return RunResult.failed(str(error))
        except (Exception, SystemExit) as error:
            return RunResult.failed(f"{type(error).__name__}: {error}")


def checked_times(t: Any) -> np.ndarray | None:
    """(T,) the times of a curve, if they were given."""
    if t is None:
        return None
    if np.ndim(t) != 1 or not all(map(is_finite, times := np.asarray(t).tolist())) or len(set(times)) < len(times):
        raise InputError(f"{mention('t')} must be a list of different finite numbers.", option="t")
    return np.array(times, float)


def check_timeout(timeout: Any) -> None:
    """Raise unless it is None or a time."""
    if timeout is not None and not (is_finite(timeout) and timeout > 0):
        raise InputError(
            f"{mention('timeout')} must be a number of seconds above 0, not {timeout!r}.", option="timeout"
        )


def timed_out(seconds: float) -> RunResult:
    """The result of a run that passed its time limit."""
    return RunResult.failed(f"No result within the time limit of {seconds:g} s.")
