"""Many predictions from a small model: the peak memory of the whole process, and the time saved by means alone."""

import qqgp_torch as qq

from .. import Profiles, Run, Study, in_child, side_by_side
from ._speed import mixed_table


def measure(run: Run) -> dict[str, float]:
    seconds, peak = in_child(_measure, run)
    times = {"with_std_seconds": seconds["std"], "mean_seconds": seconds["mean"]}
    return {"rows": run.rows, **times, "mean_times_faster": seconds["std"] / seconds["mean"], "peak_mb": peak}


def _measure(run: Run) -> dict[str, float]:
    space, X, y = mixed_table(run.n, 3, run.seed)
    model = qq.Emulator(kernel=run.kernel, space=space, device=run.device).fit(X, y)
    X_new = mixed_table(run.rows, 3, run.seed + 1)[1]
    calls = {"std": lambda: model.predict(X_new, return_std=True), "mean": lambda: model.predict(X_new)}
    return side_by_side(calls, repeats=run.repeats, warm_up=False)


STUDY = Study(
    title="200,000 predictions from a 500-run model: memory, and means alone",
    settings={
        "kernel": Profiles(["ezgp"], ["ezgp", "auto"], ["ezgp", "sezgp", "ec", "auto"]),
        "n": Profiles(30, 500, 500),
        "rows": Profiles(200, 200_000, 200_000),
        "repeats": Profiles(1, 1, 5),
    },
    over=("kernel",),
    measure=measure,
    timed=True,
)
