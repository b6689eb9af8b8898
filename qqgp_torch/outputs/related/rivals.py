"""Rivals: whole models of one response, each on a scale of its own, that differ in the use that they make of others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...auto.weights import precision_weights
from ...gp.runs import Runs
from ...likelihoods.censored import Censored
from ...space.factors import Factor
from ...space.space import Space
from ...transforms.distribution import Scale, root_mean_square
from ...tuning import ALONE_PRIOR
from ...validation.design import Design
from ...validation.folds import Folds
from ...validation.groups import same_rows
from ...validation.held_out import HeldOut
from ..process import LatentProcess

#: The names of those that have no source: the response's own runs, and those of all levels with the level as a factor.
ALONE, PLAIN_FACTOR = "alone", "plain factor"
#: The name of the regression on the sources and the inputs.
LINE = "line"


@dataclass(frozen=True, eq=False)
class Rival:
    """A calibrated process, with the scale that it is on.

    Attributes:
        weight: Its share of the blend.
        error: The root mean square of its held-out errors, in the units of y, or for whole numbers of the deviance.
    """

    name: str
    model: LatentProcess
    scale: Scale
    weight: float = 0.0
    error: float = 0.0

    def rows(self, x: Tensor) -> Tensor:
        """Encoded rows (..., d) as its model takes them: for the plain factor, with the code of the last level."""
        if self.name != PLAIN_FACTOR:
            return x
        return torch.cat([x, torch.full_like(x[..., :1], self.model.design.level_counts[-1] - 1)], dim=-1)

    def held_out(self, folds: Folds, corrected: bool = True) -> HeldOut:
        """On its own scale, for folds of the response's runs. Cheaper runs at a held-out row are held out with it."""
        if self.name != PLAIN_FACTOR:
            return self.model.held_out(folds, corrected=corrected)
        numbers, count = same_rows(self.model.design.x[:, :-1]), len(folds.blocks)
        first = np.unique(numbers, return_index=True)[1][numbers[count:]]
        cheaper = np.where(first < count, folds.blocks[first.clip(max=count - 1)], folds.blocks.max() + first)
        stacked = Folds("runs" if folds.scheme == "runs" else "settings", np.r_[folds.blocks, cheaper], folds.rows)
        return replace(self.model.held_out(stacked, corrected=corrected), folds=folds)


@torch.no_grad()
def weighed(rivals: Sequence[Rival], design: Design) -> list[Rival]:
    """With the weights and the errors that the folds of the response's own design give them."""
    errors = np.stack([np.concatenate([_errors(rival, folds) for folds in design.folds]) for rival in rivals])
    prior = np.array([ALONE_PRIOR if rival.name == ALONE else 1.0 for rival in rivals])
    scores = zip(rivals, precision_weights(errors, prior).tolist(), root_mean_square(errors.T).tolist(), strict=True)
    return [replace(rival, weight=weight, error=error) for rival, weight, error in scores]


def _errors(rival: Rival, folds: Folds) -> np.ndarray:
    """(k,) a rival's held-out errors, in units that all rivals share."""
    held, in_units = rival.held_out(folds), rival.scale.inverse
    if isinstance(held.likelihood, Censored):  # its own residuals are on the rival's scale
        return held.likelihood.misses(in_units(held.likelihood.y) - in_units(held.mean)).cpu().numpy()
    if held.likelihood is not None:
        return held.residuals.cpu().numpy()
    return (in_units(held.observed) - in_units(held.mean)).cpu().numpy()


def stacked_runs(runs: Runs, cheaper: Sequence[Runs]) -> Runs:
    """The runs of the last level and then those of the cheaper ones, with the level's code as a last column."""
    levels = [runs, *cheaper]
    codes = [len(cheaper), *range(len(cheaper))]
    x = [
        torch.cat([own.x, torch.full_like(own.x[:, :1], code)], dim=-1) for own, code in zip(levels, codes, strict=True)
    ]
    noise_var = None if runs.noise_var is None else torch.cat([own.known for own in levels])
    groups = None
    if runs.groups is not None:  # no group is shared between levels
        own_groups = [
            torch.arange(len(own), device=own.x.device) if own.groups is None else own.groups for own in levels
        ]
        groups = torch.cat([own * len(levels) + code for own, code in zip(own_groups, codes, strict=True)])
    return Runs(torch.cat(x), torch.cat([own.y for own in levels]), noise_var, groups)


def stacked_space(space: Space, levels: int) -> Space:
    """That of `stacked_runs`."""
    return Space({**space.inputs, "_" + max(space.names, key=len): Factor(range(levels))})
