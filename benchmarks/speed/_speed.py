"""What the speed studies share: a table of any size, and a matrix for bare linear algebra."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import qqgp_torch as qq

from .. import Run, data, score, side_by_side
from ..quiet_fit import fit_quietly


def mixed_table(n: int, levels: int, seed: int) -> tuple[qq.Space, pd.DataFrame, np.ndarray]:
    """n runs of a smooth function of three quantitative inputs and three factors."""
    names = [f"level {k + 1}" for k in range(levels)]
    space = qq.Space({f"x{k}": (0.0, 1.0) for k in (1, 2, 3)} | {f"z{k}": names for k in (1, 2, 3)})
    rng = np.random.default_rng(seed)
    x, z = rng.random((n, 3)), rng.integers(levels, size=(n, 3))
    return space, space.decode(np.hstack([x, z])), np.sin(4 * x + z / levels).sum(1)


def bare_matrix(n: int, device: str) -> Tensor:
    """(n, n) float64, positive definite, and with no entry so small that arithmetic on it slows down."""
    half = torch.rand(n, n, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
    matrix = half + half.T
    matrix.diagonal().add_(2 * n)
    return matrix


def in_choleskys(run: Run, model: qq.Emulator, split: data.Split) -> dict[str, float]:
    """The model's scores, and the `ratio` of its time to that of factorising `run.cholesky_rows` rows."""
    fit_quietly(model, *data.head(split, 20)[:2])  # libraries load parts of themselves on first use
    matrix = bare_matrix(run.cholesky_rows, run.device)
    bare = side_by_side({"bare": lambda: torch.linalg.cholesky(matrix)}, repeats=3, warm_up=False)["bare"]
    row = score(model, *split)
    return row | {"cholesky_seconds": bare, "ratio": row["seconds"] / bare}
