"""The lazy solver conditions on noisy runs and predicts with variances: peak memory beside the dense matrix's size."""

import numpy as np

import qqgp_torch as qq

from .. import Profiles, Run, Study, in_child
from ..measures import accuracy, stopwatch


def _condition(n: int, fitted: int, rows: int, noise: float, backend: str, device: str, seed: int) -> dict[str, float]:
    """Parameters come from the first `fitted` runs. `noise` is a share of the response's standard deviation."""
    simulator, generator = qq.simulators.borehole(), np.random.default_rng(seed)
    (X, truth), (X_new, truth_new) = simulator.sample(n, seed=seed), simulator.sample(rows, seed=seed + 10**6)
    spread = noise * float(np.std(truth))
    y, y_new = (values + spread * generator.standard_normal(len(values)) for values in (truth, truth_new))
    method, inference = qq.Lazy(backend=backend), qq.MAP(starts=1)
    model = qq.Emulator(kernel="sezgp", method=method, inference=inference, space=simulator.space, device=device)
    model.fit(X[:fitted], y[:fitted])
    with stopwatch() as times:
        prediction = model.update(X[fitted:], y[fitted:], refit=False).predict_distribution(X_new)
        lower, upper = prediction.interval(0.95)
    error = float(np.sqrt(np.mean((prediction.mean - truth_new) ** 2)))
    return {
        "error_over_noise": error / spread,
        "coverage": accuracy(y_new, prediction.mean, lower, upper)["coverage"],
    } | times


def measure(run: Run) -> dict[str, float]:
    done = in_child(_condition, run.n, run.fitted, run.rows, run.noise, run.backend, run.device, run.seed)
    return {"runs": run.n, "peak_mb": done.peak_mb, "dense_mb": 8 * run.n**2 / 1e6, **done.value}


STUDY = Study(
    title="Peak memory and time of the lazy solver on 20,000 noisy runs",
    settings={
        "backend": ["torch"],
        "n": Profiles(60, 5000, 20_000),
        "fitted": Profiles(30, 500, 500),
        "rows": Profiles(5, 200, 200),
        "noise": 0.05,
        "replications": 1,
    },
    over=("backend",),
    measure=measure,
    timed=True,
)
