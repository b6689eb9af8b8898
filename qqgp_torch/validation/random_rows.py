"""Seeded choices of runs. NumPy draws them, so that they are the same on every device."""

import numpy as np
import torch
from torch import Tensor

from ..likelihoods.process import Runs


def random_order(n: int, seed: int, device: torch.device) -> Tensor:
    """(n,) every position once. Its leading parts are samples that contain one another."""
    return torch.as_tensor(np.random.default_rng(seed).permutation(n), device=device)


def some_runs(count: int, runs: Runs, seed: int | list[int]) -> Tensor:
    """The positions of up to `count` runs, in no order. Each purpose takes a seed of its own."""
    chosen = np.random.default_rng(seed).choice(len(runs), min(count, len(runs)), replace=False)
    return torch.as_tensor(chosen, device=runs.x.device)


def ordered_runs(count: int, runs: Runs, seed: int | list[int]) -> Tensor:
    """`some_runs`, in increasing order."""
    return some_runs(count, runs, seed).sort().values
