"""The calibration plot: do runs that are given a chance of 30% succeed 3 times in 10?"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .. import drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS, _RUNS_IN_A_GROUP = 10, 12


def reliability(table: pd.DataFrame) -> pd.DataFrame:
    """From the table of `Diagnostics`, equal groups of runs in the order of their predictions.

    Returns:
        For each group, its `predicted` and its `observed` mean, and the standard deviation `std` that the second would
        have if the predictions were right. Trials weigh the runs.
    """
    count = int(np.clip(len(table) // _RUNS_IN_A_GROUP, 2, _MOST_GROUPS))
    group = (table["mean"].rank(method="first").to_numpy() - 1) * count // len(table)
    weights = table["trials"] if "trials" in table else pd.Series(1.0, table.index)
    shares = weights / weights.groupby(group).transform("sum")
    parts = {
        "predicted": shares * table["mean"],
        "observed": shares * table["observed"],
        "std": (shares * table["std"]) ** 2,
    }
    groups = pd.DataFrame(parts).groupby(group).sum()
    return groups.assign(std=np.sqrt(groups["std"]))


def draw_reliability(ax: Axes, table: pd.DataFrame, quantity: str) -> Axes:
    """Each group as a point, within the range that chance allows about the diagonal."""
    groups = reliability(table)
    predicted, reach = groups["predicted"], 1.96 * groups["std"]
    lower, upper = predicted - reach, predicted + reach
    if "trials" in table:
        lower, upper = lower.clip(0, 1), upper.clip(0, 1)
        ax.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    ax.axline((predicted.iloc[0],) * 2, slope=1, color=drawing.GREY, linewidth=1)
    ax.vlines(predicted, lower, upper, color=drawing.GREY, alpha=0.3, linewidth=5)
    colours = np.where((groups["observed"] - predicted).abs() <= reach, drawing.BLUE, drawing.ORANGE)
    ax.scatter(predicted, groups["observed"], s=28, c=colours, linewidths=0, zorder=3)
    drawing.name_axes(ax, f"predicted {quantity}", "observed share" if "trials" in table else "observed mean")
    return ax
