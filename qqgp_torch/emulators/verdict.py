"""How far an emulator can be trusted, in words. The warnings, the summary and the report all say this."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from ..errors import QQGPWarning, listing
from ..space.space import Space
from ..validation.design import Design
from ..validation.results import Check, Validation

_ACCURATE = 0.95
_GRADES = (
    (_ACCURATE, "good", "Accurate"),
    (0.75, "fair", "Good for trends"),
    (0.4, "fair", "A rough guide only"),
    (-math.inf, "poor", "Do not rely on this emulator"),
)
_USELESS_R2 = 0.05
_FEW_RUNS = 20
_FEW_VALUES = 3  # with no more than these, holding one out cannot show how a response bends
_HELD_OUT = {
    "runs": "Runs that were held out",
    "settings": "Settings that were held out with all their runs",
    "groups": "Groups that were held out whole",
}


@dataclass(frozen=True)
class Verdict:
    """A judgement that is never better than the weakest check.

    Attributes:
        grade: "good", "fair" or "poor".
        r2: The lowest R² of any check, or NaN for a constant response.
        evidence: The scores, in sentences.
        untested: What the runs cannot show.
        remedy: What would help, or "" if nothing is needed.
    """

    grade: str
    headline: str
    r2: float
    evidence: str
    untested: tuple[str, ...] = ()
    remedy: str = ""

    @property
    def accurate(self) -> bool:
        """Whether the emulator is certified for every row within the runs' ranges."""
        return self.grade == "good"

    @property
    def details(self) -> str:
        """Everything but the headline."""
        return " ".join(filter(None, [self.evidence, *self.untested, self.remedy]))

    def __str__(self) -> str:
        return f"{self.headline}. {self.details}"


def percent(share: float) -> str:
    """A share that never rounds up to all of it."""
    return "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}" if 0.99 < share < 1 else f"{max(share, 0):.0%}"


def _graded(r2: float) -> tuple[str, str]:
    return next((grade, words) for least, grade, words in _GRADES if r2 >= least)


def _r2(check: Check) -> float:
    return math.nan if check.r2 is None else check.r2


def judge(validation: Validation, design: Design, space: Space, noise_share: float = 0.0, dropped: int = 0) -> Verdict:
    """`noise_share` is the part of the error that the model puts down to noise. `dropped` runs were left out."""
    main, names = validation.main, [*space.quantitative, *space.qualitative]
    if main.r2 is None:
        return Verdict("poor", "Nothing to learn", math.nan, f"All {len(design.x):,} runs gave the same response.")
    evidence = [
        f"{_HELD_OUT[check.held_out]} are predicted with {percent(_r2(check))} of the variance explained, and "
        f"{percent(check.coverage)} of them lie inside their 95% intervals."
        for check in validation.checks
        if check.column is None
    ]
    weakest: dict[str, Check] = {}
    for scheme, what in (("values", "between the values that were run"), ("levels", "at a level that was never run")):
        if found := [check for check in validation.checks if check.held_out == scheme and check.r2 is not None]:
            check = weakest[what] = min(found, key=_r2)
            held = f"one {scheme[:-1]} of {names[check.column or 0]!r}"
            evidence.append(f"With {held} held out, which tests rows {what}, {percent(_r2(check))} is explained.")
    untested, remedies = _untested(design, space)
    # An R² that is high by less than its own error may well be luck.
    grade, words = _graded(min(main.r2, max(main.r2 - 1.5 * main.r2_error + 0.02, _GRADES[1][0])))
    least_for_words = next(least for least, _, own in _GRADES if own == words)
    lower = {what: check for what, check in weakest.items() if _r2(check) < least_for_words}
    runs, units = (main.count, "runs") if main.groups is None else (main.groups, main.held_out)
    if design.complete:
        runs = len(design.x)
    elif len(design.x) < 1_000:
        runs = min(runs, len(np.unique(design.x, axis=0)))
    outlying = f"{dropped:,} outlying run{'s' * (dropped > 1)}"
    if dropped:
        untested.append(
            f"These scores leave out {outlying}. If those results are real, predictions near them are wrong."
        )
    if grade == "poor":
        headline = words
    elif lower:
        what, check = min(lower.items(), key=lambda item: _r2(item[1]))
        grade, worse = _graded(_r2(check))
        headline = f"{words} at the values and levels that were run; {what}, {worse[0].lower()}{worse[1:]}"
        column = names[check.column or 0]
        remedies.insert(0, f"Run more {'values' if check.held_out == 'values' else 'levels'} of {column!r}.")
    elif remedies:
        grade, headline = "fair", f"{words} for rows like those that were run, and untested for others"
    elif dropped:
        grade, headline = "fair", f"{words}, apart from {outlying}"
        remedies.append("Correct or repeat the outlying runs.")
    elif main.coverage < 0.9 and bdtr(round(main.coverage * main.count), main.count, 0.95) < 0.05:
        grade, headline = "fair", f"{words}, but its intervals are too narrow"
        remedies.append("kernel='auto' calibrates intervals on held-out runs." if validation.std_factor is None else "")
    elif runs < _FEW_RUNS:
        grade, headline = "fair", f"{words}, as far as {runs} {units} can tell"
        remedies.append(f"Add {units}." if main.r2 >= _ACCURATE else "")
    else:
        headline = f"{words} within the ranges that were run"
    if main.r2 < _ACCURATE:
        remedies.insert(0, _remedy(main, noise_share))
    least = min(_r2(check) for check in (main, *weakest.values()))
    return Verdict(
        grade, headline, least, " ".join(evidence), tuple(untested), " ".join(dict.fromkeys(remedies)).strip()
    )


