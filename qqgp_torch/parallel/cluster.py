"""Mapping a function over parts of a problem, in this process or on a Dask cluster."""

from __future__ import annotations

import copy
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from types import ModuleType
from typing import Any, Literal, Self

import torch
from torch import Tensor

from ..context import Context, progress_bar
from ..errors import FitError, InputError, import_extra
from .pickling import Parcel, run_parcels

_ATTEMPTS = 5  # losses of workers that one `map` survives
_WAIT_SECONDS = 120  # for a first worker, which a batch queue may take a while to start
_PATIENCE_SECONDS = 5  # between checks that a busy part's worker is still there
_LEAST_ROWS = 1000  # fewer are predicted sooner than sent


def map_parts(
    function: Callable[[Any, Any], Any], shared: Any, parts: Sequence[Any], context: Context, label: str | None = None
) -> list[Any]:
    """`[function(shared, part) for part in parts]`, on `context.cluster` if there is one. `label` names a bar."""
    with Spread(context.cluster) as spread:
        spread.place(shared, parts)
        with progress_bar(context.progress if label else False, label or "", len(parts), "part") as bar:
            return spread.map(function, done=bar.update)


def predict_parts(posterior: Any, verb: Literal["mean", "moments"], x: Tensor, context: Context) -> Any:
    """`posterior.mean(x)` or `.moments(x)`, with the rows x (m, d) shared out over `context.cluster` if there is one.

    The posterior is sent once, and stays on the workers for as long as it lives here.
    """
    if context.cluster is None or x.dim() != 2 or len(x) < _LEAST_ROWS or x.requires_grad:
        return getattr(posterior, verb)(x)
    with _PREDICTING:
        if posterior not in _RESIDENT or not _RESIDENT[posterior][0].usable:
            # A copy, because the entry must not keep its key alive.
            _RESIDENT[posterior] = Spread(context.cluster), copy.copy(posterior)
        spread, shared = _RESIDENT[posterior]
        spread.place(shared, x.chunk(spread.width))
        parts = spread.map(_predict, verb)
    return torch.cat(parts, -1) if verb == "mean" else tuple(torch.cat(side, -1) for side in zip(*parts, strict=True))


_RESIDENT: weakref.WeakKeyDictionary[Any, tuple[Spread, Any]] = weakref.WeakKeyDictionary()
_PREDICTING = threading.Lock()


@torch.no_grad()
def _predict(posterior: Any, x: Tensor, verb: str) -> Any:
    return getattr(posterior, verb)(x)


