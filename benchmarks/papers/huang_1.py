"""Example 1 of Huang et al.: when does a second curve help to predict the first?"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq

from .. import Profiles, Run, Study, figures
from ..own_kernels import short_name
from ._huang import PUBLISHED, pooled, rmse, wanted

SPACE = qq.Space({"x": (0, 1), "curve": [1, 2]})
FIRST = {"a": 1.0, "b": 4.0, "c": 0.125, "d": 0.0}
#: The coefficient of Curve II that each scenario varies, and its value in the paper's left panels.
SCENARIOS = {"mean": ("d", 3), "amplitude": ("a", 4), "frequency": ("b", 4.6), "phase": ("c", 1)}
STYLES = {"IK": "ks-", "EC": "C0o-", "MC": "C2x--", "UC": "C4^-", "default": "C1D-"}


def curve(x: np.ndarray, a: float, b: float, c: float, d: float) -> np.ndarray:
    return a * np.sin(b * np.pi * (x + c / 8)) + d


def measure(run: Run) -> list[dict[str, float]]:
    rng, rows = np.random.default_rng(run.seed), []
    x = (np.arange(6) + rng.random((2, 6))) / 6
    shifts = rng.normal(0, 0.01, (2, 4))
    X = SPACE.decode(np.column_stack([x.ravel(), np.repeat([0, 1], 6)]))
    new = SPACE.decode(np.column_stack([np.arange(100) / 100, np.zeros(100)]))
    for value in run.values[run.scenario]:
        first, second = shifts + np.array(
            [[*FIRST.values()], [*(FIRST | {SCENARIOS[run.scenario][0]: value}).values()]]
        )
        predict = pooled(run, SPACE, X, np.concatenate([curve(x[0], *first), curve(x[1], *second)]))
        rows.append({"value": value, "rmse": rmse(predict(new) - curve(new["x"].to_numpy(), *first))})
    return rows


def table(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.pivot_table("rmse", ["scenario", "value"], "model", "median", sort=False)


def figure(rows: pd.DataFrame, run: Run) -> Figure:
    groups, x = rows.groupby("scenario", sort=False), np.linspace(0, 1, 200)
    page, axes = figures.panels(3 * groups.ngroups, size=(3.5, 2.4))
    for k, (scenario, own) in enumerate(groups):
        name, shown = SCENARIOS[str(scenario)]
        axes[3 * k].plot(x, curve(x, **FIRST), "k", x, curve(x, **FIRST | {name: shown}), "C0--")
        axes[3 * k].set(xlabel="x", ylabel=f"other {scenario}", title=f"Curves I and II, {name} = {shown}")
        for ax, statistic in zip(axes[3 * k + 1 : 3 * k + 3], ("median", "std"), strict=True):
            for model, values in own.groupby("model", sort=False):
                line = values.groupby("value")["rmse"].agg(statistic)
                style = STYLES.get(str(model), "v:")
                ax.plot(line.index, line, style, markersize=4, linewidth=1, label=short_name(model))
            ax.set(xlabel=f"{name} of Curve II", ylabel=f"{statistic} of RMSE", ylim=(0, None))
    page.legend(*axes[1].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return page


def _steps(low: float, high: float, count: int) -> list[float]:
    return np.linspace(low, high, count).round(2).tolist()


STUDY = Study(
    title="Huang, Figure 1: a second curve that differs in mean, amplitude, frequency or phase",
    settings={
        "scenario": Profiles(["phase"], list(SCENARIOS), list(SCENARIOS)),
        "model": Profiles(["IK", "UC"], PUBLISHED, PUBLISHED),
        "values": Profiles(
            {"phase": [0.0, 2.0]},
            {"mean": [0.0, 5.0], "amplitude": [1.0, 6.0], "frequency": _steps(4, 5, 3), "phase": _steps(0, 2, 5)},
            {
                "mean": _steps(0, 5, 6),
                "amplitude": _steps(1, 6, 6),
                "frequency": _steps(4, 5, 6),
                "phase": _steps(0, 2, 11),
            },
        ),
        "replications": Profiles(1, 10, 100),
    },
    over=("scenario", "model"),
    only=wanted,
    measure=measure,
    table=table,
    figures={"huang_1": figure},
)
