"""Predictions of runs that the parameters did not see, without a refit for each run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.sampling import random_order
from ...gp.solver import Search
from ...gp.trend import Trend
from ...likelihoods.gaussian import Evidence
from ...linalg.memory import at_once
from ...validation.held_out import HeldOut
from .matrix import FoldedMatrix
from .solver import ExactObjective, ExactPosterior

_STEP = 3e-3  # in a raw parameter; wide, since a nearly singular matrix magnifies rounding
_PROBES = 32
_FOLDS = 5
_ENTRIES_AT_ONCE = 2**19
_MOST_LEVERAGE = 0.5  # beyond this one Newton step says little about a refit
# Beyond this leverage a first-order correction falls short. Free level correlations can hop between optima, so
# they reach that point sooner.
_TRUSTED_LEVERAGE, _TRUSTED_WITH_FREE_LEVELS = 0.4, 0.22
_LEAST_CROSS_FITTED, _LEAST_GROUPS, _FEW_GROUPS = 10, 6, 30

#: A process, and the map from such a process to its matrix (..., n, n) and the mean of that one's diagonal (..., 1).
Rebuilt = tuple[Process, Callable[[Any], tuple[Tensor, Tensor]]]


def cross_fitted_loo(start: Process, runs: Runs, search: Search, seed: int, groups: Tensor | None = None) -> HeldOut:
    """Leave-one-out in which each run's parameters are really fitted, from `start`, without its fifth of the runs.

    With `groups` (n,), a fifth holds whole groups, and each run is also predicted without its group.
    """
    n, device = len(runs), runs.x.device
    rows = torch.arange(n, device=device)
    units = rows if groups is None else groups
    fold = (random_order(int(units.max()) + 1, seed, device) % _FOLDS)[units]
    order, folds = random_order(n, seed + 1, device), range(int(fold.max()) + 1)
    size = n - int(fold.bincount().max())  # a batch needs equal sizes
    kept = torch.stack([order[fold[order] != k][:size] for k in folds])
    objectives: dict[tuple[int, ...], ExactObjective] = {}

    def objective(process: Process, active: Tensor) -> Evidence:
        if (key := tuple(active.tolist())) not in objectives:
            objectives.clear()
            objectives[key] = ExactObjective(process, runs[kept[active]])
        return objectives[key](process)

    # A fold may lack a level, whose coefficient in a linear trend would then be unknown.
    plain = replace(start, trend=Trend("constant")) if start.trend.kind == "linear" else start
    fitted = search.each(plain.at(start.vector.expand(len(kept), -1)), objective)
    with torch.no_grad():
        alone, together = [], []
        for k in folds:
            posterior, own = ExactPosterior(start.at(fitted.vector[k]), runs), rows[fold == k]
            alone.append(posterior.held_out(runs, own))
            if groups is not None:
                together.append(leave_group_out(posterior, groups, own))
    return replace(_in_order(alone), grouped=_in_order(together) if together else None)


def _in_order(parts: list[HeldOut]) -> HeldOut:
    whole = HeldOut.joined(parts)
    order = whole.rows.argsort()
    return HeldOut(whole.rows[order], whole.errors[order], whole.variances[order])


@torch.no_grad()
def leave_group_out(posterior: ExactPosterior, groups: Tensor, rows: Tensor | None = None) -> HeldOut:
    """Each run, or those of the whole groups in `rows` (k,), predicted without its group (n,), in closed form."""
    precision, weights = posterior.precision(), posterior.weights.squeeze(-1)
    rows = torch.arange(len(groups), device=groups.device) if rows is None else rows
    errors, variances = torch.empty_like(weights), torch.empty_like(weights)
    ordered, sizes = rows[groups[rows].argsort(stable=True)], groups.bincount()[groups]
    pinned = torch.zeros_like(groups, dtype=torch.bool)
    for size in sizes[rows].unique().tolist():  # groups of one size are a batch
        block = ordered[sizes[ordered] == size].view(-1, size)
        values, vectors = torch.linalg.eigh(precision[block.unsqueeze(-1), block.unsqueeze(-2)])
        covariance = vectors / values.clamp(min=1e-12).unsqueeze(-2) @ vectors.mT
        errors[block] = (covariance @ weights[block].unsqueeze(-1)).squeeze(-1)
        variances[block] = posterior.scale * covariance.diagonal(dim1=-2, dim2=-1)
    # A group that alone fixes a coefficient of the trend would keep its own offset, so it gets a plain trend.
    if (basis := posterior.process.trend.basis(posterior.runs.x)).shape[-1] > 1:
        shares = torch.linalg.qr(basis).Q
        for group in groups[rows].unique().tolist():
            if torch.linalg.matrix_norm(shares[groups == group], 2) > 1 - 1e-9:
                pinned |= groups == group
    if pinned.any():
        plain = ExactPosterior(replace(posterior.process, trend=Trend("constant")), posterior.runs)
        again = leave_group_out(plain, groups, pinned.nonzero().squeeze(-1))
        errors[pinned], variances[pinned] = again.errors, again.variances
    return HeldOut(rows, errors[rows], variances[rows])


def honest_loo(
    posterior: ExactPosterior, groups: Tensor | None, seed: int, refit: tuple[Process, Search] | None = None
) -> HeldOut:
    """`refitted_loo`, with groups left out too. Where that falls short, it cross-fits by `refit`, if given."""
    runs, held = posterior.runs, refitted_loo(posterior, seed)[0]
    units = len(runs) if groups is None else int(groups.max()) + 1
    leverage = held.leverage * (len(runs) / units) ** 0.5  # a group steers the parameters more than a run
    free_levels = any(family.per_level for family in getattr(posterior.process.template, "families", ()))
    trusted = _TRUSTED_WITH_FREE_LEVELS if free_levels else _TRUSTED_LEVERAGE
    grouped = None if groups is None else leave_group_out(posterior, groups)
    # A run's leverage misses the parameters that only whole groups inform, and a few groups steer those far.
    steered = leverage > trusted or (groups is not None and units <= min(_FEW_GROUPS, len(runs) / 2))
    if refit is not None and steered and len(runs) >= _LEAST_CROSS_FITTED and units >= _LEAST_GROUPS:
        # The errors are the folds', and the variances those that calibration is going to scale: this posterior's.
        crossed = cross_fitted_loo(refit[0], runs, refit[1], seed, groups)
        grouped = grouped and crossed.grouped and replace(grouped, errors=crossed.grouped.errors)
        return replace(posterior.held_out(runs, held.rows), errors=crossed.errors, grouped=grouped)
    # A real refit moves the variances further than one Newton step does, by about the leverage again.
    held = replace(held, variances=held.variances / (1 + held.leverage) ** 2)
    return replace(held, grouped=grouped and grouped.magnified(1 / (1 - min(leverage, _MOST_LEVERAGE))))


@torch.no_grad()
def refitted_loo(posterior: ExactPosterior, seed: int, whole: Rebuilt | None = None) -> tuple[HeldOut, Tensor]:
    """Leave-one-out as if the parameters were estimated again without each run, and (D,) each one's leverage.

    As log p(y) = log p(y without i) + log p(y_i | the rest), dropping run i moves the optimum by about
    -H⁻¹ ∇ log p(y_i | the rest), where H is the Fisher information plus the prior's. The errors and variances
    follow that move to first order. The cost is one kernel matrix and one matrix product for each parameter.

    Args:
        whole: If further parameters went into the posterior's runs, a process that has them too, and its matrix.
    """
    process, matrix = whole or (
        posterior.process,
        FoldedMatrix(posterior.runs.x, posterior.process.template.level_counts),
    )
    precision = posterior.precision()
    own = precision.diagonal().clamp(min=1e-12)
    errors, variances = posterior.weights.squeeze(-1) / own, posterior.scale / own
    d_weights, d_own, information = _sensitivities(posterior, (process, matrix), precision, seed)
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
    rows = torch.arange(len(errors), device=errors.device)
    held = HeldOut(rows, errors + shift * variances.sqrt(), variances * widening, float(leverage.mean()))
    return held, (d_error * moved_error).mean(-1)[: len(process.vector)]


def _sensitivities(
    posterior: ExactPosterior, whole: Rebuilt, precision: Tensor, seed: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Derivatives (D, n) of P y and of P's diagonal, and the Fisher information (D, D), for the precision P.

    A profiled scale counts as a last parameter. The information's traces are estimated from random probes.
    """
    (process, matrix), runs, root = whole, posterior.runs, posterior.root
    n, size = len(runs), len(process.vector)

    def covariance(at: Process) -> Tensor:
        values, variance = matrix(at)
        values = at.with_shared_noise(values, variance, runs)
        if values.shape[:-2] != at.batch_shape:
            values = values.expand(*at.batch_shape, n, n).clone()
        values.diagonal(dim1=-2, dim2=-1).add_(at.noise_diagonal(variance, runs) + posterior.nugget * variance)
        return values * (at.raw["scale"].exp() / posterior.scale).unsqueeze(-1) if at.known else values

    signs = root.new_tensor(np.random.default_rng(seed).choice([-1.0, 1.0], (n, _PROBES)))
    probes = torch.linalg.solve_triangular(root.mT, signs, upper=True)
    whitener = torch.linalg.solve_triangular(root, torch.eye(n, dtype=root.dtype, device=root.device), upper=False)
    here, count = covariance(process), size + (not process.known)
    # Made beforehand, as small results kept between the large temporary arrays would stop the heap reusing those.
    d_weights, d_own, sketch = (root.new_empty(count, width) for width in (n, n, n * _PROBES))

    def store(start: int, change: Tensor) -> None:
        rows, pulled = slice(start, start + len(change)), change @ precision
        d_weights[rows] = -(posterior.weights.mT @ pulled).squeeze(-2)
        d_own[rows] = -pulled.mul_(precision).sum(-2)
        sketch[rows] = (whitener @ (change @ probes)).flatten(-2)

    entries = 4 * _ENTRIES_AT_ONCE // max(process.template.n_quantitative, 4)  # a kernel may hold each input's pairs
    together = max(1, at_once(root.device, entries, process.template.pair_bytes // 2) // n**2)
    for start in range(0, size, together):
        store(start, covariance(process.stepped(start, start + together, _STEP)).sub_(here).div_(_STEP))
    if not process.known:
        store(size, here.unsqueeze(0))
    return d_weights, d_own, sketch @ sketch.mT / (2 * _PROBES)
