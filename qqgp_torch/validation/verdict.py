"""How far an emulator can be trusted, in words. The warnings, the summary and the report all say this."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr

from ..errors import listing, mention
from ..space.space import Space
from ..tuning import CLEAR_WIN
from .design import FEW_VALUES, Design
from .scores import Check, LevelScore, Validation


class _Grade(NamedTuple):
    least_r2: float
    name: str
    words: str


class _Grades(NamedTuple):
    accurate: _Grade
    trends: _Grade
    rough: _Grade

    @classmethod
    def at(cls, accurate: float, trends: float, rough: float) -> _Grades:
        fair = _Grade(trends, "fair", "Good for trends"), _Grade(rough, "fair", "A rough guide only")
        return cls(_Grade(accurate, "good", "Accurate"), *fair)


_OF_VARIANCE = _Grades.at(0.95, 0.75, 0.4)
_OF_DEVIANCE = _Grades.at(0.9, 0.4, 0.05)  # much of the deviance is chance, which no model explains
_POOR = _Grade(-math.inf, "poor", "Do not rely on this emulator")
_USELESS_R2 = 0.05
_FEW_RUNS = 20
_WEAK_LEVEL = 2.0  # times the error of all runs
_DRIFT_P = 0.001
_HELD_OUT = {
    "runs": "Runs that were held out",
    "settings": "Settings that were held out with all their runs",
    "groups": "Groups that were held out whole",
}
_NEW_ROWS = {"values": "between the values that were run", "levels": "at a level that was never run"}


@dataclass(frozen=True)
class Verdict:
    """A judgement that is never better than the weakest check.

    Attributes:
        grade: "good", "fair" or "poor".
        headline: The judgement in one phrase.
        r2: The lowest R² of any check, or NaN for a constant response.
        evidence: The scores, in sentences.
        untested: What the runs cannot show.
        remedy: What would help, or "" if nothing is needed.

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.borehole().sample(60)
        >>> qq.Emulator(kernel="ec").fit(X, y).summary().verdict.r2 > 0.9
        True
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


class _Reservation(NamedTuple):
    """A reason for doubt. One with a `clause` for the headline rules out the top grade."""

    sentence: str = ""
    clause: str = ""
    remedy: str = ""


def percent(share: float) -> str:
    """A share that never rounds up to all of it."""
    return "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}" if 0.99 < share < 1 else f"{max(share, 0):.0%}"


def _grades(check: Check) -> _Grades:
    return _OF_VARIANCE if check.skill is None else _OF_DEVIANCE


def _graded(check: Check, r2: float | None = None) -> _Grade:
    """The grade of a check, or that which it would have at this `r2`."""
    if check.skill is not None and check.skill < CLEAR_WIN * check.skill_error:
        return _POOR
    return next((grade for grade in _grades(check) if (_r2(check) if r2 is None else r2) >= grade.least_r2), _POOR)


def _r2(check: Check) -> float:
    """The share that is explained: of the variance, or for whole-number results of the deviance."""
    share = check.r2 if check.skill is None else check.skill
    return math.nan if share is None else share


def _evidence(check: Check) -> str:
    """The scores of a check that speaks of every new row."""
    subject, losses = _HELD_OUT[check.held_out], check.losses or {}
    coverage = f"{percent(check.coverage)} of them lie inside their 95% intervals"
    own = [name for name in losses if f"baseline {name}" in losses]
    scores = " and ".join(f"a {name} of {losses[name]:.3g}" for name in own)
    baseline = " and ".join(f"{losses[f'baseline {name}']:.3g}" for name in own)
    if check.skill is None:
        beside = f" They have {scores}, against {baseline} for one distribution for all runs." if own else ""
        return f"{subject} are predicted with {percent(_r2(check))} of the variance explained, and {coverage}.{beside}"
    usual = "the base rate" if "log loss" in losses else "the mean count"
    explained = f"The model explains {percent(check.skill)} of that prediction's deviance."
    if _graded(check) is _POOR:
        explained = "The model is not clearly better."
    sentence = f"{subject} have {scores}, against {baseline} for always predicting {usual}. {explained}"
    return sentence if "log loss" in losses else f"{sentence} Of those counts, {coverage.replace(' of them', '')}."