def _remedy(main: Check, noise_share: float) -> str:
    check_inputs = (
        "Check that the right inputs are there, and that factors coded as numbers are named in `qualitative`."
    )
    if _r2(main) < _GRADES[2][0] and main.held_out == "runs":
        return f"{check_inputs} Then add runs."
    if noise_share > 0.7:
        return "Most of the error is noise, which more runs will not remove. Measure better, or find a missing input."
    if main.held_out != "runs":
        return f"Add new {main.held_out}: more runs of the present ones will not help."
    return "Add runs."


def _untested(design: Design, space: Space) -> tuple[list[str], list[str]]:
    """Sentences on what no check can show, and a remedy for each gap that lies within the runs' own ranges."""
    names, found, remedies = [*space.quantitative, *space.qualitative], [], []

    def named(columns: list[int]) -> str:
        return listing((names[column] for column in columns), 8)

    if design.constant:
        found.append(f"{named(design.constant)} never varied, so nothing is known about other values.")
    if few := [column for column, values in design.few_values.items() if len(values) <= _FEW_VALUES]:
        found.append(f"{named(few)} took at most {_FEW_VALUES} values, which cannot show the shape between them.")
        remedies.append(f"For rows between those values, run more values of {named(few)}.")
    for bundle in design.bundles:
        if (count := len(design.shared_values[bundle[0]])) < _FEW_RUNS:
            found.append(f"{named(bundle)} only changed together, in {count} ways, which cannot vouch for other ways.")
            remedies.append(f"For other combinations of {named(bundle)}, run more of them.")
    if design.baseline is not None:
        found.append("The inputs were changed one at a time, so no run shows how they act together.")
        remedies.append("Add runs that change several inputs at once.")
    if design.tied:
        found.append(
            f"{named(design.tied)} are tied together in the runs, so nothing is known of rows that break the tie."
        )
        if not {names[k] for k in design.tied} <= {name for tie in space.ties for name in tie.names}:
            remedies.append("If the tie is a rule, declare it as a constraint. If not, add runs that break it.")
    if design.unrun:
        found.append(f"Some levels of {named(list(design.unrun))} were never run.")
    return found, remedies


def warn_of(subject: str, verdict: Verdict, validation: Validation) -> None:
    """Warn, from `fit` or `update`, if even rows like the runs are predicted poorly."""
    r2 = validation.main.r2
    if r2 is not None and _graded(r2)[0] == "poor":
        how = "is no better than predicting the mean" if r2 < _USELESS_R2 else "is too poor to rely on"
        warn(f"The emulator of {subject} {how} (validated R² {r2:.2f}). {verdict.remedy}", depth=1)


def warn(message: str, depth: int = 0) -> None:
    """A warning that points past this function, `_review`, the verb and its decorator, and `depth` calls more."""
    warnings.warn(message, QQGPWarning, stacklevel=5 + depth)
