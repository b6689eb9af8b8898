"""Where runs fail, learned from those that did and those that did not."""

from __future__ import annotations

import math

import numpy as np
import torch

from ...context import Context
from ...emulators.base import BaseEmulator
from ...gp.ensemble import Ensemble, Member
from ...gp.process import Process
from ...gp.runs import Runs
from ...inference.point.search import MAP
from ...inference.priors import Prior
from ...kernels import ProductKernel
from ...likelihoods.discrete import Binomial
from ...solvers.exact.solver import Exact
from ...solvers.stand_ins import settled
from ...transforms.distribution import Distribution, Scale
from ...transforms.response import Logit
from ..views import views_of
from .aims import Aim

_MOST_RUNS = 400  # of each kind
_SAFE = 0.8  # of the chance that the safer runs have, which is low where runs also fail at random
_STEEPNESS = 1e4  # more than any gain makes up for
_LOG_ODDS = Scale(Logit())
# A few failures cannot say more than that they have a simple cause, which most levels share.
_PRIORS = {
    "theta": Prior("lognormal", 0.0, 1.2),
    "variance": Prior("lognormal", 6.5, 1.0),
    "scale": Prior("lognormal", 0.0, 1.0),
    "levels_*": Prior("lognormal", -1.5, 1.5),
}
_SEARCH = MAP(steps=20, tolerance=0.1, priors=_PRIORS)


def lost_runs(model: BaseEmulator) -> np.ndarray:
    """(f, d) the runs that failed, and those at which some response took a penalty value that the fit left out."""
    return np.unique(np.concatenate([model.failed_, *(view.penalised for view in views_of(model))]), axis=0)


class Success:
    """A model of whether a run works, as a binary response with a simple kernel.

    Attributes:
        bar: The log chance below which a run is not worth its risk.
    """

    def __init__(self, model: BaseEmulator, lost: np.ndarray, aim: Aim, rng: np.random.Generator) -> None:
        self.aim = aim
        self.ensemble: Ensemble | None = None
        self.bar = math.log(_SAFE)
        if not len(lost):
            return
        marked = {row.tobytes() for row in lost} - {row.tobytes() for row in model.failed_}
        worked = model.x_[[row.tobytes() not in marked for row in model.x_]]
        worked, lost = (rng.permutation(rows)[:_MOST_RUNS] for rows in (worked, lost))
        self.tensor = model.models_[0].tensor
        space = model.space_
        results = self.tensor(np.repeat([1.0, 0.0], [len(worked), len(lost)]))
        likelihood = Binomial(results, trials=torch.ones_like(results))
        runs = Runs(self.tensor(np.concatenate([worked, lost])), results, likelihood=likelihood).on_scale(_LOG_ODDS)
        kernel = ProductKernel(space.n_quantitative, space.level_counts, correlation="matern52")
        kernel.theta = 0.5
        kernel.variance = 300.0
        for factor in range(len(space.factors)):
            setattr(kernel, f"levels_{factor}", 0.05)
        process = Process.for_runs(kernel, runs)
        search = _SEARCH.for_process(process)
        process = search.estimate(process, runs, Exact(), Context(), warm=True).process
        self.ensemble = settled(Ensemble(runs, [Member("success", process, Exact())], search, Context()))
        self.bar += float(np.quantile(self._log_working(worked), 0.75))

    def margin(self, working: np.ndarray, within: np.ndarray | float) -> np.ndarray:
        """Below 0 for a run that is not safe enough, or probably breaks a limit, from the log chances of neither."""
        return np.minimum(working - self.bar, within - math.log(0.5))

    def log_chance(self, rows: np.ndarray) -> np.ndarray:
        """(m,) the log probability that a run at each encoded row (m, d) works.

        A row that misses a chance which the aim asks for lies below the `bar`, the further the more it misses by.
        """
        working, shortfall = self._log_working(rows), self.aim.shortfall(rows)
        return np.where(shortfall > 0, np.minimum(working, self.bar) - _STEEPNESS * (0.01 + shortfall), working)

    @torch.no_grad()
    def _log_working(self, rows: np.ndarray) -> np.ndarray:
        if self.ensemble is None:
            return np.zeros(len(rows))
        chance = Distribution.of(_LOG_ODDS, *self.ensemble.predict(self.tensor(rows)), observed=True).moments()[0]
        return chance.clamp(min=1e-300).log().cpu().numpy()
