"""The commands and their flags. The work is in `commands`, which is imported only once it is needed."""

from collections.abc import Callable, Sequence
from typing import Any

import click

from .. import __version__
from .terminal import CommandGroup

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def _split(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name.strip() for value in values for name in value.split(",") if name.strip())


def _columns(*names: str, help: str) -> Decorator:
    return click.option(*names, multiple=True, metavar="A,B", callback=_split, help=help)


def _named(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> str | dict[str, str] | None:
    """One value, or RESPONSE=VALUE for each of several responses."""
    if len(values) == 1 and "=" not in values[0]:
        return values[0].strip()
    if not all("=" in value for value in values):
        raise click.BadParameter("when it is repeated, each takes the form RESPONSE=VALUE.")
    return {name.strip(): own.strip() for name, _, own in (value.rpartition("=") for value in values)} or None


def _by_response(name: str, metavar: str, help: str) -> Decorator:
    help += f" For several responses, repeat it with RESPONSE={metavar.partition('|')[0]}."
    return click.option(name, multiple=True, metavar=metavar, callback=_named, help=help)


def _output(default: str | None, what: str) -> Decorator:
    required = {"required": True} if default is None else {"default": default}
    return click.option("-o", "--output", metavar="PATH", help=what, **required)  # type: ignore[arg-type]


def _table_flags(command: Callable[..., None]) -> Callable[..., None]:
    flags = [
        click.option("--separator", metavar="CHAR", help="What is between cells: comma, semicolon, tab, space, ..."),
        click.option("--decimal", metavar="point|comma", help="The decimal mark."),
        click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251."),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
        click.option("--header-row", type=int, metavar="N", help="The row that names the columns."),
        click.option("--data-row", type=int, metavar="N", help="The row of the first run."),
        click.option("--footer-rows", type=int, metavar="N", help="How many rows to skip at the end."),
        _columns("--names", help="The column names of a file that has no header."),
    ]
    return _with(flags, command)


def _role_flags(command: Callable[..., None]) -> Callable[..., None]:
    flags = [
        _columns(
            "-t", "--target", help="The response. A list is several responses; a pattern such as 'y_*' is a curve."
        ),
        _columns("--qualitative", help="Columns that are factors, although they hold numbers."),
        _columns("--quantitative", help="Columns that are numbers, although they look like codes."),
        _columns("--ignore", help="Columns that are not inputs."),
        click.option("--noise-column", metavar="NAME", help="The column with the noise variance of each run."),
        click.option("--groups", metavar="NAME", help="The column with each run's specimen or batch, to validate by."),
        click.option("--level-case", metavar="keep|merge", help="Whether Co and CO are two levels or one."),
        _by_response("--trials", "NAME|N", "The column with each run's trials, or their number."),
        _by_response("--censored", "NAME", "The column that marks limits: 1 or > for above, -1 or < for below."),
        _by_response("--true-word", "WORD", "Which of a response's two words to predict the probability of."),
    ]
    return _with(flags, command)


def _long_flags(command: Callable[..., None]) -> Callable[..., None]:
    flags = [
        click.option("--run", metavar="NAME", help="For curves in a long table, the column with each row's run."),
        click.option("--time", metavar="NAME", help="The column with each row's time, in such a table."),
    ]
    return _with(flags, command)


def _model(command: Callable[..., None]) -> Callable[..., None]:
    """A model file. `open_model` finds its --kernel in the context, so that no command has to pass that on."""
    kernel = click.option(
        "--kernel",
        metavar="FILE.py:NAME",
        expose_value=False,
        callback=lambda context, _, text: context.meta.update({"qqgp.kernel": text}),
        help="Your own kernel, if the model was fitted with one.",
    )
    return _with([click.argument("model"), kernel], command)


def _goal_flags(command: Callable[..., None]) -> Callable[..., None]:
    flags = [
        _columns(
            "--goal",
            help="explore, minimize, maximize, target or contour. For several responses, a list such as "
            "yield=maximize,cost=minimize,ph=7. For a curve, a goal or limit may name a feature: peak, trough, mean, "
            "integral, at(TIME), crossing(LEVEL) or distance.",
        ),
        click.option("--level", type=float, metavar="Y", help="The response's target, or its wanted contour."),
        click.option("--response", metavar="NAME", help="Which of several responses; for a curve, a time or feature."),
        click.option("--subject-to", multiple=True, metavar="LIMIT", help="A limit such as 'cost <= 5'. Repeatable."),
        click.option("--target-curve", metavar="TABLE", help="A curve to come near: a column of times, then values."),
    ]
    return _with(flags, command)


def _search_flags(command: Callable[..., None]) -> Callable[..., None]:
    flags: list[Decorator] = [
        _goal_flags,
        click.option("--fixed", multiple=True, metavar="NAME=VALUE", help="An input to hold still. Repeatable."),
        click.option("--candidates", metavar="TABLE", help="Choose among the rows of this table."),
        click.option("-c", "--config", metavar="FILE", help="A YAML file whose `search` section has these settings."),
        *(_seed, _device, _table_output, _table_flags),
    ]
    return _with(flags, command)


def _with(flags: Sequence[Decorator], command: Callable[..., None]) -> Callable[..., None]:
    for flag in reversed(flags):
        command = flag(command)
    return command


_table_output = _output("-", "A .csv, .tsv, .csv.gz, .xlsx or .parquet file. The default is standard output.")
_device = click.option("--device", metavar="NAME", help="cpu or cuda. The default is CUDA for a large model.")
_plot = click.option("--plot", metavar="PATH", help="Also draw the result, to a .png, .svg or .pdf file.")
_overrides = click.argument("overrides", nargs=-1, metavar="[KEY=VALUE]...")
_config = click.option(
    "-c", "--config", metavar="FILE", help="A YAML file of settings, which flags and KEY=VALUE override."
)
_coverage = click.option("--coverage", type=float, metavar="P", help="That of lower to upper, 0.95 by default.")
_seed = click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N", help="The random seed.")


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="qqgp")
def main() -> None:
    """Emulate a simulator or an experiment that has quantitative and qualitative inputs.

    Results go to standard output and messages to standard error. Start with: qqgp demo
    """


