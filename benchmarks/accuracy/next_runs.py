"""`suggest` beside random choice, BoTorch and BayBE, from the same first runs and with the same budget."""

import warnings

import pandas as pd
from matplotlib.figure import Figure

from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, figures, in_child
from ..measures import stopwatch
from . import _strategies
from ._campaigns import CANTILEVER, TABLES, load

_STRATEGIES, _CASES = ["random", "suggest", "botorch", "baybe"], [*TABLES, CANTILEVER]


def _campaigns(run: Run) -> list[dict[str, float]]:
    warnings.simplefilter("ignore")  # in a child process; ten runs make a poor emulator, and each library says so
    rows = []
    for seed in range(run.seed, run.seed + run.seeds):
        campaign, made = load(run, run.case, seed), list(range(run.first))
        batches = getattr(_strategies, run.strategy)(campaign, made, run, seed)
        rows.append({"start": seed, "runs": len(made), "regret": campaign.regret(made)})
        while len(made) < run.budget:
            with stopwatch() as times:
                made += next(batches)
            rows.append({"start": seed, "runs": len(made), "regret": campaign.regret(made), **times})
    return rows


def measure(run: Run) -> list[dict[str, float]]:
    check_choice("strategy", run.strategy, _STRATEGIES)
    check_choice("case", run.case, _CASES)
    return in_child(_campaigns, run).value


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """The mean is over the starts and the batches. Seconds are those of a fit and a batch, and need an idle machine."""
    later, keys = rows.dropna(subset="seconds"), ["case", "strategy"]
    last = later[later["runs"] == later["runs"].max()].groupby(keys, sort=False).regret.mean()
    found = later.groupby(keys, sort=False).agg(mean_regret=("regret", "mean"), seconds=("seconds", "median"))
    return found.assign(last_regret=last)[["mean_regret", "last_regret", "seconds"]]


def figure(rows: pd.DataFrame, run: Run) -> Figure:
    page, panels = figures.panels(rows.case.nunique(), size=(3.6, 2.9))
    for ax, (case, own) in zip(panels, rows.groupby("case", sort=False), strict=True):
        for strategy, regrets in own.groupby("strategy", sort=False):
            mean, error = (regrets.groupby("runs").regret.agg(how) for how in ("mean", "sem"))
            (line,) = ax.plot(mean, label=strategy, linewidth=2.5 if strategy == "suggest" else 1.2)
            ax.fill_between(mean.index, mean - error, mean + error, color=line.get_color(), alpha=0.15, linewidth=0)
        ax.set(xlabel="runs", ylabel="mean regret", title=case, ylim=(0, None))
    panels[0].legend(frameon=False)
    return page


STUDY = Study(
    title="The regret of suggest, random choice, BoTorch and BayBE on look-up tables and a constrained simulator",
    settings={
        "case": Profiles([CANTILEVER], _CASES, _CASES),
        "strategy": Profiles(_STRATEGIES[:2], _STRATEGIES, _STRATEGIES),
        "rows": Profiles(60, 1_000, 40_000),
        "seeds": Profiles(1, 10, 50),
        "first": 10,
        "budget": Profiles(12, 30, 60),
        "batch": Profiles(2, 5, 5),
        "options": Profiles({"kernel": "ec"}, {}, {}),
    },
    over=("case", "strategy"),
    measure=measure,
    table=table,
    figures={"next_runs": figure},
)
