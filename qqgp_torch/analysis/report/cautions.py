"""How far an emulator can be trusted, in words."""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import binom

from ..drawing import distinct_numbers, number
from ..explain.diagnostics import Diagnostics
from ..sampling import axis_values
from ..views import View

_FEW_RUNS = 20
_GRADES = (
    (0.95, "good", "Accurate within the ranges that were run"),
    (0.75, "fair", "Good for trends; check single predictions against their intervals"),
    (0.4, "fair", "A rough guide only"),
    (-math.inf, "poor", "Do not rely on this emulator"),
)


def percent(share: float) -> str:
    """A share that never rounds up to all of it."""
    return "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}" if 0.99 < share < 1 else f"{max(share, 0):.0%}"


def judge(view: View, checks: Diagnostics) -> tuple[str, str, str]:
    """A grade ("good", "fair" or "poor"), a headline, and the evidence. The worse of two validations counts."""
    runs, observed = checks.table.index.get_level_values("run").nunique(), view.observed
    if math.isnan(checks.r2):
        return "poor", "Nothing to learn", f"All {len(view.x):,} runs gave the same {view.label}."
    low, high = distinct_numbers([observed.min(), observed.max()])
    which = f"each of the {runs:,} runs" if runs == len(view.x) else f"each of {runs:,} random runs"
    around = "" if view.times is None else " around the mean curve"
    text = (
        f"Predicting {which} from the others explains {percent(checks.r2)} of the variance of "
        f"{view.label}{around}. The typical error (RMSE) is {number(checks.rmse, 3)}, on values from {low} to "
        f"{high}. The 95% intervals hold {percent(checks.coverage)} of the values."
    )
    r2, coverage = checks.r2, checks.coverage
    if (held_out := view.validated) is not None:
        scale = f" on the {view.scaling.transform} scale" if view.scaling.transform else ""
        text += f" With runs also held out of the search for parameters, it explains {percent(held_out)}{scale}."
        r2 = min(r2, held_out)
    grade, headline = next((grade, headline) for least, grade, headline in _GRADES if r2 >= least)
    if grade == "poor":
        return grade, headline, text + " Add runs, or look for a missing input, before reading on."
    if coverage < 0.9 and binom.cdf(round(coverage * runs), runs, 0.95) < 0.05:
        return "fair", f"{headline}. Its intervals are too narrow", text
    if runs < _FEW_RUNS:
        return "fair", f"{headline}, as far as {runs} runs can tell", text
    return grade, headline, text


def cautions(view: View) -> list[str]:
    """What the runs leave uncovered."""
    space, x, found = view.space, view.x, []
    p = space.n_quantitative
    for column, (name, factor) in enumerate(space.factors.items(), start=p):
        counts = np.bincount(x[:, column].astype(int), minlength=len(factor.levels))
        for rare, words in ((counts == 0, "no run"), ((counts > 0) & (counts < 3), "only one or two runs")):
            levels = [str(factor.levels[k]) for k in np.flatnonzero(rare)]
            if levels:
                more = f" and {len(levels) - 6} more" if len(levels) > 6 else ""
                found.append(f"These levels of {name} have {words}: {', '.join(levels[:6])}{more}.")
    for column, (name, (low, high)) in enumerate(space.ranges.items()):
        reach = np.ptp(space.scales[name].encode(axis_values(space, column, 2)))  # a constraint can cut the range
        if np.ptp(x[:, column]) < reach * min(0.8, 1 - 4 / len(x)):
            ends = space.scales[name].decode(np.array([x[:, column].min(), x[:, column].max()]))
            found.append(f"The runs cover {name} only from {ends[0]:.4g} to {ends[1]:.4g}, of {low:.4g} to {high:.4g}.")
    varying = np.flatnonzero(np.ptp(x[:, :p], axis=0) > 0)
    if len(varying) > 1 and len(x) >= _FEW_RUNS:
        linked = np.abs(np.triu(np.corrcoef(x[:, varying].T), 1))
        if linked.max() > 0.7:
            first, second = (space.quantitative[varying[k]] for k in np.unravel_index(linked.argmax(), linked.shape))
            found.append(
                f"{first} and {second} move together in the runs (correlation {linked.max():.2f} in size), so their "
                "separate effects rest on settings that were not run."
            )
    return found
