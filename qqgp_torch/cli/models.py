"""From a configuration to a fitted emulator."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ..emulators.emulator import Emulator
from ..emulators.options import INFERENCES, SOLVERS
from ..errors import InputError, check_choice
from .config import Config, typed
from .runs import Runs


def fit_model(config: Config, runs: Runs) -> Any:
    """Fit an `Emulator`, or a `CurveEmulator` if the runs are curves."""
    options = _options(config) | {"space": runs.space}
    if config.curve:
        raise InputError("The curve settings need a curve, which a pattern such as --target 'y_*' selects.")
    y = runs.Y.squeeze(axis=1)
    return Emulator(**options).fit(runs.X, y, noise_var=runs.noise_var)


def _options(config: Config) -> dict[str, Any]:
    options = asdict(config.model) | {"cluster": config.cluster}
    for key, table in (("method", SOLVERS), ("inference", INFERENCES)):
        options[key] = _with_options(key, options[key], options.pop(f"{key}_options"), table)
    return options


def _with_options(key: str, name: str, settings: dict[str, Any], table: Mapping[str, type]) -> Any:
    if not settings:
        return name
    if name == "auto":
        raise InputError(f"model.{key}_options belong to one {key}, so set model.{key} too.")
    check_choice(f"model.{key}", name, table)
    return typed(table[name], settings, f"model.{key}_options.")
