"""`qqgp predict`."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, QQGPWarning, listing
from ...space.labels import Matcher, label_key
from ...tables import ReadOptions, Table, check_format, read_table, write_table
from ...tables.inputs import echo_columns, read_inputs
from ...tables.layout import row_list
from ...tables.responses import ByResponse, by_name
from ...tables.result_cells import NOUNS, ResultForm, check_trials
from ...tables.result_columns import read_trials
from ..long_tables import points_to_predict
from ..model_files import open_model, result_forms, saved_roles, table_space
from ..outputs import check_output
from ..terminal import say


def predict(
    model: str,
    rows: str,
    output: str,
    level: float,
    no_noise: bool,
    noise_column: str | None,
    trials: ByResponse,
    time: str | None,
    times: tuple[str, ...],
    flag_outside: bool,
    device: str | None,
    cluster: str | None,
    **flags: Any,
) -> None:
    """Write the table at `rows` with the predictions of the model file `model` beside it."""
    if not 0 < level < 1:
        raise InputError(f"--level must be between 0 and 1, such as 0.95, not {level:g}.")
    options = ReadOptions(**flags)
    check_format(output)
    check_output(output, model, rows)
    fitted = open_model(model, device, cluster)
    table = read_table(rows, fitted.space_.names, options)
    for note in table.notes:
        say(note)

    forms = result_forms(fitted)
    discrete = [name for name, form in forms.items() if form.discrete]
    if no_noise and (noise_column or trials):
        raise InputError(f"Give {'--noise-column' if noise_column else '--trials'} or --no-noise, not both.")
    if noise_column and discrete:
        what = NOUNS[forms[discrete[0]].likelihood]
        raise InputError(f"--noise-column is for a model of plain numbers, and {discrete[0]!r} is {what}.")
    noise_var = table.numbers(table.column(noise_column, "noise")) if noise_column else None
    if (points := points_to_predict(table, fitted, time, times)) is not None:
        if noise_column or trials:
            raise InputError(f"--{'noise-column' if noise_column else 'trials'} does not apply to a row for each time.")
        write_table(_at_points(fitted, *points, level, no_noise, flag_outside), output)
        return
    new_trials = {} if no_noise else _new_trials(table, fitted, trials)
    X = read_inputs(table, table_space(fitted, table))
    asked = {"include_noise": not no_noise, "noise_var": noise_var} | ({"trials": new_trials} if new_trials else {})
    prediction = fitted.predict_distribution(X, **asked)
    function = fitted.predict_distribution(X, include_noise=False) if discrete and not no_noise else prediction
    statistics = [prediction.mean, prediction.std, *prediction.interval(level)]
    statistics += function.interval(level) if discrete else statistics[2:]
    columns = np.stack([values.reshape(len(X), -1) for values in statistics], axis=1)

    results: dict[str, np.ndarray] = {}
    for k, (name, form) in enumerate(forms.items()):
        prefix = "" if prediction.mean.ndim == 1 else f"{name}_"
        own = _columns(form, columns[..., k].T, new_trials.get(name), no_noise)
        results |= {prefix + key: values for key, values in own.items()}
        if discrete:
            say(_legend(name, form, prefix, level, no_noise))
    if flag_outside:
        results["outside"] = prediction.outside
    _warn_outside(table.cells.index[prediction.outside], flag_outside)
    write_table(_beside(echo_columns(table, fitted.space_), results), output)


def _at_points(
    fitted: Any, rows: pd.DataFrame, x: np.ndarray, times: np.ndarray, level: float, no_noise: bool, flag_outside: bool
) -> pd.DataFrame:
    """The `rows`, with each variable of curves predicted at their encoded inputs x (m, d) and their times (m,)."""
    results: dict[str, np.ndarray] = {}
    outside, beyond = np.zeros((2, len(x)), bool)
    for index, name in enumerate(fitted.variables_ or [None]):
        prediction = fitted._at_points(index, x, times, include_noise=not no_noise)
        columns = zip(
            ("mean", "std", "lower", "upper"),
            (prediction.mean, prediction.std, *prediction.interval(level)),
            strict=True,
        )
        results |= {key if name is None else f"{name}_{key}": values for key, values in columns}
        outside |= prediction.outside
        beyond |= fitted._beyond(index, times)
    if beyond.any():
        late = listing(np.unique(times[beyond]).tolist(), 4)
        warnings.warn(f"No run reaches the times {late}, so curves are held level there.", QQGPWarning, stacklevel=2)
    _warn_outside(rows.index[outside].unique(), flag_outside)
    return _beside(rows.reset_index(drop=True), results | ({"outside": outside | beyond} if flag_outside else {}))


def _warn_outside(rows: pd.Index, flagged: bool) -> None:
    if len(rows):
        where = f"where the model extrapolates: {row_list(rows.to_numpy())}."
        remedy = "" if flagged else " --flag-outside marks them."
        warnings.warn(f"Outside the training ranges or far from every run, {where}{remedy}", QQGPWarning, stacklevel=3)


def _new_trials(table: Table, fitted: Any, given: ByResponse) -> dict[str, np.ndarray]:
    """(m,) for each binomial response: as given, or from the fit's column if it is filled in, or the runs' median."""
    forms, saved = result_forms(fitted), saved_roles(fitted).get("trials") or {}
    measured = dict(zip(forms, ~np.isnan(fitted.y_.T), strict=True))
    earlier = {name: form.trials[measured[name]] for name, form in forms.items() if form.trials is not None}
    named = by_name("trials", given, list(forms), list(earlier), shared=True)
    if unsuited := [name for name in named if name not in earlier]:
        raise InputError(f"--trials is for successes out of trials, and {unsuited[0]!r} was not fitted as such.")
    trials = {}
    for name, fitted_trials in earlier.items():
        source = named.get(name)
        if source is None and name in saved and Matcher(table.cells.columns).candidates(saved[name]):
            source = None if table.missing(table.column(saved[name], "trials")).all() else saved[name]
        trials[name] = read_trials(table, source or f"{np.quantile(fitted_trials, 0.5, method='lower'):.0f}")
        check_trials(trials[name], table.cells.index)
    return trials


def _columns(form: ResultForm, statistics: np.ndarray, trials: np.ndarray | None, no_noise: bool) -> dict[str, Any]:
    """Of one response, from (6, m) its mean, its deviation, its interval, and that of its function."""
    mean, std, lower, upper, function_lower, function_upper = statistics
    if not form.discrete:
        return {"mean": mean, "std": std, "lower": lower, "upper": upper}
    word = "rate" if form.likelihood == "count" else "probability"
    columns = {word: mean, f"{word}_lower": function_lower, f"{word}_upper": function_upper}
    if no_noise or form.likelihood == "binary":
        return columns
    if trials is not None:
        columns["new_trials"] = trials.astype(int)
        lower, upper = lower * trials, upper * trials
    return columns | {"new_lower": np.rint(lower).astype(int), "new_upper": np.rint(upper).astype(int)}


def _legend(name: str, form: ResultForm, prefix: str, level: float, no_noise: bool) -> str:
    """A line on what the columns of one response are."""
    interval = f"{100 * level:g}% interval"
    if not form.discrete:
        subject = "the function itself" if no_noise else "a new result"
        return f"{prefix}lower to {prefix}upper is the {interval} for {subject}."
    word = prefix + ("rate" if form.likelihood == "count" else "probability")
    line = f"{word} is the {form.quantity(name)}, and {word}_lower to {word}_upper is its {interval}."
    if no_noise or form.likelihood == "binary":
        return line
    result = "one new count" if form.likelihood == "count" else f"the successes among {prefix}new_trials new trials"
    return f"{line} {prefix}new_lower to {prefix}new_upper is that for {result}."


def _beside(frame: pd.DataFrame, results: dict[str, np.ndarray]) -> pd.DataFrame:
    taken, prefix = {label_key(name) for name in frame.columns}, ""
    while any(label_key(prefix + name) in taken for name in results):
        prefix += "predicted_"
    if prefix:
        say(f"The table already has a column named as a result is, so the results' names start with {prefix!r}.")
    return pd.concat([frame, pd.DataFrame(results, frame.index).add_prefix(prefix)], axis=1)
