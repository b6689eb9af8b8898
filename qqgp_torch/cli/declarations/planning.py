"""The commands that choose runs or settings."""

from typing import Any

import click

from . import flags


@click.command()
@click.argument("space")
@click.option("-n", "--runs", type=click.IntRange(1), required=True, metavar="N", help="How many runs to plan.")
@click.option(
    "--kind",
    default="maximin_lhd",
    metavar="NAME",
    help="maximin_lhd (the default), lhd, slhd, uniform_slhd, identical_lhd, cslhd, ocslhd, full_factorial or "
    "orthogonal_array.",
)
@flags.seed
@flags.table_output
def design(**options: Any) -> None:
    """Plan the first runs of an experiment.

    SPACE is a YAML file with a line for each input:

    \b
        span: {range: [2, 12]}
        material: {levels: [steel, wood]}
        plies: {range: [2, 12], step: 1}
        constraints: [span - plies <= 4]
    """
    from ..commands.design import design

    design(**options)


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


@click.command(cls=_WithCommand)
@click.argument("space")
@flags.overrides
@click.option("--record", required=True, metavar="FILE.csv", help="The table of runs. If it exists, the loop goes on.")
@flags.output(None, "The model file to write.")
@click.option("--budget", type=float, metavar="N", help="The most runs, 100 by default; with fidelities, their cost.")
@flags.by_response("--error", "Y", "The root mean squared error to reach, in the response's units.")
@flags.goals
@flags.columns("-t", "--target", help="The names of the responses, to look for in the output.")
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
@flags.seed
@flags.config
def run(**options: Any) -> None:
    """Run a simulator until its emulator is good enough.

    SPACE is as for design. COMMAND is started with no shell, and {name} in it or in a template stands for an input. The
    last line that it prints is its result: a number, pass or fail, pairs such as lift=1.2 drag=0.3, the numbers of a
    curve, or JSON. The loop stops when the error is small enough, the goal stops improving, or the budget is spent.

    \b
        qqgp run space.yaml --error 0.02 --record runs.csv -o model.qqgp -- ./beam {span} {material}
        qqgp run space.yaml --goal minimize --template job.inp --record runs.csv -o model.qqgp -- solver job.inp
    """
    from ..commands.run import run

    run(**options)


@click.command()
@flags.model_file
@click.option("-n", "--runs", type=click.IntRange(1), default=1, metavar="N", help="How many runs to suggest.")
@click.option("--pending", metavar="TABLE", help="Runs that were started and have no result yet.")
@click.option("--repeats", is_flag=True, help="Allow a run to be made again.")
@flags.search
def suggest(**options: Any) -> None:
    """Choose the next runs. Without a goal, they explore."""
    from ..commands.suggest import suggest

    suggest(**options)


@click.command()
@flags.model_file
@click.option("--probability", type=float, metavar="P", help="The least chance that a new run keeps all the limits.")
@click.option("--noise/--no-noise", default=None, help="Whether the limits are on a new run, or on the function.")
@click.option("--points", type=click.IntRange(2), default=25, metavar="N", help="The most points of a front.")
@click.option("--coverage", type=float, default=0.95, metavar="P", help="That of lower to upper, 0.95 by default.")
@flags.plot
@flags.search
def optimum(**options: Any) -> None:
    """Give the best predicted settings, or the Pareto front of several goals."""
    from ..commands.suggest import optimum

    optimum(**options)
