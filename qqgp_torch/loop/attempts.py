"""Making the runs of a batch, here or through an executor."""

from __future__ import annotations

import ctypes
import inspect
import threading
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Future, as_completed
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


def as_executor(executor: Any) -> tuple[Any, int]:
    """An executor or None, from either of those or a Dask client, and how many runs it makes at a time."""
    if executor is None:
        return None, 1
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
        raise InputError(
            f"{mention('executor')} must be a concurrent.futures executor, such as ThreadPoolExecutor(4), or a Dask "
            f"client, not {executor!r}.",
            option="executor",
        )
    # The interface has no word for an executor's size, so each kind is asked in its own way.
    client: Any = getattr(executor, "_client", None)
    if hasattr(client, "nthreads"):
        return executor, max(1, sum(client.nthreads().values()))
    return executor, getattr(executor, "_max_workers", None) or 1


def results_of(
    attempt: Attempt, runs: Mapping[int, dict[str, Any]], executor: Any
) -> Generator[tuple[int, RunResult], None, None]:
    """Make the runs, which are keyed by their numbers, and give each number with its result as soon as it arrives."""
    if executor is None:
        yield from ((number, attempt(number, inputs)) for number, inputs in runs.items())
        return
    numbers: dict[Future[RunResult], int] = {}
    faults: dict[int, Exception] = {}
    try:
        for number, inputs in runs.items():
            try:
                numbers[executor.submit(attempt, number, inputs)] = number
            except Exception as error:
                faults[number] = error
        for future in as_completed(numbers):
            try:
                result = future.result()
            except Exception as error:
                # Dask tries a run on several workers before it blames the run. Any other fault is the executor's.
                if type(error).__name__ != "KilledWorker":
                    faults[numbers[future]] = error
                    continue
                result = RunResult.failed("The run ended every worker that tried it.")
            yield numbers[future], result
    finally:
        for future in numbers:
            future.cancel()
    if faults:
        number, fault = min(faults.items())
        if isinstance(fault, InputError):
            raise fault
        raise InputError(
            f"The executor could not make {len(faults):,} runs, such as {runs[number]}, and they were not recorded. "
            f"{type(fault).__name__}: {fault} (A pool of processes needs a simulator that is defined at the top of a "
            "module, and that does not end its process.)",
            option="executor",
        ) from fault
