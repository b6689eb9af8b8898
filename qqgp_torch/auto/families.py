"""The family of response transforms that suits a table, and the limits that go with a transform."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..gp.options import FitOptions
from ..kernels.parameters import Parameter
from ..likelihoods.censored import Censored
from ..likelihoods.likelihood import Likelihood
from ..transforms.distribution import Scale
from ..transforms.response import Bounded, Identity, Log, Power, SinhArcsinh, Softplus, Transform
from ..tuning import EXPONENT_PRIOR, HEADROOM, NEARLY_STRAIGHT, PILED_SHARE, PRECISE, SOFTPLUS_BEND, TRANSFORM_SPREAD

_EXPONENT = Parameter((1,), "identity", centre=0.6, spread=1.0, bounds=(0.0, 1.0), start=0.6)


@dataclass(frozen=True)
class Family:
    """Transforms that differ in a few `parameters`. `build` takes their values, as numbers or as tensors."""

    build: Callable[[Mapping[str, Any]], Transform]
    parameters: dict[str, Parameter] = field(default_factory=dict)

    @classmethod
    def only(cls, transform: Transform) -> Family:
        """The family with one member."""
        return cls(lambda _: transform)

    def first(self) -> Transform:
        """The member at which a search starts."""
        return self.build({name: entry.value(entry.first()).item() for name, entry in self.parameters.items()})


def transform_family(y: np.ndarray, options: FitOptions, side: np.ndarray | None = None) -> Family:
    """What the options leave to be learned for the responses y (n,). Those with a `side` (n,) are censored."""
    side = np.zeros(len(y)) if side is None else side
    shown = y[side == 0]
    choice, (low, high) = options.transform, options.bounds
    if isinstance(choice, Transform):
        return Family.only(choice)
    if choice == "log":
        return Family.only(Log())
    # On a curved scale, a zero trend would no longer be zero.
    learned = choice is None and options.automatic and options.trend != "zero"
    if not len(shown) or shown.min() == shown.max() or not (learned or choice in ("power", "softplus")):
        return Family.only(Identity())
    if not learned:
        return _named_family(y, str(choice), low, high)
    if math.isfinite(high - low):
        return _bounded_family(y, low, high)
    return _sinh_arcsinh_family(y, *_most_normal_asinh(y, side))


def piled_family(y: np.ndarray, options: FitOptions) -> Family | None:
    """The default's softplus, if many runs share the least or the greatest value, as failed reactions do.

    The likelihood cannot choose it: a steep scale gives tied runs as much density as it likes.
    """
    if options.transform is not None or not transform_family(y, options).parameters:
        return None
    end, other = max((y.min(), y.max()), (y.max(), y.min()), key=lambda ends: np.sum(y == ends[0]))
    if np.sum(y == end) < max(PILED_SHARE * len(y), 2):
        return None
    return Family.only(Softplus(SOFTPLUS_BEND * float(other - end), float(end)))


def _most_normal_asinh(y: np.ndarray, side: np.ndarray) -> tuple[float, float]:
    """The centre and the width under which the responses y (n,), with their censoring, are likeliest as one normal."""
    ranks = np.around(np.linspace(0, 1, min(len(y), 500)) * (len(y) - 1)).astype(int)
    chosen = np.union1d(y.argsort(kind="stable")[ranks], np.flatnonzero(side == 0)[: 2 * side.any()])
    some, side = y[chosen], side[chosen]
    guesses = []
    for centre in np.quantile(some, [0, 0.1, 0.25, 0.5, 0.75, 0.9, 1]).tolist():
        distances = np.abs(some - centre)
        guesses += [(centre, width) for width in np.quantile(distances[distances > 0], [0.1, 0.25, 0.5, 0.9]).tolist()]
    centres, widths = np.array(guesses).T[..., None]
    u = (some - centres) / widths
    results = Censored(torch.from_numpy(np.arcsinh(u)), side=torch.from_numpy(side))
    log_slopes = -np.log(np.hypot(u, 1) * (widths / np.ptp(some))) * (side == 0)
    log_likelihoods = (results.tilted(*results.baseline()).log_probability.numpy() + log_slopes).mean(-1)
    return max(zip(log_likelihoods.round(9).tolist(), guesses, strict=True))[1]


def family_from_end(y: np.ndarray, end: float) -> Family:
    """The default's family, with priors that centre on a scale which is steepest at one `end` of y (n,)."""
    return _sinh_arcsinh_family(y, end, float(np.abs(y - end).mean()))


def _sinh_arcsinh_family(y: np.ndarray, centre: float, width: float) -> Family:
    """Its priors centre on the asinh with this centre and width. No origin or sign is special."""
    reach = 1e3 * float(np.ptp(y))  # a suspect run must be judged on the curve, and not on its straight ends
    parameters = {
        "exponent": replace(_EXPONENT, centre=EXPONENT_PRIOR[0], spread=EXPONENT_PRIOR[1]),
        "centre": Parameter((1,), "identity", spread=TRANSFORM_SPREAD, bounds=(-30.0, 30.0)),
        "width": Parameter((1,), spread=TRANSFORM_SPREAD, bounds=(-3.0, 6.0)),
    }

    def build(values: Mapping[str, Any]) -> Transform:
        moved = centre + width * values["centre"]
        return SinhArcsinh(values["exponent"], moved, width * values["width"], centre - reach, centre + reach)

    return Family(build, parameters)


