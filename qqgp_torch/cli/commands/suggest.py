"""`qqgp suggest`."""

from typing import Any

from ... import analysis
from ...emulators.loading import load
from ...errors import InputError
from ...tables import ReadOptions, check_format, read_table, write_table
from ...tables.inputs import echo_columns, read_inputs
from ..outputs import check_output
from ..terminal import say


def suggest(
    model: str,
    runs: int,
    goal: str,
    level: float | None,
    response: str | None,
    candidates: str | None,
    seed: int,
    output: str,
    **flags: Any,
) -> None:
    """Write the next runs for the model file `model`. Chosen candidates keep their other columns."""
    options = ReadOptions(**flags)
    if candidates is None and options != ReadOptions():
        raise InputError("The flags on how to read a table need a table. Give --candidates.")
    check_format(output)
    check_output(output, model, candidates)
    fitted = load(model)
    aim: dict[str, Any] = {"goal": goal, "level": level, "response": response, "seed": seed}
    if candidates is None:
        write_table(analysis.suggest(fitted, runs, **aim), output)
        return
    table = read_table(candidates, fitted.space_.names, options)
    for note in table.notes:
        say(note)
    chosen = analysis.suggest(fitted, runs, candidates=read_inputs(table, fitted.space_), **aim)
    write_table(echo_columns(table, fitted.space_).loc[chosen.index], output)
