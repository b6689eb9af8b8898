"""Transforms, noise models, calibrations and validations as JSON values, and back, with their ranges checked."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, get_args

import numpy as np

from ..errors import ModelFileError, check_known
from ..likelihoods.noise import NOISES, Noise
from ..likelihoods.variance_model import ColumnEffect, VarianceModel
from ..transforms.distribution import Scale, Tails
from ..transforms.inputs import InputMap, Warp
from ..transforms.response import TRANSFORMS, Transform
from ..validation.calibration import IntervalCalibration
from ..validation.floors import BetweenBundles, BetweenValues, Floor, NewLevels
from ..validation.folds import Scheme
from ..validation.scores import Check, LevelScore, Validation
from .format_2_floors import Interactions, OffPlane

_FLOORS = {kind.name: kind for kind in (BetweenValues, BetweenBundles, NewLevels, OffPlane, Interactions)}
_KINDS: dict[type, Mapping[str, type]] = {Transform: TRANSFORMS, Noise: NOISES, Floor: _FLOORS}


def write(part: Any) -> Any:
    """A part by its fields, with its `name` if it is one of several kinds. An infinite limit becomes None."""
    if isinstance(part, tuple):
        return [write(item) for item in part]
    if not is_dataclass(part):
        return None if isinstance(part, float) and math.isinf(part) else part
    record = {entry.name: write(getattr(part, entry.name)) for entry in fields(part)}
    for base, kinds in _KINDS.items():
        if isinstance(part, base):
            name = part.name  # type: ignore[union-attr]
            if kinds.get(name) is not type(part):
                raise ModelFileError(
                    f"A model that uses {type(part).__name__}, from outside this package, cannot be saved."
                )
            return {"name": name} | record
    return record


def _fields(record: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a part that holds finite numbers and lists of them."""
    found = {
        name: tuple(value) if isinstance(value, list) else value for name, value in record.items() if name != "name"
    }
    if not all(np.isfinite(np.array(value, dtype=float)).all() for value in found.values()):
        raise ValueError("a number is not finite")
    return found


def _kind(record: Mapping[str, Any], kinds: Mapping[str, type], **others: Any) -> Any:
    check_known("kind", record["name"], kinds)
    return kinds[record["name"]](
        **_fields({key: value for key, value in record.items() if key not in others}), **others
    )


def _within(columns: list[int], count: int) -> None:
    if not all(isinstance(column, int) and 0 <= column < count for column in columns):
        raise ValueError("a part names a column that the inputs lack")


def read_transform(record: Mapping[str, Any]) -> Transform:
    """Undo `write`."""
    return _kind(record, TRANSFORMS)


def read_scale(record: Mapping[str, Any]) -> Scale:
    """Undo `write`."""
    low = -math.inf if record["lowest"] is None else float(record["lowest"])
    high = math.inf if record["highest"] is None else float(record["highest"])
    units = record["offset"] + 0.0, record["unit"] + 0.0
    scale = Scale(read_transform(record["transform"]), *units, low, high, bool(record["firm"]))
    if not (math.isfinite(scale.offset) and 0 < scale.unit < math.inf and scale.lowest < scale.highest):
        raise ValueError("the response's units are out of range")
    return scale


def read_variance(record: Mapping[str, Any] | None, columns: int) -> VarianceModel | None:
    """Undo `write`, for a model over this many columns."""
    if record is None:
        return None
    effects = tuple(ColumnEffect(**_fields(effect)) for effect in record["effects"])
    _within([effect.column for effect in effects], columns)
    if not math.isfinite(record["level"]) or any(not 1 < len(e.knots) == len(e.values) for e in effects):
        raise ValueError("the weights or the calibration are out of range")
    return VarianceModel(float(record["level"]), effects)


def read_noise(record: Mapping[str, Any], columns: int) -> Noise:
    """Undo `write`, for rows with this many columns."""
    return _kind(
        record, NOISES, **({"profile": read_variance(record["profile"], columns)} if "profile" in record else {})
    )


def read_input_map(record: Mapping[str, Any], quantitative: int) -> InputMap:
    """Undo `write`."""
    warps = tuple(Warp(**_fields(warp)) for warp in record["warps"])
    _within([warp.column for warp in warps], quantitative)
    if any(warp.low >= warp.high or len(warp.values) != len(warp.places) for warp in warps):
        raise ValueError("an input map is out of range")
    return InputMap(warps)


def read_calibration(record: Mapping[str, Any], columns: int) -> IntervalCalibration:
    """Undo `write`, for rows with this many columns."""
    width = read_variance(record["width"], columns + 1)
    new_setting = read_variance(record["new_setting"], columns + 1)
    tails, radius = Tails(**_fields(record["tails"])), float(record["radius"])
    if width is None or not 0 <= tails.heaviness <= 1 or (new_setting is not None and not radius > 0):
        raise ValueError("the weights or the calibration are out of range")
    floors = tuple(_kind(floor, _FLOORS) for floor in record["floors"])
    return IntervalCalibration(width, tails, new_setting, radius, floors, bool(record["extrapolation"]))


def read_validation(
    record: Mapping[str, Any] | None, quantitative: int, level_counts: tuple[int, ...]
) -> Validation | None:
    """Undo `write`, for rows with these inputs."""
    if record is None:
        return None
    checks = tuple(Check(**check) for check in record["checks"])
    _within([check.column for check in checks if check.column is not None], quantitative + len(level_counts))
    for check in checks:
        check_known("check", check.held_out, get_args(Scheme))
    levels = tuple(LevelScore(**_fields(level)) for level in record["levels"])
    for level in levels:
        _within([level.column - quantitative], len(level_counts))
        _within([level.code], level_counts[level.column - quantitative])
    runs, method, drift = int(record["runs"]), str(record["method"]), float(record["drift"])
    validation = Validation(checks, runs, method, record["std_factor"], levels, drift)
    validation.scores()  # fails here, rather than in a summary, if a check is malformed
    return validation
