"""One exact likelihood and gradient against `cholesky` plus `cholesky_inverse`, as the number of levels grows."""

import torch

from qqgp_torch.context import Context
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.recipe import build_kernel
from qqgp_torch.gp.runs import Runs
from qqgp_torch.solvers.exact.solver import Exact

from .. import Profiles, Run, Study, in_child, side_by_side
from ..child import peak_mb
from ._speed import bare_matrix, mixed_table


def measure(run: Run) -> dict[str, float]:
    return in_child(_measure, run).value


def _measure(run: Run) -> dict[str, float]:
    space, X, y = mixed_table(run.n, run.levels, run.seed)
    runs = Runs(*(torch.tensor(array, device=run.device) for array in (space.encode(X), y)))
    process = Process.for_runs(build_kernel(run.kernel, space), runs)
    at_rest = peak_mb()
    objective = Exact().objective(process, runs, Context())

    def ours() -> None:
        at = process.at(process.vector.clone().requires_grad_())
        at.log_likelihood(objective(at)).backward()

    ours()
    added = peak_mb() - at_rest
    matrix = bare_matrix(run.n, run.device)
    calls = {"ours": ours, "bare": lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix))}
    seconds = side_by_side(calls, repeats=run.repeats)
    ratio = seconds["ours"] / seconds["bare"]
    return {"seconds": seconds["ours"], "bare_seconds": seconds["bare"], "ratio": ratio, "added_mb": added}


STUDY = Study(
    title="One EzGP likelihood and gradient against bare linear algebra, and its memory",
    settings={
        "levels": Profiles([3], [3, 30], [3, 10, 30, 100]),
        "n": Profiles(60, 2000, 2000),
        "kernel": "ezgp",
        "repeats": Profiles(1, 5, 15),
    },
    over=("levels",),
    measure=measure,
    timed=True,
)
