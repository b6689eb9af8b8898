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


def level_first_order(x: np.ndarray, factors: int, seed: int) -> np.ndarray:
    """(n,) a random order in which a few runs of every level come first, so that a leading subset knows them all."""
    order = np.random.default_rng(seed).permutation(len(x))
    rank = np.full(len(x), _FIRST_OF_EACH_LEVEL)
    for codes in x[order, x.shape[1] - factors :].T:
        by_level = np.argsort(codes, kind="stable")
        within = np.arange(len(codes)) - np.searchsorted(codes[by_level], codes[by_level])
        rank[by_level] = np.minimum(rank[by_level], within)
    return order[np.argsort(rank, kind="stable")]


def leading_runs(runs: Runs, count: int, factors: int, seed: int) -> Tensor:
    """The positions, in increasing order, of the first `count` runs of the `level_first_order`."""
    order = level_first_order(runs.x.cpu().numpy(), factors, seed)
    return torch.as_tensor(np.sort(order[:count]), device=runs.x.device)
