"""From runs and settings to a fitted ensemble."""

from __future__ import annotations

from dataclasses import replace

from ..likelihoods.process import Noise, Process, Runs
from ..likelihoods.trend import Trend
from ..solvers.exact import Exact
from ..space import Space
from .ensemble import Ensemble, Member
from .options import Settings, build_kernel


def noise_model(runs: Runs) -> Noise:
    """Which noise model the runs call for."""
    return "estimated" if runs.noise_var is None else "known" if runs.noise_var.any() else "none"


def fit_ensemble(runs: Runs, space: Space, settings: Settings) -> Ensemble:
    """Fit one standardised response."""
    choice = "sezgp" if settings.kernel == "auto" else settings.kernel
    kernel = build_kernel(choice, space, settings.correlation)
    process = Process.for_runs(kernel, runs, trend=settings.trend, noise=noise_model(runs))
    solver = settings.solver or Exact()
    estimate = settings.inference.estimate(process, runs, solver, settings.context)
    name = choice if isinstance(choice, str) else "custom"
    member = Member(name, estimate.process, solver, notes=estimate.diagnostics)
    return Ensemble(runs, [member], settings.inference, settings.context)


def update_ensemble(ensemble: Ensemble, runs: Runs, refit: bool) -> Ensemble:
    """The same members on more runs, with their parameters searched again from where they are if `refit`."""
    members = []
    for member in ensemble.members:
        kernel = member.process.template.for_runs(runs.x)
        process = replace(
            member.process, template=kernel, trend=Trend.for_runs(member.process.trend.kind, kernel, runs.x)
        )
        notes = member.notes
        if refit and member.weight > 0:
            estimate = ensemble.inference.estimate(process, runs, member.solver, ensemble.context, warm=True)
            process, notes = estimate.process, notes | estimate.diagnostics
        members.append(replace(member, process=process, notes=notes))
    return replace(ensemble, runs=runs, members=members)
