"""Where runs fail, learned from those that did and those that did not."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from ...context import Context
from ...emulators.base import BaseEmulator
from ...gp.process import Process
from ...gp.runs import Runs
from ...inference.point.search import MAP
from ...inference.priors import Prior
from ...kernels import ProductKernel
from ...solvers.exact.solver import Exact, ExactPosterior
from ..views import views_of

_MOST_RUNS = 400  # of each kind
_SAFE = 0.8  # of the chance that the safer runs have, which is low where runs also fail at random
_FITS, _SWEEPS = 3, 6
# A few failures cannot say more than that they have a simple cause, which most levels share.
_PRIORS = {
    "theta": Prior("lognormal", 0.0, 1.2),
    "variance": Prior("lognormal", 5.5, 1.0),
    "scale": Prior("lognormal", 0.0, 1.0),
    "levels_*": Prior("lognormal", -1.5, 1.5),
}
_SEARCH = MAP(steps=15, tolerance=0.1, priors=_PRIORS)


def lost_runs(model: BaseEmulator) -> np.ndarray:
    """(f, d) the runs that failed, and those at which some response took a penalty value that the fit left out."""
    return np.unique(np.concatenate([model.failed_, *(view.penalised for view in views_of(model))]), axis=0)


class Success:
    """A Gaussian process classifier: a run works where a smooth function, plus unit normal noise, is above 0.

    Expectation propagation (Rasmussen and Williams 2006, Section 3.6) stands a noisy observation of that function in
    for each run. The kernel is fitted to those, and they are worked out again from its leave-one-out predictions.

    Attributes:
        bar: The log chance below which a run is not worth its risk.
    """

    def __init__(self, model: BaseEmulator, lost: np.ndarray, rng: np.random.Generator) -> None:
        self.posterior = None
        self.bar = math.log(_SAFE)
        if not len(lost):
            return
        marked = {row.tobytes() for row in lost} - {row.tobytes() for row in model.failed_}
        worked = model.x_[[row.tobytes() not in marked for row in model.x_]]
        worked, lost = (rng.permutation(rows)[:_MOST_RUNS] for rows in (worked, lost))
        self.tensor = model.models_[0].tensor
        space = model.space_
        signs = self.tensor(np.repeat([1.0, -1.0], [len(worked), len(lost)]))
        runs = Runs(self.tensor(np.concatenate([worked, lost])), 3 * signs, torch.full_like(signs, 4.0))
        kernel = ProductKernel(space.n_quantitative, space.level_counts, correlation="matern52")
        kernel.theta = 0.5
        kernel.variance = 100.0
        for factor in range(len(space.factors)):
            setattr(kernel, f"levels_{factor}", 0.05)
        process = Process.for_runs(kernel, runs)
        for search in (*[_SEARCH.for_process(process)] * _FITS, None):
            for _ in range(_SWEEPS):
                runs = _propagated(ExactPosterior(process, runs), signs)
            process = search.estimate(process, runs, Exact(), Context(), warm=True).process if search else process
        self.posterior = ExactPosterior(process, runs)
        self.bar += float(np.quantile(self.log_chance(worked), 0.75))

    def margin(self, working: np.ndarray, within: np.ndarray | float) -> np.ndarray:
        """Below 0 for a run that is not safe enough, or probably breaks a limit, from the log chances of neither."""
        return np.minimum(working - self.bar, within - math.log(0.5))

    @torch.no_grad()
    def log_chance(self, rows: np.ndarray) -> np.ndarray:
        """(m,) the log probability that a run at each encoded row (m, d) works."""
        if self.posterior is None:
            return np.zeros(len(rows))
        mean, variance = self.posterior.moments(self.tensor(rows))
        return log_ndtr((mean / (1 + variance).sqrt()).cpu().numpy())


def _propagated(posterior: ExactPosterior, signs: Tensor) -> Runs:
    """The stand-in observations, each moved halfway to the one that gives the moments that its sign (n,) implies."""
    runs = posterior.runs
    (mean, variance) = posterior.loo()
    variance = (variance - runs.known).clamp(min=1e-9)
    z = signs * mean / (1 + variance).sqrt()
    hazard = (-z.square() / 2 - torch.special.log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
    slope = signs * hazard / (1 + variance).sqrt()
    bend = hazard * (z + hazard) / (1 + variance)
    precision = (bend / (1 - variance * bend) + 1 / runs.known) / 2
    weighted = ((slope + mean * bend) / (1 - variance * bend) + runs.y / runs.known) / 2
    return Runs(runs.x, weighted / precision, 1 / precision.clamp(min=1e-6))
