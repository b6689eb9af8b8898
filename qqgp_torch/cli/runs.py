"""Reading the settings and the table of a command that fits."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from ..errors import InputError
from ..space.fidelity import Fidelity
from ..space.labels import Matcher
from ..tables import read_table
from ..tables.long_table import long_runs
from ..tables.runs import Roles, TableRuns, runs_from_table
from .config import Config, resolve
from .spaces import parse_space
from .terminal import say


def read_fit_config(path: str | None, flags: Mapping[str, Any], overrides: Sequence[str]) -> Config:
    """The configuration, with the flags on the roles of columns and on how to read the table."""
    roles = {item.name for item in fields(Roles)}
    dotted = {f"{'data' if name in roles else 'table'}.{name}": value for name, value in flags.items()}
    config = resolve(path, dotted, overrides)
    if not config.data.target:
        raise InputError("Name the response with --target, or with data.target in the configuration.")
    return config


def read_fit_runs(path: str, config: Config) -> TableRuns:
    """Read the table at `path`, and say how each column was read."""
    declared = parse_space(config.space) if config.space else None
    table = read_table(path, config.data.target, config.table)
    roles = config.data
    if fidelity := Fidelity.read(config.model.fidelity):  # it may hold numbers, such as the size of a mesh
        column = table.column(fidelity.name, "fidelity")
        if declared is None or Matcher(declared.names).find(column) is None:
            roles = replace(roles, qualitative=[*roles.qualitative, column])
    if roles.run or roles.time:
        runs = long_runs(table, roles, declared)
    else:
        runs = runs_from_table(table, roles, declared, config.model.likelihood)
    for message in (*table.notes, runs.account()):
        say(message)
    return runs
