"""`qqgp explore`."""

from ... import analysis
from ...errors import InputError
from ..model_files import open_model
from ..outputs import check_output
from ..terminal import say


def explore(model: str, output: str, title: str | None, units: tuple[str, ...], level: float) -> None:
    """Write the explorer of the model file `model`."""
    if output == "-":
        raise InputError("The page is written to a file, not to standard output. Give -o model.html.")
    if bare := [entry for entry in units if "=" not in entry]:
        raise InputError(f"--units takes NAME=UNIT, such as span=m, not {bare[0]!r}.")
    check_output(output, model)
    by_name = {name.strip(): unit.strip() for name, _, unit in (entry.rpartition("=") for entry in units)}
    path = analysis.explorer(open_model(model, "cpu"), output, title=title, units=by_name, level=level)
    say(f"Wrote {output} ({path.stat().st_size / 1e6:.1f} MB), which opens in any browser and needs no network.")
