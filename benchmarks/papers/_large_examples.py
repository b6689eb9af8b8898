"""The examples and methods of Shahrokhian, Hwang and Lin: their Table 1 and Section 6."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import qqgp_torch as qq
from qqgp_torch import designs, simulators
from qqgp_torch.gp.solver import Solver

from .. import Run
from ..data import Split

_INCH = 0.0254  # m


class Example(NamedTuple):
    title: str
    simulator: Callable[[], simulators.Simulator]
    runs: int
    m_s: int
    n_s: int | None


EXAMPLES = {
    "borehole3": Example("Example 1, Scenario 1", partial(simulators.borehole, 3), 5400, 5, 3),
    "borehole10": Example("Example 1, Scenario 2", partial(simulators.borehole, 10), 5000, 5, 2),
    "robot3": Example("Example 2, Scenario 1", partial(simulators.robot_arm, 3), 5400, 5, 3),
    "robot10": Example("Example 2, Scenario 2", partial(simulators.robot_arm, 10), 5000, 5, 2),
    "trig3": Example("Example 3", simulators.trig, 5400, 3, 3),
    "sixfactor": Example("Example 4", simulators.six_factor, 3645, 1, 5),
    "beam": Example("Beam deflection", simulators.beam, 8000, 5, None),
}
METHODS = ["Twin", "LE", "NN", "La", "VA", "SVA"]


def solver(method: str, case: str) -> Solver:
    """The paper's method. As there, nothing is tuned or calibrated, and Twin refits for each new row."""
    if method in ("VA", "SVA"):
        return qq.Vecchia(m_fit=EXAMPLES[case].m_s, scaled=method == "SVA", tune=False, calibrate=False)
    if method == "LE":
        return qq.LEzGP(matches=EXAMPLES[case].n_s, calibrate=False)
    if method == "NN":
        return qq.NN(neighbours=25 if case == "beam" else None, calibrate=False)
    return {"Twin": qq.Twin, "La": qq.LaGP}[method](refit=True, calibrate=False)


def draw(run: Run, case: str) -> Split:
    """The runs of one replication, cut at random to `run.rows` and `run.test_rows` where those are set."""
    simulator, test_seed = EXAMPLES[case].simulator(), run.seed + 10**6
    if case == "beam":
        X, X_new = _beams(run, simulator.space)
    else:
        X = designs.full_factorial(simulator.space, EXAMPLES[case].runs, seed=run.seed)
        X_new = designs.lhd(simulator.space, 100, seed=test_seed)
    X, X_new = (
        table.sample(most, random_state=run.seed) if most and most < len(table) else table
        for table, most in ((X, run.rows), (X_new, run.test_rows))
    )
    levels = {name: pd.CategoricalDtype(factor.levels) for name, factor in simulator.space.factors.items()}
    return Split(X.astype(levels), simulator(X), X_new.astype(levels), simulator(X_new))


def _beams(run: Run, space: qq.Space) -> tuple[pd.DataFrame, pd.DataFrame]:
    """20 geometries by 20 loadings for training, and 100 others with one loading each, in every material and section.

    The paper does not say which W shapes it took. Ours are the middle 120 by stiffness, because 20 cannot cover the
    whole catalogue, where it varies 6,000-fold. Those for training are evenly spread, ends included.
    """
    shapes = pd.read_csv(run.data("real/aisc_w_shapes.csv")).sort_values("Ix", ignore_index=True)
    shapes = shapes.iloc[(len(shapes) - 120) // 2 :].head(120)
    geometry = pd.DataFrame({"area": shapes.area * _INCH**2, "depth": shapes.d * _INCH})
    trained = geometry.iloc[np.linspace(0, len(geometry) - 1, 20).round().astype(int)]
    tested = geometry.drop(trained.index).sample(100, random_state=run.seed).reset_index(drop=True)
    loading = qq.Space({name: space.ranges[name] for name in ("span", "load_position")})
    kinds = designs.full_factorial(qq.Space({name: list(factor.levels) for name, factor in space.factors.items()}))
    train = trained.merge(designs.maximin_lhd(loading, 20, seed=run.seed), how="cross")
    test = tested.join(designs.lhd(loading, 100, seed=run.seed))
    return train.merge(kinds, how="cross"), test.merge(kinds, how="cross")
