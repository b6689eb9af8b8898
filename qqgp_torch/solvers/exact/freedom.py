"""The effective number of a process's parameters, which says how far fitting them has lowered held-out errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...gp.process import Process
from ...linalg.memory import at_once
from .matrix import FoldedMatrix
from .solver import ExactPosterior

_STEP = 3e-3  # in a raw parameter; wide, since a nearly singular matrix magnifies rounding
_ENTRIES_AT_ONCE = 2**21

#: A process -> its kernel's matrix (..., n, n) and the mean of that one's diagonal (..., 1).
KernelMatrix = Callable[[Any], tuple[Tensor, Tensor]]


@torch.no_grad()
def parameter_freedom(posterior: ExactPosterior, matrix: KernelMatrix | None = None) -> Tensor:
    """(D,) how far the runs, and not the prior, have fixed each parameter: the diagonal of (I + Λ)⁻¹ I.

    Λ is the prior's precision, and I the average information ½ αᵀ K_i P K_j α (Gilmour, Thompson and Cullis 1995) for
    the kriging weights α, the precision P and the derivatives K_i of the covariance.

    Args:
        matrix: The kernel's matrix, if the posterior's process also has parameters that move the runs.
    """
    process, runs = posterior.process, posterior.runs
    kernel_matrix = matrix or FoldedMatrix(runs.x, process.template.level_counts)
    weights = posterior.weights

    def covariance_times_weights(moved: Process) -> Tensor:
        values, variance = kernel_matrix(moved)
        values = moved.with_shared_noise(values, variance, runs)
        diagonal = moved.noise_diagonal(variance, runs) + posterior.nugget * variance
        product = (values @ weights).squeeze(-1) + diagonal * weights.squeeze(-1)
        if moved.known:
            product = product * moved.raw["scale"].exp() / posterior.scale
        return product.expand(*moved.batch_shape, -1)

    count = len(process.vector)
    here = covariance_times_weights(process)
    entries = _ENTRIES_AT_ONCE // max(process.template.n_quantitative, 4)  # a kernel may hold each input's pairs
    together = max(1, at_once(weights.device, entries, process.template.pair_bytes // 2) // len(runs) ** 2)
    # Made beforehand, as small results kept between the large temporary arrays would stop the heap reusing those.
    slopes = weights.new_empty(count + 1, len(runs))
    for start in range(0, count, together):
        stop = min(start + together, count)
        slopes[start:stop] = (covariance_times_weights(process.stepped(start, stop, _STEP)) - here) / _STEP
    slopes[count] = 0.0 if process.known else here  # the scale, which was profiled out, takes its share too
    information = slopes @ posterior.precision() @ slopes.mT / (2 * posterior.scale)
    prior = weights.new_tensor([*process.table("spread") ** -2.0, 1e-3])
    shares = torch.linalg.solve_ex(information + torch.diag(prior), information).result.diagonal()
    return shares[:count].nan_to_num(0.0).clamp(0, 1)


def effective_parameters(posterior: ExactPosterior) -> float:
    """The sum of `parameter_freedom` over the kernel's parameters. Those of the noise hardly move a mean."""
    count = sum(parameter.size for parameter in posterior.process.template.declared.values())
    return float(parameter_freedom(posterior)[:count].sum())
