"""Chains of the No-U-Turn sampler on any potential, here or on a cluster."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from ...context import Context, progress_bar
from ...errors import FitError
from ...parallel.cluster import Spread
from .convergence import diagnose
from .metric import Metric
from .transition import Asking, Point, first_step, transition

#: Minus the log density of a position (D,), up to a constant. Differentiable; NaN or infinite where it fails.
Potential = Callable[[Tensor], Tensor]

_STAGES = (0.15, 0.25, 0.3)  # shares of the warm-up after each of which the metric is learned again
_SHORTEST_STAGE = 5
_EARLY_DEPTH = 5  # while the metric is rough, long paths cost more than they teach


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
    together: int = 1,
) -> Chains:
    """Sample around `mode` (D,), given the prior's standard deviations `spread` (D,).

    The chains start apart, at draws of the Laplace approximation, and pool what their warm-up learns of the metric.
    If `together` is above 1, the potential also takes that many positions at once, (B, D) -> (B,).
    """
    if not len(mode):
        fixed = mode.new_zeros(chains, draws, 0)
        return Chains(fixed, diagnose(fixed.cpu().numpy(), 0) | {"gradients": 0})
    target = _Target(potential, mode.device, together)
    generator = np.random.default_rng(context.seed)
    mode = mode.detach().cpu()  # the sampler's many small steps are quicker here, wherever the potential runs
    metric = Metric.from_curvature(lambda positions: target(positions)[1], mode, spread.cpu())
    starts = _starts(target, mode, metric.shift(mode.new_tensor(generator.standard_normal((chains, len(mode))))))
    stages = [length for share in _STAGES if (length := int(share * warmup)) >= _SHORTEST_STAGE]
    plan = [(length, 0, min(max_depth, _EARLY_DEPTH)) for length in stages] + [(warmup - sum(stages), draws, max_depth)]
    gradients = 0
    with (
        Spread(context.cluster) as cluster,
        progress_bar(context.progress, "Sampling", chains * (warmup + draws), "draw") as bar,
    ):
        groups = np.array_split(range(chains), min(chains, max(cluster.width, math.ceil(chains / together))))
        for tuning, kept, depth in plan:
            seeds = generator.integers(2**63, size=chains)
            before = bar.n
            cluster.place(target, [(starts[group.tolist()], seeds[group].tolist()) for group in groups])
            stage = _Stage(metric, tuning, kept, target_accept, depth)
            parts = cluster.map(_walk_together, stage, bar.update if cluster.client is None else None)
            bar.update(before + chains * (tuning + kept) - bar.n)
            walks = [walk for part in parts for walk in part]
            gradients += sum(walk.evaluations for walk in walks)
            white = torch.stack([walk.white for walk in walks])
            positions = starts.unsqueeze(1) + metric.shift(white)
            starts = positions[:, -1]
            if not kept:
                metric = metric.learned(white, torch.stack([walk.gradients for walk in walks]))
    diagnostics = diagnose(positions.numpy(), sum(walk.divergences for walk in walks))
    return Chains(positions.to(target.device), diagnostics | {"gradients": gradients})


@dataclass(frozen=True)
class _Target:
    """The potential, for positions on the CPU. Where it fails it is infinite, which rejects the step."""

    potential: Potential
    device: torch.device
    together: int

    def __call__(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """Values (B,) and gradients (B, D) at positions (B, D)."""
        if len(positions) > self.together:
            return self._in_parts(positions, self.together)
        at = (positions[0] if len(positions) == 1 else positions).detach().to(self.device).requires_grad_()
        try:
            with torch.enable_grad():
                values = self.potential(at)
                gradients = torch.autograd.grad(values.sum(), at)[0]
        except (torch.linalg.LinAlgError, FitError):
            if len(positions) > 1:
                return self._in_parts(positions, 1)
            values = at.new_tensor(math.inf)
            gradients = torch.zeros_like(at)
        both = torch.cat([values.detach().reshape(-1, 1), gradients.reshape(positions.shape)], dim=-1).cpu()
        values = both[:, 0]
        gradients = both[:, 1:]
        failed = ~(values + gradients.sum(-1)).isfinite()
        return values.masked_fill(failed, math.inf), gradients.masked_fill(failed.unsqueeze(-1), 0)

    def _in_parts(self, positions: Tensor, size: int) -> tuple[Tensor, Tensor]:
        values, gradients = zip(*map(self, positions.split(size)), strict=True)
        return torch.cat(values), torch.cat(gradients)


@dataclass(frozen=True)
class _Stage:
    metric: Metric
    tuning: int
    draws: int
    target_accept: float
    max_depth: int


@dataclass(frozen=True)
class _Walk:
    """The draws (steps, D) of a stage, or if it keeps none its tuning steps, and the gradients there."""

    white: Tensor
    gradients: Tensor
    divergences: int
    evaluations: int


def _starts(target: _Target, mode: Tensor, shifts: Tensor) -> Tensor:
    """mode + shifts (chains, D), each pulled in until it is about as likely as a draw of the posterior."""
    highest = target(mode.unsqueeze(0))[0] + len(mode) + 3
    if not highest.isfinite():
        raise FitError("The sampler cannot start, because the posterior density is zero at the MAP fit.")
    for _ in range(12):
        unlikely = (target(mode + shifts)[0] > highest).unsqueeze(-1)
        if not unlikely.any():
            return mode + shifts
        shifts = torch.where(unlikely, 0.6 * shifts, shifts)
    return mode + shifts * ~unlikely


def _walk_together(
    target: _Target, part: tuple[Tensor, list[int]], stage: _Stage, tick: Callable[[], Any] | None
) -> list[_Walk]:
    """Take the chains that start at (B, D), with these seeds, through one stage."""
    (origins, seeds) = part
    finished = {}
    evaluations = Counter[int]()
    walks = [_walk(origins.shape[-1], stage, np.random.default_rng(seed), tick) for seed in seeds]
    asked = {chain: next(walk) for chain, walk in enumerate(walks)}
    while asked:
        white = torch.from_numpy(np.stack(list(asked.values())))
        values, gradients = target(origins[list(asked)] + stage.metric.shift(white))
        evaluations.update(asked.keys())
        for chain, *answer in zip(list(asked), values.tolist(), stage.metric.pull(gradients).numpy(), strict=True):
            try:
                asked[chain] = walks[chain].send((answer[0], answer[1]))
            except StopIteration as end:
                draws, slopes, divergences = end.value
                finished[chain] = _Walk(draws, slopes, divergences, evaluations[chain])
                del asked[chain]
    return [finished[chain] for chain in range(len(walks))]


def _walk(
    size: int, stage: _Stage, generator: np.random.Generator, tick: Callable[[], Any] | None
) -> Asking[tuple[Tensor, Tensor, int]]:
    """One chain from the origin of the white coordinates. It returns the first fields of a `_Walk`."""
    potential, gradient = yield (origin := np.zeros(size))
    point = Point(origin, potential, gradient, origin)
    step = yield from first_step(point, generator)
    averaging = DualAveraging(prox_center=math.log(10 * step))
    paths = []
    for count in range(1, stage.tuning + stage.draws + 1):
        paths.append(path := (yield from transition(point, step, stage.max_depth, generator)))
        point = path.drawn
        if count <= stage.tuning:
            averaging.step(stage.target_accept - path.accepted / path.steps)
            step = math.exp(averaging.get_state()[count == stage.tuning])  # the latest, and at the end the average
        if tick:
            tick()
    kept = paths[stage.tuning :] or paths
    white, gradients = torch.from_numpy(np.array([(path.drawn.position, path.drawn.gradient) for path in kept])).unbind(
        1
    )
    return white, gradients, sum(path.diverged for path in kept)
