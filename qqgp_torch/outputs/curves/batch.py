"""Fitting one kernel to many responses on the same runs, as a batch."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ...auto.ensemble import Ensemble, Member
from ...auto.fitting import fit_ensemble
from ...auto.settings import Settings, build_kernel
from ...context import Context
from ...gp.process import Process
from ...gp.runs import Runs
from ...inference.point.search import PointInference, PointSearch, batch_size
from ...likelihoods.gaussian import Evidence
from ...linalg.cholesky import gaussian_terms
from ...parallel.cluster import map_parts
from ...solvers.exact.matrix import covariance_matrix
from ...solvers.exact.solver import Exact
from ...space.space import Space

_MOST_RUNS = 600  # beyond this a batch saves nothing, and method="auto" may prefer another solver


def is_batched(count: int, settings: Settings) -> bool:
    """Whether responses on this many runs are fitted together."""
    return (settings.solver is None or settings.solver.exact) and count <= _MOST_RUNS and not settings.automatic


def point_estimates(
    responses: list[Runs], space: Space, settings: Settings, starts: list[Ensemble] | None = None
) -> list[Ensemble]:
    """Fit each response by MAP or MLE, from scratch or from the parameters of its entry in `starts`.

    Under NUTS these are the modes, which `sampled_from` samples from.
    """
    inference = settings.inference.start
    if not (responses and is_batched(len(responses[0]), settings)):
        return [fit_ensemble(runs, space, replace(settings, inference=inference)) for runs in responses]
    first, context = responses[0], settings.context
    kernel = build_kernel(settings.kernel, space, settings.correlation)
    process = Process.for_runs(kernel, first, trend=settings.trend)
    process = replace(process, restricted=inference.with_prior)
    if starts is None:
        processes = _from_scratch(process, responses, inference, context)
    else:
        processes = _improve([start.members[0].process for start in starts], responses, inference, context, 1)
    name = settings.kernel if isinstance(settings.kernel, str) else "custom"
    solver = settings.solver or Exact()
    return [
        Ensemble(runs, [Member(name, process, solver)], inference, context)
        for runs, process in zip(responses, processes, strict=True)
    ]


def sampled_from(point: Ensemble, settings: Settings, brief: bool = False) -> Ensemble:
    """A point estimate as it is, or draws that start from it if the settings ask for sampling."""
    if not settings.inference.samples:
        return point
    member, sampler = point.members[point.leader], settings.inference.brief() if brief else settings.inference
    estimate = sampler.estimate(member.process, point.runs, member.solver, settings.context, warm=True)
    member = replace(member, process=estimate.process, weight=1.0, notes=estimate.diagnostics)
    return Ensemble(point.runs, [member], settings.inference, settings.context, point.inputs)


def _from_scratch(
    process: Process, responses: list[Runs], inference: PointInference, context: Context
) -> list[Process]:
    count = inference.starts or (3 if len(responses[0]) <= 150 else 2)
    simpler = process.template.simpler()
    if simpler is None:
        return _improve([process] * len(responses), responses, inference, context, count)
    firsts = _from_scratch(process.with_kernel(simpler), responses, inference, context)
    starts = [first.with_kernel(process.template.started_from(first.kernel)) for first in firsts]
    return _improve(starts, responses, inference, context, inference.starts or 1)


def _improve(
    starts: list[Process], responses: list[Runs], inference: PointInference, context: Context, count: int
) -> list[Process]:
    """Search from each start and from `count - 1` random points around it, and keep each response's best."""
    process, x = starts[0], responses[0].x
    vectors = torch.stack([start.vector for start in starts])
    size = max(1, batch_size(process, len(x)) // count)
    parts = [(vectors[k : k + size], responses[k : k + size]) for k in range(0, len(responses), size)]
    search = inference.search(replace(context, cluster=None, progress=False))
    found = torch.cat(map_parts(_search_part, (process, search, count), parts, context, "Fitting"))
    return [process.at(vector) for vector in found]


def _search_part(shared: tuple[Process, PointSearch, int], part: tuple[Tensor, list[Runs]]) -> Tensor:
    """The best parameters (B, D) of each problem."""
    (process, search, count), (vectors, problems) = shared, part
    x = problems[0].x
    matrix, targets = covariance_matrix(x, process), torch.stack([process.targets(runs) for runs in problems])
    known = torch.stack([runs.known for runs in problems])

    def objective(at: Process, rows: Tensor) -> Evidence:
        covariance, variance = matrix(at)
        noise = at.noise_diagonal(variance, Runs(x, targets[rows, :, -1], known[rows]))
        return Evidence(*gaussian_terms(covariance, noise, variance, targets[rows]), len(x))

    return search.best_of_each(process.at(vectors), objective, starts=count).vector
