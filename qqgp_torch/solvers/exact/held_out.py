"""Predictions of runs that the parameters did not see, without a refit for each run."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...likelihoods.gaussian import Evidence
from ...likelihoods.process import Process, Runs
from ...likelihoods.trend import Trend
from ...validation.random_rows import random_order
from ..base import Posterior, Search
from .matrix import FoldedMatrix
from .solver import ExactObjective, ExactPosterior

_STEP = 3e-3  # in a raw parameter; wide, since a nearly singular matrix magnifies rounding
_PROBES = 32
_FOLDS = 5
_ENTRIES_AT_ONCE = 2**18
_MOST_LEVERAGE = 0.5  # beyond this one Newton step says little about a refit


@dataclass(frozen=True)
class HeldOut:
    """Errors (k,) of predictions of k observations, and the variances (k,) that were claimed for them.

    Attributes:
        leverage: The mean share of a run's error that fitting the parameters to that run had hidden.
        apart: Where runs have twins, predictions that were made without those as well.
    """

    errors: Tensor
    variances: Tensor
    leverage: float = 0.0
    apart: HeldOut | None = None

    @property
    def squared_error(self) -> float:
        """The mean squared error."""
        return float(self.errors.square().mean())

    @classmethod
    def of(cls, posterior: Posterior, runs: Runs, rows: Tensor) -> HeldOut:
        """Leave-one-out at `rows` (k,), which is honest if the parameters were fitted without those runs."""
        with torch.no_grad():
            mean, variance = posterior.loo_at(rows)
        return cls(runs.y[rows] - mean, variance)


def cross_fitted_loo(start: Process, runs: Runs, search: Search, seed: int) -> HeldOut:
    """Leave-one-out in which each run's parameters are really fitted, from `start`, without its fifth of the runs."""
    n, device = len(runs), runs.x.device
    size = -(-n // _FOLDS)
    order = random_order(n, seed, device)
    shifted = torch.stack([order.roll(-first) for first in range(0, n, size)])  # the last fold wraps round
    objectives: dict[tuple[int, ...], ExactObjective] = {}

    def objective(process: Process, folds: Tensor) -> Evidence:
        if (key := tuple(folds.tolist())) not in objectives:
            objectives.clear()
            objectives[key] = ExactObjective(process, runs[shifted[folds, size:]])
        return objectives[key](process)

    # A fold may lack a level, whose coefficient in a linear trend would then be unknown.
    plain = replace(start, trend=Trend("constant")) if start.trend.kind == "linear" else start
    fitted = search.each(plain.at(start.vector.expand(len(shifted), -1)), objective)
    mean, variance = ExactPosterior(start.at(fitted.vector), runs).loo()
    fold, runs_at = order.argsort() // size, torch.arange(n, device=device)
    return HeldOut(runs.y - mean[fold, runs_at], variance[fold, runs_at])


@torch.no_grad()
def refitted_loo(posterior: ExactPosterior, seed: int) -> HeldOut:
    """Leave-one-out as if the parameters were estimated again without each run.

    As log p(y) = log p(y without i) + log p(y_i | the rest), dropping run i moves the optimum by about
    -H⁻¹ ∇ log p(y_i | the rest), where H is the Fisher information plus the prior's. The errors and variances
    follow that move to first order. The cost is one kernel matrix and one matrix product for each parameter.
    """
    process, precision = posterior.process, posterior.precision()
    own = precision.diagonal().clamp(min=1e-12)
    errors, variances = posterior.weights.squeeze(-1) / own, posterior.scale / own
    d_weights, d_own, information = _sensitivities(posterior, precision, seed)
    prior = np.r_[process.table("spread") ** -2.0, np.full(len(information) - len(process.vector), 1e-3)]
    # For each run, the gradients (D, n) of its standardised error and of its log variance.
    d_error = (d_weights - errors * d_own) / (own * variances.sqrt())
    d_log_variance = -d_own / own
    curvature = information + torch.diag(information.new_tensor(prior))
    moved_error, moved_variance = torch.linalg.solve(curvature, torch.stack([d_error, d_log_variance]))
    leverage = (d_error * moved_error).sum(0).clamp(0, _MOST_LEVERAGE)
    coupling, swing = (d_error * moved_variance).sum(0), (d_log_variance * moved_variance).sum(0).clamp(0, 1)
    z = errors / variances.sqrt()
    surprise = (z.square() - 1) / (2 - swing)
    shift = (z * leverage - surprise * coupling) / (1 - leverage)
    # The expansion overshoots for outliers, so it may at most double an error, plus one deviation.
    shift = shift.clamp(-z.abs() - 1, z.abs() + 1)
    widening = (z * coupling - surprise * swing).clamp(-2, 2).exp()
    return HeldOut(errors + shift * variances.sqrt(), variances * widening, float(leverage.mean()))


def _sensitivities(posterior: ExactPosterior, precision: Tensor, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Derivatives (D, n) of P y and of P's diagonal, and the Fisher information (D, D), for the precision P.

    A profiled scale counts as a last parameter. The information's traces are estimated from random probes.
    """
    process, runs, root = posterior.process, posterior.runs, posterior.root
    n, size, matrix = len(runs), len(process.vector), FoldedMatrix(runs.x, process.template.level_counts)

    def covariance(at: Process) -> Tensor:
        values, variance = matrix(at)
        values.diagonal(dim1=-2, dim2=-1).add_(
            at.noise_diagonal(variance, runs.noise_var) + posterior.nugget * variance
        )
        return values * (at.raw["scale"].exp() / posterior.scale).unsqueeze(-1) if at.noise == "known" else values

    signs = root.new_tensor(np.random.default_rng(seed).choice([-1.0, 1.0], (n, _PROBES)))
    probes = torch.linalg.solve_triangular(root.mT, signs, upper=True)
    whitener = torch.linalg.solve_triangular(root, torch.eye(n, dtype=root.dtype, device=root.device), upper=False)
    here, d_weights, d_own, sketches = covariance(process), [], [], []

    def add(change: Tensor) -> None:
        pulled = precision @ change
        d_weights.append(-(pulled @ posterior.weights).squeeze(-1))
        d_own.append(-(pulled * precision).sum(-1))
        sketches.append((whitener @ (change @ probes)).flatten(-2))

    steps = _STEP * torch.eye(size, dtype=root.dtype, device=root.device)
    for part in steps.split(max(1, _ENTRIES_AT_ONCE // n**2)) if size else ():
        add((covariance(process.at(process.vector + part)) - here) / _STEP)
    if process.noise != "known":
        add(here.unsqueeze(0))
    sketch = torch.cat(sketches)
    return torch.cat(d_weights), torch.cat(d_own), sketch @ sketch.mT / (2 * _PROBES)
