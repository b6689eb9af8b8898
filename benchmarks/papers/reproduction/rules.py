"""The four rules by which our results agree with a paper or do not. `EXPLANATION` states them for the reader."""

from __future__ import annotations

from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binomtest

YES, NO, UNCLEAR, NOT_RUN = "Yes", "No", "Unclear", "Not run"
_PRINTED_SHARE = 0.01
_CLOSE_FACTOR = 1.25
_LEAST_LEAD = 0.01
_SIGNIFICANCE = 0.05

EXPLANATION = f"""\
| The paper gives | We agree if |
|---|---|
| A number that nothing random affects | Ours is within {_PRINTED_SHARE:.0%} of it, or rounds to it |
| A number from random designs | Our median is within a factor of {_CLOSE_FACTOR} of it, in either direction |
| That errors are alike, or that one is no worse | The larger median, or that one, is at most {_CLOSE_FACTOR} times the other |
| That one model leads others | It is over {_LEAST_LEAD:.0%} below the rival of lowest median in every replication, or in so many that a one-sided sign test at {_SIGNIFICANCE:.0%} says so |

A lead gets "{NO}" if it fails as consistently, and "{UNCLEAR}" otherwise. Where a group is said to lead, its member of highest median
stands for it. Models are compared on the same designs. A lead with no count of replications rests on one comparison.
"""  # noqa: E501

#: For each model, its score in each replication.
Scores = Mapping[str, pd.Series]


class Comparison(NamedTuple):
    """What the paper says, what we find, and the verdict."""

    paper: str
    ours: str
    verdict: str


def by_replication(rows: pd.DataFrame, value: str, /, **where: Any) -> pd.Series:
    """The `value` in each replication, among the rows that have these labels. A list allows any of several.

    Several rows of one replication give their geometric mean, which suits errors of different sizes.
    """
    if not {value, *where} <= set(rows):
        return pd.Series(dtype=float)
    for column, wanted in where.items():
        rows = rows[rows[column].isin(wanted if isinstance(wanted, list) else [wanted])]
    groups = rows.dropna(subset=value).groupby("replication")[value]
    return groups.agg(lambda values: values.iloc[0] if len(values) == 1 else np.exp(np.log(values).mean()))


def printed(paper: str, ours: pd.Series) -> Comparison:
    """A number that nothing random affects, with the digits that the paper prints."""
    if ours.empty:
        return Comparison(paper, "", NOT_RUN)
    last_digit = 10.0 ** int(Decimal(paper).as_tuple().exponent)
    allowed = max(_PRINTED_SHARE * abs(float(paper)), last_digit / 2)
    return Comparison(paper, number(ours.median(), 4), YES if abs(ours.median() - float(paper)) <= allowed else NO)


def close(paper: float, ours: pd.Series) -> Comparison:
    """A positive number that depends on random designs."""
    if ours.empty:
        return Comparison(number(paper), "", NOT_RUN)
    agrees = paper / _CLOSE_FACTOR <= ours.median() <= paper * _CLOSE_FACTOR
    direction = "lower" if ours.median() < paper else "higher"
    return Comparison(number(paper), number(ours.median()), YES if agrees else f"{NO}: ours is {direction}")


def no_worse(paper: str, models: Scores, rivals: Scores) -> Comparison:
    """That none of the `models` is much above any of the `rivals`. Given twice, one group is claimed to be alike."""
    pair = _hardest_pair(models, rivals)
    if pair is None:
        return Comparison(paper, "", NOT_RUN)
    model, rival = pair.median()
    return Comparison(paper, _medians(pair), YES if model <= _CLOSE_FACTOR * rival else NO)


def leads(paper: str, models: Scores, rivals: Scores) -> Comparison:
    """That each of the `models` is below all of the `rivals`."""
    pair = _hardest_pair(models, rivals)
    if pair is None:
        return Comparison(paper, "", NOT_RUN)
    count = len(pair)
    wins = int((pair.iloc[:, 0] < (1 - _LEAST_LEAD) * pair.iloc[:, 1]).sum())
    verdict = YES if _convincing(wins, count) else NO if _convincing(count - wins, count) else UNCLEAR
    return Comparison(paper, _medians(pair) + (f"; holds in {wins} of {count}" if count > 1 else ""), verdict)


def number(value: float, digits: int = 3) -> str:
    """For the page."""
    return f"{value:.{digits}g}".replace("e-0", "e-")


def _hardest_pair(models: Scores, rivals: Scores) -> pd.DataFrame | None:
    """Two columns, over the replications that all have: the model of highest median, and the rival of lowest."""
    table = pd.DataFrame({**models, **rivals}).dropna()
    if table.empty:
        return None
    medians = table.median()
    return table[[medians[list(models)].idxmax(), medians[list(rivals)].idxmin()]]


def _medians(pair: pd.DataFrame) -> str:
    return " against ".join(f"{number(median)} for {name}" for name, median in pair.median().items())


def _convincing(successes: int, count: int) -> bool:
    return successes == count or binomtest(successes, count, alternative="greater").pvalue <= _SIGNIFICANCE
