"""Example 5 of Huang et al.: one target among four curves, with forward selection."""

from typing import Any

import numpy as np
import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Study
from ._huang import PUBLISHED, pooled, rmse, selected, wanted

KINDS = {"IUD": "identical_lhd", "USLHD": "uniform_slhd", "OCSLHD": "ocslhd"}


def measure(run: Run) -> dict[str, Any]:
    simulator = qq.simulators.huang_5()
    space, X = simulator.space, qq.designs.KINDS[KINDS[run.design]](simulator.space, 32, seed=run.seed)
    new = space.decode(np.column_stack([np.linspace(0, 1, 101), np.ones((101, 2))]))
    if run.model in ("IK", "default"):
        return {"rmse": rmse(pooled(run, space, X, simulator(X))(new) - simulator(new)), "auxiliaries": np.nan}
    selection = selected(run, space, X, simulator(X), target=(2, 2))
    return {"rmse": rmse(selection.predict(new) - simulator(new)), "auxiliaries": len(selection.selected["2, 2"])}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    scores = {name: ("rmse", name) for name in ("median", "min", "max")}
    return rows.groupby(["design", "model"], sort=False).agg(**scores, auxiliaries=("auxiliaries", "mean"))


STUDY = Study(
    title="Huang, Table 1: the RMSE for one of four curves, with forward selection",
    settings={
        "design": Profiles(["IUD"], list(KINDS), list(KINDS)),
        "model": Profiles(["IK", "UC"], PUBLISHED, PUBLISHED),
        "replications": Profiles(1, 5, 100),  # the paper has one; ours differ in which slice gets which runs
    },
    over=("design", "model"),
    only=wanted,
    measure=measure,
    table=table,
)