def judge(validation: Validation, design: Design, space: Space, noise_share: float = 0.0, dropped: int = 0) -> Verdict:
    """Put the checks of a model into words.

    Args:
        noise_share: The part of the error that the model puts down to noise.
        dropped: How many outlying runs the fit left out.
    """
    main = validation.main
    if main.r2 is None:
        return Verdict("poor", "Nothing to learn", math.nan, f"All {len(design.x):,} runs gave the same response.")
    # An R² that is high by less than its own error may well be luck.
    cautious = _r2(main) - 1.5 * (main.r2_error if main.skill is None else main.skill_error) + 0.02
    grade = _graded(main, min(_r2(main), max(cautious, _grades(main).trends.least_r2)))
    evidence = [_evidence(check) for check in validation.checks if check.column is None]
    column_checks = _weakest_column_checks(validation)
    for check in column_checks:
        evidence.append(
            f"With one {check.held_out[:-1]} of {space.columns[check.column or 0]!r} held out, which tests rows "
            f"{_NEW_ROWS[check.held_out]}, {percent(_r2(check))} is explained."
        )
    weakest = min([main, *column_checks], key=_r2)
    reservations = [
        *_of_new_values(weakest, grade, space),
        *_of_the_design(design, space),
        *_of_the_errors(validation, grade, space, dropped),
        *_of_the_size(main, design),
    ]
    clauses = [reservation.clause for reservation in reservations if reservation.clause]
    if grade is _POOR:
        name, headline = grade.name, grade.words
    elif clauses:
        name, headline = "poor" if _graded(weakest) is _POOR else "fair", grade.words + clauses[0]
    else:
        name, headline = grade.name, f"{grade.words} within the ranges that were run"
    remedies = [reservation.remedy for reservation in reservations if reservation.remedy]
    if _r2(main) < _grades(main).accurate.least_r2:
        remedies.insert(0, _remedy(main, noise_share))
    untested = tuple(reservation.sentence for reservation in reservations if reservation.sentence)
    least_r2 = min(check.r2 for check in [main, *column_checks] if check.r2 is not None)
    return Verdict(name, headline, least_r2, " ".join(evidence), untested, " ".join(dict.fromkeys(remedies)))


def poor_fit(validation: Validation) -> str:
    """What to warn of if even rows like the runs are predicted poorly, or else ""."""
    main, r2 = validation.main, validation.main.r2
    if r2 is None or _graded(main) is not _POOR:
        return ""
    if main.skill is not None:
        return f"is not clearly better than predicting the base rate (validated share of the deviance {main.skill:.2f})"
    how = "is no better than predicting the mean" if r2 < _USELESS_R2 else "is too poor to rely on"
    return f"{how} (validated R² {r2:.2f})"


def _weakest_column_checks(validation: Validation) -> list[Check]:
    """The weakest check of new values, and that of new levels, where there are any."""
    weakest = []
    for scheme in _NEW_ROWS:
        checks = [check for check in validation.checks if check.held_out == scheme and check.r2 is not None]
        if checks:
            weakest.append(min(checks, key=_r2))
    return weakest


def _remedy(main: Check, noise_share: float) -> str:
    if _graded(main) is _POOR and main.held_out == "runs":
        return (
            "Check that the right inputs are there, and that factors coded as numbers are named in "
            f"{mention('qualitative')}. Then add runs."
        )
    if noise_share > 0.7:
        return "Most of the error is noise, which more runs will not remove. Measure better, or find a missing input."
    if main.held_out != "runs":
        return f"Add new {main.held_out}: more runs of the present ones will not help."
    return "Add runs."


def _of_new_values(weakest: Check, grade: _Grade, space: Space) -> list[_Reservation]:
    if weakest.column is None or _r2(weakest) >= grade.least_r2:
        return []
    worse = _graded(weakest).words
    clause = f" at the values and levels that were run; {_NEW_ROWS[weakest.held_out]}, {worse[0].lower()}{worse[1:]}"
    return [_Reservation(clause=clause, remedy=f"Run more {weakest.held_out} of {space.columns[weakest.column]!r}.")]


