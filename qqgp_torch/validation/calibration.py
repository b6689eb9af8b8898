"""From held-out errors to intervals that hold their share: the one calibration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from ..gp.runs import Runs
from ..likelihoods.variance_model import VarianceModel, fit_variance, of_errors
from ..linalg.repeatable import ranked
from ..transforms.distribution import Tails
from ..tuning import CALIBRATED_LEVELS, FEW_ERRORS, SAMPLING_MARGIN, TAIL_PENALTY
from .floors import Floor
from .held_out import HeldOut

_LEAST_RUNS = 20  # fewer say nothing about one run in twenty
_MOST_FACTOR = 1e6
_ROUNDING = 1e-24  # a squared error this small, as of a constant response, says nothing about widths
_FREEDOMS = np.array([50, 20, 10, 7, 5, 4, 3, 2.5, 2])
_CROSS_FITS = 5


def calibration_factor(
    errors: Tensor,
    variance: Tensor,
    fixed: Tensor | None = None,
    levels: Sequence[float] | np.ndarray = (0.95,),
    tails: Tails | None = None,
    least_runs: int = _LEAST_RUNS,
) -> Tensor:
    """(...) the c for which intervals of variance c * variance + fixed hold their `levels` of errors, all (..., m)."""
    count = errors.shape[-1]
    if count < least_runs:
        return torch.ones_like(errors[..., 0])
    roots = []
    for level in levels:
        # The conformal rank: a new run is covered with at least the stated probability.
        rank = math.ceil(level * (count + 1))
        reach = (tails or Tails()).reach(np.array([level if rank <= count else count / (count + 1)])).item()
        needed = ((errors / reach).square() - (0 if fixed is None else fixed)) / variance
        roots.append(ranked(needed.nan_to_num(nan=1.0), min(rank, count) - 1).clamp(min=0).sqrt())
    # Known noise can cover the errors by itself, which is no evidence that the function is known better.
    return torch.stack(roots).mean(0).square().clamp(1 / _MOST_FACTOR if fixed is None else 1.0, _MOST_FACTOR)


@dataclass(frozen=True)
class IntervalCalibration:
    """What held-out runs say about the width and the shape of intervals, row by row.

    Attributes:
        width: The factor on the function's variance and the estimated noise. Its columns are those of `features`.
        new_setting: That factor away from the settings that were run, where those were held out too.
        radius: The distance from the nearest setting at which `new_setting` takes over.
        floors: Under the function's variance, at new values and levels.
        extrapolation: Whether the design's leverage is a floor too.
    """

    width: VarianceModel = field(default_factory=VarianceModel)
    tails: Tails = field(default_factory=Tails)
    new_setting: VarianceModel | None = None
    radius: float = 0.0
    floors: tuple[Floor, ...] = ()
    extrapolation: bool = False

    @property
    def typical(self) -> float:
        """The factor at an ordinary new row."""
        return math.exp((self.new_setting or self.width).level)

    def factor(self, columns: Tensor, squared_distance: Tensor | None) -> Tensor:
        """(...) at rows with these `features` (..., c), which lie that far (...) from the nearest setting."""
        log = self.width.log(columns)
        if self.new_setting is not None and squared_distance is not None:
            log = torch.lerp(self.new_setting.log(columns), log, (-squared_distance / self.radius**2).exp())
        return log.exp()


def features(x: Tensor, mean: Tensor) -> Tensor:
    """(..., d + 1) what a variance may depend on: the inputs (..., d), and the predicted mean (...)."""
    return torch.cat([x, mean.unsqueeze(-1)], dim=-1)


def feature_levels(x: Tensor | np.ndarray, level_counts: Sequence[int]) -> list[int]:
    """The number of levels of each of the `features`, or 0 for a number."""
    return [0] * (x.shape[-1] - len(level_counts)) + [*level_counts, 0]


def with_width(held: HeldOut, runs: Runs, width: VarianceModel) -> HeldOut:
    """Predictions of these runs, with their variances calibrated by a factor that leaves known noise alone."""
    rows = torch.as_tensor(held.folds.rows, device=runs.x.device)
    known = torch.minimum(runs.given[rows], held.variance)
    factor = width.log(features(runs.x[rows], held.mean)).exp()
    return replace(held, calibrated=factor * (held.variance - known) + known)


class FittedWidth(NamedTuple):
    """The `width` and the `tails` that suit some predictions, and those predictions (`held`) under them."""

    width: VarianceModel
    tails: Tails
    held: HeldOut


def calibrate(
    held: HeldOut, runs: Runs, level_counts: Sequence[int], *, by_row: bool, tails: Tails | None = None
) -> FittedWidth:
    """Fit the factor to held-out predictions of these runs, for the given tails or else for ones that suit them."""
    errors, blocks = held.errors, held.blocks
    if held.squared_error < _ROUNDING or not math.isfinite(held.squared_error):
        return FittedWidth(VarianceModel(), tails or Tails(), held)
    rows = torch.as_tensor(held.folds.rows, device=errors.device)
    known = torch.minimum(runs.given[rows], held.variance)
    scaled = (held.variance - known).clamp(min=1e-12 * held.variance)
    count = held.effective_count
    width = VarianceModel()
    if by_row and count >= FEW_ERRORS:
        columns = features(runs.x[rows], held.mean).cpu().numpy()
        likelihood = of_errors(errors.cpu().numpy(), scaled.cpu().numpy(), known.cpu().numpy())
        start = math.log(float((errors.square() / held.variance).median()) / 0.5 + 1e-12)
        width, left_out = fit_variance(columns, feature_levels(runs.x, level_counts), likelihood, start)
        if width.effects:
            scaled = scaled * scaled.new_tensor(np.exp(left_out - width.level))
    if tails is None:
        tails = _student_tails((errors / (scaled * math.exp(width.level) + known).sqrt()).cpu().numpy())
    # Where known noise is much of the variance, the errors say little about the rest.
    mostly_known = float((known / held.variance).median()) > 0.1
    least = 1.0 if count < FEW_ERRORS else 0.0
    most = 20.0 if mostly_known else math.inf
    # Errors that move together fix the factor as fewer would, which widens intervals as it does Student's.
    quantiles = special.stdtrit(np.maximum([count - 1, len(errors) - 1], 2), 0.975)
    widening = float(quantiles[0] / quantiles[1]) ** 2
    widening *= 1 + SAMPLING_MARGIN / len(errors)
    levels = np.linspace(*CALIBRATED_LEVELS, 10)

    def factor(chosen: np.ndarray) -> float:
        places = rows.new_tensor(np.flatnonzero(chosen))
        fixed = known[places] if mostly_known else None
        conformal = calibration_factor(errors[places], scaled[places], fixed, levels, tails, least_runs=2)
        return min(max(float(conformal) * widening, least), most)

    part = np.random.default_rng(0).permutation(blocks.max() + 1)[blocks] % _CROSS_FITS
    from_others = np.array([factor(part != number) for number in range(_CROSS_FITS)])[part]
    width = replace(width, level=math.log(factor(part >= 0)))
    cross_fitted = errors.new_tensor(from_others) * scaled + known
    return FittedWidth(width, tails, replace(with_width(held, runs, width), cross_fitted=cross_fitted))


def _student_tails(z: np.ndarray) -> Tails:
    """The Student t that best explains standardised errors (k,). Even normal ones have k degrees of freedom."""
    freedoms = np.minimum(_FREEDOMS, max(len(z), 3))[:, None]
    squares = np.square(z)
    variance = np.full(freedoms.shape, squares.mean())
    for _ in range(30):  # expectation-maximisation
        variance = np.mean(squares * (freedoms + 1) / (freedoms + squares / variance), axis=1, keepdims=True) + 1e-300
    scores = stats.t.logpdf(z, freedoms, scale=np.sqrt(variance)).sum(1) - TAIL_PENALTY / freedoms[:, 0]
    return Tails(round(float(special.softmax(scores) @ (1 / freedoms[:, 0])), 3))
