"""Spaces whose ranges have moved since a model was fitted, and which still encode rows as that model expects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, mention
from .observed import following
from .space import Space

_REACH = 0.5  # of a range; a value further from the runs is more likely a slip of units


def followed_space(space: Space, rows: pd.DataFrame, earlier: pd.DataFrame) -> Space:
    """The space with its `observed` inputs read off the `rows`, in place of the `earlier` ones, and freshly encoded."""
    ruled = {name for entry in space.forbidden for name in entry}  # a level that a rule names must stay
    earlier = earlier.assign(**dict.fromkeys(ruled, float("nan")))
    inputs = following(space.inputs, space.observed, rows, earlier)
    return freshly_encoded(space.changed({name: own for name, own in inputs.items() if own != space.inputs[name]}))


def encoded_as(space: Space, fitted: Space, most_growth: float) -> Space | None:
    """`space` with the encoding of `fitted`, or None if its levels or conditions differ or a range moved too far.

    Args:
        most_growth: How far an end may lie from the one that is encoded as 0 or 1, as a share of the range.
    """
    described = [{name: condition.labels for name, condition in each.conditions.items()} for each in (space, fitted)]
    if space.factors != fitted.factors or described[0] != described[1]:
        return None
    for name, scale in space.scales.items():
        first, last = fitted.scales[name].unit_ends
        growth = max(abs(scale.low - first), abs(scale.high - last))
        if growth and most_growth < (growth / (last - first) if last > first else 1.0):
            return None
    return with_unit_ends(space, {name: scale.unit_ends for name, scale in fitted.scales.items()})


def reaching(space: Space, fixed: Mapping[str, float]) -> Space:
    """The space, encoded as it is, with each `observed` range stretched to a fixed value a little beyond its ends."""
    scales = {}
    for name, value in fixed.items():
        scale = space.scales[name]
        beyond = max(scale.low - value, value - scale.high)
        if beyond <= 0 or scale.holds(np.array(value)):
            continue
        is_observed = name in space.observed and not scale.discrete
        if not is_observed or beyond > _REACH * (scale.high - scale.low):
            whose = "the runs cover only the range" if name in space.observed else "its range is declared as"
            raise InputError(
                f"{mention('fixed')} has {value:g} for {name!r}, but {whose} {scale.low:g} to {scale.high:g}. "
                "To search there, fit with a space that declares a wider range.",
                option="fixed",
            )
        stretched = scale.changed(low=min(scale.low, value), high=max(scale.high, value))
        scales[name] = stretched.encoded_from(scale.unit_ends)
    return space.changed(scales)


def unit_ends(space: Space) -> dict[str, tuple[float, float]]:
    """What is encoded as 0 and 1, for each range in which that is not its ends."""
    return {name: scale.unit_ends for name, scale in space.scales.items() if scale.unit_ends != space.ranges[name]}


def with_unit_ends(space: Space, ends: Mapping[str, Sequence[float]]) -> Space:
    """The space, encoding these values of some ranges as 0 and 1."""
    moved = {name: own for name, own in ends.items() if tuple(own) != space.scales[name].unit_ends}
    return space.changed({name: space.scales[name].encoded_from(own) for name, own in moved.items()})


def freshly_encoded(space: Space) -> Space:
    """The space, with every range encoded as [0, 1]."""
    return with_unit_ends(space, space.ranges)
