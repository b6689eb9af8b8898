"""Fitted processes for one response, and their weighted mixture. Everything here is in standardised units."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..context import Context
from ..inference.base import Inference
from ..likelihoods.process import Process, Runs
from ..parallel.cluster import predict_parts
from ..solvers.base import Posterior, Solver
from ..solvers.exact.solver import ExactPosterior

_CONDITIONING = threading.RLock()


@dataclass(frozen=True)
class Member:
    """One fitted process.

    Attributes:
        name: Of its kernel.
        process: Batched over draws after NUTS.
        solver: What conditions it on the runs.
        weight: Its share of the mixture. A candidate that lost stays, with weight 0, for the summary.
        notes: JSON values for the summary: validation scores, sampler diagnostics, why this solver.
    """

    name: str
    process: Process
    solver: Solver
    weight: float = 1.0
    notes: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class Ensemble:
    """A mixture of members. Its variance includes their disagreement.

    Attributes:
        inflation: The calibration factor on the function's variance.
        noise_inflation: That on the noise variance.
        validation: Held-out scores, as JSON values, if the fit made any.
    """

    runs: Runs
    members: list[Member]
    inference: Inference
    context: Context
    inflation: float = 1.0
    noise_inflation: float = 1.0
    validation: dict[str, Any] = field(default_factory=dict)
    _posteriors: dict[int, Posterior] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_posteriors": {}, "context": replace(self.context, cluster=None)}

    def posterior(self, index: int) -> Posterior:
        """That of one member, conditioned on first use."""
        if index not in self._posteriors:
            with _CONDITIONING:
                if index not in self._posteriors:
                    member = self.members[index]
                    self.adopt(index, self.inference.condition(member.process, self.runs, member.solver, self.context))
        return self._posteriors[index]

    def adopt(self, index: int, posterior: Posterior) -> None:
        """Use a posterior that has already been computed."""
        self._posteriors[index] = posterior

    def weighted(self) -> list[tuple[float, Posterior]]:
        """The members that count."""
        return [(member.weight, self.posterior(k)) for k, member in enumerate(self.members) if member.weight > 0]

    @property
    def leader(self) -> int:
        """The position of the member with the most weight."""
        return max(range(len(self.members)), key=lambda k: self.members[k].weight)

    @property
    def noise(self) -> float:
        """The noise variance of a new observation."""
        return self.noise_inflation * sum(weight * float(posterior.noise) for weight, posterior in self.weighted())

    def mean(self, x: Tensor) -> Tensor:
        """(m,) at x (m, d)."""
        parts = [weight * predict_parts(posterior, "mean", x, self.context) for weight, posterior in self.weighted()]
        return torch.stack(parts).sum(0)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean and variance (m,) of the function at x (m, d)."""
        parts = [predict_parts(posterior, "moments", x, self.context) for _, posterior in self.weighted()]
        mean, variance = self._mix(parts)
        return mean, self.inflation * variance

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Mean (..., m) and covariance (..., m, m) of the function at x (..., m, d)."""
        parts = [(weight, *posterior.joint(x)) for weight, posterior in self.weighted()]
        mean = torch.stack([weight * own for weight, own, _ in parts]).sum(0)
        spreads = [weight * (c + (own - mean).unsqueeze(-1) * (own - mean).unsqueeze(-2)) for weight, own, c in parts]
        return mean, self.inflation * torch.stack(spreads).sum(0)

    def sample(self, x: Tensor, count: int, generator: np.random.Generator) -> Tensor:
        """(m, count) joint draws of the function at x (m, d), each from one member."""
        parts = self.weighted()
        weights = np.array([weight for weight, _ in parts])
        means = torch.stack([posterior.mean(x) for _, posterior in parts])
        mean = x.new_tensor(weights) @ means
        source = generator.choice(len(parts), size=count, p=weights / weights.sum())
        draws = x.new_tensor(generator.standard_normal((len(x), count)))
        for k, (_, posterior) in enumerate(parts):
            if (source == k).any():
                chosen = torch.as_tensor(source == k, device=x.device)
                draws[:, chosen] = (means[k] - mean).unsqueeze(-1) + posterior.deviations(x, draws[:, chosen])
        return mean.unsqueeze(-1) + self.inflation**0.5 * draws

    def loo(self, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Mean and variance (n,) of each observation given the other runs, or (k,) of the runs `rows` alone."""
        parts = [posterior.loo() if rows is None else posterior.loo_at(rows) for _, posterior in self.weighted()]
        mean, variance = self._mix(parts)
        known = self.runs.noise_var if rows is None else self.runs[rows].noise_var
        noise = self.noise / self.noise_inflation if known is None else known
        function = (variance - noise).clamp(min=0)
        return mean, self.inflation * function + self.noise_inflation * (variance - function)

    def _mix(self, parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        means, variances = (torch.stack(values) for values in zip(*parts, strict=True))
        return mixture(means.new_tensor([weight for weight, _ in self.weighted()]), means, variances)


def means_together(ensembles: list[Ensemble], x: Tensor) -> Tensor:
    """(m, k) at x (m, d), for ensembles on the same inputs. Exact members with one kernel share its covariances."""
    means = x.new_zeros(len(x), len(ensembles))
    alike: dict[tuple[Any, ...], list[tuple[int, float, ExactPosterior]]] = {}
    for k, ensemble in enumerate(ensembles):
        names = [member.name for member in ensemble.members if member.weight > 0]
        for name, (weight, posterior) in zip(names, ensemble.weighted(), strict=True):
            if isinstance(posterior, ExactPosterior) and ensemble.context.cluster is None:
                alike.setdefault((name, *posterior.process.vector.tolist()), []).append((k, weight, posterior))
            else:
                means[:, k] += weight * predict_parts(posterior, "mean", x, ensemble.context)
    for group in alike.values():
        first = group[0][2]
        kriged = first.process.kernel.times(x, first.runs.x, torch.cat([own.weights for *_, own in group], dim=-1))
        for column, (k, weight, own) in zip(kriged.unbind(-1), group, strict=True):
            means[:, k] += weight * (column + own.process.trend.basis(x) @ own.coefficients.squeeze(-1))
    return means


def mixture(weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance (m,) of a mixture with weights (k,) of distributions with these moments (k, m)."""
    mean = weights @ means
    return mean, weights @ (variances + (means - mean).square())
