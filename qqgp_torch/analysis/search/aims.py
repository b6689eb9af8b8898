"""What a search is for: goals for some responses, and limits on others."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError, check_choice, is_finite, listing, mention
from ...space.linear import parse_linear
from ..views import View, features_in, joined, view_of, views_of
from .copula import given_inside
from .hedge import Hedge, hedge_of
from .improvement import log_closeness, log_improvement

GOALS = ("explore", "minimize", "maximize", "target", "contour")
_SIGNS = {"minimize": -1, "maximize": 1}
_MOST_GOALS = 5


@dataclass(frozen=True)
class Goal:
    """To raise (`sign` 1) or lower (-1) one of an aim's views, or (0) to bring it to `value`, which is `latent`."""

    view: int
    sign: int
    value: float = 0.0
    latent: float = 0.0

    def merit(self, mean: np.ndarray) -> np.ndarray:
        """Of latent values. Higher is better."""
        return self.sign * mean if self.sign else -np.abs(mean - self.latent)

    def excess(self, mean: np.ndarray, std: np.ndarray, threshold: np.ndarray) -> np.ndarray:
        """The log of the amount by which the merit of a normal latent value is expected to exceed a threshold."""
        if self.sign:
            return np.log(std) + log_improvement((self.sign * mean - threshold) / std)
        return log_closeness(mean - self.latent, std, -threshold)


@dataclass(frozen=True)
class Limit:
    """One of an aim's views must lie between two latent values, which are the `ends` in its own units."""

    view: int
    low: float
    high: float
    ends: tuple[float, float]


@dataclass(frozen=True)
class ChanceLimit:
    """A predicted probability must lie between two values. It holds the model's doubt already, so this is a rule."""

    view: View
    low: float
    high: float

    def shortfall(self, rows: np.ndarray) -> np.ndarray:
        """(m,) by how much the prediction at encoded rows (m, d) misses."""
        chance = self.view.outputs(rows)[:, 0]
        return np.maximum(self.low - chance, chance - self.high).clip(min=0)


