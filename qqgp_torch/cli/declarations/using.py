"""The commands that predict with a saved model, describe it or share it."""

from typing import Any

import click

from . import flags


@click.command()
@flags.model_file
@click.option("--details", is_flag=True, help="Add every score and table.")
@flags.device
def summary(**options: Any) -> None:
    """Say how good a saved model is, what matters, and what to do next."""
    from ..commands.report import summary

    summary(**options)


@click.command()
@flags.model_file
@click.argument("rows")
@flags.table_output
@click.option("--level", type=float, default=0.95, metavar="P", help="The coverage of lower to upper, 0.95 by default.")
@click.option("--noise-column", metavar="NAME", help="The column with the noise variance of each new observation.")
@flags.by_response("--trials", "NAME|N", "The column with the trials of each new result, or their number.")
@click.option("--no-noise", is_flag=True, help="Describe the function itself, not a new observation of it.")
@click.option("--time", metavar="NAME", help="For curves, the column with the time at which to predict each row.")
@flags.columns("--times", help="For curves, the times at which to predict every row.")
@click.option("--flag-outside", is_flag=True, help="Add a column that marks rows outside the training ranges.")
@flags.device
@click.option("--cluster", metavar="ADDRESS", help="A Dask scheduler to spread the work over.")
@flags.table_layout
def predict(**options: Any) -> None:
    """Predict new rows, with intervals.

    Writes the columns of ROWS, then mean, std, lower and upper. A response that is pass or fail, successes out of
    trials or a count gets a probability or a rate, with its own interval. ROWS can be - for standard input.
    """
    from ..commands.predict import predict

    predict(**options)


@click.command()
@flags.model_file
@flags.output(None, "The HTML file to write.")
@click.option("--title", metavar="TEXT", help="The heading of the page.")
@flags.device
def report(**options: Any) -> None:
    """Write a page on how far a model can be trusted, and what matters."""
    from ..commands.report import report

    report(**options)


@click.command()
@flags.model_file
@flags.output(None, "The HTML file to write.")
@click.option("--title", metavar="TEXT", help="The heading of the page.")
@click.option("--units", multiple=True, metavar="NAME=UNIT", help="The unit of an input or a response. Repeatable.")
@click.option("--level", type=float, default=0.95, metavar="P", help="The coverage of the intervals, 0.95 by default.")
def explore(**options: Any) -> None:
    """Write a page with a slider for each input, which works offline."""
    from ..commands.explore import explore

    explore(**options)


@click.command()
@flags.model_file
@flags.output(None, "The ONNX file to write.")
@click.option("--level", type=float, default=0.95, metavar="P", help="The coverage of lower to upper, 0.95 by default.")
def export(**options: Any) -> None:
    """Write a model as an ONNX file, which predicts with no Python."""
    from ..commands.export import export

    export(**options)
