"""A stock GPyTorch `ExactGP` takes a training step and predicts under a memory cap that its matrix would break."""

import sys
from typing import Any

import numpy as np
import psutil
import torch

import qqgp_torch as qq
from qqgp_torch.kernels import SEzGPKernel

from .. import Profiles, Run, Skip, Study, in_child

import gpytorch  # isort: skip (after the package's quiet import)


class _Stock(gpytorch.models.ExactGP):
    def __init__(self, x: torch.Tensor, y: torch.Tensor, kernel: gpytorch.kernels.Kernel) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[:, 0]), self.kernel(x))


def _train(model: _Stock, steps: int, rate: float) -> None:
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=rate)
    for _ in range(steps):
        optimiser.zero_grad()
        (-objective(model(*model.train_inputs), model.train_targets)).backward()
        optimiser.step()


def _cap_memory(extra_mb: float) -> None:
    """Let this process map only so much more than it has."""
    import resource

    limit = psutil.Process().memory_info().vms + int(extra_mb * 1e6)
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))


def _step_and_predict(run: Run) -> dict[str, Any]:
    """Parameters come from the first `fitted` runs. `noise` is a share of the response's standard deviation."""
    simulator, count = qq.simulators.borehole(), run.n + run.rows
    X, truth = simulator.sample(count, seed=run.seed)
    x, truth = torch.tensor(simulator.space.encode(X)), (truth - truth.mean()) / truth.std()
    y = torch.tensor(truth + run.noise * np.random.default_rng(run.seed).standard_normal(count))
    torch.manual_seed(run.seed)
    kernel = SEzGPKernel(simulator.space.n_quantitative, simulator.space.level_counts)
    model = _Stock(x[: run.fitted], y[: run.fitted], kernel).double()
    _train(model, run.steps, rate=0.2)

    model.set_train_data(x[: run.n], y[: run.n], strict=False)
    if run.covariance == "lazy":
        model.kernel = qq.LazyKernel(kernel, backend="torch")
    _cap_memory(run.cap_mb)
    try:
        with gpytorch.settings.max_preconditioner_size(run.rank):
            _train(model, 1, rate=0.02)
            with torch.no_grad(), gpytorch.settings.eval_cg_tolerance(1e-4):
                predicted = model.likelihood(model.eval()(x[run.n :]))
                mean, std = predicted.mean, predicted.stddev
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "allocate" not in str(error):
            raise
        return {"outcome": "out of memory"}
    error_over_noise = float(np.sqrt(np.mean((mean.numpy() - truth[run.n :]) ** 2))) / run.noise
    coverage = float(((y[run.n :] - mean).abs() <= 1.96 * std).double().mean())
    return {"outcome": "finished", "error_over_noise": error_over_noise, "coverage": coverage}


def measure(run: Run) -> dict[str, Any]:
    if sys.platform != "linux":
        raise Skip("only Linux enforces the memory cap")
    done = in_child(_step_and_predict, run)
    return {"runs": run.n, "cap_mb": run.cap_mb, "dense_mb": 8 * run.n**2 / 1e6, "peak_mb": done.peak_mb, **done.value}


STUDY = Study(
    title="A stock GPyTorch ExactGP under a memory cap, with a stored and a lazy covariance",
    settings={
        "covariance": Profiles(["lazy"], ["stored", "lazy"], ["stored", "lazy"]),
        "n": Profiles(60, 8000, 12_000),
        "cap_mb": Profiles(20_000, 450, 600),
        "fitted": Profiles(30, 300, 300),
        "steps": Profiles(2, 60, 60),
        "rows": Profiles(5, 100, 100),
        "rank": 100,
        "noise": 0.1,
        "replications": 1,
    },
    over=("covariance",),
    measure=measure,
    table=lambda rows: rows.drop(columns="replication").set_index("covariance"),
)
