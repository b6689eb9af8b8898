"""`suggest` against random choice, with the 1,728 direct arylation yields of Shields et al. as a look-up table."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq

from .. import Profiles, Run, Study, figures
from ..quiet_fit import fit_quietly


def measure(run: Run) -> list[dict[str, float]]:
    X = pd.read_csv(run.data("real/direct_arylation.csv"))
    y = X.pop("yield")
    chosen = list(np.random.default_rng(run.seed).permutation(len(X))[: run.budget])
    if run.strategy == "suggest":
        chosen = chosen[: run.first]  # both strategies start from the same runs
        model = qq.Emulator(space=qq.Space.from_data(X), device=run.device, **run.options)
        fit_quietly(model, X.loc[chosen], y[chosen])
        while (count := min(run.batch, run.budget - len(chosen))) > 0:
            batch = qq.analysis.suggest(model, count, goal="maximize", candidates=X, seed=run.seed)
            chosen += list(batch.index)
            if len(chosen) < run.budget:
                model.update(batch, y[batch.index])
    return [{"runs": runs, "best": best} for runs, best in enumerate(y[chosen].cummax(), start=1)]


def table(rows: pd.DataFrame) -> pd.DataFrame:
    last = rows[rows["runs"] == rows["runs"].max()]
    return last.groupby("strategy", sort=False)["best"].agg(["size", "median", "min", "max"])


def figure(rows: pd.DataFrame, run: Run) -> Figure:
    page, (ax,) = figures.panels(1, size=(5.5, 3.4))
    for strategy, own in rows.groupby("strategy", sort=False):
        best = own.groupby("runs")["best"]
        (line,) = ax.plot(best.median(), label=strategy)
        ax.fill_between(
            best.median().index, best.quantile(0.25), best.quantile(0.75), color=line.get_color(), alpha=0.2
        )
    ax.set(xlabel="runs", ylabel="best yield so far (%)", title="Median and quartiles")
    ax.legend(loc="lower right")
    return page


STUDY = Study(
    title="The best yield that suggest and random choice find in the direct arylation table",
    settings={
        "strategy": ["random", "suggest"],
        "budget": Profiles(14, 50, 50),
        "first": 10,
        "batch": Profiles(2, 5, 5),
        "options": Profiles({"kernel": "ec"}, {"effort": "quick"}, {}),
        "replications": Profiles(1, 10, 100),
    },
    over=("strategy",),
    measure=measure,
    table=table,
    figures={"next_runs": figure},
)
