"""Our default beside other libraries, on the same splits and threads. Each fit has a process of its own."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from .. import Profiles, Run, Study, TimeLimit, data, figures
from .libraries import PEERS, run_peer

_DENSE = ("botorch", "smt", "sklearn")


def measure(run: Run) -> dict[str, Any]:
    split = data.head(data.load(run, run.case), run.rows)
    runs = len(split.y)
    if run.peer in _DENSE and runs > run.most_dense_runs:
        return {"runs": runs, "outcome": f"not run above {run.most_dense_runs:,} runs"}
    try:
        (row,) = run_peer(run.peer, [split], run.device, limit=run.limit if runs <= 1000 else run.large_limit)
    except TimeLimit as limit:
        return {"runs": runs, "outcome": str(limit)}
    return {"runs": runs, **row, "outcome": "done"}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Medians over the splits that finished, and the mean coverage."""
    middle = ["runs", "rmse", "pinball", "seconds", "peak_mb", "added_mb"]
    groups = rows.reindex(columns=["case", "peer", "outcome", "coverage", *middle]).groupby(
        ["case", "peer"], sort=False
    )
    result = groups[middle].median()
    result.insert(3, "coverage", groups.coverage.mean())
    counts = groups.outcome.agg(lambda outcomes: "; ".join(f"{n} {o}" for o, n in outcomes.value_counts().items()))
    return result.assign(splits=counts)


def figure(rows: pd.DataFrame, run: Run) -> Figure:
    cases = table(rows).reset_index().groupby("case", sort=False)
    drawing, panels = figures.panels(cases.ngroups, size=(3.6, 2.8))
    for axes, (name, case) in zip(panels, cases, strict=True):
        done = case.dropna(subset="rmse")
        for peer, seconds, rmse in zip(done.peer, done.seconds, done.rmse, strict=True):
            axes.plot(seconds, rmse, "o", color="C1" if peer == "default" else "C0")
            axes.annotate(peer, (seconds, rmse), xytext=(0, 5), textcoords="offset points", ha="center", fontsize=8)
        axes.set(title=name, xlabel="seconds", ylabel="RMSE", xscale="log" if len(done) else "linear")
        axes.margins(0.18)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
    return drawing


STUDY = Study(
    title="Our default against BoTorch, SMT, scikit-learn, GPBoost, LightGBM, CatBoost and extra trees",
    settings={
        "case": Profiles(["suzuki"], [*data.SMALL, "borehole3"], [*data.SMALL, *data.FIELD, *data.LARGE]),
        # BoTorch is slow on a few runs, and the smoke profile of `speed_small` runs it already.
        "peer": Profiles([name for name in PEERS if name != "botorch"], list(PEERS), list(PEERS)),
        "replications": Profiles(1, 1, 10),
        "rows": Profiles(12, None, None),
        "limit": Profiles(120.0, 30.0, 1800.0),
        "large_limit": Profiles(120.0, 60.0, 3600.0),
        "most_dense_runs": Profiles(1000, 1000, 6000),
    },
    over=("case", "peer"),
    only=data.has_split,
    measure=measure,
    table=table,
    figures={"peers": figure},
    timed=True,
)
