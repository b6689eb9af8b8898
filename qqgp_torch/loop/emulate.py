"""`qq.emulate`."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from sklearn.base import clone

from ..emulators.curves.emulator import CurveEmulator
from ..emulators.emulator import Emulator
from ..errors import InputError, mention
from ..simulators import Simulator
from ..space.space import Space
from .attempts import FunctionCall, check_timeout, checked_times
from .executors import as_executor
from .levels import RunLevels
from .plan import Plan
from .record import open_record
from .rounds import Loop


def emulate(
    simulator: Callable[..., Any],
    space: Space | Mapping[str, Any] | None = None,
    *,
    budget: float | None = None,
    error: float | Mapping[str, float] | None = None,
    goal: str | Mapping[Any, str | float] | None = None,
    level: float | None = None,
    response: object = None,
    subject_to: Iterable[str] | None = None,
    target_curve: Any = None,
    record: str | os.PathLike[str] | None = None,
    batch: int | None = None,
    executor: Any = None,
    timeout: float | None = None,
    model: Emulator | CurveEmulator | None = None,
    t: Any = None,
    seed: int = 0,
    progress: bool | str = "auto",
) -> Any:
    """Run a simulator on a design, fit an emulator, and choose more runs until it is good enough.

    The loop stops when the error is small enough, the goal has stopped improving, or the budget is spent. With both a
    goal and an error it pursues the goal first, and goes on until both are met. A run that raises, passes its time
    limit or gives no finite result is recorded as failed, and later runs avoid its surroundings.

    Args:
        simulator: A function of the inputs as keywords, with None for an input that does not apply. It returns a
            number, True or False, a dict of those by response, or a curve as a sequence or a pandas series.
        space: The inputs. One of `qq.simulators` brings its own.
        budget: The most runs, 100 by default, counting those that failed and those that the record has already. If the
            `model` has a `fidelity` with costs, it is the most that they may cost, and the simulator gets that too.
        error: The root mean squared error to reach on fresh runs, in the units of the response and with any noise
            included. For several responses, a dict of those that matter.
        goal, level, response, subject_to, target_curve: As for `analysis.suggest`. The error is that of the runs which
            probably work and keep to the limits.
        record: A .csv file that gets each result as soon as it arrives. If it exists, the loop goes on from its runs.
            Without one, a loop that is interrupted or raises puts its runs in a temporary file, which the error names.
        batch: How many runs to choose between two fits. By default it grows with the runs, and keeps all workers busy.
        executor: A `concurrent.futures` executor or a Dask client, to make the runs of a batch in parallel.
        timeout: The seconds that a run may take. It is then made in a thread of its own.
        model: An emulator with the options that you want. It is copied, and stays as it is.
        t: (T,) the times of a curve. A series is interpolated at them. By default they are its index, or 0, 1, ...
        seed: For the design and the search.
        progress: True, False, or "auto" for a bar on a terminal, with the runs, the error and the best result.

    Returns:
        The fitted emulator. Its summary says why the loop stopped, and so does the dict `metadata_["loop"]`: `stopped`
        is "error", "goal", "budget", "space" if no other run is possible, or "failures" after many in a row. It also
        has a `message`, the numbers of `runs` and of those that `failed`, their `cost`, the estimated `error` of each
        response, and a list of the `best` runs.

    Example:
        >>> import qqgp_torch as qq
        >>> def sag(span, wood):
        ...     return span**2 / {"oak": 12, "pine": 9}[wood]
        >>> space = qq.Space({"span": (2, 12), "wood": ["oak", "pine"]})
        >>> model = qq.emulate(sag, space, budget=60, error=0.1, record="runs.csv")
        >>> model.metadata_["loop"]["stopped"]
        'error'
    """
    if isinstance(simulator, Simulator):
        space = simulator.space if space is None else space
        t = simulator.times if t is None else t
        simulator = partial(_one_run, simulator)
    if not callable(simulator):
        message = f"The simulator must be a function, not {type(simulator).__name__}. For a command, use `qqgp run`."
        raise InputError(message, option="simulator")
    if not isinstance(space, Space | Mapping):
        message = f"{mention('space')} must be a qq.Space, such as qq.Space({{'x': (0, 1)}}), not {space!r}."
        raise InputError(message, option="space")
    space = space if isinstance(space, Space) else Space(space)
    check_timeout(timeout)
    if progress not in (True, False, "auto"):
        raise InputError(f"{mention('progress')} must be True, False or 'auto', not {progress!r}.", option="progress")
    levels = _levels(model, space)
    attempt = FunctionCall(simulator, timeout, checked_times(t))
    attempt.check(levels.inputs.names)
    executor, workers = as_executor(executor)
    plan = Plan(levels, budget, error, goal, level, response, _limits(subject_to), target_curve, batch, workers, seed)
    with open_record(levels.inputs, record) as runs:
        fitted = Loop(plan, runs, partial(_unfitted, model, levels.space)).run(attempt, executor, progress)
    return fitted.set_params(progress="auto" if model is None else model.progress)


def _one_run(simulator: Simulator, /, **inputs: Any) -> Any:
    return simulator([inputs])[0]


def _limits(subject_to: Any) -> tuple[str, ...]:
    if subject_to is None or isinstance(subject_to, str):
        return () if subject_to is None else (subject_to,)
    if isinstance(subject_to, Mapping) or not isinstance(subject_to, Iterable):
        message = f"{mention('subject_to')} must be a list such as ['cost <= 5'], not {subject_to!r}."
        raise InputError(message, option="subject_to")
    return tuple(subject_to)


def _levels(model: Any, space: Space) -> RunLevels:
    """Those of the model's fidelity. It raises now what the first fit would raise only after the first runs."""
    if model is None:
        return RunLevels(space)
    if not isinstance(model, Emulator | CurveEmulator):
        raise InputError(f"`model` must be an Emulator or a CurveEmulator, not {model!r}.", option="model")
    if model.space is not None and model.space != space:
        raise InputError("`model` declares another space than the loop's. Leave its own out.", option="model")
    model._checked_options(model.get_params())
    return RunLevels.of(space, model)


def _unfitted(model: Any, space: Space, responses: Sequence[str], curves: bool) -> Any:
    if model is None:
        model = CurveEmulator() if curves else Emulator()
    return clone(model).set_params(space=space, qualitative=None, progress=False)
