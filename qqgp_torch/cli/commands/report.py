"""`qqgp summary` and `qqgp report`."""

from ... import analysis
from ...errors import InputError
from ..model_files import open_model
from ..outputs import check_output
from ..terminal import say, show


def summary(model: str, details: bool, device: str | None) -> None:
    """Print the summary of the model file `model`."""
    found = open_model(model, device).summary()
    show(found.details() if details else str(found))


def report(model: str, output: str, title: str | None, device: str | None) -> None:
    """Write the report on the model file `model`."""
    if output == "-":
        raise InputError("A report is written to a file, not to standard output. Give -o report.html.")
    check_output(output, model)
    analysis.report(open_model(model, device), output, title=title)
    say(f"Wrote {output}")
