"""The families of response transforms that suit a table, and the limits that go with each."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..kernels.parameters import Parameter
from ..transforms.distribution import Scale
from ..transforms.response import Bounded, Identity, Log, Power, Softplus, Transform
from .settings import Settings

_HEADROOM = 2.0  # times the largest run: where a power scale turns into a straight line
_STRONG = 0.35  # an exponent below this also gets a milder rival
_BEND = 0.1  # of the largest run
_NEAR_LIMIT, _PILED_SHARE = 0.02, 0.05


@dataclass(frozen=True)
class Family:
    """Transforms that differ in a few `parameters`. `build` takes their values, as numbers or as tensors."""

    build: Callable[[Mapping[str, Any]], Transform]
    parameters: dict[str, Parameter] = field(default_factory=dict)


def only(transform: Transform) -> Family:
    """The family with one member."""
    return Family(lambda _: transform)


def families(y: np.ndarray, settings: Settings) -> list[Family]:
    """What may be tried for the responses y (n,). The last is taken unless another is clearly better."""
    choice, (low, high) = settings.transform, settings.bounds
    if isinstance(choice, Transform):
        return [only(choice)]
    free = choice is None and settings.automatic and settings.trend == "constant"
    if not np.ptp(y) or not (free or choice in ("power", "softplus")):
        return [only(Log() if choice == "log" else Identity())]
    # The limit that the response leans on: a declared one, or else zero if it keeps to one side of that.
    if math.isfinite(low) or math.isfinite(high):
        side, limit = (1, low) if np.median(y) - low <= high - np.median(y) else (-1, high)
    elif y.min() >= 0 or y.max() <= 0:
        side, limit = 1 if y.min() >= 0 else -1, 0.0
    else:
        side, limit = 1, float(y.min())
        if free:
            return [only(Identity())]
    gaps = side * (y - limit)
    size = float(gaps.max())
    power = Family(
        lambda values: Power(values["exponent"], limit - side * size * values["margin"], side * _HEADROOM * size),
        {
            "exponent": Parameter((1,), "identity", centre=0.6, spread=1.0, bounds=(0.0, 1.0)),
            "margin": _margin(gaps / size),
        },
    )
    softplus = only(Softplus(side * _BEND * size, limit))
    if not free:
        return [power if choice == "power" else softplus]
    found = [power, *[softplus] * bool(np.mean(gaps < _NEAR_LIMIT * size) >= _PILED_SHARE)]
    if math.isfinite(span := high - low):
        margin = {"margin": _margin(np.minimum(y - low, high - y) / span)}
        found.insert(
            0, Family(lambda values: Bounded(low - span * values["margin"], high + span * values["margin"]), margin)
        )
    return [*found, only(Identity())]


def halfway(transform: Transform) -> Transform | None:
    """A milder form of a strong power scale. The likelihood favours small values more than users' units do."""
    if isinstance(transform, Power) and transform.exponent < _STRONG:
        return replace(transform, exponent=0.4 + transform.exponent / 2)
    return None


def _margin(gaps: np.ndarray) -> Parameter:
    """How far beyond a limit the scale's pole lies, for runs at these `gaps` (n,) from the limit."""
    nearest = float(gaps[gaps > 0].min(initial=1.0))
    # Runs at the limit itself would draw the pole onto it, where their density is infinite.
    least = max(nearest / 100, 1e-13) if gaps.all() else max(nearest / 2, 1e-3)
    centre = math.log(max(nearest / 4, least))
    return Parameter((1,), centre=centre, spread=3.0, bounds=(math.log(least), 0.0))


def scale_for(transform: Transform, y: np.ndarray, settings: Settings) -> Scale:
    """The scale that standardises y (n,) under this transform, with the limits that are declared or evident."""
    (low, high), firm = settings.bounds, True
    guessing = settings.transform is None and settings.automatic
    if low == -math.inf and y.min() >= 0:
        if not transform.linear and isinstance(settings.transform, str | None) and settings.transform != "log":
            low = 0.0
        elif guessing and high == math.inf and y.min() < np.ptp(y):  # further from zero, the limit would never bind
            low, firm = 0.0, bool((y == 0).sum() > 1)
    if high == math.inf and y.max() <= 0 and guessing and not transform.linear:
        high = 0.0
    with torch.no_grad():
        return Scale(transform, lowest=low, highest=high, firm=firm).fitted(y, centre=settings.trend != "zero")