class Spread:
    """Parts that stay where they were sent, so that later calls move only their arguments and results.

    A `Context` arrives on a worker without its cluster and its bars. Functions should set their own gradient mode.
    What they cache on `shared` or on a part stays with the worker.

    Args:
        cluster: A Dask client, a scheduler's address, or None to work in this process.

    Attributes:
        traffic: Bytes of data, arguments and results that have been sent and received, without Dask's own messages.
    """

    def __init__(self, cluster: Any) -> None:
        self.client, self._shared, self._parts = None, None, list[Any]()
        self.traffic = 0
        self._placed: dict[int | None, Any] = {}  # futures by position; None is the shared data
        self._homes: dict[int, list[str] | None] = {}  # the worker that a part is tied to, if any
        self._finish: Callable[[], Any] = self._placed.clear
        if cluster is not None:
            self.client = _connect(cluster)
            if self.client is not cluster:
                self._finish = weakref.finalize(self, self.client.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the workers' memory, and any connection that was opened here."""
        self._placed.clear()
        self._finish()

    @property
    def usable(self) -> bool:
        """Whether the connection, if any, is still open."""
        return self.client is None or self.client.status == "running"

    @property
    def width(self) -> int:
        """How many parts can run at once."""
        return 1 if self.client is None else sum(self._workers().values())

    def place(self, shared: Any, parts: Sequence[Any]) -> None:
        """Set what every part needs, and the parts. They are sent on first use."""
        if shared is not self._shared:
            self._placed.pop(None, None)
        for position in range(len(self._parts)):
            self._placed.pop(position, None)
        self._homes.clear()
        self._shared, self._parts = shared, list(parts)

    def map(self, function: Callable[..., Any], *arguments: Any, done: Callable[[], Any] = lambda: None) -> list[Any]:
        """`function(shared, part, *arguments)` for each part, in order. `done` is called as each one ends."""
        results: dict[int, Any] = {}
        for position, result in (
            self._here(function, arguments) if self.client is None else self._away(function, arguments)
        ):
            results[position] = result
            done()
        return [results[position] for position in range(len(self._parts))]

    def _here(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Iterator[tuple[int, Any]]:
        return enumerate(function(self._shared, part, *arguments) for part in self._parts)

    def _away(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Iterator[tuple[int, Any]]:
        call, waiting, cause = Parcel((function, arguments)), set(range(len(self._parts))), None
        for _ in range(_ATTEMPTS):
            try:
                for position, answer in self._answers(call, sorted(waiting)):
                    succeeded, result = answer.value
                    if not succeeded:
                        break
                    waiting.remove(position)
                    yield position, result
                else:
                    return
            except (CancelledError, OSError, _distributed().KilledWorker) as error:
                cause = error
            else:
                raise result
        raise FitError(
            f"The cluster lost workers {_ATTEMPTS} times in one step. Check their logs and their memory limit."
        ) from cause

    def _answers(self, call: Parcel, positions: list[int]) -> Iterator[tuple[int, Parcel]]:
        """One attempt, which raises if a worker is lost."""
        assert self.client is not None
        self._send(positions)
        shared, tasks = self._placed[None], {}
        try:
            for k in positions:
                tasks[k] = self.client.submit(
                    run_parcels, call, shared, self._placed[k], pure=False, workers=self._homes[k]
                )
            for k, task in tasks.items():
                answer = self._result(task, k)
                self.traffic += len(call.data) + len(answer.data)
                yield k, answer
        finally:
            for task in tasks.values():
                task.release()

    def _result(self, task: Any, position: int) -> Parcel:
        assert self.client is not None
        while True:
            try:
                return task.result(timeout=_PATIENCE_SECONDS)
            except TimeoutError:
                # A worker that retires hands its data on, so Dask would wait for it for ever.
                home = self._homes[position]
                if home and home[0] not in self.client.nthreads():
                    raise

    def _send(self, positions: list[int]) -> None:
        """Send whatever no running worker holds, each part to the worker that has the fewest for its threads."""
        threads = self._workers()
        if not self._held(None, threads):
            # To one worker, from which the others fetch it. Dask's broadcast never ends if a worker leaves meanwhile.
            self._placed[None] = self._scatter(self._shared, None)
        missing = [k for k in positions if not self._held(k, threads)]
        for k in missing:
            self._placed.pop(k, None)
            self._homes.pop(k, None)
        load = Counter(home[0] for home in self._homes.values() if home)
        for k in missing:
            worker = min(threads, key=lambda address: load[address] / threads[address])
            load[worker] += 1
            self._placed[k] = self._scatter(self._parts[k], worker)
            # Left free, Dask moves parts to whichever worker is idle, which pays only if there is a queue.
            self._homes[k] = [worker] if len(self._parts) <= sum(threads.values()) else None

    def _held(self, position: int | None, threads: dict[str, int]) -> bool:
        home = None if position is None else self._homes.get(position)
        stored = position in self._placed and self._placed[position].status == "finished"
        return stored and (not home or home[0] in threads)

    def _scatter(self, value: Any, worker: str | None) -> Any:
        assert self.client is not None
        parcel = Parcel(value)
        self.traffic += len(parcel.data)
        try:
            return self.client.scatter(parcel, hash=False, workers=worker, timeout=_PATIENCE_SECONDS)
        except KeyError as error:  # how the scheduler refuses an address that it no longer knows
            raise ConnectionError(f"The worker {worker} has left.") from error

    def _workers(self) -> dict[str, int]:
        """The threads of each worker that takes work, which one that is paused or retiring does not."""
        assert self.client is not None
        while not (threads := self.client.sync(self.client.scheduler.ncores_running)):
            # An adaptive cluster starts a worker only for a task that is waiting.
            task = self.client.submit(int, pure=False)
            try:
                task.result(timeout=_WAIT_SECONDS)
            except TimeoutError:
                raise FitError(f"The cluster has had no worker for {_WAIT_SECONDS} seconds.") from None
            finally:
                task.release()
        return threads


def _distributed() -> ModuleType:
    return import_extra("distributed", "dask", "A cluster")


def _connect(cluster: Any) -> Any:
    distributed = _distributed()
    if isinstance(cluster, distributed.Client):
        if cluster.status != "running":
            raise InputError(f"The Dask client given as `cluster` is {cluster.status}. Give a new one, or None.")
        return cluster
    address = getattr(cluster, "scheduler_address", cluster)
    if not isinstance(address, str) or not address:
        raise InputError(
            f"cluster must be a Dask client or a scheduler's address (tcp://HOST:PORT), not {cluster!r}.",
            option="cluster",
        )
    try:
        return distributed.Client(cluster, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from error
