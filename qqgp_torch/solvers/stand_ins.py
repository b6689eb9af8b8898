"""The stand-ins that an ensemble is conditioned on. Its members share them.

That is expectation propagation under the mixture. Runs whose results are plain numbers pass through unchanged.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..gp.ensemble import Ensemble, Member, mixture
from ..gp.posterior import Posterior
from ..gp.runs import Runs
from ..gp.sampling import leading_runs
from ..likelihoods.likelihood import Likelihood, StandIns
from ..likelihoods.propagation import MOST_SWEEPS, Propagated, propagate
from ..tuning import LARGE_TABLE_SWEEPS, PROPAGATED_RUNS, SWEPT_NEIGHBOURS
from .exact.solver import Exact
from .vecchia import Vecchia

_DRAWS = 8  # of a sampler's, which stand for them all


@torch.no_grad()
def started(ensemble: Ensemble, most: int = PROPAGATED_RUNS) -> Ensemble:
    """With stand-ins that agree among that many runs. Those then predict each of the others, which gives it its own."""
    runs = ensemble.runs
    if runs.likelihood is None:
        return ensemble
    points = _point_estimates(ensemble)
    points.members = [replace(member, solver=Exact()) for member in points.members]
    if len(runs) <= most:
        return replace(ensemble, runs=_swept(points, MOST_SWEEPS))
    some = leading_runs(runs, most, len(points.members[0].process.template.level_counts), ensemble.context.seed)
    sample = points.on_subset(some)
    sample = replace(sample, runs=_swept(sample, MOST_SWEEPS))
    mean, variance, noise = sample.predict(runs.x)
    variance = variance + noise + runs.given
    likelihood = _with_prior(points)
    stand_ins = likelihood.stand_ins(mean, variance, likelihood.tilted(mean, variance))
    for whole, own in zip(stand_ins, sample.runs.stand_ins, strict=True):
        whole[some] = own
    return replace(ensemble, runs=runs.standing_in(stand_ins))


@torch.no_grad()
def settled(ensemble: Ensemble) -> Ensemble:
    """With stand-ins that agree among all the runs. A large table's must be `started`, and get only a few sweeps."""
    if ensemble.runs.likelihood is None:
        return ensemble
    points = _point_estimates(ensemble)
    if len(ensemble.runs) <= PROPAGATED_RUNS:
        return replace(ensemble, runs=_swept(points, MOST_SWEEPS))
    leader = ensemble.members[ensemble.leader]
    solver = leader.solver
    if isinstance(solver, Vecchia):
        solver = replace(solver, m_predict=min(solver.m_predict, SWEPT_NEIGHBOURS), tune=False)
    points.members = [Member(leader.name, leader.process.central(), solver)]
    return replace(ensemble, runs=_swept(points, LARGE_TABLE_SWEEPS))


@torch.no_grad()
def log_correction(ensemble: Ensemble) -> Tensor:
    """() what turns the log density of the stand-ins into that of the results, at the leader's central parameters."""
    leader = ensemble.members[ensemble.leader]
    point = _point_estimates(replace(ensemble, members=[replace(leader, process=leader.process.central())]))
    return _propagated(point, sweeps=1).log_correction(_with_prior(point))


class DrawPosterior(Posterior):
    """That of one draw of a sampler, on stand-ins of its own. To its callers, the runs keep the shared ones.

    A draw with a large variance leans on other stand-ins than the rest do, and sharing would narrow the mixture.
    """

    def __init__(self, alone: Ensemble) -> None:
        own = settled(alone)
        self.posterior, self.scale, self.nugget = own.posterior(0), own.posterior(0).scale, own.posterior(0).nugget
        self._difference = alone.runs.known - own.runs.known
        self.noise = self.posterior.noise + self._difference.mean()

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.posterior.moments(x)

    def mean(self, x: Tensor) -> Tensor:
        return self.posterior.mean(x)

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.posterior.joint(x)

    def loo(self) -> tuple[Tensor, Tensor]:
        mean, variance = self.posterior.loo()
        return mean, variance + self._difference


def _point_estimates(ensemble: Ensemble) -> Ensemble:
    """The members that have weight, each as a few members if it is a sample."""
    members = []
    for member in (ensemble.members[index] for index in ensemble.active):
        vectors = torch.atleast_2d(member.process.vector)
        vectors = vectors[:: -(-len(vectors) // _DRAWS)]
        weight = member.weight / len(vectors)
        members += [replace(member, process=member.process.at(vector), weight=weight) for vector in vectors]
    total = sum(member.weight for member in members)
    members = [replace(member, weight=member.weight / total) for member in members]
    context = replace(ensemble.context, cluster=None, progress=False)
    return replace(ensemble, members=members, inference=ensemble.inference.start, context=context)


def _with_prior(ensemble: Ensemble) -> Likelihood:
    runs = ensemble.runs
    assert runs.likelihood is not None
    return runs.likelihood.with_prior(ensemble.members[ensemble.leader].process.trend.basis(runs.x[:1]).shape[-1])


def _swept(ensemble: Ensemble, sweeps: int) -> Runs:
    """The runs after at most that many sweeps."""
    return ensemble.runs.standing_in(_propagated(ensemble, sweeps).improved)


def _propagated(ensemble: Ensemble, sweeps: int) -> Propagated:
    def left_out(stand_ins: StandIns) -> tuple[Tensor, Tensor]:
        weights, posteriors = zip(*replace(ensemble, runs=ensemble.runs.standing_in(stand_ins)).weighted(), strict=True)
        return mixture(list(weights), [posterior.loo() for posterior in posteriors])

    return propagate(_with_prior(ensemble), ensemble.runs.stand_ins, left_out, sweeps)
