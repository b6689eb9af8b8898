"""The commands for inputs that are uncertain or unknown."""

from typing import Any

import click

from . import flags


@click.command()
@flags.model_file
@flags.overrides
@flags.config
@click.option("--samples", metavar="TABLE", help="Samples of some inputs, in place of distributions.")
@click.option("--response", metavar="NAME", help="Which of several responses; for a curve, a time or feature.")
@click.option("--above", type=float, multiple=True, metavar="Y", help="Add the probability of more. Repeatable.")
@click.option("--below", type=float, multiple=True, metavar="Y", help="Add the probability of less. Repeatable.")
@flags.uncertainty
def propagate(**options: Any) -> None:
    """Give the distribution of a response whose inputs are uncertain.

    The YAML file names SciPy distributions, probabilities or values. Other inputs are uniform.

    \b
        distributions:
          span: {norm: {loc: 6, scale: 0.5}}
          material: {steel: 0.2, wood: 0.8}
          depth: 0.3
    """
    from ..commands.uncertainty import propagate

    propagate(**options)


@click.command()
@flags.model_file
@click.argument("observed")
@flags.overrides
@flags.config
@flags.columns("--unknown", help="The inputs to find. By default, those that OBSERVED lacks.")
@click.option("--noise-std", type=float, metavar="Y", help="The standard deviation of measurement noise.")
@click.option("--discrepancy", is_flag=True, default=None, help="Allow reality to differ smoothly from the simulator.")
@click.option("--samples-output", metavar="PATH", help="Also write the posterior's draws, for propagate --samples.")
@flags.uncertainty
def calibrate(**options: Any) -> None:
    """Find the inputs that explain some measurements.

    OBSERVED is a table with the known inputs and the measured responses. The `distributions` of the YAML file are the
    priors, written as for propagate.
    """
    from ..commands.uncertainty import calibrate

    calibrate(**options)
