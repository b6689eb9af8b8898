"""What descriptors of the levels earn, where some levels were never run and where all were."""

import numpy as np
import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Study, score
from ._campaigns import TABLES

#: The factor of which a fifth of the levels is new, if any.
_CASES = {
    "new halides": ("buchwald_hartwig", "aryl_halide"),
    "new additives": ("buchwald_hartwig", "additive"),
    "all reagents run": ("buchwald_hartwig", None),
    "new acceptors": ("opv_overlap", "A_block"),
    "new donors": ("opv_overlap", "DB_block"),
    "all blocks run": ("opv_overlap", None),
}


def measure(run: Run) -> dict[str, float]:
    name, factor = _CASES[run.case]
    X, generator = pd.read_csv(run.data(TABLES[name][0])), np.random.default_rng(run.seed)
    y, order = X.pop(TABLES[name][1]).to_numpy(), generator.permutation(len(X))
    tables = {column: pd.read_csv(run.data(f"field/{name}.{column}.csv"), index_col=0) for column in X}
    if factor is None:  # one run of every level comes first
        shuffled = X.iloc[order]
        order = order[np.argsort(np.all([shuffled[column].duplicated() for column in X], axis=0), kind="stable")]
        train, test = order[: run.runs], order[run.runs :]
    else:
        new = X[factor].isin(generator.permutation(tables[factor].index)[: len(tables[factor]) // 5]).to_numpy()
        train, test = order[~new[order]][: run.runs], np.flatnonzero(new)
    described = run.model == "descriptors"
    space = qq.Space({k: qq.Factor(own.index, descriptors=own if described else None) for k, own in tables.items()})
    model = qq.Emulator(space=space, device=run.device, **run.options)
    return score(model, X.iloc[train], y[train], X.iloc[test], y[test])


def table(rows: pd.DataFrame) -> pd.DataFrame:
    wide = rows.pivot_table(["rmse", "coverage"], "case", "model", sort=False)
    return wide.set_axis([f"{model} {what}" for what, model in wide.columns], axis=1)


STUDY = Study(
    title="The default with and without descriptors, on new levels and on levels that were run",
    settings={
        "case": Profiles(["new halides"], list(_CASES), list(_CASES)),
        "model": ["labels", "descriptors"],
        "runs": Profiles(30, 250, 250),
        "options": Profiles({"effort": "quick"}, {}, {}),
        "replications": Profiles(1, 10, 20),
    },
    over=("case", "model"),
    measure=measure,
    table=table,
)
