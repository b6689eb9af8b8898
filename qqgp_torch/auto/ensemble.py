"""Fitted processes for one response, and their weighted mixture. Everything here is in standardised units."""

from __future__ import annotations

import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..context import Context
from ..gp.inference import Inference
from ..gp.posterior import Posterior
from ..gp.process import Process
from ..gp.runs import Runs
from ..gp.solver import Solver
from ..linalg.neighbours import nearest_point
from ..parallel.cluster import predict_parts
from ..solvers.exact.held_out import leave_group_out
from ..solvers.exact.solver import ExactPosterior
from ..transforms.inputs import InputMap
from ..validation.calibration import Calibration, features
from ..validation.held_out import HeldOut, mixture
from ..validation.results import Validation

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

    def condition(self, runs: Runs, inference: Inference, context: Context) -> Posterior:
        """Its posterior on these runs."""
        return inference.for_process(self.process).condition(self.process, runs, self.solver, context)


@torch.no_grad()
def predicted_without(
    member: Member, runs: Runs, kept: Tensor, rows: Tensor, inference: Inference, context: Context
) -> HeldOut:
    """The runs `rows` (k,) as new rows, from the member's parameters and the runs `kept` alone."""
    others, out = runs[kept], runs[rows]
    member = replace(member, process=member.process.on_subset(others))
    with torch.enable_grad():  # a local method fits as it predicts
        posterior = member.condition(others, inference, context)
    mean, variance = posterior.moments(out.x)
    return HeldOut(rows, out.y - mean, variance + posterior.estimated_noise(member.process, others, out.x) + out.known)


