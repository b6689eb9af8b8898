"""From a configuration to an emulator."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from ..emulators.curves.emulator import CurveEmulator
from ..emulators.emulator import Emulator
from ..errors import InputError, check_choice
from ..gp.options import BY_RESPONSE
from ..gp.user_kernels import is_kernel_path, kernel_from_path
from ..inference.named import INFERENCES
from ..outputs.curves.named import CURVE_MODELS
from ..solvers.named import SOLVERS
from ..space.space import Space
from ..tables.responses import response_named
from ..tables.runs import TableRuns
from .config import Config, typed


def build_model(
    config: Config, space: Space, responses: Sequence[str], curves: bool, variables: bool = False
) -> Emulator | CurveEmulator:
    """An unfitted `Emulator`, or a `CurveEmulator` if the runs are curves. Their `responses` may be `variables`."""
    options: dict[str, Any] = asdict(config.model) | {"cluster": config.cluster, "space": space}
    for key, table in (("method", SOLVERS), ("inference", INFERENCES), ("curve", CURVE_MODELS)):
        options[key] = _with_options(key, options[key], options.pop(f"{key}_options"), table)
    for key in BY_RESPONSE:
        if isinstance(options[key], Mapping):
            if curves and not variables:
                raise InputError(f"model.{key} takes one value for a whole curve, and none by response.")
            options[key] = {response_named(key, name, responses): own for name, own in options[key].items()}
    if is_kernel_path(options["kernel"]):
        options["kernel"] = kernel_from_path(options["kernel"])
    if options["trend"] is None:
        del options["trend"]
    curve = options.pop("curve")
    if not curves:
        if curve != "auto":
            raise InputError("model.curve needs a curve, which a pattern such as --target 'y_*' selects.")
        if options.pop("align") != "auto":
            raise InputError("model.align is for curves, and this target is not one.")
        return Emulator(**options)
    if options.pop("outliers") is True:
        raise InputError("model.outliers=true needs one number for each run, and this target is a curve.")
    if options.pop("related") != "auto":
        raise InputError("model.related is for several responses, and this target is a curve.")
    if options.pop("fidelity") is not None:
        raise InputError("model.fidelity needs one result for each run. For curves, leave the column as a factor.")
    if options.pop("likelihood") not in ("auto", "gaussian"):
        raise InputError("model.likelihood needs one result for each run, and this target is a curve.")
    return CurveEmulator(model=curve, **options)


def fit_model(config: Config, runs: TableRuns) -> Emulator | CurveEmulator:
    """Fit the configuration's model to the runs of a table."""
    is_long = runs.curves is not None
    model = build_model(config, runs.space, list(runs.Y), is_long or runs.times is not None, variables=is_long)
    others = {"noise_var": runs.noise_var, "groups": runs.groups, "failed": runs.failed}
    if isinstance(model, CurveEmulator):
        return model.fit(runs.X, **(runs.curves or {"Y": runs.Y, "t": runs.times}), **others)
    return model.fit(runs.X, runs.Y.squeeze(axis=1), **others)


def _with_options(key: str, name: str, settings: dict[str, Any], table: Mapping[str, type]) -> Any:
    if not settings:
        return name
    if name == "auto":
        raise InputError(f"model.{key}_options depend on model.{key}, so set model.{key} too.")
    check_choice(f"model.{key}", name, table)
    return typed(table[name], settings, f"model.{key}_options.")