@main.command()
@_output("qqgp-demo", "The folder to write to. The default is qqgp-demo.")
def demo(output: str) -> None:
    """Emulate a built-in beam simulator, and check the result."""
    from .commands.demo import demo

    demo(output)


@main.command()
@click.argument("space")
@click.option("-n", "--runs", type=click.IntRange(1), required=True, metavar="N", help="How many runs to plan.")
@click.option(
    "--kind",
    default="maximin_lhd",
    metavar="NAME",
    help="maximin_lhd (the default), lhd, slhd, uniform_slhd, identical_lhd, cslhd, ocslhd, full_factorial or "
    "orthogonal_array.",
)
@_seed
@_table_output
def design(**options: Any) -> None:
    """Plan the first runs of an experiment.

    SPACE is a YAML file with a line for each input:

    \b
        span: {range: [2, 12]}
        material: {levels: [steel, wood]}
        plies: {range: [2, 12], step: 1}
        constraints: [span - plies <= 4]
    """
    from .commands.design import design

    design(**options)


@main.command()
@click.argument("runs")
@_overrides
@_role_flags
@_long_flags
@_output(None, "The model file to write.")
@_config
@_table_flags
def fit(runs: str, overrides: tuple[str, ...], output: str, config: str | None, **flags: Any) -> None:
    """Fit an emulator to a table of runs, and save it.

    RUNS is a text table, .xlsx or Parquet, or - for standard input. Its layout is worked out from its content; the
    flags from --separator on are for a file that is ambiguous. A response may hold cells such as pass, 7/20 or <0.05.

    \b
        qqgp fit runs.csv --target yield --ignore id -o model.qqgp
        qqgp fit runs.csv --target yield -o model.qqgp model.kernel=ezgp model.noise=0
        qqgp fit runs.csv --target yield,passed,defects -o model.qqgp model.likelihood.defects=count
        qqgp fit long.csv --target lift,drag --run id --time angle -o model.qqgp
    """
    from .commands.fit import fit

    fit(runs, output, config, flags, overrides)


