"""Where the runs of a training run come from: a built-in simulator, or a table."""

import inspect
from dataclasses import dataclass, field

import pandas as pd

from ... import simulators
from ...analysis.compare.runs import Dataset
from ...designs import KINDS
from ...errors import InputError, check_known
from ...tables import read_table
from ...tables.inputs import input_columns, read_inputs
from ...tables.limits import check_limit
from ...tables.long_table import LongTable
from ...tables.responses import Responses
from ...tables.result_cells import read_cells
from ...tables.runs import TableRuns
from ..config import convert
from ..runs import read_fit_runs
from .settings import TrainConfig

_TEST_SEEDS = 10**6  # added to the seed, so that no run is scored on the design of another
_SIMULATORS = {
    name: maker
    for name, maker in inspect.getmembers(simulators, inspect.isfunction)
    if inspect.signature(maker).return_annotation in (simulators.Simulator, "Simulator")
}


@dataclass(frozen=True, eq=False)
class TrainingRuns:
    """The runs to fit, those to score on unless it is by cross-validation, and the inputs of any that failed."""

    training: Dataset
    test: Dataset | None
    failed: pd.DataFrame | None = None
    beside: dict[str, dict[str, str]] = field(default_factory=dict)  # as in `TableRuns`


def read_source(config: TrainConfig) -> TrainingRuns:
    """Run the simulator, or read the tables."""
    return _from_tables(config) if config.simulator is None else _from_simulator(config)


def _from_simulator(config: TrainConfig) -> TrainingRuns:
    assert config.simulator is not None and config.design is not None and config.runs and config.tests
    check_known("simulator", config.simulator, _SIMULATORS)
    check_known("design", config.design, KINDS)
    maker, options = _SIMULATORS[config.simulator], {}
    parameters = inspect.signature(maker, eval_str=True).parameters
    for name, text in config.simulator_options.items():
        check_known(f"option of {config.simulator}:", name, parameters)
        options[name] = convert(parameters[name].annotation, text, f"simulator_options.{name}")
    simulator = maker(**options)

    def run(design: str, count: int, seed: int) -> Dataset:
        check_limit("rows", count)
        X = KINDS[design](simulator.space, count, seed=seed)
        Y = pd.DataFrame(simulator(X), X.index)
        Y = Y.set_axis(["y"], axis=1) if simulator.times is None else Y.add_prefix("y_")
        return Dataset(simulator.space, X, Y, simulator.times)

    return TrainingRuns(
        run(config.design, config.runs, config.seed), run("lhd", config.tests, config.seed + _TEST_SEEDS)
    )


def _from_tables(config: TrainConfig) -> TrainingRuns:
    assert config.data.path is not None
    runs = read_fit_runs(config.data.path, config)
    known, groups = (None if column is None else column.to_numpy() for column in (runs.noise_var, runs.groups))
    if runs.curves is not None:
        training = Dataset.with_own_times(runs.space, runs.X, **runs.curves, noise_var=known, groups=groups)
        return TrainingRuns(training, _long_test(config, runs), runs.failed, runs.beside)
    training = Dataset(runs.space, runs.X, runs.Y, runs.times, known, groups, runs.forms)
    if config.data.test is None:
        return TrainingRuns(training, None, runs.failed, runs.beside)
    table = read_table(config.data.test, runs.space.names, config.table)
    responses = Responses.of_model(table, runs.forms, runs.times, **runs.beside)
    table = table.only(~responses.failed(table))
    X = read_inputs(table, runs.space)
    runs.space.encode(X)  # an unknown level is refused before the fit, and not after it
    column = config.data.noise_column
    noise_var = table.numbers(table.column(column, "noise")).to_numpy() if column else None
    Y = responses.values(table).set_axis(runs.Y.columns, axis=1)
    found = {name: read_cells(Y[name], form.likelihood)[1] for name, form in runs.forms.items()}
    forms = runs.forms | {name: form for name, form in found.items() if form.censored is not None}
    test = Dataset(runs.space, X, Y, runs.times, noise_var, forms=forms)
    return TrainingRuns(training, test, runs.failed, runs.beside)


def _long_test(config: TrainConfig, runs: TableRuns) -> Dataset | None:
    """Any curves to score on, from a table with the columns of the long table of `runs`."""
    roles = config.data
    if roles.test is None:
        return None
    assert roles.run is not None and roles.time is not None
    table = read_table(roles.test, runs.space.names, config.table)
    variables = [table.column(name, "response") for name in runs.Y]
    noise = [table.column(roles.noise_column, "noise")] if roles.noise_column else []
    constant = [*input_columns(table, runs.space).values(), *noise]
    long = LongTable.read(table, table.column(roles.run, "run"), table.column(roles.time, "time"), variables, constant)
    for name in variables:
        if long.points[name].isna().all():
            raise InputError(f"Column {name!r} of data.test has no value to score.")
    measured = long.runs.only((long.runs.cells[variables] != "").any(axis=1).to_numpy())
    X = long.by_label(read_inputs(measured, runs.space))
    runs.space.encode(X)  # an unknown level is refused before the fit, and not after it
    curves = long.curves(measured.cells.index, named=True)
    Y = dict(zip(runs.Y, curves["Y"].values(), strict=True))
    noise_var = measured.numbers(noise[0]).to_numpy() if noise else None
    return Dataset.with_own_times(runs.space, X, Y, curves["t"], noise_var)
