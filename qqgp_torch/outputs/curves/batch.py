"""Fitting one kernel to many responses on the same runs, as a batch."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ...auto.choosing import Choices
from ...context import Context
from ...gp.ensemble import Ensemble, Member
from ...gp.options import FitOptions
from ...gp.process import Process
from ...gp.recipe import Recipe
from ...gp.runs import Runs
from ...inference.point.search import PointInference, PointSearch, batch_size
from ...likelihoods.gaussian import Evidence
from ...linalg.cholesky import gaussian_terms
from ...parallel.cluster import map_parts
from ...solvers.exact.matrix import covariance_matrix
from ...solvers.exact.solver import Exact
from ...space.space import Space
from ...validation.design import Design
from ..fitting import freedom_of, sampled
from ..process import LatentProcess
from ..replicates import Replicates
from .components import shared_choices

_MOST_RUNS = 600  # beyond this a batch saves nothing, and method="auto" may prefer another solver


def is_batched(count: int, options: FitOptions) -> bool:
    """Whether responses on this many runs are fitted together."""
    return (options.solver is None or options.solver.exact) and count <= _MOST_RUNS and not options.automatic


def point_estimates(
    responses: list[Runs],
    design: Design,
    space: Space,
    options: FitOptions,
    starts: list[LatentProcess] | None = None,
) -> list[LatentProcess]:
    """Fit each response by MAP or MLE, from scratch or from the parameters of its entry in `starts`.

    Under NUTS these are the modes, which `sampled_from` samples from.
    """
    inference, context = options.inference.start, options.context
    if not responses:
        return []
    choices = Choices() if options.noise_model in ("auto", "constant") else shared_choices(responses[0], space, options)
    if not is_batched(len(responses[0]), options):
        point = replace(options, inference=inference)
        return [LatentProcess.fit(rows, design, space, point, choices) for rows in responses]
    recipe = Recipe.named(space, options, choices.noise)
    process = replace(recipe.process(responses[0]), restricted=inference.with_prior)
    freedoms: list[float | None]
    if starts is None:
        processes = _from_scratch(process, responses, inference, context)
        freedoms = list(map(freedom_of, processes, responses))
    else:
        members = [start.ensemble.members[0] for start in starts]
        processes = _improve([process.at(start.process.vector) for start in members], responses, inference, context, 1)
        freedoms = [member.freedom for member in members]
    latents = []
    for rows, process, freedom in zip(responses, processes, freedoms, strict=True):
        member = Member(recipe.name, process, options.solver or Exact(), freedom=freedom)
        latents.append(LatentProcess(Ensemble(rows, [member], inference, context), Replicates.unpooled(rows), design))
    return latents


def sampled_from(point: LatentProcess, options: FitOptions) -> LatentProcess:
    """A point estimate as it is, or draws that start from it if the options ask for sampling."""
    if not options.inference.samples:
        return point
    return replace(point, ensemble=sampled(point.ensemble, options)).calibrated(options)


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
