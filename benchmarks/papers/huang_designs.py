"""Examples 2 and 3 of Huang et al., and how the time of an OCSLHD grows with its size."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq

from .. import Profiles, Run, Study, figures
from ..measures import stopwatch

#: The columns of G in Example 2.
PRINTED = (
    (12, 4, 14, 18, 8, 1, 11, 5, 15, 17, 9, 3, 10, 6, 13, 16, 7, 2),
    (2, 14, 7, 11, 4, 18, 3, 13, 9, 12, 6, 17, 1, 15, 8, 10, 5, 16),
)
SIZES = ["18x2x3", "32x1x4", "64x2x4", "100x3x4", "200x3x4", "400x3x4", "1000x3x4"]  # runs x inputs x slices


def space_of(inputs: int, slices: int) -> qq.Space:
    return qq.Space({**{f"x{k + 1}": (0, 1) for k in range(inputs)}, "slice": list(range(1, slices + 1))})


def printed_design() -> pd.DataFrame:
    """The CSLHD of Example 2."""
    return space_of(2, 3).decode(np.column_stack([(np.transpose(PRINTED) - 0.5) / 18, np.arange(3).repeat(6)]))


def measure(run: Run) -> dict[str, float]:
    n, inputs, slices = map(int, run.size.split("x"))
    space = space_of(inputs, slices)
    with stopwatch() as times:
        runs = qq.designs.ocslhd(space, n, seed=run.seed)
    unsearched = qq.designs.discrepancy(space, qq.designs.cslhd(space, n, seed=run.seed))
    return {"runs": n, "discrepancy": qq.designs.discrepancy(space, runs), "cslhd": unsearched, **times}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    middle = {name: (name, "median") for name in ("runs", "cslhd", "discrepancy", "seconds", "cpu_seconds")}
    summary = rows.groupby("size", sort=False).agg(**middle, worst=("discrepancy", "max"))
    family = summary.groupby(summary.index.str.partition("x").get_level_values(2))
    logs = np.log(summary[["cpu_seconds", "runs"]] / family[["cpu_seconds", "runs"]].transform("first"))
    return summary.assign(exponent=logs["cpu_seconds"] / logs["runs"])  # of the growth from the smallest like size


def figure(rows: pd.DataFrame, run: Run) -> Figure:
    space = space_of(2, 3)
    page, axes = figures.panels(2, size=(3.9, 4.2))
    for ax, name, runs in zip(axes, ("CSLHD", "OCSLHD"), (printed_design(), qq.designs.ocslhd(space, 18)), strict=True):
        for (_, own), marker in zip(runs.groupby("slice", observed=True), "o+*", strict=True):
            ax.plot(own["x1"], own["x2"], marker, markersize=8)
        title, ticks = f"{name}, discrepancy {qq.designs.discrepancy(space, runs):.4f}", np.arange(7) / 6
        ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="x1", ylabel="x2", title=title, aspect="equal")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_ticks(ticks, ["0", "", "", "0.5", "", "", "1"])
        ax.grid(color="0.85")
    return page


STUDY = Study(
    title="Huang, Figure 2: the discrepancy of optimal clustered-sliced designs, and their time as they grow",
    settings={"size": Profiles(SIZES[:1], SIZES, SIZES), "replications": Profiles(1, 5, 100)},
    over=("size",),
    measure=measure,
    table=table,
    figures={"huang_2": figure},
    timed=True,
)