class _WithCommand(click.Command):
    """A command whose words after -- are another command, and are left as they are."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        rest = super().parse_args(ctx, args[:end])
        if not args[end + 1 :] and not ctx.resilient_parsing:
            ctx.fail("Give the simulator's command after --, as in: -- ./simulate {span} {material}")
        ctx.params["command"] = args[end + 1 :]
        return rest

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "-- COMMAND..."]


@main.command(cls=_WithCommand)
@click.argument("space")
@_overrides
@click.option("--record", required=True, metavar="FILE.csv", help="The table of runs. If it exists, the loop goes on.")
@_output(None, "The model file to write.")
@click.option("--budget", type=float, metavar="N", help="The most runs, 100 by default; with fidelities, their cost.")
@_by_response("--error", "Y", "The root mean squared error to reach, in the response's units.")
@_goal_flags
@_columns("-t", "--target", help="The names of the responses, to look for in the output.")
@click.option("--template", multiple=True, metavar="FILE", help="An input file to fill in for each run. Repeatable.")
@click.option("--result", metavar="FILE", help="The file in which a run leaves its result, if it does not print it.")
@click.option(
    "--folder",
    metavar="PATH",
    help="Where each run gets a folder to work in. With --template or --result, the default is named as the record.",
)
@click.option("--jobs", type=click.IntRange(1), default=1, metavar="N", help="How many runs to make at a time.")
@click.option("--timeout", type=float, metavar="SECONDS", help="The time after which a run is ended, and has failed.")
@click.option("--batch", type=int, metavar="N", help="How many runs to choose between two fits.")
@_seed
@_config
def run(**options: Any) -> None:
    """Run a simulator until its emulator is good enough.

    SPACE is as for design. COMMAND is started with no shell, and {name} in it or in a template stands for an input. The
    last line that it prints is its result: a number, pass or fail, pairs such as lift=1.2 drag=0.3, the numbers of a
    curve, or JSON. The loop stops when the error is small enough, the goal stops improving, or the budget is spent.

    \b
        qqgp run space.yaml --error 0.02 --record runs.csv -o model.qqgp -- ./beam {span} {material}
        qqgp run space.yaml --goal minimize --template job.inp --record runs.csv -o model.qqgp -- solver job.inp
    """
    from .commands.run import run

    run(**options)


@main.command()
@click.argument("runs")
@_overrides
@_role_flags
@click.option(
    "-m",
    "--models",
    multiple=True,
    default=["auto,ec,ezgp,lvgp"],
    metavar="A,B",
    callback=_split,
    help="Kernel names, and import paths of kernels or estimators. The default is auto,ec,ezgp,lvgp.",
)
@click.option("--folds", type=click.IntRange(2), default=5, metavar="N", help="How many folds, 5 by default.")
@click.option("-o", "--output", metavar="PATH", help="Write the scores as a table, in place of printing them.")
@_plot
@_seed
@_config
@_table_flags
def compare(**options: Any) -> None:
    """Cross-validate several models on the same folds.

    RUNS is read as for fit, and the model.* settings apply to every kernel.

    \b
        qqgp compare runs.csv --target yield --models ec,ezgp,my_kernel.py:MyKernel
        qqgp compare runs.csv --target yield --models auto,sklearn.ensemble:ExtraTreesRegressor
    """
    from .commands.compare import compare

    compare(**options)


@main.command()
@_overrides
@click.option("-c", "--config", metavar="FILE", help="A YAML file of settings, which KEY=VALUE overrides.")
@click.option("-m", "--multirun", is_flag=True, help="Run every combination of the values that KEY=A,B lists.")
@click.option("--jobs", type=click.IntRange(1), default=1, metavar="N", help="How many processes share a sweep.")
@_output(None, "The folder to write to. A sweep resumes from the runs that it holds.")
def train(**options: Any) -> None:
    """Fit and score a configuration, or sweep over many.

    The runs come from simulator=NAME, or from data.path=FILE with data.target=COLUMN. The other keys are those of fit,
    and design, runs, tests, folds, data.test and seed. The prefixes model. and data. may be left out.

    \b
        qqgp train simulator=xiao_41 runs=81 model.kernel=ezgp -o out
        qqgp train --multirun data.path=runs.csv data.target=yield kernel=ec,ezgp seed=0,1,2 -o sweep
    """
    from .commands.train import train

    train(**options)


@main.command()
@_model
@click.option("--details", is_flag=True, help="Add every score and table.")
@_device
def summary(**options: Any) -> None:
    """Say how good a saved model is, what matters, and what to do next."""
    from .commands.report import summary

    summary(**options)


@main.command()
@_model
@click.argument("rows")
@_table_output
@click.option("--level", type=float, default=0.95, metavar="P", help="The coverage of lower to upper, 0.95 by default.")
@click.option("--noise-column", metavar="NAME", help="The column with the noise variance of each new observation.")
@_by_response("--trials", "NAME|N", "The column with the trials of each new result, or their number.")
@click.option("--no-noise", is_flag=True, help="Describe the function itself, not a new observation of it.")
@click.option("--time", metavar="NAME", help="For curves, the column with the time at which to predict each row.")
@_columns("--times", help="For curves, the times at which to predict every row.")
@click.option("--flag-outside", is_flag=True, help="Add a column that marks rows outside the training ranges.")
@_device
@click.option("--cluster", metavar="ADDRESS", help="A Dask scheduler to spread the work over.")
@_table_flags
def predict(**options: Any) -> None:
    """Predict new rows, with intervals.

    Writes the columns of ROWS, then mean, std, lower and upper. A response that is pass or fail, successes out of
    trials or a count gets a probability or a rate, with its own interval. ROWS can be - for standard input.
    """
    from .commands.predict import predict

    predict(**options)


@main.command()
@_model
@_output(None, "The HTML file to write.")
@click.option("--title", metavar="TEXT", help="The heading of the page.")
@_device
def report(**options: Any) -> None:
    """Write a page on how far a model can be trusted, and what matters."""
    from .commands.report import report

    report(**options)


@main.command()
@_model
@_output(None, "The HTML file to write.")
@click.option("--title", metavar="TEXT", help="The heading of the page.")
@click.option("--units", multiple=True, metavar="NAME=UNIT", help="The unit of an input or a response. Repeatable.")
@click.option("--level", type=float, default=0.95, metavar="P", help="The coverage of the intervals, 0.95 by default.")
def explore(**options: Any) -> None:
    """Write a page with a slider for each input, which works offline."""
    from .commands.explore import explore

    explore(**options)


@main.command()
@_model
@click.option("-n", "--runs", type=click.IntRange(1), default=1, metavar="N", help="How many runs to suggest.")
@click.option("--pending", metavar="TABLE", help="Runs that were started and have no result yet.")
@click.option("--repeats", is_flag=True, help="Allow a run to be made again.")
@_search_flags
def suggest(**options: Any) -> None:
    """Choose the next runs. Without a goal, they explore."""
    from .commands.suggest import suggest

    suggest(**options)


@main.command()
@_model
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
@_by_response("--trials", "NAME|N", "The column of trials, or their number, if not the fit's.")
@_by_response("--censored", "NAME", "The column that marks limits, if not the fit's.")
@_device
@_long_flags
@_table_flags
def update(**options: Any) -> None:
    """Add, fill in, correct or delete the runs of a saved model.

    RUNS holds the new runs, or the whole sheet as it now stands. A row with no response failed.
    """
    from .commands.update import update

    update(**options)


@main.command()
@_model
@click.option("--probability", type=float, metavar="P", help="The least chance that a new run keeps all the limits.")
@click.option("--noise/--no-noise", default=None, help="Whether the limits are on a new run, or on the function.")
@click.option("--points", type=click.IntRange(2), default=25, metavar="N", help="The most points of a front.")
@click.option("--coverage", type=float, default=0.95, metavar="P", help="That of lower to upper, 0.95 by default.")
@_plot
@_search_flags
def optimum(**options: Any) -> None:
    """Give the best predicted settings, or the Pareto front of several goals."""
    from .commands.suggest import optimum

    optimum(**options)


def _uncertainty_flags(command: Callable[..., None]) -> Callable[..., None]:
    return _with([_coverage, _plot, _seed, _device, _table_output, _table_flags], command)


@main.command()
@_model
@_overrides
@_config
@click.option("--samples", metavar="TABLE", help="Samples of some inputs, in place of distributions.")
@click.option("--response", metavar="NAME", help="Which of several responses; for a curve, a time or feature.")
@click.option("--above", type=float, multiple=True, metavar="Y", help="Add the probability of more. Repeatable.")
@click.option("--below", type=float, multiple=True, metavar="Y", help="Add the probability of less. Repeatable.")
@_uncertainty_flags
def propagate(**options: Any) -> None:
    """Give the distribution of a response whose inputs are uncertain.

    The YAML file names SciPy distributions, probabilities or values. Other inputs are uniform.

    \b
        distributions:
          span: {norm: {loc: 6, scale: 0.5}}
          material: {steel: 0.2, wood: 0.8}
          depth: 0.3
    """
    from .commands.uncertainty import propagate

    propagate(**options)


@main.command()
@_model
@click.argument("observed")
@_overrides
@_config
@_columns("--unknown", help="The inputs to find. By default, those that OBSERVED lacks.")
@click.option("--noise-std", type=float, metavar="Y", help="The standard deviation of measurement noise.")
@click.option("--discrepancy", is_flag=True, default=None, help="Allow reality to differ smoothly from the simulator.")
@click.option("--samples-output", metavar="PATH", help="Also write the posterior's draws, for propagate --samples.")
@_uncertainty_flags
def calibrate(**options: Any) -> None:
    """Find the inputs that explain some measurements.

    OBSERVED is a table with the known inputs and the measured responses. The `distributions` of the YAML file are the
    priors, written as for propagate.
    """
    from .commands.uncertainty import calibrate

    calibrate(**options)


@main.command()
@_model
@_output(None, "The ONNX file to write.")
@click.option("--level", type=float, default=0.95, metavar="P", help="The coverage of lower to upper, 0.95 by default.")
def export(**options: Any) -> None:
    """Write a model as an ONNX file, which predicts with no Python."""
    from .commands.export import export

    export(**options)
