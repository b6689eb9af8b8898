"""Chains of Pyro's No-U-Turn sampler on any potential, here or on a cluster."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc import NUTS as PyroNUTS
from torch import Tensor

from ..errors import FitError
from ..progress import progress_bar
from ..solvers.base import Context
from ..solvers.cluster import Spread
from .diagnostics import diagnose
from .metric import Metric

#: Minus the log density of a position (D,), up to a constant. Differentiable; NaN or infinite where it fails.
Potential = Callable[[Tensor], Tensor]

_STAGES = (0.15, 0.25, 0.3)  # shares of the warm-up after each of which the metric is learned again
_SHORTEST_STAGE = 5
_EARLY_DEPTH = 5  # while the metric is rough, long paths cost more than they teach
_PYRO = threading.RLock()  # Pyro draws from torch's global generator, so threads must take turns


@dataclass(frozen=True)
class Chains:
    """A sample of a posterior.

    Attributes:
        draws: (chains, draws, D)
        diagnostics: As `diagnose` gives them, with `gradients`, the number of evaluations in all.
    """

    draws: Tensor
    diagnostics: dict[str, Any]


def run_chains(
    potential: Potential,
    mode: Tensor,
    spread: Tensor,
    context: Context,
    *,
    chains: int,
    warmup: int,
    draws: int,
    target_accept: float,
    max_depth: int,
) -> Chains:
    """Sample around `mode` (D,), given the prior's standard deviations `spread` (D,).

    The chains start apart, at draws of the Laplace approximation, and pool what their warm-up learns of the metric.
    Each has a random stream of its own, so a cluster does not change the draws.
    """
    if not len(mode):
        fixed = mode.new_zeros(chains, draws, 0)
        return Chains(fixed, diagnose(fixed.cpu().numpy(), 0) | {"gradients": 0})
    target, generator = _Target(potential, mode.device), np.random.default_rng(context.seed)
    mode = mode.detach().cpu()  # Pyro's many small steps are quicker here, wherever the potential runs
    if not target(mode).isfinite():
        raise FitError("The sampler cannot start, because the posterior density is zero at the MAP fit.")
    metric = Metric.from_curvature(lambda at: _gradient(target, at), mode, spread.cpu())
    starts = [_start(target, mode, metric, generator) for _ in range(chains)]
    stages = [length for share in _STAGES if (length := int(share * warmup)) >= _SHORTEST_STAGE]
    plan = [(length, 0, min(max_depth, _EARLY_DEPTH)) for length in stages] + [(warmup - sum(stages), draws, max_depth)]
    gradients = 0
    with (
        Spread(context.cluster) as cluster,
        progress_bar(context.progress, "Sampling", chains * (warmup + draws), "draw") as bar,
    ):
        for tuning, kept, depth in plan:
            cluster.place(target, [(start, int(generator.integers(2**63))) for start in starts])
            stage = _Stage(metric, tuning, kept, target_accept, depth)
            if cluster.client is None:
                walks = cluster.map(_walk, stage, bar.update)
            else:
                walks = cluster.map(_walk, stage, done=lambda length=tuning + kept: bar.update(length))  # type: ignore[misc]
            gradients += sum(walk.evaluations for walk in walks)
            white = torch.stack([walk.white for walk in walks])
            positions = torch.stack(starts).unsqueeze(1) + metric.shift(white)
            starts = list(positions[:, -1])
            if not kept:
                metric = metric.learned(white, torch.stack([walk.gradients for walk in walks]))
    diagnostics = diagnose(positions.numpy(), sum(walk.divergences for walk in walks))
    return Chains(positions.to(target.device), diagnostics | {"gradients": gradients})


@dataclass(frozen=True)
class _Target:
    """The potential of a position on the CPU. Where it fails it is infinite, which rejects the step."""

    potential: Potential
    device: torch.device

    def __call__(self, position: Tensor) -> Tensor:
        try:
            value = self.potential(position.to(self.device)).cpu()
            if math.isfinite(value.item()):
                return value
        except (torch.linalg.LinAlgError, FitError):
            pass
        return position.nan_to_num(0, 0, 0).mul(0).sum() + math.inf


@dataclass(frozen=True)
class _Stage:
    metric: Metric
    tuning: int
    draws: int
    target_accept: float
    max_depth: int


@dataclass(frozen=True)
class _Walk:
    """The draws (steps, D) of a stage, or if it keeps none, its tuning steps and the gradients there."""

    white: Tensor
    gradients: Tensor
    divergences: int
    evaluations: int


@torch.enable_grad()
def _gradient(function: Potential, position: Tensor) -> Tensor:
    position = position.detach().requires_grad_()
    return torch.autograd.grad(function(position), position)[0]


def _start(target: _Target, mode: Tensor, metric: Metric, generator: np.random.Generator) -> Tensor:
    """A draw of the Laplace approximation, pulled in until it is about as likely as a draw of the posterior."""
    shift, highest = metric.shift(mode.new_tensor(generator.standard_normal(len(mode)))), target(mode) + len(mode) + 3
    for _ in range(12):
        if target(mode + shift) <= highest:
            return mode + shift
        shift = 0.6 * shift
    return mode


@contextmanager
def _drawing_from(generator: torch.Generator) -> Iterator[None]:
    """Let Pyro draw from `generator`, and leave the global one as it was."""
    with _PYRO, torch.enable_grad():
        before = torch.get_rng_state()
        torch.set_rng_state(generator.get_state())
        try:
            yield
        finally:
            generator.set_state(torch.get_rng_state())
            torch.set_rng_state(before)


def _walk(target: _Target, part: tuple[Tensor, int], stage: _Stage, tick: Callable[[], Any] = lambda: None) -> _Walk:
    """One chain through one stage. Pyro's own driver is passed over: it starts processes and seeds globally."""
    (origin, seed), evaluations = part, 0

    def whitened(white: Tensor) -> Tensor:
        nonlocal evaluations
        evaluations += 1
        return target(origin + stage.metric.shift(white))

    sampler = PyroNUTS(
        potential_fn=lambda sites: whitened(sites["white"]),
        step_size=0.5,
        adapt_mass_matrix=False,
        target_accept_prob=stage.target_accept,
        max_tree_depth=stage.max_depth,
    )
    generator, path = torch.Generator("cpu").manual_seed(seed), []
    sites = sampler.initial_params = {"white": torch.zeros_like(origin)}
    with _drawing_from(generator):
        sampler.setup(stage.tuning)
    for _ in range(stage.tuning + stage.draws):
        with _drawing_from(generator):
            sites = sampler.sample(sites)
        path.append(sites["white"].detach())
        tick()
    if stage.draws:
        divergences = len(sampler.diagnostics()["divergences"])
        return _Walk(torch.stack(path[stage.tuning :]), origin[:0], divergences, evaluations)
    gradients = torch.stack([_gradient(whitened, white) for white in path]).nan_to_num(0, 0, 0)
    return _Walk(torch.stack(path), gradients, 0, evaluations)
