"""What a Vecchia fit sends over a local Dask cluster: once, and then for each likelihood and gradient."""

import psutil
import torch

import qqgp_torch as qq
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.kernels import SEzGPKernel
from qqgp_torch.parallel.cluster import Spread
from qqgp_torch.solvers.vecchia.objective import VecchiaObjective, conditioning_sets

from .. import Profiles, Run, Study


def loopback_bytes() -> int:
    """All that this machine has sent to itself, so Dask's messages and packet headers count, and other programs too."""
    return sum(counts.bytes_sent for name, counts in psutil.net_io_counters(pernic=True).items() if name[:2] == "lo")


def traffic(n: int, run: Run, spread: Spread) -> dict[str, float]:
    simulator = qq.simulators.borehole()
    X, y = simulator.sample(n, seed=run.seed)
    space = simulator.space
    runs = Runs(torch.tensor(space.encode(X)), torch.tensor((y - y.mean()) / y.std()))
    process = Process.for_runs(SEzGPKernel(space.n_quantitative, space.level_counts), runs)
    sets = conditioning_sets(process.kernel.coordinates(runs.x)(runs.x), torch.arange(n), run.neighbours, run.seed)

    def gradient(objective: VecchiaObjective, step: int) -> torch.Tensor:
        at = process.at((process.vector + 0.01 * step).requires_grad_())
        return torch.autograd.grad(at.log_likelihood(objective(at)), at.vector)[0]

    objective = VecchiaObjective(process, runs, sets, spread)
    difference = gradient(objective, 0) - gradient(VecchiaObjective(process, runs, sets, Spread(None)), 0)
    once, before = spread.traffic, loopback_bytes()
    for step in range(run.steps):
        gradient(objective, step + 1)
    return {
        "n": n,
        "once_bytes_per_run": once / n,
        "payload_bytes_per_step": (spread.traffic - once) / run.steps,
        "loopback_bytes_per_step": (loopback_bytes() - before) / run.steps,
        "gradient_difference": difference.abs().max().item(),
    }


def measure(run: Run) -> list[dict[str, float]]:
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    rows = []
    with LocalCluster(
        n_workers=run.n_workers, threads_per_worker=1, processes=run.processes, protocol="tcp", **options
    ) as cluster:
        for n in run.sizes:
            with Spread(cluster) as spread:
                rows.append(traffic(n, run, spread))
    return rows


STUDY = Study(
    title="Bytes that a Vecchia fit sends over a Dask cluster",
    settings={
        "sizes": Profiles([50], [20_000, 200_000], [20_000, 200_000]),
        "neighbours": 5,
        "n_workers": 2,
        "processes": Profiles(False, True, True),
        "steps": Profiles(1, 5, 20),
        "replications": 1,
    },
    measure=measure,
    table=lambda rows: rows.groupby("n").median(numeric_only=True).filter(regex="bytes|difference"),
    needs=("distributed",),
    timed=True,
)
