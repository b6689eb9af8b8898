"""Fitted processes for one response, and their weighted mixture. Everything here is in standardised units."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..context import Context
from ..parallel.cluster import predict_parts
from ..transforms.inputs import InputMap
from .inference import Inference
from .posterior import Posterior
from .process import Process
from .runs import Runs
from .solver import Solver

_CONDITIONING = threading.RLock()


class Moments(NamedTuple):
    """The `mean` and `variance` of the function at some rows, and the variance that `noise` adds to an observation."""

    mean: Tensor
    variance: Tensor
    noise: Tensor


@dataclass(frozen=True)
class Member:
    """One fitted recipe.

    Attributes:
        name: Of its recipe.
        process: Batched over draws after NUTS.
        solver: What conditions it on the runs.
        weight: Its share of the mixture. A recipe that lost stays, with weight 0, for the summary.
        notes: JSON values for the summary: held-out scores, sampler diagnostics, why this solver.
        freedom: The effective number of parameters that were fitted to the runs, those of the scales among them.
            It is None in a model from an older file, until an update works it out.
    """

    name: str
    process: Process
    solver: Solver
    weight: float = 1.0
    notes: dict[str, Any] = field(default_factory=dict)
    freedom: float | None = 0.0


@dataclass(eq=False)
class Ensemble:
    """A mixture of members, before any calibration. Its variance includes their disagreement.

    Attributes:
        runs: At the coordinates that the kernels see, which its methods take too.
        inputs: From encoded rows to those coordinates.
    """

    runs: Runs
    members: list[Member]
    inference: Inference
    context: Context
    inputs: InputMap = field(default_factory=InputMap)
    _posteriors: dict[int, Posterior] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_posteriors": {}, "context": replace(self.context, cluster=None)}

    @property
    def active(self) -> list[int]:
        """The positions of the members that have weight."""
        return [index for index, member in enumerate(self.members) if member.weight > 0]

    @property
    def leader(self) -> int:
        """The position of the member with the most weight."""
        return max(range(len(self.members)), key=lambda index: self.members[index].weight)

    @property
    def refits(self) -> bool:
        """Whether each prediction runs a fit of its own."""
        return any(self.members[index].solver.refits for index in self.active)

    def posterior(self, index: int) -> Posterior:
        """That of one member, conditioned on first use."""
        if index not in self._posteriors:
            with _CONDITIONING:
                if index not in self._posteriors:
                    member = self.members[index]
                    inference = self.inference.for_process(member.process)
                    self._posteriors[index] = inference.condition(
                        member.process, self.runs, member.solver, self.context
                    )
        return self._posteriors[index]

    def weighted(self) -> list[tuple[float, Posterior]]:
        """The weight and the posterior of each member that has weight."""
        return [(self.members[index].weight, self.posterior(index)) for index in self.active]

    def with_members(self, members: list[Member]) -> Ensemble:
        """Other members on the same runs. One that differs from ours in weight or notes alone keeps its posterior."""
        ensemble = replace(self, members=members)
        for index, member in enumerate(members):
            for position, posterior in self._posteriors.items():
                earlier = self.members[position]
                if member.weight > 0 and earlier.process is member.process and earlier.solver == member.solver:
                    ensemble._posteriors[index] = posterior
        return ensemble

    def on_subset(self, kept: Tensor) -> Ensemble:
        """The members that have weight, with their parameters, conditioned on the runs `kept` (k,) alone."""
        runs = self.runs[kept]
        members = [self.members[index] for index in self.active]
        members = [replace(member, process=member.process.on_subset(runs)) for member in members]
        return replace(self, runs=runs, members=members)

    def extend(self, earlier: Ensemble) -> None:
        """Reuse the work of conditioning the same members on fewer runs, where their solvers can."""
        for index, posterior in earlier._posteriors.items():
            member = self.members[index]
            if member.solver == earlier.members[index].solver:
                extended = posterior.extended(member.process, self.runs)
                if extended is not None:
                    self._posteriors[index] = extended

    def mean(self, x: Tensor) -> Tensor:
        """(m,) at x (m, d)."""
        return means_together([self], x)[0]

    def predict(self, x: Tensor) -> Moments:
        """Each (m,), at x (m, d). The noise is the part that was estimated."""
        return predict_together([self], x)[0]

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean (..., m) and covariance (..., m, m) of the function at x (..., m, d)."""
        parts = [(weight, *posterior.joint(x)) for weight, posterior in self.weighted()]
        mean = torch.stack([weight * member_mean for weight, member_mean, _ in parts]).sum(0)
        terms = []
        for weight, member_mean, covariance in parts:
            gap = member_mean - mean
            terms.append(weight * (covariance + gap.unsqueeze(-1) * gap.unsqueeze(-2)))
        return mean, torch.stack(terms).sum(0)

    def normal_scores(self, x: Tensor, count: int, generator: np.random.Generator) -> Tensor:
        """(m, count) standard normal draws with the correlations of the function at x (m, d)."""
        weighted = self.weighted()
        moments = [posterior.moments(x) for _, posterior in weighted]
        mean, variance = mixture([weight for weight, _ in weighted], moments)
        total = x.new_zeros(len(x), count)
        for (weight, posterior), (member_mean, _) in zip(weighted, moments, strict=True):
            normals = x.new_tensor(generator.standard_normal((len(x) + 1, count)))
            disagreement = (member_mean - mean).unsqueeze(-1) * normals[0]
            total += weight**0.5 * (posterior.deviations(x, normals[1:]) + disagreement)
        return total / variance.sqrt().clamp(min=1e-150).unsqueeze(-1)

    def estimated_noise(self, x: Tensor) -> Tensor:
        """(...) its variance at x (..., d)."""
        parts = []
        for index in self.active:
            member = self.members[index]
            parts.append(member.weight * self.posterior(index).estimated_noise(member.process, self.runs, x))
        return sum(parts[1:], parts[0])


