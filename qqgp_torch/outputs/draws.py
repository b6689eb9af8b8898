"""A sampler's draws by name, in natural units."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, mention
from ..gp.ensemble import Ensemble
from ..gp.process import Process
from ..inference.point.search import batch_size
from ..inference.program import site_values
from ..kernels.informed import InformedKernel
from ..kernels.level_kernels import LevelKernel
from ..space.space import Space


def check_sampled(process: Process) -> None:
    """Refuse a point estimate."""
    if not process.batch_shape:
        message = f"This model is a point estimate, so it has no draws. Fit it with {mention('inference', 'nuts')}."
        raise InputError(message, option="inference")


def kernel_draws(process: Process, space: Space) -> dict[str, Tensor]:
    """The kernel's parameters (S, ...) for a process with the batch (S,), and its level correlations (S, m, m)."""
    check_sampled(process)
    kernel = process.kernel
    values = {name: getattr(kernel, name) for name, parameter in kernel.declared.items() if parameter.size}
    kernel = kernel.own if isinstance(kernel, InformedKernel) else kernel
    if isinstance(kernel, LevelKernel) and kernel.sizes == kernel.level_counts:
        for factor, (name, m) in enumerate(zip(space.qualitative, kernel.sizes, strict=True)):
            values[f"correlation_{name}"] = kernel.level_matrix(factor).expand(*process.batch_shape, m, m)
    return values


def by_chain(values: dict[str, Tensor], chains: int) -> dict[str, np.ndarray]:
    """(S, ...) -> (chains, draws, ...)"""
    return {name: value.detach().unflatten(0, (chains, -1)).cpu().numpy().copy() for name, value in values.items()}


@torch.no_grad()
def response_draws(ensemble: Ensemble, unit: float, space: Space) -> dict[str, np.ndarray]:
    """Those of the member with the most weight. The scale was integrated out, so it is drawn here given the rest."""
    member, runs = ensemble.members[ensemble.leader], ensemble.runs
    process, values = member.process, kernel_draws(member.process, space)
    context = replace(ensemble.context, cluster=None, progress=False)
    objective = member.solver.objective(process.at(process.vector[0]), runs, context)
    generator, scales, sizes = np.random.default_rng(context.seed), [], []
    for vectors in process.vector.split(batch_size(process, len(runs))):
        part = process.at(vectors)
        evidence = objective(part)
        freedom = evidence.count - evidence.rank
        luck = 1.0 if process.known else freedom / generator.chisquare(freedom, len(vectors))
        scales.append(part.scale(evidence) * vectors.new_tensor(luck) * unit * unit)
        sizes.append(part.kernel.diagonal(runs.x).mean(-1).expand(len(vectors)))
    scale = torch.cat(scales)
    if "variance" in values:
        values["variance"] = (values["variance"].movedim(0, -1) * scale).movedim(-1, 0)
    else:
        values["scale"] = scale
    if "noise_ratio" in process.raw:
        values["noise_variance"] = process.raw["noise_ratio"][:, 0].exp() * torch.cat(sizes) * scale
    return by_chain(values | site_values(process), member.notes["chains"])
