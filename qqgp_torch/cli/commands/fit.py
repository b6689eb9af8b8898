"""`qqgp fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

from ...errors import InputError
from ...tables import read_table
from ...tables.runs import Roles, runs_from_table
from ..config import resolve
from ..outputs import check_output
from ..spaces import parse_space
from ..terminal import say, show


def fit(path: str, output: str, config_path: str | None, flags: Mapping[str, Any], overrides: Sequence[str]) -> None:
    """Fit the table at `path`, save the model and print its summary."""
    roles = {item.name for item in fields(Roles)}
    dotted = {f"{'data' if name in roles else 'table'}.{name}": value for name, value in flags.items()}
    config = resolve(config_path, dotted, overrides)
    if not config.data.target:
        raise InputError("Name the response with --target, or with data.target in the configuration.")
    if output == "-":
        raise InputError("A model is written to a file, not to standard output. Give -o model.qqgp.")
    check_output(output, path, config_path)
    declared = parse_space(config.space, config_path) if config.space else None

    table = read_table(path, config.data.target, config.table)
    runs = runs_from_table(table, config.data, declared)
    for message in (*table.notes, runs.account()):
        say(message)
    del table  # its text takes more memory than the runs do

    from ..models import fit_model  # torch loads only once the files are known to be good

    model = fit_model(config, runs)
    config.model.trend, config.cluster = model.trend, None  # a model file that is passed on names no host
    model.save(output, metadata={"config": asdict(config)})
    say(f"Saved {output}. For its scores and tables: qqgp summary {output} --details")
    show(str(model.summary()))