def mixture(weights: list[float], moments: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Mean and variance (m,) of a mixture of distributions with these means and variances (m,)."""
    if len(moments) == 1:
        return moments[0]
    means = torch.stack([mean for mean, _ in moments])
    variances = torch.stack([variance for _, variance in moments])
    shares = means.new_tensor(weights)
    mean = shares @ means
    return mean, shares @ (variances + (means - mean).square())


def _sharing_covariances(ensembles: list[Ensemble]) -> list[list[Posterior]]:
    """The posteriors that have weight, in groups that have one covariance matrix."""
    may_share = len(ensembles) > 1 and ensembles[0].context.cluster is None
    groups: dict[Any, list[Posterior]] = {}
    for ensemble in ensembles:
        for index in ensemble.active:
            posterior = ensemble.posterior(index)
            key = posterior.covariance_key() if may_share else None
            groups.setdefault((ensemble.members[index].name, key or id(posterior)), []).append(posterior)
    return list(groups.values())


def predict_together(ensembles: list[Ensemble], x: Tensor) -> list[Moments]:
    """`Ensemble.predict` for ensembles with the same runs. Equal kernels share their work."""
    moments: dict[Posterior, tuple[Tensor, Tensor]] = {}
    for group in _sharing_covariances(ensembles):
        if len(group) > 1:
            moments.update(zip(group, group[0].moments_of(group, x), strict=True))
        else:
            moments[group[0]] = predict_parts(group[0], "moments", x, ensembles[0].context)
    results = []
    for ensemble in ensembles:
        weights, posteriors = zip(*ensemble.weighted(), strict=True)
        mean, variance = mixture(list(weights), [moments[posterior] for posterior in posteriors])
        results.append(Moments(mean, variance, ensemble.estimated_noise(x)))
    return results


def means_together(ensembles: list[Ensemble], x: Tensor) -> list[Tensor]:
    """Likewise the means (m,) alone."""
    means: dict[Posterior, Tensor] = {}
    for group in _sharing_covariances(ensembles):
        if len(group) > 1:
            means.update(zip(group, group[0].means_of(group, x), strict=True))
        else:
            means[group[0]] = predict_parts(group[0], "mean", x, ensembles[0].context)
    return [
        torch.stack([weight * means[posterior] for weight, posterior in ensemble.weighted()]).sum(0)
        for ensemble in ensembles
    ]
