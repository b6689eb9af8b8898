"""One exact likelihood and gradient on a cross array: through its Kronecker factors, and through the dense matrix."""

import numpy as np
import torch

from qqgp_torch.context import Context
from qqgp_torch.emulators.devices import resolve_device
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.gp.solver import Objective
from qqgp_torch.kernels import ProductKernel
from qqgp_torch.solvers.exact.solver import Exact, ExactObjective

from .. import Profiles, Run, Study, side_by_side


def measure(run: Run) -> dict[str, float]:
    generator = np.random.default_rng(run.seed)
    settings = np.c_[generator.random((run.runs, 3)), generator.integers(3, size=run.runs)]
    x = np.c_[np.tile(np.linspace(0, 1, run.times), run.runs), settings.repeat(run.times, axis=0)]
    y = np.sin(6 * x[:, 0] * x[:, 1] + x[:, -1]) + 0.05 * generator.standard_normal(len(x))
    runs = Runs(*(torch.as_tensor(values, device=resolve_device(run.device)) for values in (x, y)))
    process = Process.for_runs(ProductKernel(4, [3]), runs)

    def gradient(objective: Objective) -> torch.Tensor:
        at = process.at(process.vector.clone().requires_grad_())
        return torch.autograd.grad(at.log_likelihood(objective(at)), at.vector)[0]

    fast, dense = Exact().objective(process, runs, Context()), ExactObjective(process, runs)
    seconds = side_by_side({"kronecker": lambda: gradient(fast), "dense": lambda: gradient(dense)}, repeats=2)
    gap = float((gradient(fast) - (truth := gradient(dense))).norm() / truth.norm())
    return {"rows": len(x), **seconds, "speed_up": seconds["dense"] / seconds["kronecker"], "gradient_gap": gap}


STUDY = Study(
    title="Seconds for one likelihood and gradient on runs x times: Kronecker against dense",
    settings={"runs": Profiles(12, 50, 100), "times": Profiles(10, 30, 40), "replications": 1},
    measure=measure,
    timed=True,
)
