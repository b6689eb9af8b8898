"""One Vecchia likelihood and gradient, against the textbook version on the same conditioning sets."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

import qqgp_torch as qq
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.kernels import SEzGPKernel
from qqgp_torch.linalg.cholesky import FIRST_NUGGET
from qqgp_torch.parallel.cluster import Spread
from qqgp_torch.solvers.vecchia.objective import VecchiaObjective, conditioning_sets

from .. import Profiles, Run, Study, side_by_side
from ..measures import stopwatch


def textbook(process: Process, x: Tensor, y: Tensor) -> Tensor:
    """The SEzGP log likelihood of blocks x (B, k, d), y (B, k): a dense batched kernel, and autograd throughout."""
    raw, p = {name: value.exp() for name, value in process.raw.items()}, process.template.n_quantitative
    squares = (x[:, :, None, :p] - x[:, None, :, :p]).square()
    matches = (x[:, :, None, p:] == x[:, None, :, p:]).to(x.dtype)
    matrix = raw["variance"][0] * (-squares @ raw["theta"]).exp()
    matrix = matrix + (matches @ raw["variance"][1:]) * (-squares @ raw["level_theta"]).exp()
    noise = (raw["noise_ratio"] + FIRST_NUGGET) * raw["variance"].sum()
    root = torch.linalg.cholesky(matrix + noise * torch.eye(x.shape[1], dtype=x.dtype, device=x.device))
    ones, white = torch.linalg.solve_triangular(root, torch.stack([torch.ones_like(y), y], -1), upper=False)[:, -1].T
    scale = (white - ones * (ones @ white) / (ones @ ones)).square().mean()
    return -root[:, -1, -1].log().sum() - len(y) / 2 * (1 + (2 * math.pi * scale).log())


def measure(run: Run) -> dict[str, float]:
    simulator = qq.simulators.borehole()
    X, y = simulator.sample(run.n, seed=run.seed)
    space = simulator.space
    runs = Runs(*(torch.tensor(values, device=run.device) for values in (space.encode(X), (y - y.mean()) / y.std())))
    process = Process.for_runs(SEzGPKernel(space.n_quantitative, space.level_counts), runs)
    everyone = torch.arange(run.n, device=run.device)
    sets = conditioning_sets(process.kernel.coordinates(runs.x)(runs.x), everyone, run.neighbours, run.seed)
    sets = sets[(sets >= 0).all(-1)]  # the textbook version has no padding for the first few runs
    objective, blocks = VecchiaObjective(process, runs, sets, Spread(None)), runs[sets]

    def with_gradient(likelihood: Callable[[Process], Tensor]) -> Callable[[], Tensor]:
        def call() -> Tensor:
            at = process.at(process.vector.clone().requires_grad_())
            value = likelihood(at)
            return torch.cat([value.detach()[None], torch.autograd.grad(value, at.vector)[0]])

        return call

    ours = with_gradient(lambda at: at.log_likelihood(objective(at)))
    theirs = with_gradient(lambda at: textbook(at, blocks.x, blocks.y))
    expected = theirs()
    with stopwatch() as first:
        found = ours()
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)
    seconds = side_by_side({"ours": ours, "textbook": theirs}, repeats=run.repeats)
    times = {f"{name}_ms": 1000 * value for name, value in (seconds | {"first_call": first["seconds"]}).items()}
    return times | {"speed_up": seconds["textbook"] / seconds["ours"]}


STUDY = Study(
    title="One Vecchia likelihood and gradient against the textbook version",
    settings={"neighbours": [5, 25], "n": Profiles(60, 5400, 5400), "repeats": Profiles(1, 7, 21), "replications": 1},
    over=("neighbours",),
    measure=measure,
    timed=True,
)
