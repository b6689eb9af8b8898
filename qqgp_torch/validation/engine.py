"""The held-out engine: predictive distributions for any folds, corrected for the optimism of fitted parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..gp.ensemble import Ensemble
from ..gp.runs import Runs
from ..tuning import BLOCK_POWER, MOST_LEVERAGE, OPTIMISM_POWER
from .folds import Folds
from .held_out import HeldOut

_PASSES = 5  # the most times that a model is conditioned again for one set of folds

#: (rows (k,), blocks (n,) or None) -> their mean and variance, or None. As `Posterior.held_out`.
ClosedForm = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor] | None]
#: (the runs that are kept, rows (k,)) -> the mean and variance of those observations, given the kept runs alone.
Reconditioned = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


@torch.no_grad()
def hold_out(folds: Folds, observed: Tensor, closed_form: ClosedForm, reconditioned: Reconditioned) -> HeldOut:
    """Predict the rows of the folds at the fitted parameters, for runs with the values `observed` (n, ...).

    Without a closed form, several blocks are left out in one pass, and there are five passes at most.
    """
    rows = torch.as_tensor(folds.rows, device=observed.device)
    blocks = None if folds.alone else rows.new_tensor(folds.blocks)
    moments = closed_form(rows, blocks)
    if moments is not None:
        return HeldOut(folds, observed[rows], *moments)
    mean, variance = torch.zeros_like(observed[rows]), torch.zeros_like(observed[rows])
    wanted = np.unique(folds.blocks[folds.rows])
    share = np.isin(folds.blocks, wanted).mean()
    passes = min(len(wanted), int(np.ceil(share * _PASSES)))
    for number in range(passes):
        left_out = np.isin(folds.blocks, wanted[number::passes])
        places = rows.new_tensor(np.flatnonzero(left_out[folds.rows]))
        mean[places], variance[places] = reconditioned(rows.new_tensor(np.flatnonzero(~left_out)), rows[places])
    return HeldOut(folds, observed[rows], mean, variance)


def optimism(ensemble: Ensemble, index: int, held: HeldOut) -> float:
    """The factor by which the errors of one member, `held` at its fitted parameters, would grow under a refit.

    It is the correction of generalised cross-validation (Craven and Wahba 1979), applied to the kernel's parameters.
    That is enough where the errors are all noise. The less of them is noise, the more the parameters matter.
    """
    # A block whose errors move together steers the parameters more than a run does.
    together = len(held.folds.rows) / held.effective_count
    leverage = (ensemble.members[index].freedom or 0.0) / len(ensemble.runs) * together**BLOCK_POWER
    added = ensemble.runs.stand_ins.variance
    noise = ensemble.posterior(index).noise.mean() - added.mean()
    variance = held.variance.mean()
    if held.likelihood is not None:  # a typical result says only so much about its latent value
        noise, variance = noise + added.min(), variance + added.min()
    noise_share = float((noise / variance).nan_to_num(0.0).clamp(0, 1))
    power = noise_share + (1 - noise_share) * OPTIMISM_POWER
    return (1 - min(leverage, MOST_LEVERAGE)) ** -power


def hold_out_member(ensemble: Ensemble, index: int, folds: Folds, *, corrected: bool = True) -> HeldOut:
    """The predictions of one member, with their optimism `corrected` or at the fitted parameters."""
    member, runs = ensemble.members[index], ensemble.runs

    def reconditioned(kept: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        alone = replace(ensemble, members=[replace(member, weight=1.0)]).on_subset(kept)
        with torch.enable_grad():  # a local method fits as it conditions
            alone.posterior(0)
        mean, variance, noise = alone.predict(runs.x[rows])
        return mean, variance + noise + runs.known[rows]

    held = hold_out(folds, runs.y, ensemble.posterior(index).held_out, reconditioned)
    if runs.likelihood is None:
        return held.magnified(optimism(ensemble, index, held)) if corrected else held
    own = runs[torch.as_tensor(folds.rows, device=runs.x.device)]
    imputed = _imputed(held, own)
    if not corrected:
        return imputed
    # A run steers the parameters in proportion to its precision, and a stand-in may have next to none.
    precision = 1 / held.variance
    influence = torch.maximum(precision / precision.mean(), precision * imputed.variance).clamp(max=1)
    shift = (optimism(ensemble, index, imputed) - 1) * influence * held.errors
    return _imputed(replace(held, mean=held.mean - shift), own)


def _imputed(held: HeldOut, runs: Runs) -> HeldOut:
    """From predictions of the stand-ins of these runs, those of their latent values (Liu and Zhang 2018)."""
    assert runs.likelihood is not None
    variance = torch.maximum(held.variance - runs.stand_ins.variance, 1e-12 * held.variance)
    probability = variance.new_tensor((np.random.default_rng(0).permutation(len(runs)) + 0.5) / len(runs))
    latent = runs.likelihood.imputed(held.mean, variance, probability)
    return HeldOut(held.folds, latent, held.mean, variance, likelihood=runs.likelihood)


def hold_out_ensemble(ensemble: Ensemble, folds: Folds, *, corrected: bool = True) -> HeldOut:
    """Likewise the predictions of the mixture."""
    members = [hold_out_member(ensemble, index, folds, corrected=corrected) for index in ensemble.active]
    return HeldOut.mixed(members, [ensemble.members[index].weight for index in ensemble.active])
