"""The thesis's simulators and the real curves, each as one split, and the scores of a model of them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Run, data, score
from ..papers import _thesis

#: Long tables in which each run has its own times, and the response that is modelled.
_LONG = {
    "airfoil": ("airfoil_polars", "CD"),
    "aluminium": ("aluminium_stress_strain", "stress"),
    "remifentanil": ("remifentanil", "conc"),
}
CASES = [*_thesis.SIZES, "holder", "greenland", "embankment", *_LONG]
_MOST_RUNS = 100


def load(run: Run) -> data.Split:
    """The job's `case`, with at most `run.runs` training runs and `run.tests` test runs."""
    check_choice("case", run.case, CASES)
    if run.case in _thesis.SIZES:
        return _thesis.split(run.case, run.seed, run.runs, run.tests)
    generator = np.random.default_rng(run.seed)
    if run.case in data.CURVES:
        X, Y, X_new, Y_new = data.load(run, run.case, 1)
        train = np.sort(generator.permutation(len(X))[: run.runs])
        test = generator.permutation(len(X_new))[: run.tests]
        return data.Split(X.iloc[train], Y[train], X_new.iloc[test], Y_new[test])
    X, Y = _embankment(run) if run.case == "embankment" else _on_one_grid(run, *_LONG[run.case])
    count = min(run.runs or _MOST_RUNS, 2 * len(X) // 3)
    order = generator.permutation(len(X))
    train, test = order[:count], order[count:][: run.tests]
    return data.Split(X.iloc[train], Y[train], X.iloc[test], Y[test])


def _embankment(run: Run) -> tuple[pd.DataFrame, np.ndarray]:
    table = pd.read_csv(run.data("real/embankment_settlement_ts.csv"), index_col="case")
    curves = table.filter(regex="^y_")
    return table.drop(columns=curves.columns), curves.to_numpy()


def _on_one_grid(run: Run, name: str, response: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Interpolated over the times that nine runs in ten have reached at each end. Shorter runs are left out."""
    case = pd.read_json(run.data("outcomes/cases.json"))[name]
    table = pd.read_csv(run.data(f"outcomes/{name}.csv.gz")).sort_values(case.time)
    times = table.groupby(case.run)[case.time]
    start, end = times.min().quantile(0.9), times.max().quantile(0.1)
    usual_count = int(table[table[case.time].between(start, end)].groupby(case.run).size().median())
    grid = np.linspace(start, end, usual_count)
    runs = table[(times.transform("min") <= grid[0]) & (times.transform("max") >= grid[-1])].groupby(case.run)
    first = runs.first()
    X = first[case.numeric].join(first[case.factors].astype(str).astype("category"))
    return X, np.array([np.interp(grid, rows[case.time], rows[response]) for _, rows in runs])


def measured(run: Run, **options: Any) -> dict[str, float]:
    """`score` of an emulator with these options and, after NUTS, the worst diagnostics of any parameter."""
    split = load(run)
    space = getattr(qq.simulators, run.case)().space if run.case in _thesis.SIZES else None
    model = qq.CurveEmulator(space=space, device=run.device, random_state=run.seed, **options)
    with warnings.catch_warnings(action="ignore", category=qq.QQGPWarning):  # the row holds the diagnostics
        row = {"runs": len(split.X)} | score(model, *split)
    notes, tables = model.fit_.describe(model.space_)
    processes = tables.get("Components", pd.DataFrame([notes]))
    row["processes"] = len(processes)
    if "r_hat" in processes:
        row |= {"least_effective": processes.effective_sample_size.min(), "r_hat": processes.r_hat.max()}
        row |= {"divergences": processes.divergences.sum(), "gradients": processes.gradients.sum()}
    return row
