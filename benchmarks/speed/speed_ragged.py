"""The default on curves that each have their own times and their own end, beside the same curves on one grid."""

from typing import Any

import numpy as np

import qqgp_torch as qq

from .. import Profiles, Run, Study, in_child
from ..accuracy._curve_shapes import inputs, ringing
from ..measures import stopwatch

_NOISE = 0.01


def _fit(ragged: bool, runs: int, points: int, options: dict[str, Any], seed: int) -> dict[str, float]:
    generator, grid = np.random.default_rng(seed), np.linspace(0, 1, points)
    X, X_new = inputs(runs, generator), inputs(200, generator)
    times = [grid] * runs
    if ragged:
        ends = generator.uniform(0.7, 1.2, runs).clip(max=1)
        times = [np.sort(generator.uniform(0, end, round(1.1 * end * points))) for end in ends]
    curves = [
        ringing(row, t) + generator.normal(0, _NOISE, len(t)) for row, t in zip(X.itertuples(), times, strict=True)
    ]
    with stopwatch() as watch:
        model = qq.CurveEmulator(progress=False, **options).fit(X, *((curves, times) if ragged else (curves, grid)))
    errors = model.predict(X_new, t=grid[1:-1]) - [ringing(row, grid[1:-1]) for row in X_new.itertuples()]
    return {"seconds": watch["seconds"], "rmse": float(np.sqrt(np.square(errors).mean()))}


def measure(run: Run) -> dict[str, float]:
    options = {"device": run.device, **run.options}
    grid, ragged = (in_child(_fit, own, run.runs, run.points, options, run.seed) for own in (False, True))
    row = {"ratio": ragged.value["seconds"] / grid.value["seconds"]}
    for name, done in (("grid", grid), ("ragged", ragged)):
        row |= {f"{name}_{key}": value for key, value in (done.value | {"peak_mb": done.peak_mb}).items()}
    return row


STUDY = Study(
    title="Seconds and peak memory for 1,000 curves of about 1,000 points: ragged against one grid",
    settings={
        "runs": Profiles(12, 300, 1000),
        "points": Profiles(10, 300, 1000),
        "options": Profiles({"kernel": "ec", "effort": "quick"}, {}, {}),
        "replications": 1,
    },
    measure=measure,
    timed=True,
)
