"""What the page needs to know of a paper."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from .rules import Comparison

#: Each study's rows, which are empty if it has not been run.
Rows = Mapping[str, pd.DataFrame]
#: Where in the paper, what is compared, and how that came out.
Finding = tuple[str, str, Comparison]


@dataclass(frozen=True, kw_only=True)
class Paper:
    """A paper's studies, and what to make of their rows.

    Attributes:
        name: That of its page in the manual.
        studies: Each one's name, with the settings in which it differs from a run by itself.
        findings: Compares the rows with the paper.
        figures: The caption of each figure to show, by its file's stem.
        tables: Further tables, by their captions.
        not_reproduced: What the paper has that cannot be redone, and why.
    """

    name: str
    title: str
    studies: Mapping[str, Mapping[str, str]]
    findings: Callable[[Rows], Iterable[Finding]]
    figures: Mapping[str, str]
    tables: Mapping[str, Callable[[Rows], pd.DataFrame]] = field(default_factory=dict)
    not_reproduced: str = ""


DEFAULT_CAPTION = (
    "Our default, which is not in the paper, beside the most accurate other model on the same designs. RMSE is the "
    "median, and coverage is the mean share of test runs inside the 95% intervals."
)


def beside_default(rows: pd.DataFrame, case: str, model: str) -> pd.DataFrame:
    """For each `case`, the default's scores and those of the best other `model`, in the default's replications."""
    lines = []
    for name, own in rows.groupby(case, sort=False) if len(rows) else ():
        shared = own[own.replication.isin(own.replication[own[model] == "default"])]
        if shared[model].nunique() < 2:
            continue
        groups = shared.groupby(model)
        rmse = groups.rmse.median()
        best = rmse.drop("default").idxmin()
        line = {"Case": name, "Replications": shared.replication.nunique(), "Default's RMSE": rmse["default"]}
        line |= {"Best other model": best, "Its RMSE": rmse[best]}
        if "coverage" in rows:
            coverage = groups.coverage.mean()
            line |= {"Default's coverage": f"{coverage['default']:.2f}", "Its coverage": f"{coverage[best]:.2f}"}
        lines.append(line)
    return pd.DataFrame(lines)
