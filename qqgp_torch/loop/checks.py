"""What can be known to be wrong as soon as a result has come, and so before the runs of a first design are spent."""

from ..errors import InputError, listing, mention
from .record import Record
from .results import curve_variables, split_curve_column

_MOST_TIMES = 3  # times as many as the longest curve has


def check_responses(record: Record) -> None:
    """Raise unless one emulator can be fitted to the record's responses."""
    columns = record.responses
    variables = curve_variables(columns)
    single = [name for name in columns if split_curve_column(name) is None]
    if single and len(columns) - len(single) > 1:
        raise InputError(
            f"The simulator gives curves, and single values for {listing(single, 4)}. An emulator is of one kind or "
            "the other, so leave one kind out, and delete its columns from any record.",
            option="simulator",
        )
    if variables and len(columns) > _MOST_TIMES * record.most_results:
        raise InputError(
            f"Each curve has times of its own, and the record needs a column for each. Give common times as "
            f"{mention('t')}, at which the curves are then interpolated, and start a new record.",
            option="t",
        )
