"""Effective samples a second: our NUTS against GPyTorch's stock Pyro bridge, on one model and one kernel code.

The bridge cannot integrate out the mean and the scale, so it samples them under wide normal priors. It starts at
the MAP fit too, and that fit is timed on our side only.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Study
from ..measures import stopwatch


def stock_draws(process: Any, runs: Any, run: Run) -> np.ndarray:
    """(chains, draws, D) raw parameters, sampled as in GPyTorch's fully Bayesian tutorial."""
    import gpytorch
    import pyro
    import torch
    from linear_operator.utils.errors import NanError, NotPSDError
    from pyro.infer import MCMC, NUTS
    from pyro.infer.autoguide import init_to_value
    from pyro.ops.integrator import register_exception_handler

    like = process.vector
    terms = process.raw["variance"].numel()  # the first entries of the vector
    first = {"vector": like, "mean": like.new_zeros(1), "log_scale": like.new_zeros(1)}
    centre, spread = (like.new_tensor(process.table(field)) for field in ("centre", "spread"))
    priors = {"vector": (centre, spread)} | dict.fromkeys(["mean", "log_scale"], (first["mean"], first["mean"] + 10))

    class Model(gpytorch.Module):
        def __init__(self) -> None:
            super().__init__()
            for name, value in first.items():
                self.register_parameter(name, torch.nn.Parameter(value.clone()))
                self.register_prior(f"{name}_prior", gpytorch.priors.NormalPrior(*priors[name]), name)

        def forward(self, x: Any) -> Any:
            at = process.at(self.vector)
            matrix = at.kernel(x).to_dense()
            noise = (at.raw["noise_ratio"].exp() + 1e-12) * matrix.diagonal().mean()
            # Dividing by the variances' level spares the bridge a ridge between it and the scale.
            scale = (self.log_scale - self.vector[:terms].mean()).exp()
            covariance = scale * (matrix + noise.expand(len(x)).diag())
            return gpytorch.distributions.MultivariateNormal(self.mean.expand(len(x)), covariance)

    model = Model()

    def pyro_model() -> None:
        with gpytorch.settings.fast_computations(False, False, False):
            pyro.sample("y", model.pyro_sample_from_prior()(runs.x), obs=runs.y)

    register_exception_handler("cholesky", lambda e: isinstance(e, NotPSDError | NanError), warn_on_overwrite=False)
    start, chains = init_to_value(values={f"{name}_prior": value for name, value in first.items()}), []
    with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(run.seed)
        for _ in range(run.stock_chains):
            kernel = NUTS(pyro_model, init_strategy=start, max_tree_depth=run.stock_depth)
            sampler = MCMC(kernel, run.draws, run.warmup, disable_progbar=True)
            sampler.run()
            chains.append(sampler.get_samples()["vector_prior"].cpu().numpy())
    return np.stack(chains)


def measure(run: Run) -> list[dict[str, Any]]:
    from qqgp_torch.inference.nuts.convergence import effective_size, r_hat

    X, y = qq.simulators.xiao_41().sample(run.n, seed=run.seed)
    options = {"kernel": run.kernel, "device": run.device, "random_state": run.seed}
    point = qq.Emulator(**options).fit(X, y).models_[0].ensemble
    nuts = qq.NUTS(warmup=run.warmup, draws=run.draws, max_depth=min(run.stock_depth, qq.NUTS().max_depth))
    with stopwatch() as our_times, warnings.catch_warnings(action="ignore", category=qq.QQGPWarning):
        sampled = qq.Emulator(inference=nuts, **options).fit(X, y).models_[0].ensemble.members[0].process
    ours = sampled.vector.unflatten(0, (nuts.chains, -1)).cpu().numpy()
    with stopwatch() as stock_times:
        stock = stock_draws(point.members[0].process, point.runs, run)
    gap = np.abs(ours.mean((0, 1)) - stock.mean((0, 1))) / ours.std((0, 1))
    return [
        {
            "sampler": name,
            "least_effective": effective_size(draws).min(),
            "median_effective": np.median(effective_size(draws)),
            "r_hat": r_hat(draws).max(),
            "largest_gap_in_std": gap.max(),
            **times,
        }
        for name, draws, times in (("ours", ours, our_times), ("stock", stock, stock_times))
    ]


def table(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(
        per_second=rows.least_effective / rows.seconds, per_cpu_second=rows.least_effective / rows.cpu_seconds
    )
    result = rows.drop(columns="replication").groupby("sampler").median(numeric_only=True)
    return result.assign(times_stock=result.per_second / result.per_second["stock"])


STUDY = Study(
    title="NUTS against GPyTorch's stock Pyro bridge, in effective samples a second",
    settings={
        "kernel": Profiles("ec", "sezgp", "ezgp"),
        "n": Profiles(9, 27, 81),
        "warmup": Profiles(2, 100, 100),
        "draws": Profiles(4, 150, 150),
        "stock_chains": Profiles(1, 1, 4),
        "stock_depth": Profiles(2, 10, 10),
    },
    measure=measure,
    table=table,
    timed=True,
)
