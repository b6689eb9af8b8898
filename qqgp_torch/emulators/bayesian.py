"""From a fitted emulator to the Pyro program, and the sampler's record, of one of its outputs."""

from __future__ import annotations

import numpy as np

from ..errors import InputError, listing
from ..inference.program import PyroProgram
from ..outputs.output import Output
from ..outputs.programs import output_program, sample_statistics
from .fitting import FittedState


def pyro_program(emulator: FittedState, response: str | None) -> PyroProgram:
    """What `pyro_model` returns."""
    output = chosen_output(emulator, response)
    return output_program(output, emulator.space_, emulator._checked_options(emulator._fitted_options))


def sampler_statistics(emulator: FittedState, response: str | None) -> dict[str, np.ndarray]:
    """What `sample_stats` returns."""
    output = chosen_output(emulator, response)
    return sample_statistics(output, emulator.space_, emulator._checked_options(emulator._fitted_options))


def chosen_output(emulator: FittedState, response: str | None) -> Output:
    """That of a response or a variable, which need not be named if it is the only one."""
    emulator._check_fitted()
    if response is None and len(emulator.models_) == 1:
        return emulator.models_[0]
    names = emulator._output_names(emulator.response_names_)
    if emulator._curves and len(names) == 1 and response not in names:
        raise InputError("All the times of a curve have one model, so give no response.", option="response")
    if response not in names:
        raise InputError(f"response must be one of {listing(names)}, not {response!r}.", option="response")
    return emulator.models_[names.index(response)]
