"""One stage of sampling: what an engine is given, and what it hands back."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...errors import FitError
from .metric import Metric

#: Minus the log density of a position (D,), up to a constant. Differentiable; NaN or infinite where it fails.
Potential = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Target:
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
class Stage:
    """Under one `metric`, each chain takes `tuning` steps that tune its step size, and then `draws` more.

    Attributes:
        centres: (K, D) of places where chains have stayed, in white coordinates. If there are any, each step begins
            with a Metropolis proposal to `jump`, by which a chain can reach a mode that another has found.
    """

    metric: Metric
    tuning: int
    draws: int
    target_accept: float
    max_depth: int
    centres: np.ndarray | None = None

    def jump(self, generator: np.random.Generator) -> np.ndarray:
        """(D,) the gap between two of the centres, in either order, so the proposal is symmetric."""
        assert self.centres is not None
        start, end = generator.choice(self.centres, 2, replace=False)
        return end - start


@dataclass(frozen=True)
class Walk:
    """One chain's draws in a stage, or if the stage keeps none its tuning steps.

    Attributes:
        white, gradients: (steps, D) in the metric's coordinates, whose origin is the chain's start.
        diverged: (steps,) whether each path broke down.
        step_size: As tuned.
        evaluations: Of the potential.
    """

    white: Tensor
    gradients: Tensor
    diverged: list[bool]
    step_size: float
    evaluations: int = 0


#: The starts (B, D) of some chains, and a seed for each.
Group = tuple[Tensor, list[int]]
#: Called after each step of a chain.
Tick = Callable[[], object] | None
#: Takes a group of chains through a stage.
Engine = Callable[[Target, Group, Stage, Tick], list[Walk]]