@dataclass(frozen=True, eq=False)
class Aim:
    """`kind` is "explore", "contour" or "improve". The first `explored` views are those that exploring serves.

    Attributes:
        input_limits: The entries of `subject_to` that name inputs alone.
        correlation: (views, views) that of their errors at one row.
    """

    kind: str
    views: list[View]
    goals: list[Goal]
    limits: list[Limit]
    input_limits: list[str]
    explored: int
    chance_limits: list[ChanceLimit]
    correlation: np.ndarray
    hedge: Hedge | None = None

    @classmethod
    def read(
        cls, model: Any, goal: Any, level: Any, response: object, subject_to: Any, target_curve: Any = None
    ) -> Aim:
        """Check the options that `suggest` and `optimum` share."""
        views: list[View] = []

        def position(view: View) -> int:
            views.extend([view] * all(view.label != other.label for other in views))
            return [other.label for other in views].index(view.label)

        def named(name: object) -> View:
            return view_of(model, name, scalar=True, target_curve=target_curve)

        if goal == "target" and level is None and target_curve is not None:
            if response is None and isinstance(target_curve, Mapping):
                goal = {f"{name}.distance": "minimize" for name in target_curve}
            else:
                goal, response = "minimize", "distance" if response is None else f"{response}.distance"
        goals: list[Goal] = []
        for name, wanted in _wishes(goal, level, response).items():
            view = named(name)
            if position(view) < len(goals):
                raise InputError(f"{mention('goal')} names {view.label!r} twice.", option="goal")
            sign = _SIGNS[wanted] if isinstance(wanted, str) else 0
            goals.append(Goal(position(view), sign, *(() if sign else (wanted, _reachable(view, wanted)))))
        kind = goal if goal in ("explore", "contour") else "improve"
        views.extend(views_of(model, response, target_curve) if kind == "explore" else ())
        explored = len(views)
        bounds, input_limits = _read_limits(model, subject_to)
        ranges = dict[int, tuple[float, float]]()
        for name, low, high in bounds:
            place = position(named(name))
            before = ranges.get(place, (low, high))
            ranges[place] = max(low, before[0]), min(high, before[1])
        limits, chance_limits = [], []
        for place, ends in ranges.items():
            latent = _latent_limits(views[place], *ends)
            if views[place].is_chance:
                chance_limits.append(ChanceLimit(views[place], *ends))
            else:
                limits.append(Limit(place, *latent, ends))
        if target_curve is not None and not any(view.sampled and view.label.endswith("distance") for view in views):
            raise InputError(
                f"{mention('target_curve')} is for curves, with {mention('goal', 'target')} or with a goal or limit "
                "on their 'distance'.",
                option="target_curve",
            )
        return cls(kind, views, goals, limits, input_limits, explored, chance_limits, joined(model, views))

    @property
    def sampled(self) -> bool:
        """Whether some of its figures come from random draws."""
        return any(view.sampled for view in self.views)

    @property
    def beliefs(self) -> list[View | Hedge]:
        """Where each view's latent moments come from."""
        return [self.hedge or self.views[0], *self.views[1:]]

    def hedged(self) -> Aim:
        """With any second opinion on a lone goal. That knows only the order of results, so it can serve no limit."""
        lone = len(self.goals) == 1 and self.goals[0].sign and all(limit.view != 0 for limit in self.limits)
        return replace(self, hedge=hedge_of(self.views[0])) if lone else self

    @cached_property
    def least_merits(self) -> np.ndarray:
        """(goals,) below which a goal breaks a limit on its own response."""
        worst = {(limit.view, 1): limit.low for limit in self.limits}
        worst |= {(limit.view, -1): -limit.high for limit in self.limits}
        return np.array([worst.get((goal.view, goal.sign), -np.inf) for goal in self.goals])

    @cached_property
    def other_limits(self) -> list[Limit]:
        """The limits without those ends, which a run that passes the `least_merits` keeps anyway."""
        signs = {goal.view: goal.sign for goal in self.goals}
        opened: dict[int, dict[str, Any]] = {1: {"low": -math.inf}, -1: {"high": math.inf}, 0: {}}
        limits = [replace(limit, **opened[signs.get(limit.view, 0)]) for limit in self.limits]
        return [limit for limit in limits if math.isfinite(limit.low) or math.isfinite(limit.high)]

    def merits(self, means: np.ndarray) -> np.ndarray:
        """(..., m, goals) from each view's latent means (views, ..., m)."""
        return np.stack([goal.merit(means[goal.view]) for goal in self.goals], axis=-1)

    def given(
        self, limits: list[Limit], means: np.ndarray, stds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log chance (m,) that the limits hold at once, and the latent moments (views, m) if they do."""
        return given_inside(means, stds, self.correlation, [(own.view, own.low, own.high) for own in limits])

    def within(self, means: np.ndarray) -> np.ndarray:
        """(..., m) whether latent means (views, ..., m) keep every limit."""
        holds = [(limit.low <= means[limit.view]) & (means[limit.view] <= limit.high) for limit in self.limits]
        return np.all([np.ones(means.shape[1:], bool), *holds], axis=0)

    def shortfall(self, rows: np.ndarray) -> np.ndarray:
        """(m,) by how much encoded rows (m, d) miss the `chance_limits`."""
        return sum((limit.shortfall(rows) for limit in self.chance_limits), np.zeros(len(rows)))

    def moments(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each view's latent means and standard deviations (views, m) at encoded rows (m, d)."""
        means, variances = np.array([belief.latent_moments(rows) for belief in self.beliefs]).swapaxes(0, 1)
        return means, np.sqrt(np.maximum(variances, 1e-24))


def _wishes(goal: Any, level: Any, response: object) -> dict[Any, Any]:
    """For each response with a goal, "minimize", "maximize" or a value."""
    if not isinstance(goal, Mapping):
        check_choice("goal", goal, GOALS)
        if goal in ("target", "contour"):
            if not is_finite(level):
                raise InputError(
                    f"{mention('goal', goal)} needs {mention('level')}, the value of the response to find, "
                    f"not {level!r}.",
                    option="goal",
                )
            return {response: float(level)}
        if level is not None:
            raise InputError(
                f"{mention('level')} is for {mention('goal', 'contour')} or {mention('goal', 'target')}, "
                f"not {mention('goal', goal)}.",
                option="level",
            )
        return {} if goal == "explore" else {response: goal}
    if level is not None or response is not None:
        raise InputError(
            f"A {mention('goal')} for each response takes no {mention('level')} or {mention('response')}. "
            "Give a target as its number.",
            option="goal",
        )
    if not 1 <= len(goal) <= _MOST_GOALS:
        raise InputError(
            f"{mention('goal')} takes 1 to {_MOST_GOALS} responses, not {len(goal)}. "
            f"Turn some into {mention('subject_to')}.",
            option="goal",
        )
    for name, wanted in goal.items():
        if not is_finite(wanted):
            check_choice(f"goal (or a number) for {name!r}:", wanted, _SIGNS)
    return dict(goal)


def _reachable(view: View, level: float) -> float:
    """A value of the response on the latent scale."""
    scale = view.scale
    _check_known(view, level, "level")
    if view.log and level <= 0:
        raise InputError(
            f"A model with {mention('transform', 'log')} never reaches the level {level!r}: it is always positive.",
            option="level",
        )
    if (scale.firm and not scale.lowest <= level <= scale.highest) or not math.isfinite(view.latent(level)):
        low, high = scale.reach
        raise InputError(f"This model never reaches the level {level!r}: it stays between {low:g} and {high:g}.")
    return view.latent(level)


def _check_known(view: View, value: float, option: str) -> None:
    if view.known_up_to < value < math.inf:
        raise InputError(
            f"The curves end at {view.known_up_to:g}, so the model cannot compare {view.label!r} with {value:g}.",
            option=option,
        )


def _latent_limits(view: View, low: float, high: float) -> tuple[float, float]:
    for end in (low, high):
        _check_known(view, end, "subject_to")
    least, most = view.scale.reach
    if low >= high or high < least or low > most or (view.log and high <= 0):
        raise InputError(
            f"{mention('subject_to')} wants {view.label!r} between {low:g} and {high:g}, "
            "which this model never predicts.",
            option="subject_to",
        )
    ends = (-math.inf if low <= least else view.latent(low)), math.inf if high >= most else view.latent(high)
    return float(np.nan_to_num(ends[0], nan=-np.inf, neginf=-np.inf)), float(
        np.nan_to_num(ends[1], nan=np.inf, posinf=np.inf)
    )


def _read_limits(model: Any, subject_to: Any) -> tuple[list[tuple[str, float, float]], list[str]]:
    """The response and the interval of each limit, and the constraints on inputs."""
    if not isinstance(subject_to, Iterable | None) or isinstance(subject_to, Mapping):
        raise InputError(
            f"{mention('subject_to')} must be a list such as ['cost <= 5'], not {subject_to!r}.", option="subject_to"
        )
    bounds = list[tuple[str, float, float]]()
    on_inputs = []
    for text in [subject_to] if isinstance(subject_to, str) else subject_to or ():
        features = [name for name in features_in(model, text) if name not in model.space_.names]
        responses = list(dict.fromkeys([*features, *model.response_names_]))
        rules = parse_linear(text, [*responses, *model.space_.names])
        if not any(rule.weights[: len(responses)].any() for rule in rules):
            on_inputs.append(text)
            continue
        for rule in rules:
            first, *others = np.flatnonzero(rule.weights)
            if others or rule.equal or first >= len(responses):
                raise InputError(
                    f"The limit {text!r} must compare one of {listing(responses, 6)} with a number, by <= or >=. "
                    "For a sum, fit that sum as a response. For an exact value, give it as a goal."
                )
            end = rule.limit / rule.weights[first]
            low, high = (-math.inf, end) if rule.weights[first] > 0 else (end, math.inf)
            bounds.append((responses[first], low, high))
    return bounds, on_inputs
