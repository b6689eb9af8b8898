"""Chains of the No-U-Turn sampler on any potential, here or on a cluster."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...context import Context, progress_bar
from ...errors import FitError
from ...parallel.cluster import Spread
from .batched import walk_batched
from .convergence import diagnose
from .metric import Metric
from .pyro_engine import walk_by_pyro
from .stage import Engine, Potential, Stage, Target

ENGINES: dict[str, Engine] = {"pyro": walk_by_pyro, "batched": walk_batched}

_STAGES = (0.15, 0.25, 0.3)  # shares of the warm-up after each of which the metric is learned again
_SHORTEST_STAGE = 5
_EARLY_DEPTH = 5  # while the metric is rough, long paths cost more than they teach


@dataclass(frozen=True)
class Chains:
    """A sample of a posterior.

    Attributes:
        draws: (chains, draws, D)
        diagnostics: As `diagnose` gives them, with the `engine`, the number of `gradients` in all, each chain's
            `step_size`, and the draws that `diverged`, counted through all the chains.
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
    engine: str,
    together: int = 1,
) -> Chains:
    """Sample around `mode` (D,), given the prior's standard deviations `spread` (D,).

    The chains start apart, at draws of the Laplace approximation, and pool what their warm-up learns of the metric.
    If `together` is above 1, the potential also takes that many positions at once, (B, D) -> (B,).
    """
    if not len(mode):
        fixed = mode.new_zeros(chains, draws, 0)
        return Chains(fixed, diagnose(fixed.cpu().numpy(), 0) | {"gradients": 0})
    target = Target(potential, mode.device, together)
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
            stage = Stage(metric, tuning, kept, target_accept, depth)
            parts = cluster.map(ENGINES[engine], stage, bar.update if cluster.client is None else None)
            bar.update(before + chains * (tuning + kept) - bar.n)
            walks = [walk for part in parts for walk in part]
            gradients += sum(walk.evaluations for walk in walks)
            white = torch.stack([walk.white for walk in walks])
            positions = starts.unsqueeze(1) + metric.shift(white)
            starts = positions[:, -1]
            if not kept:
                metric = metric.learned(white, torch.stack([walk.gradients for walk in walks]))
    diverged = np.flatnonzero([walk.diverged for walk in walks]).tolist()
    effort = {"engine": engine, "gradients": gradients, "step_size": [walk.step_size for walk in walks]}
    diagnostics = diagnose(positions.numpy(), len(diverged)) | effort | {"diverged": diverged}
    return Chains(positions.to(target.device), diagnostics)


def _starts(target: Target, mode: Tensor, shifts: Tensor) -> Tensor:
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
