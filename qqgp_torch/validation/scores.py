"""Scores of held-out predictions in the units of y. The summary, the warnings and the report all read these."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats
from torch import Tensor

from ..likelihoods.censored import Censored
from ..likelihoods.discrete import Discrete
from ..transforms.distribution import Distribution, Scale, Tails, spread_about_mean
from .design import Design
from .folds import Scheme
from .held_out import HeldOut

_LEAST_ORDERED = 12  # blocks; fewer cannot show a drift
_DRIFT_TERMS = 2


@dataclass(frozen=True)
class Check:
    """Scores of `count` predictions that were made without what is `held_out`.

    Attributes:
        r2: The share of the variance that is explained, or None for a constant response.
        r2_error: Its standard error.
        raw_coverage: The share of the values inside the 95% intervals before any calibration.
        coverage: That share after a calibration which the value itself had no part in.
        column: The input whose values or levels were held out.
        groups: How many groups or settings those predictions came in, if they were held out together.
        losses: For results that are not plain numbers, the scores of their kind. Those that begin with "baseline" are
            of one prediction for all runs.
        skill, skill_error: For whole-number results, the share of that prediction's deviance that is explained, and
            its standard error.
    """

    held_out: Scheme
    count: int
    r2: float | None
    r2_error: float
    raw_coverage: float
    coverage: float
    column: int | None = None
    groups: int | None = None
    losses: dict[str, float] | None = None
    skill: float | None = None
    skill_error: float = 0.0


@dataclass(frozen=True)
class LevelScore:
    """Scores of the `count` predictions at one level. `error` is their RMSE, as a share of the response's spread."""

    column: int
    code: int
    count: int
    error: float
    coverage: float


@dataclass(frozen=True)
class Validation:
    """All the checks of one model.

    Attributes:
        runs: How many runs the model had.
        method: How the optimism of fitted parameters was dealt with, in words.
        std_factor: What calibration put on a typical standard deviation, if the model was calibrated.
        levels: The main check, level by level.
        drift: The p-value of a test that the errors do not follow the order of the runs.
    """

    checks: tuple[Check, ...]
    runs: int
    method: str
    std_factor: float | None = None
    levels: tuple[LevelScore, ...] = ()
    drift: float = 1.0

    @property
    def main(self) -> Check:
        """The weakest check among those that speak of every new row."""
        general = [check for check in self.checks if check.column is None]
        return min(general, key=lambda check: math.inf if check.r2 is None else check.r2)

    def scores(self) -> dict[str, Any]:
        """The main check, for display."""
        check = self.main
        scores: dict[str, Any] = {"by": self.method, "runs": check.count, "of": self.runs}
        if check.r2 is not None:
            scores |= {"r2": check.r2, "rmse/sd": math.sqrt(max(1 - check.r2, 0))}
        scores |= check.losses or {}
        if check.skill is not None:
            scores["deviance explained"] = check.skill
        scores["raw coverage"] = check.raw_coverage
        if self.std_factor is not None:
            scores["std factor"] = self.std_factor
        return scores


@dataclass(frozen=True)
class _RowScores:
    """For each predicted row (k,), over all its times: the squared error as a share of the variance, and coverages."""

    held: HeldOut
    loss: np.ndarray | None
    raw_coverage: np.ndarray
    coverage: np.ndarray

    def check(self, scale: Scale) -> Check:
        folds, blocks = self.held.folds, self.held.blocks
        r2, r2_error = None, 0.0
        if self.loss is not None:
            r2 = float(1 - self.loss.mean())
            r2_error = float(np.linalg.norm(np.bincount(blocks, self.loss - self.loss.mean())) / len(blocks))
        coverages = float(self.raw_coverage.mean()), float(self.coverage.mean())
        column = folds.columns[0] if folds.columns else None
        groups = None if folds.alone or folds.columns else int(blocks.max()) + 1
        check = Check(folds.scheme, len(blocks), r2, r2_error, *coverages, column, groups)
        return check if self.held.likelihood is None else _with_losses(check, self.held, scale)


def _with_losses(check: Check, held: HeldOut, scale: Scale) -> Check:
    """With the scores that suit the likelihood, beside those of a prediction that ignores the inputs."""
    likelihood = held.likelihood
    assert likelihood is not None
    predictions = {"": (held.mean, held.variances[2]), "baseline ": likelihood.baseline()}
    exact_values = scale.inverse(likelihood.y[likelihood.exact])  # whose densities are wanted in the units of y
    log_slopes = float((scale.transform.log_jacobian(exact_values) - math.log(scale.unit)).sum()) / check.count
    losses = {
        prefix + name: float(values.mean()) - log_slopes
        for prefix, moments in predictions.items()
        for name, values in likelihood.losses(*moments).items()
    }
    if not isinstance(likelihood, Discrete) or check.r2 is None:
        return replace(check, losses=losses)
    own, baseline = (likelihood.residuals(*moments).square().cpu().numpy() for moments in predictions.values())
    unexplained = own.sum() / (baseline.sum() + 1e-300)
    error = np.linalg.norm(np.bincount(held.blocks, own - unexplained * baseline)) / (baseline.sum() + 1e-300)
    return replace(check, losses=losses, skill=max(float(1 - unexplained), -1e6), skill_error=min(float(error), 1e6))


