"""`qqgp update`."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError
from ...space.labels import Matcher
from ...tables import ReadOptions, read_table
from ...tables.inputs import read_inputs
from ...tables.responses import ByResponse, Responses, by_name
from ...tables.result_cells import ResultForm, read_cells
from ...tables.runs import failed_runs
from ..model_files import open_model, result_forms, saved_roles
from ..outputs import check_output
from ..terminal import say, show

_DIGITS = 9  # to which a run must match one in the model, after a round trip through a text file


def update(
    model: str,
    runs: str,
    output: str | None,
    no_refit: bool,
    noise_column: str | None,
    groups: str | None,
    trials: ByResponse,
    censored: ByResponse,
    device: str | None,
    **flags: Any,
) -> None:
    """Add the runs of a table that the model file `model` lacks, and save it again."""
    if (output := output or model) == "-":
        raise InputError("A model is written to a file, not to standard output. Give -o model.qqgp.")
    check_output(output, runs)
    fitted = open_model(model, device)
    space, roles = fitted.space_, saved_roles(fitted)
    table = read_table(runs, space.names, ReadOptions(**flags))
    for note in table.notes:
        say(note)
    names, curve = fitted.response_names_, hasattr(fitted, "times_")
    present = [name for name in names if curve or len(names) == 1 or Matcher(table.cells.columns).candidates(name)]
    forms = result_forms(fitted)
    beside = {}
    for option, given, likelihood in (("trials", trials, "binomial"), ("censored", censored, "gaussian")):
        suited = [name for name in names if forms[name].likelihood == likelihood and not curve]
        named = by_name(option, given, names, suited)
        if unsuited := [name for name in named if name not in suited]:
            raise InputError(f"--{option} does not apply to {unsuited[0]!r}, as the model was fitted.")
        beside[option] = (roles.get(option) or {}) | named
    responses = Responses.of_model(
        table, {name: forms[name] for name in present or names}, [] if curve else None, **beside
    )
    lost = responses.failed(table, every=True)
    failed, table = failed_runs(table, lost, space.observing(())), table.only(~lost)
    failed = failed[_new(space.encode(failed), fitted.failed_)] if len(failed) else failed
    added: dict[str, Any] = {"X": failed[:0]}
    if len(table.cells):
        X, Y = read_inputs(table, space), responses.values(table).set_axis(present, axis=1).reindex(columns=names)
        added = {"X": X, "y": Y}
        if column := noise_column or roles.get("noise_column"):
            added["noise_var"] = table.numbers(table.column(column, "noise"))
        if column := groups or roles.get("groups"):
            added["groups"] = table.labels(table.column(column, "groups"), list(dict.fromkeys(fitted.groups_ or ())))
        known = [_result_keys(y, form) for y, form in zip(fitted.y_.T, forms.values(), strict=True)]
        found = [_cell_keys(Y[name], form) for name, form in forms.items()]
        new = _new(np.hstack([space.encode(X), *found]), np.hstack([fitted.x_, *known]))
        added = {key: values[new] for key, values in added.items()}
        if not new.all():
            say(f"Skipped {(~new).sum():,} runs that the model already has.")
    if len(added["X"]) or len(failed):
        fitted.update(**added, failed=failed, refit=not no_refit)
    fitted.save(output)
    say(f"Added {len(added['X']):,} runs with results and {len(failed):,} that failed. Saved {output}")
    show(str(fitted.summary()))


def _cell_keys(cells: pd.Series, earlier: ResultForm) -> np.ndarray:
    values, form = read_cells(cells, earlier.likelihood, earlier.words)
    return _result_keys(values if form.trials is None else values / form.trials, form)


def _result_keys(y: np.ndarray, form: ResultForm) -> np.ndarray:
    """(n, 2) each result, and the trials or the censoring that tell 1/2 from 2/4, and 5 from >5."""
    detail = next((own for own in (form.trials, form.censored) if own is not None), 0.0)
    return np.column_stack([y, np.where(np.isnan(y), 0.0, detail)])


def _new(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(m,) whether each row (m, c) is left once every known row (n, c) has cancelled one that equals it."""
    sizes = np.nanmax(np.abs(np.concatenate([rows, known])), axis=0, initial=1e-300)
    old, keys = (map(str, (np.round(part / sizes, _DIGITS) + 0.0).tolist()) for part in (known, rows))
    left, new = Counter(old), []
    for key in keys:
        new.append(left[key] <= 0)
        left[key] -= 1
    return np.array(new, bool)
