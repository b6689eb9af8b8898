"""Fully Bayesian inference: the No-U-Turn sampler on a solver's likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from ...context import Context
from ...errors import InputError, check_choice, check_count, is_finite, mention
from ...gp.ensemble import Ensemble, Member
from ...gp.inference import Estimate, Inference
from ...gp.posterior import Posterior
from ...gp.process import Process
from ...gp.runs import Runs
from ...gp.solver import Search, Solver
from ...solvers.stand_ins import DrawPosterior
from ...tuning import PROPAGATED_RUNS
from ..point.search import MAP, batch_size
from ..priors import JointPrior, Prior, read_priors
from ..program import ProcessPotential
from .chains import ENGINES, Chains, run_chains
from .convergence import warn_if_poor
from .mixture import Conditioned, MixturePosterior, thinned
from .stage import Potential

_LEAST_EXTENDED = 100  # draws; the R-hat of fewer stays high by chance, however they are thinned


@dataclass(frozen=True, kw_only=True)
class _RawMode(MAP):
    """The mode of the density that is sampled."""

    natural: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class NUTS(Inference):
    """Draws from the posterior by the No-U-Turn sampler, with the trend and the scale integrated out.

    Args:
        chains: How many to run. They start apart, around the MAP fit.
        warmup: The steps of each chain that tune the sampler and are dropped.
        draws: The steps of each chain that are kept.
        predict_draws: Predictions mix over at most this many of all the draws, evenly spaced.
        target_accept: Nearer 1 means shorter steps and fewer divergences.
        max_depth: A draw takes fewer than 2 ** max_depth gradients.
        priors: A `Prior` for any parameter, by name or pattern, in place of the weak default.
        engine: "pyro" samples with `pyro.infer.MCMC`. "batched" advances all chains on one batched likelihood, which
            is quicker on small tables. "auto" is "pyro" for SVD-ADGP and DLM-ADGP, and otherwise "batched".
        extensions: How often the chains may go on for another `draws` steps while R-hat is above 1.04. They are then
            thinned to `draws`. None is 5 for SVD-ADGP and DLM-ADGP with 100 draws or more, and otherwise 0.

    Example:
        >>> import qqgp_torch as qq
        >>> sampler = qq.NUTS(chains=2, warmup=20, draws=20, max_depth=3)  # far too short for a real study
        >>> X, y = qq.simulators.qian().sample(16)
        >>> model = qq.Emulator(kernel="ec", inference=sampler).fit(X, y)
        >>> model.predict(X[:3]).shape
        (3,)
    """

    chains: int = 4
    warmup: int = 100
    draws: int = 150
    predict_draws: int = 200
    target_accept: float = 0.8
    max_depth: int = 7
    priors: Mapping[str, Prior] | None = field(default=None, hash=False)
    engine: str = "auto"
    extensions: int | None = None
    name: ClassVar[str] = "nuts"
    samples: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for option, least in {"chains": 1, "warmup": 1, "draws": 4, "predict_draws": 1, "max_depth": 1}.items():
            check_count(option, getattr(self, option), least)
        check_choice("engine", self.engine, ["auto", *ENGINES])
        if self.extensions is not None:
            check_count("extensions", self.extensions, least=0)
        if not (is_finite(self.target_accept) and 0 < self.target_accept < 1):
            raise InputError(
                f"target_accept must lie between 0 and 1, such as 0.9, not {self.target_accept!r}.",
                option="target_accept",
            )
        object.__setattr__(self, "priors", read_priors(self.priors))
        for name, prior in (self.priors or {}).items():
            if prior.family == "flat":
                raise InputError(f"A flat prior on {name!r} leaves no posterior to sample. Use a wide lognormal one.")

    @property
    def start(self) -> MAP:
        """The point estimator with the same priors, around whose fit the chains start."""
        return _RawMode(priors=self.priors)

    def for_process(self, process: Process) -> NUTS:
        return replace(self, priors=self.start.for_process(process).priors)

    def with_defaults(self, engine: str = "batched", extensions: int = 0) -> NUTS:
        """With these in place of the options that the user left open."""
        engine = engine if self.engine == "auto" else self.engine
        if self.extensions is not None:
            extensions = self.extensions
        elif self.draws < _LEAST_EXTENDED:
            extensions = 0
        return replace(self, engine=engine, extensions=extensions)

    def search(self, context: Context) -> Search:
        return self.start.search(context)

    def estimate(self, process: Process, runs: Runs, solver: Solver, context: Context, warm: bool = False) -> Estimate:
        check_has_likelihood(solver, mention("inference", "nuts"), f", or {mention('inference', 'map')}")
        if process.batch_shape:
            process = process.at(process.vector[-1])  # unlike the mean of the draws, a draw is always plausible
        mode = self.start.estimate(process, runs, solver, context, warm).process
        objective = solver.objective(mode, runs, replace(context, cluster=None, progress=False))
        potential = ProcessPotential(mode, objective, JointPrior(mode, self.priors))
        spread = mode.vector.new_tensor(mode.table("spread"))
        together = batch_size(mode, len(runs))
        sample = self.sample(potential, mode.vector, spread, context, together, partial(_with_shares, mode))
        warn_if_poor(sample.diagnostics)
        return Estimate(mode.at(sample.draws.flatten(0, 1)), sample.diagnostics)

    def sample(
        self,
        potential: Potential,
        mode: Tensor,
        spread: Tensor,
        context: Context,
        together: int = 1,
        monitored: Callable[[Tensor], Tensor] = torch.clone,
    ) -> Chains:
        """`run_chains` with these options."""
        names = ("chains", "warmup", "draws", "target_accept", "max_depth", "engine", "extensions")
        options = {name: getattr(self.with_defaults(), name) for name in names}
        return run_chains(potential, mode, spread, context, together=together, monitored=monitored, **options)

    def condition(self, process: Process, runs: Runs, solver: Solver, context: Context) -> Posterior:
        if not process.batch_shape:
            return super().condition(process, runs, solver, context)
        context = replace(context, progress=False)
        search = self.search(context)

        def conditioned(vector: Tensor) -> Posterior:
            if runs.likelihood is None or len(runs) > PROPAGATED_RUNS:
                return solver.condition(process.at(vector), runs, search, context)
            return DrawPosterior(Ensemble(runs, [Member("draw", process.at(vector), solver)], self.start, context))

        members = Conditioned(conditioned, thinned(process.vector, self.predict_draws))
        rank = process.trend.basis(runs.x[:1]).shape[-1]
        return MixturePosterior(members, None if process.known else len(runs) - rank)


def _with_shares(process: Process, vectors: Tensor) -> Tensor:
    """Raw parameters (..., D), and then the terms' shares of the variance.

    The runs bear on those shares alone. The variances' common level mixes freely, and would hide chains that disagree.
    """
    variance = process.at(vectors).raw.get("variance")
    if variance is None or variance.dim() != vectors.dim() or variance.shape[-1] < 2:
        return vectors
    return torch.cat([vectors, variance.softmax(-1)], dim=-1)


def check_has_likelihood(solver: Solver, subject: str, other_remedy: str = "") -> None:
    """Refuse a solver that has no posterior to sample. `subject` is what needs one."""
    if not solver.has_likelihood:
        raise InputError(
            f"{subject} needs one fixed likelihood of all the runs, and {mention('method', solver.name)} has none. "
            f"Use {mention('method', 'exact')} or {mention('method', 'vecchia')}{other_remedy}.",
            option="inference" if other_remedy else "method",
        )
