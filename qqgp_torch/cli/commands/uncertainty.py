"""`qqgp propagate` and `qqgp calibrate`."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from ... import analysis
from ...errors import InputError, listing
from ...space.labels import Matcher
from ...tables import ReadOptions, check_format, read_table, write_table
from ...tables.inputs import read_input
from ...tables.responses import Responses
from ...tables.result_cells import NOUNS
from ...tables.table import Table
from ..config import CalibrateConfig, Config, PropagateConfig, resolve
from ..distributions import parse_distributions
from ..model_files import open_model, result_forms
from ..outputs import check_output, check_plot, write_plot
from ..terminal import say


def propagate(model: str, samples: str | None, output: str, plot: str | None, seed: int, **flags: Any) -> None:
    """Write the distribution of a response of the model file `model`."""
    fitted, config, options = _opened("propagate", PropagateConfig, model, samples, [output], plot, **flags)
    space, wanted = fitted.space_, config.propagate
    laws: Any = parse_distributions(config.distributions, space)
    if samples is not None:
        if laws:
            raise InputError("Give --samples or a `distributions` section, not both.")
        table = _read(samples, space.names, options)
        laws = pd.DataFrame({name: read_input(table, space, name) for name in _present(table, space.names)})
    forms = result_forms(fitted)
    name = fitted.response_names_[Matcher(forms).find(wanted.response or "") or 0]
    # The quantiles of single passes and fails are 0 and 1, which say nothing that the mean does not.
    noise = wanted.noise and forms[name].likelihood != "binary"
    found = analysis.propagate(
        fitted, laws, response=wanted.response, include_noise=noise, level=wanted.coverage, seed=seed
    )
    if forms[name].discrete:
        result = "count" if forms[name].likelihood == "count" else "share of successes"
        subject = f"a new run's {result} in {name}" if noise else f"the {forms[name].quantity(name)}"
        say(f"This is the distribution of {subject}.")
    parts = [found.table.reset_index()]
    for side, limits in (("above", wanted.above), ("below", wanted.below)):
        for limit in limits:
            figures = [found.probability(**{side: limit}), *found.probability_interval(**{side: limit})]
            part = pd.DataFrame(np.column_stack(figures), columns=found.table.columns)
            parts.append(part.assign(statistic=f"probability {side} {limit:g}", time=found.times)[parts[0].columns])
    write_plot(found, plot)
    write_table(pd.concat(parts), output)


def calibrate(
    model: str, observed: str, output: str, samples_output: str | None, plot: str | None, seed: int, **flags: Any
) -> None:
    """Write the posterior of the inputs that explain the table `observed`."""
    fitted, config, options = _opened(
        "calibrate", CalibrateConfig, model, observed, [output, *filter(None, [samples_output])], plot, **flags
    )
    space, wanted, names = fitted.space_, config.calibrate, fitted.response_names_
    table, unknown = _read(observed, [*names, *space.names], options), Matcher(wanted.unknown)
    measured = _present(table, names)
    forms = {name: form for name, form in result_forms(fitted).items() if name in measured}
    values = Responses.of_model(table, forms).values(table).set_axis(measured, axis=1)
    for name, form in forms.items():
        if (form.discrete and values[name].notna().any()) or values[name].dtype.kind != "f":
            raise InputError(
                f"A calibration compares measured numbers with a model of numbers, and {name!r} is "
                f"{NOUNS.get(form.likelihood, 'censored in some rows')}. Leave it out of the observations."
            )
    known = [
        name for name in _present(table, [*space.names, *names]) if name not in names and unknown.find(name) is None
    ]
    frame = values.assign(**{name: read_input(table, space, name) for name in known})
    found = analysis.calibrate(
        fitted,
        frame,
        unknown=wanted.unknown or None,
        noise_std=wanted.noise_std,
        distributions=parse_distributions(config.distributions, space),
        discrepancy=wanted.discrepancy,
        draws=wanted.draws,
        level=wanted.coverage,
        seed=seed,
    )
    say(found.history_matching())
    write_plot(found, plot)
    if samples_output:
        write_table(found.samples, samples_output)
    write_table(found.table.reset_index(), output)


def _opened(
    section: str,
    schema: type,
    model: str,
    table: str | None,
    outputs: Sequence[str],
    plot: str | None,
    *,
    config: str | None,
    overrides: Sequence[str],
    device: str | None,
    **flags: Any,
) -> tuple[Any, Config, ReadOptions]:
    """The model, the configuration with the section's flags in it, and how to read the table."""
    own = {f"{section}.{item.name}": flags.pop(item.name) for item in fields(schema) if item.name in flags}
    settings = resolve(config, own, overrides)
    for output in outputs:
        check_format(output)
        check_output(output, model, table, config)
    check_plot(plot, model, table, config)
    return open_model(model, device), settings, ReadOptions(**flags)


def _read(path: str, names: Sequence[str], options: ReadOptions) -> Table:
    table = read_table(path, names, options)
    for note in table.notes:
        say(note)
    return table


def _present(table: Table, names: Sequence[str]) -> list[str]:
    columns = Matcher(table.cells.columns)
    if not (found := [name for name in names if columns.candidates(name)]):
        raise InputError(f"The table has {listing(table.cells.columns, 8)}, and none of {listing(names, 8)}.")
    return found
