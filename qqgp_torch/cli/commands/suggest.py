"""`qqgp suggest` and `qqgp optimum`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from ... import analysis
from ...errors import InputError
from ...space.labels import Matcher, split_pair
from ...space.space import Space
from ...tables import ReadOptions, check_format, read_table, write_table
from ...tables.inputs import echo_columns, read_inputs
from ...tables.notation import is_number
from ...tables.table import Table
from ..config import resolve
from ..model_files import open_model, result_forms
from ..outputs import check_output, check_plot, write_plot
from ..terminal import say


def suggest(model: str, runs: int, pending: str | None, repeats: bool, **flags: Any) -> None:
    """Write the next runs for the model file `model`."""

    def search(fitted: Any, read: Callable[[str], Table], aim: dict[str, Any]) -> pd.DataFrame:
        running = None if pending is None else read_inputs(read(pending), fitted.space_)
        return analysis.suggest(fitted, runs, pending=running, repeats=repeats, **aim)

    _search(search, model, [pending], **flags)


def optimum(
    model: str,
    probability: float | None,
    noise: bool | None,
    points: int,
    coverage: float,
    plot: str | None,
    **flags: Any,
) -> None:
    """Write the best settings, or the Pareto front, of the model file `model`."""

    def search(fitted: Any, _: Callable[[str], Table], aim: dict[str, Any]) -> pd.DataFrame:
        if "goal" not in aim:
            raise InputError("Say what is best with --goal, such as --goal maximize or --goal cost=minimize.")
        saved = resolve(flags["config"], {}, ()).search
        aim["probability"] = saved.probability if probability is None else probability
        aim["include_noise"] = saved.noise if noise is None else noise
        best = analysis.optimum(fitted, points=points, coverage=coverage, **aim)
        write_plot(best, plot)
        return best.table

    check_plot(plot, model)
    _search(search, model, [], **flags)


def _search(
    search: Callable[[Any, Callable[[str], Table], dict[str, Any]], pd.DataFrame],
    model: str,
    tables: list[str | None],
    *,
    config: str | None,
    goal: Sequence[str],
    level: float | None,
    response: str | None,
    subject_to: Sequence[str],
    target_curve: str | None,
    fixed: Sequence[str],
    candidates: str | None,
    device: str | None,
    seed: int,
    output: str,
    **flags: Any,
) -> None:
    """What both commands do around their `search`. Chosen candidates keep their other columns."""
    options = ReadOptions(**flags)
    saved = resolve(config, {}, ()).search
    target_curve = target_curve or saved.target_curve
    if not any([candidates, target_curve, *tables]) and options != ReadOptions():
        raise InputError("The flags on how to read a table need a table. Give --candidates.")
    check_format(output)
    check_output(output, model, candidates, config, target_curve, *tables)
    fitted = open_model(model, device)

    def read(path: str) -> Table:
        table = read_table(path, fitted.space_.names, options)
        for note in table.notes:
            say(note)
        return table

    aim = {
        "level": saved.level if level is None else level,
        "response": response or saved.response,
        "subject_to": [*saved.subject_to, *subject_to],
        "fixed": _fixed(fitted.space_, saved.fixed | _pairs("--fixed", fixed, fitted.space_.names)),
        "target_curve": None if target_curve is None else read_curve(read_table(target_curve, (), options)),
        "seed": seed,
    }
    if wishes := read_goal(goal, saved.goal):
        aim["goal"] = wishes
    if "goal" in aim or aim["subject_to"]:
        _say_meanings(fitted)
    if candidates is None:
        for sentence in fitted._inferred():
            say(sentence)
        write_table(search(fitted, read, aim), output)
        return
    table = read(candidates)
    chosen = search(fitted, read, aim | {"candidates": read_inputs(table, fitted.space_)})
    results = chosen.drop(columns=list(fitted.space_.names))
    rows = echo_columns(table, fitted.space_).loc[chosen.index]
    if (column := getattr(fitted, "fidelity_name_", None)) in results:  # the search chose it
        rows = rows.drop(columns=column, errors="ignore")
    if set(rows) & set(results):
        results = results.add_prefix("predicted_")
    write_table(pd.concat([rows, results], axis=1), output)


def read_goal(words: Sequence[str], saved: str | Mapping[str, str] | None) -> str | dict[str, Any] | None:
    """The goal that the words of --goal give, or else the `saved` one."""
    wishes = (words[0] if len(words) == 1 and "=" not in words[0] else _pairs("--goal", words)) or saved
    return {name: _number(wish) for name, wish in wishes.items()} if isinstance(wishes, Mapping) else wishes


def read_curve(table: Table) -> pd.Series | dict[str, pd.Series]:
    """A table's second column, indexed by the times in its first. Several columns of values are named variables."""
    time, *names = table.cells.columns
    if not names:
        raise InputError(f"--target-curve needs a column of times and a column of values, and has only {time!r}.")
    curves = {}
    for name in names:
        rows = table.only((table.cells[name] != "").to_numpy())
        curves[name] = pd.Series(rows.numbers(name).to_numpy(), rows.numbers(time).to_numpy())
    return curves if len(names) > 1 else curves[names[0]]


def _say_meanings(fitted: Any) -> None:
    """What a goal or a limit is about, for each response that is not a plain number."""
    for name, form in result_forms(fitted).items():
        if form.likelihood == "count":
            say(f"In a goal or a limit, {name!r} is the {form.quantity(name)}.")
        elif form.discrete:
            say(f"In a goal or a limit, {name!r} is the {form.quantity(name)}, so '{name} >= 0.9' asks for 90%.")


def _pairs(flag: str, words: Sequence[str], names: Sequence[str] = ()) -> dict[str, str]:
    if bare := [word for word in words if "=" not in word]:
        raise InputError(f"{flag} takes NAME=VALUE here, not {bare[0]!r}.")
    return dict(split_pair(word, names) for word in words)


def _number(text: Any) -> Any:
    """Text that is no plain number stays, to be refused by name."""
    return float(text) if isinstance(text, str) and is_number(text) and not set(text) & set(",%dD' ") else text


def _fixed(space: Space, given: Mapping[str, Any]) -> dict[str, Any]:
    factors = Matcher(space.qualitative)
    return {name: value if factors.find(name) is not None else _number(value) for name, value in given.items()}