def _bounded_family(y: np.ndarray, low: float, high: float) -> Family:
    """A logistic scale. With a wide margin beyond a bound, it is straight on that side."""
    span = high - low
    parameters = {}
    for name, gaps in (("below", (y - low) / span), ("above", (high - y) / span)):
        # Runs at the bound itself would draw the pole onto it, where their density is infinite.
        least = max(float(gaps[gaps > 0].min(initial=1.0)) / 100, np.mean(gaps == 0) / 10, 1e-13)
        centre = math.log(max(float(np.quantile(gaps, 0.1)), least))
        parameters[name] = Parameter((1,), centre=centre, spread=2 * TRANSFORM_SPREAD, bounds=(math.log(least), 4.0))
    return Family(lambda values: Bounded(low - span * values["below"], high + span * values["above"]), parameters)


def _named_family(y: np.ndarray, name: str, low: float, high: float) -> Family:
    """transform="power" or "softplus", about the limit that y leans on: a declared one, zero, or its least value."""
    if math.isfinite(low) or math.isfinite(high):
        side, limit = (1, low) if np.median(y) - low <= high - np.median(y) else (-1, high)
    elif y.min() >= 0 or y.max() <= 0:
        side, limit = 1 if y.min() >= 0 else -1, 0.0
    else:
        side, limit = 1, float(y.min())
    gaps = side * (y - limit)
    size = float(gaps.max())
    if name == "softplus":
        return Family.only(Softplus(side * SOFTPLUS_BEND * size, limit))
    nearest = float(gaps[gaps > 0].min()) / size
    least = max(nearest / 100, 1e-13) if gaps.all() else max(nearest / 2, 1e-3)
    margin = Parameter((1,), centre=math.log(max(nearest / 4, least)), spread=3.0, bounds=(math.log(least), 0.0))
    return Family(
        lambda values: Power(values["exponent"], limit - side * size * values["margin"], side * 2 * size),
        {"exponent": _EXPONENT, "margin": margin},
    )


def settled(transform: Transform, y: np.ndarray, squared_error: float) -> Transform:
    """A learned transform as it is kept: with headroom beyond the runs y (n,), or as none if it is nearly straight.

    Args:
        squared_error: That of held-out predictions on its scale, as a share of the variance.
    """
    if not isinstance(transform, SinhArcsinh | Bounded):
        return transform
    z = transform.forward(torch.from_numpy(y.copy())).numpy()
    bend = 1 - np.corrcoef(y / np.ptp(y), z / np.ptp(z))[0, 1] ** 2  # the share of z's variance off a straight line
    if bend < NEARLY_STRAIGHT * min(squared_error, PRECISE):
        return Identity()
    if isinstance(transform, Bounded):
        return transform
    angles = np.arcsinh((np.array([y.min(), y.max()]) - transform.centre) / transform.width)
    low, high = transform.centre + transform.width * np.sinh(angles + math.log(HEADROOM) * np.array([-1, 1]))
    return replace(transform, low=float(low), high=float(high))


def scale_for(transform: Transform, y: np.ndarray, options: FitOptions) -> Scale:
    """The scale that standardises y (n,) under this transform, with the limits that are declared or evident."""
    (low, high), firm = options.bounds, True
    if low == -math.inf and y.min() >= 0 and options.transform in ("power", "softplus") and not transform.linear:
        low = 0.0
    # A response that never changed sign probably cannot. Further from zero, that limit would never bind.
    guessing = options.transform is None and options.automatic and (low, high) == (-math.inf, math.inf)
    if guessing and (y.min() >= 0 or y.max() <= 0) and np.abs(y).min() < np.ptp(y):
        low, high = (0.0, high) if y.min() >= 0 else (low, 0.0)
        firm = bool((y == 0).sum() > 1) or not transform.linear
    with torch.no_grad():
        return Scale(transform, lowest=low, highest=high, firm=firm).fitted(y, centre=options.trend != "zero")


def scale_of(transform: Transform, y: np.ndarray, likelihood: Likelihood | None, options: FitOptions) -> Scale:
    """`scale_for` results of any kind. A limit that was guessed goes if a censored result lies beyond it."""
    if likelihood is None:
        return scale_for(transform, y, options)
    if fixed := likelihood.fixed_scale(centre=options.trend != "zero"):
        return fixed
    scale = scale_for(transform, y, options)
    assert isinstance(likelihood, Censored)
    if ((likelihood.side < 0) & (likelihood.y <= scale.lowest)).any():
        scale = replace(scale, lowest=-math.inf, firm=True)
    if ((likelihood.side > 0) & (likelihood.y >= scale.highest)).any():
        scale = replace(scale, highest=math.inf, firm=True)
    return scale
