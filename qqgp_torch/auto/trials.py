"""Fitting a candidate to some of the runs, and trying it on others."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..errors import InputError
from ..likelihoods.process import Noise, Process, Runs
from ..likelihoods.trend import Trend
from ..solvers.base import Posterior, Solver
from ..solvers.exact.held_out import HeldOut

_FIRST_OF_EACH_LEVEL = 3


@dataclass(frozen=True)
class Trial:
    """A fitted candidate and its held-out predictions. `posterior` is there if it is conditioned on all the runs."""

    name: str
    process: Process
    solver: Solver
    held: HeldOut
    posterior: Posterior | None = None
    notes: dict[str, Any] = field(default_factory=dict)


def noise_model(runs: Runs) -> Noise:
    """Which noise model the runs call for."""
    return "estimated" if runs.noise_var is None else "known" if runs.noise_var.any() else "none"


def adapted(process: Process, runs: Runs, kind: str, *, levels: bool = True) -> Process:
    """`process` with a trend of this kind that these runs can estimate and, if `levels`, told which levels they have.

    A subset too small for a linear trend gets a constant one.
    """
    kernel = process.template.for_runs(runs.x) if levels else process.template
    try:
        trend = Trend.for_runs(kind, kernel, runs.x)
    except InputError:
        trend = Trend.for_runs("constant", kernel, runs.x)
    return replace(process, template=kernel, trend=trend)


def covering_order(runs: Runs, factors: int, seed: int) -> Tensor:
    """(n,) a random order in which a few runs of every level come first, so that a leading subset knows them all."""
    order = np.random.default_rng(seed).permutation(len(runs))
    rank = np.full(len(runs), _FIRST_OF_EACH_LEVEL)
    for codes in runs.x[:, runs.x.shape[1] - factors :].cpu().numpy()[order].T:
        rank = np.minimum(rank, pd.Series(codes).groupby(codes).cumcount().to_numpy())
    return torch.as_tensor(order[np.argsort(rank, kind="stable")], device=runs.x.device)