@dataclass(eq=False)
class Ensemble:
    """A mixture of members. Its variance includes their disagreement. Its methods take encoded rows.

    Attributes:
        runs: At the coordinates that the kernels see.
        inputs: From encoded rows to those coordinates.
        borrowed: Whether the parameters were taken from another response's ensemble, with no search.
    """

    runs: Runs
    members: list[Member]
    inference: Inference
    context: Context
    inputs: InputMap = field(default_factory=InputMap)
    calibration: Calibration = field(default_factory=Calibration)
    validation: Validation | None = None
    borrowed: bool = False
    _posteriors: dict[int, Posterior] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_posteriors": {}, "context": replace(self.context, cluster=None)}

    def posterior(self, index: int) -> Posterior:
        """That of one member, conditioned on first use."""
        if index not in self._posteriors:
            with _CONDITIONING:
                if index not in self._posteriors:
                    member = self.members[index]
                    self.adopt(index, member.condition(self.runs, self.inference, self.context))
        return self._posteriors[index]

    def adopt(self, index: int, posterior: Posterior) -> None:
        """Use a posterior that has already been computed."""
        self._posteriors[index] = posterior

    def extend(self, earlier: Ensemble, index: int) -> None:
        """Reuse the work of conditioning one member on fewer runs, where its solver can."""
        known = earlier._posteriors.get(index)
        if known is not None and (posterior := known.extended(self.members[index].process, self.runs)) is not None:
            self.adopt(index, posterior)

    def weighted(self) -> list[tuple[float, Posterior]]:
        """The members that count."""
        return [(member.weight, self.posterior(k)) for k, member in enumerate(self.members) if member.weight > 0]

    @property
    def leader(self) -> int:
        """The position of the member with the most weight."""
        return max(range(len(self.members)), key=lambda k: self.members[k].weight)

    @property
    def refits(self) -> bool:
        """Whether each prediction runs a fit of its own."""
        return any(member.solver.refits for member in self.members if member.weight > 0)

    @property
    def noise(self) -> float:
        """The noise variance of a typical run."""
        return self.calibration.typical * float(self.estimated_noise(self.runs.x).mean()) + float(
            self.runs.known.mean()
        )

    def mean(self, x: Tensor) -> Tensor:
        """(m,) at x (m, d)."""
        return means_together([self], x)[0]

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At x (m, d), the function's mean and variance (m,), and the variance (m,) of the noise that is estimated."""
        return predict_together([self], x)[0]

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The first two of `predict`."""
        return self.predict(x)[:2]

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `predict` for x (..., m, d), with the function's covariance (..., m, m) in place of its variance."""
        at = self.inputs(x)
        parts = [(weight, *posterior.joint(at)) for weight, posterior in self.weighted()]
        mean = torch.stack([weight * own for weight, own, _ in parts]).sum(0)
        spreads = [weight * (c + (own - mean).unsqueeze(-1) * (own - mean).unsqueeze(-2)) for weight, own, c in parts]
        covariance = torch.stack(spreads).sum(0)
        raw = covariance.diagonal(dim1=-2, dim2=-1).clamp(min=1e-100)
        variance, noise = self._calibrated(x, at, mean, raw)
        stretch = (variance / raw).sqrt()
        return mean, covariance * stretch.unsqueeze(-1) * stretch.unsqueeze(-2), noise

    def scores(self, x: Tensor, count: int, generator: np.random.Generator) -> Tensor:
        """(m, count) standard normal draws with the correlations of the function at x (m, d)."""
        at, parts = self.inputs(x), self.weighted()
        moments = [posterior.moments(at) for _, posterior in parts]
        (mean, variance), total = self._mix(moments), x.new_zeros(len(x), count)
        for (weight, posterior), (own, _) in zip(parts, moments, strict=True):
            normals = x.new_tensor(generator.standard_normal((len(x) + 1, count)))
            total += weight**0.5 * (posterior.deviations(at, normals[1:]) + (own - mean).unsqueeze(-1) * normals[0])
        return total / variance.sqrt().clamp(min=1e-150).unsqueeze(-1)

    def left_out(self, rows: Tensor | None = None, together: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """As `predict` for each run given the others, or for the runs `rows` (k,).

        Where that has a closed form, runs that share a number in `together` (n,) are left out together.
        """
        runs, parts = self.runs if rows is None else self.runs[rows], []
        for _, posterior in self.weighted():
            if together is not None and isinstance(posterior, ExactPosterior):
                held, own = leave_group_out(posterior, together), slice(None) if rows is None else rows
                parts.append((runs.y - held.errors[own], held.variances[own]))
            else:
                parts.append(posterior.loo() if rows is None else posterior.loo_at(rows))
        (mean, variance), noise = self._mix(parts), self.estimated_noise(runs.x)
        factor = self.calibration.factor(features(runs.x, mean), None)
        return mean, factor * (variance - noise - runs.known).clamp(min=0), factor * noise

    def loo(self, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Mean and variance (n,) of each run's observation given the other runs, or (k,) of the runs `rows` alone."""
        mean, variance, noise = self.left_out(rows)
        return mean, variance + noise + (self.runs if rows is None else self.runs[rows]).known

    def estimated_noise(self, at: Tensor) -> Tensor:
        """(...) its variance before calibration, at the kernels' coordinates (..., d)."""
        members = zip((member for member in self.members if member.weight > 0), self.weighted(), strict=True)
        parts = [weight * own.estimated_noise(member.process, self.runs, at) for member, (weight, own) in members]
        return torch.stack(parts).sum(0)

    def _calibrated(self, x: Tensor, at: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        calibration, distance = self.calibration, None
        if calibration.new_setting is not None:
            distance = (nearest_point(self._settings, at[..., : self._settings.shape[1]])[0] + 1e-30).sqrt()
        factor = calibration.factor(features(at, mean), distance)
        floor = sum((gap.variance(x) for gap in calibration.gaps), torch.zeros_like(variance))
        return torch.maximum(factor * variance, floor), factor * self.estimated_noise(at)

    @cached_property
    def _settings(self) -> Tensor:
        p = self.members[0].process.template.n_quantitative
        return self.runs.x.new_tensor(np.unique(self.runs.x[:, :p].cpu().numpy(), axis=0))

    def _mix(self, parts: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        means, variances = (torch.stack(values) for values in zip(*parts, strict=True))
        return mixture(means.new_tensor([weight for weight, _ in self.weighted()]), means, variances)


def _alike(ensembles: list[Ensemble]) -> list[list[Any]]:
    """The posteriors that count, in groups that have one covariance matrix. Only exact ones share a group."""
    groups: dict[Any, list[Posterior]] = {}
    for ensemble in ensembles:
        names = [member.name for member in ensemble.members if member.weight > 0]
        for name, (_, own) in zip(names, ensemble.weighted(), strict=True):
            key: Any = id(own)
            if len(ensembles) > 1 and isinstance(own, ExactPosterior) and ensemble.context.cluster is None:
                key = key if own.process.known else (name, own.process.trend, *own.process.vector.tolist())
            groups.setdefault(key, []).append(own)
    return list(groups.values())


def predict_together(ensembles: list[Ensemble], x: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """`Ensemble.predict` for ensembles with the same runs and input map. Equal kernels share their work."""
    moments: dict[Any, tuple[Tensor, Tensor]] = {}
    at, results = ensembles[0].inputs(x) if ensembles else x, []
    for first, *others in _alike(ensembles):
        if others:
            moments |= dict(zip([first, *others], first.moments_of([first, *others], at), strict=True))
        else:
            moments[first] = predict_parts(first, "moments", at, ensembles[0].context)
    for ensemble in ensembles:
        mean, variance = ensemble._mix([moments[own] for _, own in ensemble.weighted()])
        results.append((mean, *ensemble._calibrated(x, at, mean, variance)))
    return results


def means_together(ensembles: list[Ensemble], x: Tensor) -> list[Tensor]:
    """Likewise the means (m,) alone."""
    means: dict[Any, Tensor] = {}
    at = ensembles[0].inputs(x) if ensembles else x
    for first, *others in _alike(ensembles):
        if others:
            weights, coefficients = (
                torch.cat([getattr(own, name) for own in (first, *others)], dim=-1)
                for name in ("weights", "coefficients")
            )
            kriged = (
                first.process.kernel.times(at, first.runs.x, weights) + first.process.trend.basis(at) @ coefficients
            )
            means |= dict(zip([first, *others], kriged.unbind(-1), strict=True))
        else:
            means[first] = predict_parts(first, "mean", at, ensembles[0].context)
    return [torch.stack([weight * means[own] for weight, own in each.weighted()]).sum(0) for each in ensembles]
