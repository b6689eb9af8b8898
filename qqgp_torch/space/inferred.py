"""Rules that the runs kept although nobody declared them: conditions, whole numbers and blends."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import qr

from ..errors import InputError, listing
from .space import Space

_LARGEST_WHOLE = 1e9  # beyond it, a whole number is more likely a rounded one
_BLEND_SLACK = 0.02  # of the total: what rounding each part may have done to it
_THIN = 0.03  # of an input's spread
_MOST_PARTS, _MOST_RUNS = 100, 5_000


def with_inferred_rules(space: Space, x: np.ndarray, free: Collection[str] = ()) -> Space:
    """`space`, with the steps and blends that its `observed` inputs keep in the encoded rows x (n, d).

    It encodes rows as `space` does. The inputs in `free` get no step.
    """
    whole = {name: space.scales[name] for name in _whole(space, x) if not space.scales[name].discrete}
    steps = {name: scale.changed(step=1).encoded_from(scale.unit_ends) for name, scale in whole.items()}
    blends = [" + ".join(f"`{name}`" for name in parts) + f" = {total!r}" for parts, total in _blends(space, x)]
    with suppress(InputError):  # rounded parts may not reach their total within the ranges
        return space.changed({name: scale for name, scale in steps.items() if name not in free}, blends)
    return space.changed({name: scale for name, scale in steps.items() if name not in free})


def inferred_sentences(space: Space, x: np.ndarray) -> Iterator[str]:
    """What was read off the encoded rows x (n, d), in words."""
    if whole := _whole(space, x):
        yield f"Every run has whole numbers for {listing(whole)}, so suggestions will too."
    for parts, total in _blends(space, x):
        yield f"{listing(parts)} add up to {total:g} in every run, so suggestions keep that blend."
    for name in filter(space.observed.__contains__, space.conditions):
        yield condition_sentence(space, name)


def condition_sentence(space: Space, name: str) -> str:
    """Why an input was taken to be conditional."""
    return f"{name!r} has a value only where {space.conditions[name]}, so it is taken to apply only there."


def _varying(space: Space) -> dict[str, int]:
    ends = enumerate(space.ranges.items())
    return {name: k for k, (name, (low, high)) in ends if name in space.observed and low < high}


def _whole(space: Space, x: np.ndarray) -> list[str]:
    amounts = space.amounts(x)
    names = []
    for name, k in _varying(space).items():
        values = np.r_[amounts[:, k], space.ranges[name]]
        size = np.abs(values).max()
        if size < _LARGEST_WHOLE and np.abs(values - values.round()).max() < 1e-13 * size:
            names.append(name)
    return names


def _blends(space: Space, x: np.ndarray) -> Iterator[tuple[list[str], float]]:
    """Each set of inputs with one sum, which is a direction of ones and zeros in which the runs do not vary."""
    names = _varying(space)
    values = np.unique(space.amounts(x[:_MOST_RUNS])[:, list(names.values())], axis=0)
    if not 2 <= len(names) <= min(_MOST_PARTS, len(values) - 2) or not np.ptp(values, axis=0).all():
        return
    spreads = values.std(0)
    _, singular_values, directions = np.linalg.svd((values - values.mean(0)) / spreads, full_matrices=False)
    flat = directions[singular_values < _THIN * len(values) ** 0.5] / spreads
    if not len(flat):
        return
    leading = qr(flat * spreads, mode="r", pivoting=True)[1][: len(flat)]
    for weights in np.linalg.solve(flat[:, leading], flat):  # the reduced echelon form keeps separate blends apart
        parts = np.abs(weights - 1) < 0.25
        sums = values[:, parts].sum(1)
        total = float(np.median(sums))
        slack = min(_BLEND_SLACK * abs(total), 0.1 * np.ptp(values[:, parts], axis=0).min()) + 1e-12 * spreads.max()
        if parts.sum() > 1 and np.abs(sums - total).max() <= slack:
            typed = (float(f"{total:.{digits}g}") for digits in range(1, 18))
            tidy = next(value for value in typed if abs(value - total) <= np.ptp(sums) / 2 + 1e-12 * abs(total))
            yield [name for name, part in zip(names, parts, strict=True) if part], tidy
