"""`qqgp predict`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...errors import InputError, QQGPWarning
from ...space.labels import label_key
from ...tables import ReadOptions, check_format, read_table, write_table
from ...tables.inputs import echo_columns, read_inputs
from ...tables.layout import row_list
from ..model_files import open_model
from ..outputs import check_output
from ..terminal import say


def predict(
    model: str,
    rows: str,
    output: str,
    level: float,
    no_noise: bool,
    noise_column: str | None,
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

    if noise_column and no_noise:
        raise InputError("Give --noise-column or --no-noise, not both.")
    noise_var = table.numbers(table.column(noise_column, "noise")) if noise_column else None
    X = read_inputs(table, fitted.space_)
    prediction = fitted.predict_distribution(X, include_noise=not no_noise, noise_var=noise_var)
    lower, upper = prediction.interval(level)
    statistics = {"mean": prediction.mean, "std": prediction.std, "lower": lower, "upper": upper}
    results = _columns(statistics, fitted.response_names_)
    if flag_outside:
        results["outside"] = prediction.outside
    if prediction.outside.any():
        numbers = table.cells.index[prediction.outside].to_numpy()
        message = (
            f"Outside the training ranges or far from every run, where the model extrapolates: {row_list(numbers)}."
        )
        warnings.warn(message + ("" if flag_outside else " --flag-outside marks them."), QQGPWarning, stacklevel=2)
    write_table(_beside(echo_columns(table, fitted.space_), results), output)


def _columns(statistics: dict[str, np.ndarray], responses: Sequence[str]) -> dict[str, np.ndarray]:
    if statistics["mean"].ndim == 1:
        return statistics
    return {f"{name}_{key}": values[:, k] for k, name in enumerate(responses) for key, values in statistics.items()}


def _beside(frame: pd.DataFrame, results: dict[str, np.ndarray]) -> pd.DataFrame:
    taken, prefix = {label_key(name) for name in frame.columns}, ""
    while any(label_key(prefix + name) in taken for name in results):
        prefix += "predicted_"
    if prefix:
        say(f"The table already has a column named as a result is, so the results' names start with {prefix!r}.")
    return pd.concat([frame, pd.DataFrame(results, frame.index).add_prefix(prefix)], axis=1)
