"""Small tables and processes on which solvers are compared with the exact one."""

import numpy as np
import pandas as pd
import torch

from qqgp_torch.gp.process import Process
from qqgp_torch.gp.recipe import KERNELS
from qqgp_torch.gp.runs import Runs


def encoded(n, p=2, counts=(3, 2), seed=0, noise=0.05, known=False):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.random((n, p)), *(rng.integers(count, size=n) for count in counts)])
    y = np.sin(4 * x[:, 0] + 0.5 * x[:, -1]) + 0.3 * x[:, 1:].sum(-1) + noise * rng.standard_normal(n)
    return Runs(torch.tensor(x), torch.tensor(y), torch.tensor(noise**2 * (0.5 + rng.random(n))) if known else None)


def process_for(runs, name="sezgp", counts=(3, 2), trend="constant", batch=(), **options):
    """A process at arbitrary parameters."""
    kernel = KERNELS[name](runs.x.shape[-1] - len(counts), counts, **options)
    process = Process.for_runs(kernel, runs, trend=trend)
    shift = np.random.default_rng(2).standard_normal((*batch, len(process.vector)))
    return process.at(process.vector + 0.3 * torch.tensor(shift))


def scored(objective, process):
    """The log likelihood and its gradient."""
    at = process.at(process.vector.clone().requires_grad_())
    value = at.log_likelihood(objective(at))
    return value.detach(), torch.autograd.grad(value.sum(), at.vector)[0]


def frame(n, seed=0, noise=0.0):
    """The same kind of table as a user gives it."""
    runs = encoded(n, seed=seed, noise=noise)
    x = runs.x.numpy()
    levels = {name: np.array(list("abc"))[x[:, column].astype(int)] for name, column in (("z1", 2), ("z2", 3))}
    return pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], **levels}), runs.y.numpy()
