"""The cost of DLM-ADGP against the number of times: one gradient of its likelihood, and predictions."""

from functools import partial
from typing import Any

import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Study, side_by_side


def calls(run: Run, times: int) -> dict[str, Any]:
    import torch

    simulator = qq.simulators.mixed_holder(n_times=times)
    (X, Y), (X_new, Y_new) = simulator.sample(run.n, seed=run.seed), simulator.sample(run.rows, seed=run.seed + 1)
    # A fixed number of steps, so that the cost of a fit does not depend on when its search happens to end.
    inference = qq.MAP(starts=1, steps=run.steps, tolerance=0)
    model = qq.CurveEmulator(model="dlm_adgp", inference=inference, device=run.device).fit(X, Y)
    fit: Any = model.fit_
    runs, solver = fit.model.problem(fit.process, fit.curves)
    objective = solver.objective(fit.process, runs, fit.context)

    def gradient() -> None:
        at = fit.process.at(fit.process.vector.clone().requires_grad_())
        torch.autograd.grad(at.log_likelihood(objective(at)), at.vector)

    return {
        "gradient": gradient,
        "fit": partial(model.fit, X, Y),
        "predict": partial(model.predict_distribution, X_new),
        "forecast": partial(model.forecast, X_new, Y_new[:, : times // 2]),
        "sample": partial(model.sample_y, X_new[:10], 10),
    }


def measure(run: Run) -> list[dict[str, Any]]:
    by_times, rows = {times: calls(run, times) for times in run.times}, []
    for step in by_times[run.times[0]]:
        seconds = side_by_side({str(times): own[step] for times, own in by_times.items()}, repeats=run.repeats)
        rows += [{"step": step, "times": int(times), "seconds": value} for times, value in seconds.items()]
    return rows


def table(rows: pd.DataFrame) -> pd.DataFrame:
    result = rows.pivot_table("seconds", "step", "times", "median", sort=False)
    few, many = result.columns.min(), result.columns.max()
    return result.assign(ratio=result[many] / result[few], if_linear=many / few)


STUDY = Study(
    title="DLM-ADGP's cost at 200 and 2,000 times",
    settings={
        "times": Profiles([10, 20], [200, 2000], [200, 2000, 20_000]),
        "n": Profiles(15, 125, 125),
        "rows": Profiles(10, 1000, 1000),
        "steps": Profiles(1, 20, 20),
        "repeats": Profiles(1, 5, 5),
    },
    measure=measure,
    table=table,
    timed=True,
)
