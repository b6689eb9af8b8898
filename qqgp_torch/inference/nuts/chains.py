"""Chains of the No-U-Turn sampler on any potential, here or on a cluster."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ...context import Context, progress_bar
from ...errors import FitError
from ...parallel.cluster import Spread
from .batched import walk_batched
from .convergence import MOST_R_HAT, diagnose
from .metric import Metric
from .pyro_engine import walk_by_pyro
from .stage import Engine, Potential, Stage, Target

ENGINES: dict[str, Engine] = {"pyro": walk_by_pyro, "batched": walk_batched}

_STAGES = (0.15, 0.25, 0.3)  # shares of the warm-up after each of which the metric is learned again
_SHORTEST_STAGE = 5
_EARLY_DEPTH = 5  # while the metric is rough, long paths cost more than they teach
_STRETCHES = 3  # into which the draws of a stage are cut, to find the places where a chain stayed
_SETTLED_R_HAT = 1.04  # a little under the usual 1.05, which should also hold for functions of the parameters


@dataclass(frozen=True)
class Chains:
    """A sample of a posterior.

    Attributes:
        draws: (chains, draws, D)
        diagnostics: As `diagnose` gives them, with the `engine`, the number of `gradients` in all, the `thinning`,
            each chain's last `step_size`, and the draws that `diverged`, counted through all the chains.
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
    extensions: int = 0,
    together: int = 1,
    monitored: Callable[[Tensor], Tensor] = torch.clone,
) -> Chains:
    """Sample around `mode` (D,), given the prior's standard deviations `spread` (D,).

    The chains start apart, at draws of the Laplace approximation, and pool what their warm-up learns of the metric.

    Args:
        extensions: How often chains that disagree may go on for as many draws again, now with jumps between the places
            where they have stayed. They are then thinned to `draws`.
        together: If it is above 1, the potential also takes that many positions at once, (B, D) -> (B,).
        monitored: What the diagnostics are of, (..., D) -> (..., K).
    """
    if not len(mode):
        fixed = mode.new_zeros(chains, draws, 0)
        return Chains(fixed, diagnose(fixed.cpu().numpy(), 0) | {"gradients": 0})
    target = Target(potential, mode.device, together)
    generator = np.random.default_rng(context.seed)
    mode = mode.detach().cpu()  # the sampler's many small steps are quicker here, wherever the potential runs
    metric = Metric.from_curvature(lambda positions: target(positions)[1], mode, spread.cpu())
    starts = _starts(target, mode, metric.shift(mode.new_tensor(generator.standard_normal((chains, len(mode))))))
    early = [length for share in _STAGES if (length := int(share * warmup)) >= _SHORTEST_STAGE]
    last_tuning = warmup - sum(early)
    rounds: list[_Round] = []
    dropped = 0
    with (
        Spread(context.cluster) as cluster,
        progress_bar(context.progress, "Sampling", chains * (warmup + draws), "draw") as bar,
    ):
        walker = _Walker(ENGINES[engine], target, starts, metric, target_accept, generator, cluster, bar)
        for tuning in early:
            walker.advance(tuning, 0, min(max_depth, _EARLY_DEPTH))
        for extension in range(extensions + 1):
            bar.total += bool(extension) * chains * (last_tuning + draws)
            rounds.append(walker.advance(last_tuning, draws, max_depth, _centres(rounds) if rounds else None))
            sample = _thinned(rounds[dropped:])
            diagnostics = diagnose(monitored(sample.positions).numpy(), sample.diverged.sum())
            diagnostics["thinning"] = len(rounds) - dropped
            if diagnostics["r_hat"] < _SETTLED_R_HAT:
                break
            if not extension and diagnostics["r_hat"] > MOST_R_HAT:  # chains so far apart were still warming up
                dropped = 1
    diagnostics |= {"engine": engine, "gradients": walker.gradients, "step_size": sample.step_size}
    diagnostics["diverged"] = np.flatnonzero(sample.diverged).tolist()
    return Chains(sample.positions.to(target.device), diagnostics)


@dataclass(frozen=True)
class _Round:
    """A stage's `positions` (chains, steps, D), whether each step `diverged`, and each chain's `step_size`."""

    positions: Tensor
    diverged: np.ndarray
    step_size: list[float]


def _thinned(rounds: list[_Round]) -> _Round:
    """As many evenly spaced draws of them all as one of them has."""
    kept = slice(len(rounds) - 1, None, len(rounds))
    positions = torch.cat([each.positions for each in rounds], dim=1)
    diverged = np.hstack([each.diverged for each in rounds])
    return _Round(positions[:, kept].contiguous(), diverged[:, kept], rounds[-1].step_size)


def _centres(rounds: list[_Round]) -> Tensor:
    """(K, D) the mean of each stretch of each chain."""
    stretches = [stretch for each in rounds for stretch in each.positions.tensor_split(_STRETCHES, dim=1)]
    return torch.cat([stretch.mean(1) for stretch in stretches])


@dataclass
class _Walker:
    """All the chains between two stages: where they stand (chains, D), and the metric that they have learned."""

    engine: Engine
    target: Target
    ends: Tensor
    metric: Metric
    target_accept: float
    generator: np.random.Generator
    cluster: Spread
    bar: tqdm
    gradients: int = 0

    def advance(self, tuning: int, draws: int, max_depth: int, centres: Tensor | None = None) -> _Round:
        """Take them through one stage, with jumps between any `centres` (K, D)."""
        chains, cluster, before = len(self.ends), self.cluster, self.bar.n
        group_count = min(chains, max(cluster.width, math.ceil(chains / self.target.together)))
        groups = np.array_split(range(chains), group_count)
        seeds = self.generator.integers(2**63, size=chains)
        cluster.place(self.target, [(self.ends[group.tolist()], seeds[group].tolist()) for group in groups])
        white_centres = None if centres is None else self.metric.whiten(centres).numpy()
        stage = Stage(self.metric, tuning, draws, self.target_accept, max_depth, white_centres)
        parts = cluster.map(self.engine, stage, self.bar.update if cluster.client is None else None)
        self.bar.update(before + chains * (tuning + draws) - self.bar.n)
        walks = [walk for part in parts for walk in part]
        white = torch.stack([walk.white for walk in walks])
        positions = self.ends.unsqueeze(1) + self.metric.shift(white)
        self.ends = positions[:, -1]
        self.metric = self.metric.learned(white, torch.stack([walk.gradients for walk in walks]))
        self.gradients += sum(walk.evaluations for walk in walks)
        return _Round(positions, np.array([walk.diverged for walk in walks]), [walk.step_size for walk in walks])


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
