"""From held-out errors to intervals that hold their share: the one calibrator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from ..gp.runs import Runs
from ..likelihoods.variance_model import VarianceModel, fit_variance, of_errors
from ..linalg.repeatable import ranked
from ..transforms.distribution import Shape
from .gaps import Gap
from .held_out import HeldOut

_LEVELS = np.linspace(0.88, 0.97, 10)  # central intervals around 95%, whose mean is steadier than one quantile
_LEAST_RUNS = 20  # fewer say nothing about one run in twenty
_FEW_RUNS = 30  # with fewer, intervals are never narrowed, and have one factor for all rows
_MOST_FACTOR = 1e6
_ROUNDING = 1e-24  # a squared error this small, as of a constant response, says nothing about widths
_FREEDOMS = np.array([50, 20, 10, 7, 5, 4, 3, 2.5, 2])
_TAIL_DOUBT = 6.0  # minus the log prior of a shape, for each unit of its `tails`
_FOLDS = 5


def calibration_factor(
    errors: Tensor,
    variance: Tensor,
    fixed: Tensor | None = None,
    levels: Sequence[float] | np.ndarray = (0.95,),
    shape: Shape | None = None,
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
        reach = (shape or Shape()).reach(np.array([level if rank <= count else count / (count + 1)])).item()
        needed = ((errors / reach).square() - (0 if fixed is None else fixed)) / variance
        roots.append(ranked(needed.nan_to_num(nan=1.0), min(rank, count) - 1).clamp(min=0).sqrt())
    # Known noise can cover the errors by itself, which is no evidence that the function is known better.
    return torch.stack(roots).mean(0).square().clamp(1 / _MOST_FACTOR if fixed is None else 1.0, _MOST_FACTOR)


@dataclass(frozen=True)
class Calibration:
    """What held-out runs say about the width and the shape of intervals, row by row.

    Attributes:
        width: The factor on the function's variance and the estimated noise. Its columns are those of `features`.
        new_setting: That factor away from the settings that were run, where those were held out too.
        radius: The distance from the nearest setting at which `new_setting` takes over.
        gaps: Floors under the function's variance.
    """

    width: VarianceModel = field(default_factory=VarianceModel)
    shape: Shape = field(default_factory=Shape)
    new_setting: VarianceModel | None = None
    radius: float = 0.0
    gaps: tuple[Gap, ...] = ()

    @property
    def typical(self) -> float:
        """The factor at an ordinary new row."""
        return math.exp((self.new_setting or self.width).level)

    def factor(self, columns: Tensor, distance: Tensor | None) -> Tensor:
        """(...) at rows with these `features` (..., c), which lie at `distance` (...) from the nearest setting."""
        log = self.width.log(columns)
        if self.new_setting is not None and distance is not None:
            log = torch.lerp(self.new_setting.log(columns), log, (-(distance / self.radius).square()).exp())
        return log.exp()


def features(x: Tensor, mean: Tensor) -> Tensor:
    """(..., d + 1) what a variance may depend on: the inputs (..., d), and the predicted mean (...)."""
    return torch.cat([x, mean.unsqueeze(-1)], dim=-1)


def feature_levels(x: Tensor | np.ndarray, level_counts: Sequence[int]) -> list[int]:
    """The number of levels of each of the `features`, or 0 for a number."""
    return [0] * (x.shape[-1] - len(level_counts)) + [*level_counts, 0]


@dataclass(frozen=True)
class Calibrated:
    """A factor that was fitted to one set of held-out errors.

    Attributes:
        variances: (k,) what the errors should have been given, each by a factor that the others set.
    """

    width: VarianceModel
    variances: Tensor


def calibrate(
    held: HeldOut,
    runs: Runs,
    level_counts: Sequence[int],
    *,
    by_row: bool,
    shape: Shape | None = None,
    groups: Tensor | None = None,
) -> tuple[Calibrated, Shape]:
    """Fit the factor to one kind of held-out errors, for the given shape or else one that suits them.

    Errors that share one of the `groups` (k,) move together, so only the groups count as evidence.
    """
    errors = held.errors
    unit = torch.arange(len(errors), device=errors.device) if groups is None else groups.unique(return_inverse=True)[1]
    count = int(unit.max()) + 1
    if held.squared_error < _ROUNDING or not math.isfinite(held.squared_error):
        return Calibrated(VarianceModel(), held.variances), shape or Shape()
    fixed = torch.minimum(runs.known[held.rows], held.variances)
    own, model = (held.variances - fixed).clamp(min=1e-12 * held.variances), VarianceModel()
    if by_row and count >= _FEW_RUNS:
        columns = features(runs.x[held.rows], runs.y[held.rows] - errors).cpu().numpy()
        likelihood = of_errors(*(values.cpu().numpy() for values in (errors, own, fixed)))
        start = math.log(float((errors.square() / held.variances).median()) / 0.5 + 1e-12)
        model, left_out = fit_variance(columns, feature_levels(runs.x, level_counts), likelihood, start)
        own = own * own.new_tensor(np.exp(left_out - model.level) if model.effects else 1.0)
    # Where known noise is much of the variance, the errors say little about the rest.
    known = fixed if float((fixed / held.variances).median()) > 0.1 else None
    low, high = 1.0 if count < _FEW_RUNS else 0.0, math.inf if known is None else 20.0
    if shape is None:
        shape = _shape((errors / (own * math.exp(model.level) + fixed).sqrt()).cpu().numpy())

    def factor(kept: Tensor) -> float:
        found = calibration_factor(errors[kept], own[kept], None if known is None else known[kept], _LEVELS, shape, 2)
        return min(max(float(found) * doubt, low), high)

    doubt = float(np.divide(*special.stdtrit(np.maximum([count - 1, len(errors) - 1], 2), 0.975))) ** 2
    fold = torch.as_tensor(np.random.default_rng(0).permutation(count) % _FOLDS, device=errors.device)[unit]
    from_others = errors.new_tensor([factor(fold != k) for k in range(_FOLDS)])[fold]
    return Calibrated(replace(model, level=math.log(factor(fold >= 0))), from_others * own + fixed), shape


def _shape(z: np.ndarray) -> Shape:
    """The Student t that best explains standardised errors (k,). Even normal ones have k degrees of freedom."""
    freedoms = np.minimum(_FREEDOMS, max(len(z), 3))[:, None]
    squares, variance = np.square(z), np.full(freedoms.shape, np.mean(np.square(z)))
    for _ in range(30):  # expectation-maximisation
        variance = np.mean(squares * (freedoms + 1) / (freedoms + squares / variance), axis=1, keepdims=True) + 1e-300
    scores = stats.t.logpdf(z, freedoms, scale=np.sqrt(variance)).sum(1) - _TAIL_DOUBT / freedoms[:, 0]
    tails = float(special.softmax(scores) @ (1 / freedoms[:, 0]))
    return Shape(round(tails, 3))