def validate(
    predictions: Sequence[HeldOut],
    design: Design,
    y: np.ndarray,
    scale: Scale,
    tails: Tails,
    std_factor: float | None,
    spread: float | None = None,
) -> Validation:
    """Score predictions for the design's folds, of runs with the results y (n,) or (n, T) in their own units.

    Errors are measured against `spread`, which by default is that of y about its mean.
    """
    spread = spread or spread_about_mean(y)
    scored = [_row_scores(held, y, scale, tails, spread) for held in predictions]
    general = [scores for scores in scored if not scores.held.folds.columns]
    main = max(general, key=lambda scores: 0.0 if scores.loss is None else scores.loss.mean())
    checks = tuple(scores.check(scale) for scores in scored)
    method = "held-out runs, corrected for optimism"
    return Validation(checks, len(y), method, std_factor, _level_scores(main, design), _drift(general[0].held))


def _row_scores(held: HeldOut, y: np.ndarray, scale: Scale, tails: Tails, spread: float) -> _RowScores:
    raw, calibrated, cross_fitted = held.variances
    count = len(held.folds.rows)
    coverages = []
    for variance, law in ((raw, Tails()), (cross_fitted, tails)):
        coverages.append(_inside(held, variance, scale, law).cpu().numpy().reshape(count, -1).mean(1))
    if not np.ptp(y, axis=0).any():
        return _RowScores(held, None, *coverages)
    predicted = Distribution.of(scale, held.mean, calibrated, held.mean.new_zeros(()), True, tails).moments()[0]
    errors = predicted.new_tensor(y[held.folds.rows]) - predicted
    if isinstance(held.likelihood, Censored):  # runs that could hide an error must not thin out the others'
        errors = held.likelihood.misses(errors) * (count / held.likelihood.exact.sum().clamp(min=1).item()) ** 0.5
    with np.errstate(over="ignore"):
        loss = np.square(errors.cpu().numpy() / spread).clip(max=1e6)
    return _RowScores(held, loss.reshape(count, -1).mean(1), *coverages)


def _inside(held: HeldOut, variance: Tensor, scale: Scale, tails: Tails) -> Tensor:
    """Whether each result lies in its 95% interval under this variance. A censored one counts at its imputed value."""
    reach = tails.reach(np.array([0.95])).item()
    if not isinstance(held.likelihood, Discrete):
        return held.errors.abs() <= reach * variance.sqrt() + 1e-12
    y = held.likelihood.y
    results = held.likelihood.own_results(Distribution.of(scale, held.mean, variance, y.new_zeros(()), True))
    return (results.normal_score(y) >= -reach) & (results.normal_score(y.nextafter(y - 1)) < reach)


def _level_scores(scores: _RowScores, design: Design) -> tuple[LevelScore, ...]:
    if scores.loss is None:
        return ()
    levels = []
    for column in range(design.p, design.x.shape[1]):
        codes = design.x[scores.held.folds.rows, column].astype(int)
        counts, losses, covered = (np.bincount(codes, values) for values in (None, scores.loss, scores.coverage))
        for code in np.flatnonzero(counts).tolist():
            count = int(counts[code])
            levels.append(LevelScore(column, code, count, math.sqrt(losses[code] / count), covered[code] / count))
    return tuple(levels)


def _drift(held: HeldOut) -> float:
    """The p-value of the slowest cosines in the order of the runs, for the ranks of each block's mean error."""
    blocks = held.blocks
    count = int(blocks.max()) + 1
    if count < _LEAST_ORDERED or held.squared_error < 1e-24:
        return 1.0
    z = (held.errors / held.variance.sqrt().clamp(min=1e-150)).cpu().numpy().reshape(len(blocks), -1).mean(1)
    sizes = np.bincount(blocks)
    order = np.argsort(np.bincount(blocks, held.folds.rows) / sizes)
    ranks = stats.rankdata(np.bincount(blocks, z) / sizes)[order]
    if not np.ptp(ranks) > 0:
        return 1.0
    cosines = np.cos(np.pi * np.outer(np.arange(1, _DRIFT_TERMS + 1), np.arange(count) + 0.5) / count)
    explained = np.square(cosines @ stats.zscore(ranks)).sum() * 2 / count**2
    return float(stats.beta.sf(explained, _DRIFT_TERMS / 2, (count - 1 - _DRIFT_TERMS) / 2))
