"""Making the runs of a batch, here or through an executor, so that no result is lost."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, as_completed, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any

from ..errors import InputError, QQGPWarning, mention
from .attempts import Attempt, FunctionCall
from .results import RunResult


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


def make_runs(
    attempt: Attempt, runs: Mapping[int, dict[str, Any]], executor: Any, keep: Callable[[int, RunResult], None]
) -> None:
    """Make the runs, which are keyed by their numbers, and `keep` each result as soon as it arrives."""
    if executor is None:
        for number, inputs in runs.items():
            keep(number, attempt(number, inputs))
        return
    batch = _ParallelRuns(attempt, runs, keep)
    try:
        batch.make(executor)
        if isinstance(executor, ProcessPoolExecutor):
            batch.remake_apart(executor)
    except BaseException:
        batch.salvage()
        raise
    finally:
        batch.close()
    batch.check()


class _ParallelRuns:
    """The runs of one batch.

    Attributes:
        going: The number of each run whose result has not been taken yet.
        faults: By a run's number, what kept the executor from making it. That says nothing about its inputs.
    """

    def __init__(
        self, attempt: Attempt, runs: Mapping[int, dict[str, Any]], keep: Callable[[int, RunResult], None]
    ) -> None:
        self.attempt = attempt
        self.runs = runs
        self.keep = keep
        self.going: dict[Future[RunResult], int] = {}
        self.faults: dict[int, Exception] = {}
        self._own_pools: dict[Future[RunResult], ProcessPoolExecutor] = {}

    def make(self, executor: Any) -> None:
        """All of them, through the user's executor."""
        for number, inputs in self.runs.items():
            try:
                self.going[executor.submit(self.attempt, number, inputs)] = number
            except Exception as error:
                self.faults[number] = error
        for future in as_completed(list(self.going)):
            # Dask tries a run on several workers before it blames the run.
            self._take(future, crashed=not future.cancelled() and type(future.exception()).__name__ == "KilledWorker")

    def remake_apart(self, broken: Any) -> None:
        """Those that a broken pool of processes lost, each in a process like the pool's, so that a crash is its own.

        A pool does not say which run ended its process. It ends all its other runs, and takes no more.
        """
        waiting = sorted(number for number, fault in self.faults.items() if isinstance(fault, BrokenProcessPool))
        loaded: dict[Future[RunResult], Future[bool]] = {}
        while waiting or self.going:
            while waiting and len(self.going) < broken._max_workers:
                number = waiting.pop(0)
                pool = ProcessPoolExecutor(1, broken._mp_context, broken._initializer, broken._initargs)
                # A process that cannot even load the simulator has not tried the run.
                loading = pool.submit(callable, self.attempt)
                with suppress(BrokenProcessPool):
                    future = pool.submit(self.attempt, number, self.runs[number])
                    self.going[future], self._own_pools[future], loaded[future] = number, pool, loading
                    del self.faults[number]
            for future in wait(self.going, return_when=FIRST_COMPLETED).done:
                can_load = loaded[future].exception() is None
                self._take(future, crashed=can_load and isinstance(future.exception(), BrokenProcessPool))
                self._own_pools.pop(future).shutdown()
                waiting = waiting if can_load else []

    def _take(self, future: Future[RunResult], crashed: bool = False) -> None:
        number = self.going[future]
        try:
            result = RunResult.failed("The run ended the process that made it.") if crashed else future.result()
        except Exception as error:
            self.faults[number] = error
        else:
            self.keep(number, result)
        del self.going[future]

    def salvage(self) -> None:
        """After an interrupt or an error, start no more runs, and keep the results of those that were started."""
        started = [future for future in self.going if not future.cancel()]
        self._keep_results([future for future in started if future.done()])
        # A command's runs are ended with the loop. A function's cannot be, and would finish in vain.
        if isinstance(self.attempt, FunctionCall) and (under_way := [own for own in started if own in self.going]):
            message = f"Waiting to record {len(under_way):,} runs that were started. Interrupt to give them up."
            warnings.warn(message, QQGPWarning, stacklevel=5)
            self._keep_results(under_way)

    def _keep_results(self, futures: list[Future[RunResult]]) -> None:
        for future in as_completed(futures):
            number = self.going.pop(future)
            # The interrupt itself may have made a run fail, by ending a program that it had started.
            if not future.cancelled() and future.exception() is None and not future.result().failure:
                with suppress(InputError):  # the first error is on its way already
                    self.keep(number, future.result())

    def close(self) -> None:
        """Let go of the processes that were started here."""
        for pool in self._own_pools.values():
            pool.shutdown(wait=False, cancel_futures=True)

    def check(self) -> None:
        """Raise if the executor failed to make some runs."""
        if not self.faults:
            return
        number, fault = min(self.faults.items())
        if isinstance(fault, InputError):
            raise fault
        raise InputError(
            f"The executor could not make {len(self.faults):,} runs, such as {self.runs[number]}, and they were not "
            f"recorded. {type(fault).__name__}: {fault} (A pool of processes needs a simulator that is defined at the "
            "top of a module.)",
            option="executor",
        ) from fault
