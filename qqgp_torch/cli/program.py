"""The program, and the order in which its help lists the commands."""

import click

from .. import __version__
from .declarations import fitting, planning, uncertainty, using
from .terminal import CommandGroup

_COMMANDS = [
    fitting.demo,
    planning.design,
    fitting.fit,
    planning.run,
    fitting.compare,
    fitting.train,
    using.summary,
    using.predict,
    using.report,
    using.explore,
    planning.suggest,
    fitting.update,
    planning.optimum,
    uncertainty.propagate,
    uncertainty.calibrate,
    using.export,
]


@click.group(
    cls=CommandGroup,
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="qqgp")
def main() -> None:
    """Emulate a simulator or an experiment that has quantitative and qualitative inputs.

    Results go to standard output and messages to standard error. Start with: qqgp demo
    """
