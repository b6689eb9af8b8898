"""What the local methods share: each prediction is kriged from a small subset of the runs, chosen for it.

`fit` estimates one pooled set of parameters from the subsets of some training runs. A prediction then uses those,
or searches again from them on its own subset.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...context import Context
from ...errors import check_count, check_switch
from ...gp.posterior import Posterior
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.sampling import some_runs
from ...gp.solver import Objective, Search, Solver
from ...linalg.cholesky import FIRST_NUGGET
from ...validation.calibration import calibration_factor
from ..exact.solver import Exact
from .joint_errors import error_correlation
from .subsets import Detrended, PooledObjective, SubsetModel

HELD_OUT = 200  # runs on which the intervals are calibrated
_NOISE_SLACK = 1.15  # about one standard error of a quantile of that many, so that chance alone widens little
_POOLED_SUBSETS = 64
_POOLED_ENTRIES = 2**17


@dataclass(frozen=True, kw_only=True)
class LocalSolver(Solver):
    """The options of every local method.

    Args:
        refit: Whether each subset gets parameters of its own.
        steps: The most likelihood evaluations in one such fit.
        calibrate: Whether to widen the intervals until they cover held-out training runs.
    """

    refit: bool = True
    steps: int = 30
    calibrate: bool = True

    def __post_init__(self) -> None:
        check_switch("refit", self.refit)
        check_switch("calibrate", self.calibrate)
        check_count("steps", self.steps)

    @property
    def refits(self) -> bool:  # type: ignore[override]
        return self.refit

    def takes_all(self, process: Process, runs: Runs) -> bool:
        """Whether every subset is the whole table, which makes the method the exact one."""
        raise NotImplementedError

    def subsets(self, process: Process, runs: Runs, context: Context, x: Tensor) -> Sequence[Tensor]:
        """The runs (k,) from which the pooled fit learns about each row of x (m, d)."""
        raise NotImplementedError

    def posterior(self, process: Process, runs: Runs, search: Search, context: Context) -> LocalPosterior:
        """The local posterior, even where the subsets hold every run. The process has no batch."""
        raise NotImplementedError

    def objective(self, process: Process, runs: Runs, context: Context) -> Objective:
        if self.takes_all(process, runs):
            return Exact().objective(process, runs, context)
        subsets = self.subsets(process, runs, context, runs.x[some_runs(_POOLED_SUBSETS, runs, [context.seed, 0])])
        sizes = np.array([len(subset) for subset in subsets])
        # Enough to reach most of a small table, and no more work than a few milliseconds on a large one.
        wanted = (sizes.cumsum() - sizes < 3 * len(runs)) & ((sizes**2).cumsum() - sizes**2 < _POOLED_ENTRIES)
        return PooledObjective(process, runs, subsets[: int(wanted.sum())])

    def condition(self, process: Process, runs: Runs, search: Search, context: Context) -> Posterior:
        if self.takes_all(process, runs):
            return Exact().condition(process, runs, search, context)
        return self.posterior(process, runs, search, context)


class LocalPosterior(Posterior):
    """Subclasses choose the subsets and krige from them. `scale` and `noise` are those of the pooled fit."""

    @torch.no_grad()
    def __init__(self, options: LocalSolver, process: Process, runs: Runs, search: Search, context: Context) -> None:
        self.options, self.context, self.runs, self.data = options, context, runs, Detrended(process, runs)
        self.model = SubsetModel(self.data.process(process), self.data.runs, search, options.steps)
        self.scale = process.scale(options.objective(process, runs, context)(process))
        self.run_noise = self.scale * self.model.added_diagonal()[1]
        self.noise, self.nugget = self.run_noise.mean(), self.scale.new_tensor(FIRST_NUGGET)

    def subsets(self, x: Tensor) -> Sequence[Tensor]:
        """The runs (k,) that predict each row of x (m, d)."""
        raise NotImplementedError

    def krige(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (m,) at x (m, d), less the trend that was taken and before calibration."""
        raise NotImplementedError

    def calibration_runs(self) -> tuple[Tensor, Tensor, Tensor]:
        """The positions of some runs, and as `krige` for each without its help."""
        raise NotImplementedError

    def left_out(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """As `krige` for each of the runs `rows` (m,) from the others, at a cost that a whole table can bear."""
        raise NotImplementedError

    def _factor(self, rows: Tensor, mean: Tensor, variance: Tensor) -> float:
        errors = self.data.runs.y[rows] - mean
        return float(calibration_factor(errors, variance, _NOISE_SLACK * self.run_noise[rows]))

    @cached_property
    def calibration(self) -> float:  # type: ignore[override]
        """The factor, at least 1, on every variance. Means do not need it, so it waits for first use."""
        return self._factor(*self.calibration_runs()) if self.options.calibrate else 1.0

    @torch.no_grad()
    def mean(self, x: Tensor) -> Tensor:
        return self.krige(x)[0] + self.data.offset(x) if len(x) else x.new_zeros(0)

    @torch.no_grad()
    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not len(x):
            return x.new_zeros(0), x.new_zeros(0)
        mean, variance = self.krige(x)
        return mean + self.data.offset(x), self.calibration * variance

    @torch.no_grad()
    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each row keeps its own mean and variance, and rows are correlated as their kriging errors are."""
        if x.dim() > 2:
            means, covariances = zip(*map(self.joint, x), strict=True)
            return torch.stack(means), torch.stack(covariances)
        correlation = error_correlation(self.model, x, self.subsets(x))
        mean, variance = self.moments(x)
        return mean, correlation * variance.sqrt() * variance.sqrt().unsqueeze(-1)

    @cached_property
    def _loo_calibration(self) -> float:
        rows = some_runs(HELD_OUT, self.runs, [self.context.seed, 1])
        return self._factor(rows, *self.left_out(rows)) if self.options.calibrate else 1.0

    @torch.no_grad()
    def loo_at(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.left_out(rows)
        return mean + self.data.offset(self.runs.x[rows]), self._loo_calibration * variance + self.run_noise[rows]

    def loo(self) -> tuple[Tensor, Tensor]:
        return self.loo_at(torch.arange(len(self.runs), device=self.runs.x.device))
