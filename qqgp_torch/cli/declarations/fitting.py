"""The commands that fit models to runs."""

from typing import Any

import click

from . import flags


@click.command()
@flags.output("qqgp-demo", "The folder to write to. The default is qqgp-demo.")
def demo(output: str) -> None:
    """Emulate a built-in beam simulator, and check the result."""
    from ..commands.demo import demo

    demo(output)


@click.command()
@click.argument("runs")
@flags.overrides
@flags.column_roles
@flags.long_table
@flags.output(None, "The model file to write.")
@flags.config
@flags.table_layout
def fit(runs: str, overrides: tuple[str, ...], output: str, config: str | None, **options: Any) -> None:
    """Fit an emulator to a table of runs, and save it.

    RUNS is a text table, .xlsx or Parquet, or - for standard input. Its layout is worked out from its content; the
    flags from --separator on are for a file that is ambiguous. A response may hold cells such as pass, 7/20 or <0.05.

    \b
        qqgp fit runs.csv --target yield --ignore id -o model.qqgp
        qqgp fit runs.csv --target yield -o model.qqgp model.kernel=ezgp model.noise=0
        qqgp fit runs.csv --target yield,passed,defects -o model.qqgp model.likelihood.defects=count
        qqgp fit long.csv --target lift,drag --run id --time angle -o model.qqgp
    """
    from ..commands.fit import fit

    fit(runs, output, config, options, overrides)


@click.command()
@flags.model_file
@click.argument("runs")
@click.option("-o", "--output", metavar="PATH", help="The model file to write. By default MODEL is replaced.")
@click.option(
    "--whole/--no-whole",
    default=None,
    help="Whether RUNS is the whole sheet, or only new runs. By default its rows decide.",
)
@click.option("--no-refit", is_flag=True, help="Keep the parameters as they are, which is quicker.")
@click.option("--noise-column", metavar="NAME", help="The column of noise variances, if not the fit's.")
@click.option("--groups", metavar="NAME", help="The column of specimens or batches, if not the fit's.")
@flags.by_response("--trials", "NAME|N", "The column of trials, or their number, if not the fit's.")
@flags.by_response("--censored", "NAME", "The column that marks limits, if not the fit's.")
@flags.device
@flags.long_table
@flags.table_layout
def update(**options: Any) -> None:
    """Add, fill in, correct or delete the runs of a saved model.

    RUNS holds the new runs, or the whole sheet as it now stands. A row with no response failed.
    """
    from ..commands.update import update

    update(**options)


@click.command()
@click.argument("runs")
@flags.overrides
@flags.column_roles
@flags.long_table
@click.option(
    "-m",
    "--models",
    multiple=True,
    default=["auto,ec,ezgp,lvgp"],
    metavar="A,B",
    callback=flags.split_names,
    help="Kernel names, and import paths of kernels or estimators. The default is auto,ec,ezgp,lvgp.",
)
@click.option("--folds", type=click.IntRange(2), default=5, metavar="N", help="How many folds, 5 by default.")
@click.option("-o", "--output", metavar="PATH", help="Write the scores as a table, in place of printing them.")
@flags.plot
@flags.seed
@flags.config
@flags.table_layout
def compare(**options: Any) -> None:
    """Cross-validate several models on the same folds.

    RUNS is read as for fit, and the model.* settings apply to every kernel.

    \b
        qqgp compare runs.csv --target yield --models ec,ezgp,my_kernel.py:MyKernel
        qqgp compare runs.csv --target yield --models auto,sklearn.ensemble:ExtraTreesRegressor
        qqgp compare long.csv --target lift --run id --time angle --models auto,ec
    """
    from ..commands.compare import compare

    compare(**options)


@click.command()
@flags.overrides
@click.option("-c", "--config", metavar="FILE", help="A YAML file of settings, which KEY=VALUE overrides.")
@click.option("-m", "--multirun", is_flag=True, help="Run every combination of the values that KEY=A,B lists.")
@click.option("--jobs", type=click.IntRange(1), default=1, metavar="N", help="How many processes share a sweep.")
@flags.output(None, "The folder to write to. A sweep resumes from the runs that it holds.")
def train(**options: Any) -> None:
    """Fit and score a configuration, or sweep over many.

    The runs come from simulator=NAME, or from data.path=FILE with data.target=COLUMN. The other keys are those of fit,
    and design, runs, tests, folds, data.test and seed. The prefixes model. and data. may be left out.

    \b
        qqgp train simulator=xiao_41 runs=81 model.kernel=ezgp -o out
        qqgp train --multirun data.path=runs.csv data.target=yield kernel=ec,ezgp seed=0,1,2 -o sweep
    """
    from ..commands.train import train

    train(**options)
