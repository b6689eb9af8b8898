"""What the report adds to the verdict, in words."""

from __future__ import annotations

import numpy as np

from ..drawing import distinct_numbers, number
from ..explain.dependence import dependence
from ..sampling import axis_values
from ..views import View


def error_sentence(view: View) -> str:
    """The size of a typical error, beside that of the values."""
    if view.output.validation.main.r2 is None or view.is_chance:
        return ""
    low, high = distinct_numbers([view.observed.min(), view.observed.max()])
    if view.times is None and (sides := view.output.rows.censored).any():
        low = f"below {low}" if (sides[view.observed == view.observed.min()] < 0).any() else low
        high = f"above {high}" if (sides[view.observed == view.observed.max()] > 0).any() else high
    return f"The typical error (RMSE) is {number(view.typical_error, 3)}, on values from {low} to {high}."


def cautions(view: View) -> list[str]:
    """What the runs leave uncovered."""
    space = view.space
    x = view.x
    sentences = []
    p = space.n_quantitative
    for column, (name, factor) in enumerate(space.factors.items(), start=p):
        counts = np.bincount(x[:, column].astype(int), minlength=len(factor.levels))
        for rare, words in ((counts == 0, "no run"), ((counts > 0) & (counts < 3), "only one or two runs")):
            levels = [str(factor.levels[k]) for k in np.flatnonzero(rare)]
            if levels:
                more = f" and {len(levels) - 6} more" if len(levels) > 6 else ""
                sentences.append(f"These levels of {name} have {words}: {', '.join(levels[:6])}{more}.")
    for column, (name, (low, high)) in enumerate(space.ranges.items()):
        reach = np.ptp(space.scales[name].encode(axis_values(space, column, 2)))  # a constraint can cut the range
        if np.ptp(x[:, column]) < reach * min(0.8, 1 - 4 / len(x)):
            ends = space.scales[name].decode(np.array([x[:, column].min(), x[:, column].max()]))
            sentences.append(
                f"The runs cover {name} only from {ends[0]:.4g} to {ends[1]:.4g}, of {low:.4g} to {high:.4g}."
            )
    return [*sentences, *filter(None, [dependence(view)])]
