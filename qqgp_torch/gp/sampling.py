"""Seeded choices of runs. NumPy draws them, so that they are the same on every device."""

import numpy as np
import torch
from torch import Tensor

from .runs import Runs

_FIRST_OF_EACH_LEVEL = 3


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


def covering_order(runs: Runs, factors: int, seed: int) -> Tensor:
    """(n,) a random order in which a few runs of every level come first, so that a leading subset knows them all."""
    order = np.random.default_rng(seed).permutation(len(runs))
    rank = np.full(len(runs), _FIRST_OF_EACH_LEVEL)
    for codes in runs.x[:, runs.x.shape[1] - factors :].cpu().numpy()[order].T:
        by_level = np.argsort(codes, kind="stable")
        within = np.arange(len(codes)) - np.searchsorted(codes[by_level], codes[by_level])
        rank[by_level] = np.minimum(rank[by_level], within)
    return torch.as_tensor(order[np.argsort(rank, kind="stable")], device=runs.x.device)
