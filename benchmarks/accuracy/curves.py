"""The default on curves as they come, beside itself with no scale or alignment, and extra trees on a long table."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor

import qqgp_torch as qq

from .. import Profiles, Run, Study
from . import _curve_shapes as shapes

_GRID = np.linspace(0, 1, 120)
_TEST_RUNS = 100

#: A family, its noise, and the times of a training run. New curves are scored at every time of the grid.
_SIMULATED = {
    "30 own times": (shapes.smooth, 0.01, lambda row, generator: generator.random(30)),
    "5 own times": (shapes.smooth, 0.01, lambda row, generator: generator.random(5)),
    "stops at random": (shapes.smooth, 0.01, lambda row, generator: _GRID[: generator.integers(40, 140)]),
    "stops by an input": (shapes.smooth, 0.01, lambda row, generator: _GRID[: int(45 + 105 * row.a)]),
    "decay": (shapes.decay, 0.0, lambda row, generator: _GRID),
    "moving peak": (shapes.peak, 0.01, lambda row, generator: _GRID),
    "two peaks": (shapes.two_peaks, 0.01, lambda row, generator: _GRID),
    "moving front": (shapes.front, 0.01, lambda row, generator: _GRID),
}
#: A long table, its run, its time, its response, and the columns that are no inputs.
_REAL = {
    "aluminium": ("aluminium_stress_strain", "run", "strain", "stress", []),
    "remifentanil": ("remifentanil", "ID", "Time", "conc", []),
    "airfoil drag": ("airfoil_polars", "run", "CL", "CD", ["alpha", "CM"]),
    "airfoil angle": ("airfoil_polars", "run", "CL", "alpha", ["CD", "CM"]),
    "airfoil moment": ("airfoil_polars", "run", "CL", "CM", ["CD", "alpha"]),
}


class _Curves(NamedTuple):
    X: pd.DataFrame
    y: list[np.ndarray]
    t: list[np.ndarray]

    def long(self) -> np.ndarray:
        return np.c_[
            np.repeat(pd.get_dummies(self.X).to_numpy(float), list(map(len, self.t)), 0), np.concatenate(self.t)
        ]


def _split(run: Run) -> tuple[_Curves, _Curves]:
    generator = np.random.default_rng(run.seed)
    if run.case in _REAL:
        name, label, time, target, ignore = _REAL[run.case]
        X, y, t = qq.read_runs(run.data(f"outcomes/{name}.csv.gz"), target, run=label, time=time, ignore=ignore)
        order, count = generator.permutation(len(X)), min(run.runs, 2 * len(X) // 3)
        parts = order[:count], order[count : count + _TEST_RUNS]
        train, test = (_Curves(X.iloc[k], [y[j].to_numpy() for j in k], [t[j].to_numpy() for j in k]) for k in parts)
        return train, test
    family, noise, times = _SIMULATED[run.case]

    def simulated(count: int, times: Any) -> _Curves:
        X = shapes.inputs(count, generator)
        t = [times(row, generator) for row in X.itertuples()]
        pairs = zip(X.itertuples(), t, strict=True)
        return _Curves(X, [family(row, own) + generator.normal(0, noise, len(own)) for row, own in pairs], t)

    return simulated(run.runs, times), simulated(_TEST_RUNS, lambda row, generator: _GRID)


def measure(run: Run) -> dict[str, float]:
    train, test = _split(run)
    truth, row = np.concatenate(test.y), {}
    if run.model == "trees":
        mean = ExtraTreesRegressor(random_state=0).fit(train.long(), np.concatenate(train.y)).predict(test.long())
    else:
        plain: dict[str, Any] = {"transform": "identity", "align": False} if run.model == "plain" else {}
        model = qq.CurveEmulator(device=run.device, **plain, **run.options).fit(*train)
        times, places = np.unique(np.concatenate(test.t), return_inverse=True)
        own = np.repeat(np.arange(len(test.X)), list(map(len, test.t))), places
        prediction = model.predict_distribution(test.X, t=times)
        mean, lower, upper = (values[own] for values in (prediction.mean, *prediction.interval()))
        row["coverage"] = float(np.mean((lower <= truth) & (truth <= upper)))
    return {"error": float(np.sqrt(np.mean((mean - truth) ** 2)) / truth.std())} | row


def table(rows: pd.DataFrame) -> pd.DataFrame:
    wide = rows.pivot_table(["error", "coverage"], "case", "model", sort=False)
    return wide.set_axis([f"{model} {what}" for what, model in wide.columns], axis=1)


_CASES = [*_SIMULATED, *_REAL]
_ON_THE_GRID = ("decay", "moving peak", "two peaks", "moving front")

STUDY = Study(
    title="Curves with their own times, early stops, decades of decay and moving features: RMSE over the spread",
    settings={
        "case": Profiles(["5 own times"], _CASES, _CASES),
        "model": ["default", "plain", "trees"],
        "runs": Profiles(12, 60, 60),
        "options": Profiles({"kernel": "ec", "effort": "quick"}, {}, {}),
        "replications": Profiles(1, 3, 10),
    },
    over=("case", "model"),
    only=lambda run: run.model != "plain" or run.case in _ON_THE_GRID,
    measure=measure,
    table=table,
)
