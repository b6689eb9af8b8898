"""From a configuration to a fitted emulator."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ..emulators.curves.emulator import CurveEmulator
from ..emulators.emulator import Emulator
from ..errors import InputError, check_choice
from ..inference.named import INFERENCES
from ..outputs.curves.named import CURVE_MODELS
from ..solvers.named import SOLVERS
from ..tables.runs import TableRuns
from .config import Config, typed


def fit_model(config: Config, runs: TableRuns) -> Emulator | CurveEmulator:
    """Fit an `Emulator`, or a `CurveEmulator` if the runs are curves."""
    options: dict[str, Any] = asdict(config.model) | {"cluster": config.cluster, "space": runs.space}
    for key, table in (("method", SOLVERS), ("inference", INFERENCES), ("curve", CURVE_MODELS)):
        options[key] = _with_options(key, options[key], options.pop(f"{key}_options"), table)
    if options["trend"] is None:
        del options["trend"]
    curve, others = options.pop("curve"), {"groups": runs.groups, "failed": runs.failed}
    if runs.times is None:
        if curve != "auto":
            raise InputError("model.curve needs a curve, which a pattern such as --target 'y_*' selects.")
        return Emulator(**options).fit(runs.X, runs.Y.squeeze(axis=1), noise_var=runs.noise_var, **others)
    if options.pop("outliers") is True:
        raise InputError("model.outliers=true needs one number for each run, and this target is a curve.")
    return CurveEmulator(model=curve, **options).fit(runs.X, runs.Y, t=runs.times, noise_var=runs.noise_var, **others)


def _with_options(key: str, name: str, settings: dict[str, Any], table: Mapping[str, type]) -> Any:
    if not settings:
        return name
    if name == "auto":
        raise InputError(f"model.{key}_options depend on model.{key}, so set model.{key} too.")
    check_choice(f"model.{key}", name, table)
    return typed(table[name], settings, f"model.{key}_options.")
