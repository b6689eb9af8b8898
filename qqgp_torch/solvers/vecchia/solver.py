"""The options of the Vecchia solver, and the course of its fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ...errors import InputError, check_count
from ...kernels.coordinates import unscaled_coordinates
from ...likelihoods.process import Process, Runs
from ..base import Context, Objective, Posterior, Search, Solver
from ..cluster import Spread
from .objective import VecchiaObjective, conditioning_sets
from .posterior import VecchiaPosterior

# Before the last search: how many runs to condition, and how many steps to take, between refreshes of the neighbours.
_WARM_UP = ((1000, 15), (1000, 25))


@dataclass(frozen=True, kw_only=True)
class Vecchia(Solver):
    """The Vecchia approximation: each run, and each new point, is conditioned on its nearest runs only.

    Args:
        m_fit: Neighbours of each run in the likelihood.
        m_predict: Neighbours of each new point.
        scaled: Whether distances are the kernel's own, refreshed during the fit (SVA), or fixed (VA).
        n_fit: The most runs whose conditional densities enter the likelihood, or None for all.
            Any run can be a neighbour.
        calibrate: Whether to rescale variances so that 95% intervals cover 95% of held-out training runs.
    """

    m_fit: int = 5
    m_predict: int = 35
    scaled: bool = True
    n_fit: int | None = 10_000
    calibrate: bool = True
    name: ClassVar[str] = "vecchia"

    def __post_init__(self) -> None:
        for option in ("m_fit", "m_predict", *(() if self.n_fit is None else ("n_fit",))):
            check_count(option, getattr(self, option), least=10 if option == "n_fit" else 1)
            object.__setattr__(self, option, int(getattr(self, option)))  # the model file takes no NumPy integers
        for option in ("scaled", "calibrate"):
            if not isinstance(getattr(self, option), bool):
                raise InputError(f"{option} must be True or False, not {getattr(self, option)!r}.")

    def objective(self, process: Process, runs: Runs, context: Context) -> Objective:
        """The neighbours are those of `process`, or of the first in its batch, and stay fixed."""
        return self._objective(process, runs, self.n_fit, context.seed, Spread(context.cluster))

    def fit(self, process: Process, runs: Runs, search: Search, context: Context) -> Process:
        starts = None
        with Spread(context.cluster) as spread:
            for most, steps in _WARM_UP:
                objective = self._objective(process, runs, min(most, self.n_fit or most), context.seed, spread)
                process, starts = search.best(process, objective, runs=len(runs), starts=starts, steps=steps), 1
            objective = self._objective(process, runs, self.n_fit, context.seed, spread)
            return search.best(process, objective, runs=len(runs), starts=1)

    @torch.no_grad()
    def condition(self, process: Process, runs: Runs, search: Search, context: Context) -> Posterior:
        with Spread(context.cluster) as spread:
            evidence = self._objective(process, runs, self.n_fit, context.seed, spread)(process)
        return VecchiaPosterior(
            process,
            runs,
            evidence,
            self._coordinates(process, runs),
            context,
            neighbours=self.m_predict,
            calibrate=self.calibrate,
            complete=evidence.count == len(runs) <= min(self.m_fit, self.m_predict) + 1,
        )

    def _coordinates(self, process: Process, runs: Runs) -> Callable[[Tensor], Tensor]:
        if not self.scaled:
            return unscaled_coordinates(process.template, runs.x)
        return process.at(process.vector.detach()[(0,) * len(process.batch_shape)]).kernel.coordinates(runs.x)

    @torch.no_grad()
    def _objective(self, process: Process, runs: Runs, most: int | None, seed: int, spread: Spread) -> Objective:
        points = self._coordinates(process, runs)(runs.x)
        return VecchiaObjective(process, runs, conditioning_sets(points, self.m_fit, most, seed), spread)
