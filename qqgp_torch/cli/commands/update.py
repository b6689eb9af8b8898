"""`qqgp update`."""

from collections.abc import Iterator
from typing import Any

from ...errors import InputError, listing
from ...space.labels import Matcher
from ...space.space import Space
from ...tables import ReadOptions, Table, read_table
from ...tables.factors import as_levels
from ...tables.inputs import read_growing_inputs
from ...tables.responses import ByResponse, Responses, by_name
from ...tables.runs import failed_runs
from ..long_tables import long_columns, long_update
from ..model_files import open_model, result_forms, saved_roles, table_space
from ..outputs import check_output
from ..terminal import say, show


def update(
    model: str,
    runs: str,
    output: str | None,
    whole: bool | None,
    no_refit: bool,
    noise_column: str | None,
    groups: str | None,
    trials: ByResponse,
    censored: ByResponse,
    device: str | None,
    run: str | None,
    time: str | None,
    **flags: Any,
) -> None:
    """Bring the model file `model` into line with a table of runs, and save it again."""
    if (output := output or model) == "-":
        raise InputError("A model is written to a file, not to standard output. Give -o model.qqgp.")
    check_output(output, runs)
    fitted = open_model(model, device)
    space, roles = fitted.space_, saved_roles(fitted)
    table = read_table(runs, space.names, ReadOptions(**flags))
    for note in table.notes:
        say(note)
    columns = {"noise_var": noise_column or roles.get("noise_column"), "groups": groups or roles.get("groups")}
    if (long := long_columns(fitted, run, time)) is None:
        given = _given_runs(table, fitted, trials, censored, columns)
    elif trials or censored:
        raise InputError(f"--{'trials' if trials else 'censored'} does not apply to curves.")
    else:
        given = long_update(table, fitted, *long, columns)
    if "X" not in given and not len(given["failed"]):
        raise InputError(f"{runs} has no run whose inputs can be read.")
    fitted.update(**given, refit=not no_refit, whole="auto" if whole is None else whole)
    fitted.save(output)
    say(" ".join([*fitted._edits.sentences(), *_new_levels(space, fitted.space_), f"Saved {output}"]))
    show(str(fitted.summary()))


def _given_runs(
    table: Table, fitted: Any, trials: ByResponse, censored: ByResponse, columns: dict[str, str | None]
) -> dict[str, Any]:
    """The arguments of `update`, from a row for each run. `columns` names any of "noise_var" and "groups"."""
    space, roles = table_space(fitted, table, required=True), saved_roles(fitted)
    names, curve = fitted.response_names_, hasattr(fitted, "times_")
    present = [name for name in names if curve or len(names) == 1 or Matcher(table.cells.columns).candidates(name)]
    forms = result_forms(fitted)
    beside = {}
    for option, columns_given, likelihood in (("trials", trials, "binomial"), ("censored", censored, "gaussian")):
        suited = [name for name in names if forms[name].likelihood == likelihood and not curve]
        named = by_name(option, columns_given, names, suited)
        if unsuited := [name for name in named if name not in suited]:
            raise InputError(f"--{option} does not apply to {unsuited[0]!r}, as the model was fitted.")
        beside[option] = (roles.get(option) or {}) | named
    responses = Responses.of_model(
        table, {name: forms[name] for name in present or names}, [] if curve else None, **beside
    )
    lost = responses.failed(table, every=True)
    failed, table = failed_runs(table, lost, space), table.only(~lost)
    given: dict[str, Any] = {}
    if len(table.cells):
        Y = responses.values(table).set_axis(present, axis=1).reindex(columns=names)
        given = {"X": read_growing_inputs(table, space), "y": Y}
        if column := columns["noise_var"]:
            given["noise_var"] = table.numbers(table.column(column, "noise"))
        if column := columns["groups"]:
            earlier = list(dict.fromkeys(fitted.groups_ or ()))
            given["groups"] = as_levels(table.labels(table.column(column, "groups"), earlier), earlier)
    return given | {"failed": failed}


def _new_levels(before: Space, after: Space) -> Iterator[str]:
    """Sentences that let a mistyped level be seen."""
    for name, factor in after.factors.items():
        if new := [level for level in factor.levels if level not in before.factors[name].levels]:
            yield f"{name!r} has the new level{'s' * (len(new) > 1)} {listing(new)}."