def _of_the_design(design: Design, space: Space) -> list[_Reservation]:
    """What no check can show. Only a gap within the runs' own ranges and levels costs the top grade."""
    clause = " for rows like those that were run, and untested for others"
    reservations = []

    def named(columns: list[int] | tuple[int, ...]) -> str:
        return listing((space.columns[column] for column in columns), 8)

    def feasible(rows: np.ndarray) -> np.ndarray:
        rows = space.blank(rows)
        return rows[space.allows(rows, extrapolate=True)] if space.restricted else rows

    if design.constant:
        reservations.append(
            _Reservation(f"{named(design.constant)} never varied, so nothing is known about other values.")
        )
    if few := [column for column, values in design.shared_values.items() if len(values) <= FEW_VALUES]:
        sentence = f"{named(few)} took at most {FEW_VALUES} values, which cannot show the shape between them."
        remedy = f"For rows between those values, run more values of {named(few)}."
        reservations.append(_Reservation(sentence, clause, remedy))
    for folds in design.column_folds:
        if len(folds.columns) > 1 and (count := len(design.shared_values[folds.columns[0]])) < _FEW_RUNS:
            inputs = named(folds.columns)
            sentence = f"{inputs} only changed together, in {count} ways, which cannot vouch for other ways."
            reservations.append(
                _Reservation(sentence, clause, f"For other combinations of {inputs}, run more of them.")
            )
    if untested := design.untested(feasible):
        sentence = (
            f"The runs combine the values of {named(untested)} with those of other inputs in only some ways, so "
            "nothing is known of the other combinations."
        )
        remedy = "Add runs at new combinations. If a rule forbids those, declare it in the space."
        reservations.append(_Reservation(sentence, clause, remedy))
    if design.unrun:
        reservations.append(_Reservation(f"Some levels of {named(list(design.unrun))} were never run."))
    return reservations


def _of_the_errors(validation: Validation, grade: _Grade, space: Space, dropped: int) -> list[_Reservation]:
    main, reservations = validation.main, []
    if dropped:
        outlying = f"{dropped:,} outlying run{'s' if dropped > 1 else ''}"
        sentence = f"These scores leave out {outlying}. If those results are real, predictions near them are wrong."
        reservations.append(_Reservation(sentence, f", apart from {outlying}", "Correct or repeat the outlying runs."))
    if "censored log score" in (main.losses or {}):
        sentence = "No run shows how far a censored value lies beyond its limit, so predictions there are untested."
        reservations.append(_Reservation(sentence))
    if validation.drift < _DRIFT_P:
        sentence = "The errors follow the order of the runs, as if something drifted, so later runs may be off."
        remedy = "Add the time or the run order as an input, or give the days as groups."
        reservations.append(_Reservation(sentence, ", but its errors follow the order of the runs", remedy))
    if weak := weak_levels(validation):
        names = ", ".join(_level_name(level, space) for level in weak[:4])
        ratio = weak[0].error / math.sqrt(1 - _r2(main))
        sentence = f"The error is larger at {names}: up to {ratio:.1f} times the typical one."
        if 1 - weak[0].error ** 2 < grade.least_r2:
            reservations.append(_Reservation(sentence, f", except at {names}", f"Add runs at {names}."))
        else:
            reservations.append(_Reservation(sentence))
    if main.coverage < 0.9 and bdtr(round(main.coverage * main.count), main.count, 0.95) < 0.05:
        remedy = f"{mention('kernel', 'auto')} calibrates intervals on held-out runs."
        calibrated = validation.std_factor is not None
        reservations.append(_Reservation("", ", but its intervals are too narrow", "" if calibrated else remedy))
    return reservations


def weak_levels(validation: Validation) -> list[LevelScore]:
    """The levels whose error is well above that of all runs, the worst first."""
    if validation.main.skill is not None:  # chance alone makes errors larger where rates are high
        return []
    typical = math.sqrt(max(1 - _r2(validation.main), 0))
    weak = [level for level in validation.levels if level.count >= 3 and level.error > _WEAK_LEVEL * typical > 0]
    return sorted(weak, key=lambda level: -level.error)


def _level_name(level: LevelScore, space: Space) -> str:
    factor = space.columns[level.column]
    return f"level {str(space.factors[factor].levels[level.code])!r} of {factor!r}"


def _of_the_size(main: Check, design: Design) -> list[_Reservation]:
    count, units = (main.count, "runs") if main.groups is None else (main.groups, main.held_out)
    count = len(design.x) if design.complete else min(count, len(design.distinct))
    if count >= _FEW_RUNS:
        return []
    remedy = f"Add {units}." if _r2(main) >= _grades(main).accurate.least_r2 else ""
    return [_Reservation("", f", as far as {count} {units} can tell", remedy)]
