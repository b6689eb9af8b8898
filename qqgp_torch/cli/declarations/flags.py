"""Flags that several commands share, as decorators."""

from collections.abc import Callable, Sequence

import click

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def split_names(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name.strip() for value in values for name in value.split(",") if name.strip())


def columns(*names: str, help: str) -> Decorator:
    return click.option(*names, multiple=True, metavar="A,B", callback=split_names, help=help)


def _named(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> str | dict[str, str] | None:
    """One value, or RESPONSE=VALUE for each of several responses."""
    if len(values) == 1 and "=" not in values[0]:
        return values[0].strip()
    if not all("=" in value for value in values):
        raise click.BadParameter("when it is repeated, each takes the form RESPONSE=VALUE.")
    return {name.strip(): own.strip() for name, _, own in (value.rpartition("=") for value in values)} or None


def by_response(name: str, metavar: str, help: str) -> Decorator:
    help += f" For several responses, repeat it with RESPONSE={metavar.partition('|')[0]}."
    return click.option(name, multiple=True, metavar=metavar, callback=_named, help=help)


def output(default: str | None, what: str) -> Decorator:
    required = {"required": True} if default is None else {"default": default}
    return click.option("-o", "--output", metavar="PATH", help=what, **required)  # type: ignore[arg-type]


def table_layout(command: Callable[..., None]) -> Callable[..., None]:
    flags = [
        click.option("--separator", metavar="CHAR", help="What is between cells: comma, semicolon, tab, space, ..."),
        click.option("--decimal", metavar="point|comma", help="The decimal mark."),
        click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251."),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
        click.option("--header-row", type=int, metavar="N", help="The row that names the columns."),
        click.option("--data-row", type=int, metavar="N", help="The row of the first run."),
        click.option("--footer-rows", type=int, metavar="N", help="How many rows to skip at the end."),
        columns("--names", help="The column names of a file that has no header."),
    ]
    return _with(flags, command)


def column_roles(command: Callable[..., None]) -> Callable[..., None]:
    flags = [
        columns(
            "-t", "--target", help="The response. A list is several responses; a pattern such as 'y_*' is a curve."
        ),
        columns("--qualitative", help="Columns that are factors, although they hold numbers."),
        columns("--quantitative", help="Columns that are numbers, although they look like codes."),
        columns("--ignore", help="Columns that are not inputs."),
        click.option("--noise-column", metavar="NAME", help="The column with the noise variance of each run."),
        click.option("--groups", metavar="NAME", help="The column with each run's specimen or batch, to validate by."),
        click.option("--level-case", metavar="keep|merge", help="Whether Co and CO are two levels or one."),
        by_response("--trials", "NAME|N", "The column with each run's trials, or their number."),
        by_response("--censored", "NAME", "The column that marks limits: 1 or > for above, -1 or < for below."),
        by_response("--true-word", "WORD", "Which of a response's two words to predict the probability of."),
    ]
    return _with(flags, command)


def long_table(command: Callable[..., None]) -> Callable[..., None]:
    flags = [
        click.option("--run", metavar="NAME", help="For curves in a long table, the column with each row's run."),
        click.option("--time", metavar="NAME", help="The column with each row's time, in such a table."),
    ]
    return _with(flags, command)


def model_file(command: Callable[..., None]) -> Callable[..., None]:
    """A model file. `open_model` finds its --kernel in the context, so that no command has to pass that on."""
    kernel = click.option(
        "--kernel",
        metavar="FILE.py:NAME",
        expose_value=False,
        callback=lambda context, _, text: context.meta.update({"qqgp.kernel": text}),
        help="Your own kernel, if the model was fitted with one.",
    )
    return _with([click.argument("model"), kernel], command)


def goals(command: Callable[..., None]) -> Callable[..., None]:
    flags = [
        columns(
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


def search(command: Callable[..., None]) -> Callable[..., None]:
    flags: list[Decorator] = [
        goals,
        click.option("--fixed", multiple=True, metavar="NAME=VALUE", help="An input to hold still. Repeatable."),
        click.option("--candidates", metavar="TABLE", help="Choose among the rows of this table."),
        click.option("-c", "--config", metavar="FILE", help="A YAML file whose `search` section has these settings."),
        *(seed, device, table_output, table_layout),
    ]
    return _with(flags, command)


def uncertainty(command: Callable[..., None]) -> Callable[..., None]:
    return _with([coverage, plot, seed, device, table_output, table_layout], command)


def _with(flags: Sequence[Decorator], command: Callable[..., None]) -> Callable[..., None]:
    for flag in reversed(flags):
        command = flag(command)
    return command


table_output = output("-", "A .csv, .tsv, .csv.gz, .xlsx or .parquet file. The default is standard output.")
device = click.option("--device", metavar="NAME", help="cpu or cuda. The default is CUDA for a large model.")
plot = click.option("--plot", metavar="PATH", help="Also draw the result, to a .png, .svg or .pdf file.")
overrides = click.argument("overrides", nargs=-1, metavar="[KEY=VALUE]...")
config = click.option(
    "-c", "--config", metavar="FILE", help="A YAML file of settings, which flags and KEY=VALUE override."
)
coverage = click.option("--coverage", type=float, metavar="P", help="That of lower to upper, 0.95 by default.")
seed = click.option("--seed", type=click.IntRange(0, 2**32 - 1), default=0, metavar="N", help="The random seed.")
