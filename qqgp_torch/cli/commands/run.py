"""`qqgp run`."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...gp.options import BY_RESPONSE
from ...loop.attempts import check_timeout, checked_times
from ...loop.command import CommandCall
from ...loop.levels import RunLevels
from ...loop.plan import Plan
from ...loop.record import open_record
from ...loop.rounds import Loop
from ...space.space import Space
from ...tables import read_table
from ..config import Config, resolve
from ..models import build_model
from ..outputs import check_output
from ..spaces import read_space
from ..terminal import say, show
from .suggest import read_curve, read_goal


def run(
    command: Sequence[str],
    *,
    space: str,
    overrides: Sequence[str],
    config: str | None,
    record: str,
    output: str,
    target: Sequence[str],
    template: Sequence[str],
    folder: str | None,
    result: str | None,
    jobs: int,
    timeout: float | None,
    **aims: Any,
) -> None:
    """Emulate the program that `command` starts over the inputs in the file `space`, and save the model."""
    settings = resolve(config, {"data.target": tuple(target)}, overrides)
    levels = _levels(settings, read_space(space))
    inputs = levels.inputs
    if output == "-" or Path(output).resolve() == Path(record).resolve():
        raise InputError("The model needs a file of its own. Give -o model.qqgp.")
    check_output(output, space, config, *template)
    check_timeout(timeout)
    plan = _plan(levels, settings, jobs, **aims)
    if folder is None and (template or result):
        folder = str(Path(record).with_suffix(""))
    simulator = CommandCall(
        command,
        inputs.names,
        templates=template,
        folder=None if folder is None else Path(folder),
        result=result,
        responses=settings.data.target,
        timeout=timeout,
        times=checked_times(settings.data.times or None),
    )
    if not simulator.placed:
        say(f"With no placeholder such as {{{inputs.names[0]}}}, the command must read JSON on standard input.")

    def make_model(responses: Sequence[str], curves: bool) -> Any:
        return build_model(settings, levels.space, responses, curves).set_params(progress=False)

    # The runs are ended before the pool waits for its threads.
    with open_record(inputs, record) as runs, ThreadPoolExecutor(jobs) as pool, simulator:
        if len(runs):
            say(f"Going on from the {len(runs):,} runs in {record}.")
        model = Loop(plan, runs, make_model).run(simulator, pool if jobs > 1 else None, settings.model.progress, say)
    settings.model.trend, settings.cluster = model.trend, None  # a model file that is passed on names no host
    settings.data.target = model.response_names_
    model.save(output, metadata=model.metadata_ | {"config": asdict(settings)})
    say(model.metadata_["loop"]["message"])
    say(f"Saved {output}. The runs are in {record}.")
    show(str(model.summary()))


def _plan(
    levels: RunLevels,
    settings: Config,
    workers: int,
    *,
    budget: float | None,
    error: str | dict[str, str] | None,
    goal: Sequence[str],
    level: float | None,
    response: str | None,
    subject_to: Sequence[str],
    target_curve: str | None,
    batch: int | None,
    seed: int,
) -> Plan:
    """From the flags, and else from the `search` section."""
    saved = settings.search
    if saved.fixed:
        raise InputError("search.fixed does not apply to run. Take the input out of the space, or narrow it there.")
    target_curve = target_curve or saved.target_curve
    return Plan(
        levels,
        int(budget) if budget and budget.is_integer() else budget,
        error={name: _size(text) for name, text in error.items()} if isinstance(error, dict) else _size(error),
        goal=read_goal(goal, saved.goal),
        level=saved.level if level is None else level,
        response=response or saved.response,
        subject_to=(*saved.subject_to, *subject_to),
        target_curve=None if target_curve is None else read_curve(read_table(target_curve)),
        batch=batch,
        workers=workers,
        seed=seed,
    )


def _size(text: str | None) -> Any:
    """Text that is no number stays, to be refused by name."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _levels(settings: Config, space: Space) -> RunLevels:
    """Those of the model's fidelity. It raises now what the first fit would raise only after the first runs."""
    options = [getattr(settings.model, key) for key in BY_RESPONSE]
    named = [name for option in options if isinstance(option, Mapping) for name in option]
    responses = settings.data.target or list(dict.fromkeys(named))
    model = build_model(settings, space, responses, curves=settings.model.curve != "auto")
    model._checked_options(model.get_params())
    return RunLevels.of(space, model)
