"""One step of the No-U-Turn sampler, with multinomial draws from the path (Hoffman and Gelman 2014; Betancourt 2017).

The steps are coroutines that yield each position whose potential they need, so that one batched likelihood can answer
several chains.
"""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

_DIVERGENT = 1000.0  # a rise in energy

_Result = TypeVar("_Result")
#: Yields positions (D,), and is sent the potential and its gradient (D,) at each.
Asking = Generator[np.ndarray, tuple[float, np.ndarray], _Result]


@dataclass(frozen=True)
class Point:
    """A position and a momentum (D,), with the potential and its gradient (D,) there."""

    position: np.ndarray
    potential: float
    gradient: np.ndarray
    momentum: np.ndarray

    @property
    def energy(self) -> float:
        """Infinite where the potential failed."""
        with np.errstate(over="ignore", invalid="ignore"):
            total = self.potential + float(self.momentum @ self.momentum) / 2
        return math.inf if math.isnan(total) else total

    def kicked(self, generator: np.random.Generator) -> Point:
        """With a fresh momentum."""
        return replace(self, momentum=generator.standard_normal(len(self.position)))

    def leap(self, step: float) -> Asking[Point]:
        """One leapfrog step, backwards if `step` is negative."""
        momentum = self.momentum - step / 2 * self.gradient
        potential, gradient = yield (position := self.position + step * momentum)
        return Point(position, potential, gradient, momentum - step / 2 * gradient)


@dataclass(frozen=True)
class Path:
    """Consecutive points from `first` to `last`, of which `drawn` is a draw in proportion to their weights.

    Attributes:
        log_weight, momentum: Sums over the points, of exp(-energy) relative to the start, and of their momenta.
        accepted, steps: The sum of the chances that plain Metropolis would accept each point, and their number.
    """

    first: Point
    last: Point
    drawn: Point
    log_weight: float
    momentum: np.ndarray
    accepted: float = 0.0
    steps: int = 0
    turned: bool = False
    diverged: bool = False

    def joined(self, later: Path, generator: np.random.Generator, eager: bool) -> Path:
        """With the path that follows `last`. If `eager`, its draw is preferred, which moves a chain further."""
        counted = replace(self, accepted=self.accepted + later.accepted, steps=self.steps + later.steps)
        if later.turned or later.diverged:
            return replace(counted, turned=later.turned, diverged=later.diverged)
        total = float(np.logaddexp(self.log_weight, later.log_weight))
        momentum = self.momentum + later.momentum
        moves = -generator.exponential() < later.log_weight - (self.log_weight if eager else total)
        spans = (  # the whole, and the two that straddle the join
            (self.first, later.last, momentum),
            (self.first, later.first, self.momentum + later.first.momentum),
            (self.last, later.last, later.momentum + self.last.momentum),
        )
        turned = any(min(start.momentum @ summed, end.momentum @ summed) <= 0 for start, end, summed in spans)
        drawn = later.drawn if moves else self.drawn
        return replace(counted, last=later.last, drawn=drawn, log_weight=total, momentum=momentum, turned=turned)


def _extension(start: Point, step: float, depth: int, energy: float, generator: np.random.Generator) -> Asking[Path]:
    """Up to 2 ** depth points after `start`."""
    if depth == 0:
        point = yield from start.leap(step)
        rise = point.energy - energy
        return Path(point, point, point, -rise, point.momentum, math.exp(-max(rise, 0)), 1, diverged=rise > _DIVERGENT)
    near = yield from _extension(start, step, depth - 1, energy, generator)
    if near.turned or near.diverged:
        return near
    return near.joined((yield from _extension(near.last, step, depth - 1, energy, generator)), generator, eager=False)


def transition(point: Point, step: float, max_depth: int, generator: np.random.Generator) -> Asking[Path]:
    """A path through `point`, doubled in a random direction until it turns back."""
    point = point.kicked(generator)
    path = Path(point, point, point, 0.0, point.momentum)
    for depth in range(max_depth):
        if generator.random() < 0.5:
            path = replace(path, first=path.last, last=path.first)
            step = -step
        path = path.joined((yield from _extension(path.last, step, depth, point.energy, generator)), generator, True)
        if path.turned or path.diverged:
            break
    return path


def first_step(point: Point, generator: np.random.Generator) -> Asking[float]:
    """A step size, halved or doubled from 0.5 until one leap is accepted about as often as not."""
    step = 0.5
    factor = 0.0
    point = point.kicked(generator)
    for _ in range(30):
        wanted = 2.0 if (yield from point.leap(step)).energy - point.energy < math.log(2) else 0.5
        if factor not in (0.0, wanted):
            break
        step = step * wanted
        factor = wanted
    return step
