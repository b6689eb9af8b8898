"""`qqgp design`."""

from ...designs import KINDS
from ...errors import check_choice
from ...tables import check_format, write_table
from ...tables.limits import check_limit
from ..outputs import check_output
from ..spaces import read_space


def design(space: str, runs: int, kind: str, seed: int, output: str) -> None:
    """Write a design for the inputs in the file `space`."""
    check_choice("--kind", kind, KINDS)
    check_format(output)
    check_output(output, space)
    inputs = read_space(space)
    check_limit("rows", runs)
    check_limit("cells", runs * len(inputs.names))
    write_table(KINDS[kind](inputs, runs, seed=seed), output)
