"""What the user asks of the loop, and the sizes of its rounds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..analysis.sampling import generator, uniform_rows
from ..analysis.search.aims import GOALS
from ..analysis.search.region import Region, fresh
from ..designs import maximin_lhd
from ..errors import InputError, check_choice, check_count, is_finite, mention
from ..space.linear import parse_linear
from ..space.sampling import grid_size
from ..space.space import Space
from ..tuning import (
    CHEAP_FIRST_RUNS,
    CHEAP_FIRST_SHARE,
    FIRST_RUNS_PER_INPUT,
    LEAST_FIRST_RUNS,
    LEAST_ROUND,
    ROUND_GROWTH,
)
from .levels import RunLevels

LEAST_BUDGET = 4
EVEN_ROWS = 2048
_DEFAULT_RUNS = 100
_MOST_IN_ROUND = 500
_MOST_EVEN_ROWS = 2**15


@dataclass(frozen=True, eq=False)
class Plan:
    """The options of `emulate` that decide which runs are made. `workers` is how many are made at a time."""

    levels: RunLevels
    given_budget: float | None = None
    error: float | Mapping[str, float] | None = None
    goal: str | Mapping[Any, str | float] | None = None
    level: float | None = None
    response: object = None
    subject_to: tuple[str, ...] = ()
    target_curve: Any = None
    batch: int | None = None
    workers: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        if self.levels.fidelity is None:
            check_count("budget", self.budget, LEAST_BUDGET)
        elif not (is_finite(self.budget) and self.budget >= self._least_cost):
            message = f"With fidelities, {mention('budget')} is a cost, and must be at least {self._least_cost:g}."
            raise InputError(message, option="budget")
        check_count("seed", self.seed, least=0)
        if self.batch is not None:
            check_count("batch", self.batch)
            if self.batch > _MOST_IN_ROUND:
                raise InputError(f"{mention('batch')} can be at most {_MOST_IN_ROUND}.", option="batch")
        errors = list(self.error.values()) if isinstance(self.error, Mapping) else [self.error]
        if self.error is not None and not (errors and all(is_finite(error) and error > 0 for error in errors)):
            raise InputError(
                f"{mention('error')} must be a number above 0 in the units of the response, or one for each of some "
                f"responses, not {self.error!r}.",
                option="error",
            )
        if self.goal is not None and not isinstance(self.goal, Mapping):
            check_choice("goal", self.goal, GOALS)
        if self.target_curve is None and (self.goal in ("target", "contour")) != is_finite(self.level):
            message = f"{mention('goal', 'target')} and {mention('goal', 'contour')} need {mention('level')}"
            raise InputError(f"{message}, a value of the response. No other goal takes one.", option="level")
        if self.goal == "contour" and self.error is not None:
            message = (
                f"{mention('goal', 'contour')} goes on until the budget is spent, and takes no {mention('error')}."
            )
            raise InputError(message, option="error")

    @property
    def space(self) -> Space:
        """That of the model."""
        return self.levels.space

    @property
    def budget(self) -> Any:
        """The most that all the runs may cost."""
        if self.given_budget is not None:
            return self.given_budget
        return _DEFAULT_RUNS if self.levels.fidelity is None else _DEFAULT_RUNS * float(self.levels.costs[-1])

    @property
    def improves(self) -> bool:
        """Whether some run is best."""
        return self.goal not in (None, "explore", "contour")

    @property
    def aim(self) -> dict[str, Any]:
        """The arguments of `suggest` that pursue the goal."""
        goal = "explore" if self.goal is None else self.goal
        others = {name: getattr(self, name) for name in ("level", "response", "subject_to", "target_curve")}
        return {"goal": goal, **others}

    @cached_property
    def region(self) -> Space:
        """The space, within those limits that name inputs alone."""
        on_inputs = []
        for text in self.subject_to:
            with suppress(InputError):  # it names a response, and is checked once those are known
                parse_linear(text, self.space.names)
                on_inputs.append(text)
        return self.space.changed({}, on_inputs)

    @cached_property
    def even_rows(self) -> np.ndarray:
        """(m, d) distinct encoded rows in a fixed order, any first few of which are spread evenly over the region."""
        region, rng = self.region, generator(self.seed)
        count = min(max(EVEN_ROWS, 2 * self._affordable), _MOST_EVEN_ROWS)
        rows = uniform_rows(region, count, rng)[0]
        if grid_size(region) <= count:  # a sample could miss some
            rows = np.concatenate([rows, Region(region, region, region, {}, rows[:0]).spread(count, 1, rng)])
        return rows[fresh(rows, rows[:0])]

    @cached_property
    def first_sizes(self) -> list[int]:
        """Those of the first design at each level. It leaves half of the budget, unless workers would stand idle."""
        unknowns = 1 + self.space.n_quantitative + sum(count - 1 for count in self.space.level_counts)
        usual = max(LEAST_FIRST_RUNS, FIRST_RUNS_PER_INPUT * unknowns)
        cheap_costs = self.levels.costs[:-1]
        for_each = CHEAP_FIRST_SHARE * self.budget / max(len(cheap_costs), 1)
        cheap = [max(min(CHEAP_FIRST_RUNS * usual, int(for_each / cost)), LEAST_BUDGET) for cost in cheap_costs]
        wanted = min(usual, self._affordable) // 2 if cheap else min(usual, self._affordable // 2)
        every_level = max(self.space.level_counts, default=1)
        last = min(self._for_all_workers(max(wanted, every_level, LEAST_BUDGET)), self._affordable)
        return [min(size, len(self.even_rows)) for size in (*cheap, last)]

    def first_design(self) -> np.ndarray:
        """Its runs (m, d + 1), cheapest first."""
        designs = [maximin_lhd(self.region, size, seed=self.seed + k) for k, size in enumerate(self.first_sizes)]
        return np.concatenate([self.levels.at(self.space.encode(rows), k) for k, rows in enumerate(designs)])

    def ends(self, runs: np.ndarray) -> list[int]:
        """How many runs there are after each round, up to the round that follows these runs (n, d + 1)."""
        kind = "goal" if self.improves else "error"
        worth = self.levels.cost_of(runs).cumsum() / self.levels.costs[-1]
        ends = [sum(self.first_sizes)]
        while ends[-1] <= len(runs):
            size = max(LEAST_ROUND[kind], math.ceil(ROUND_GROWTH[kind] * worth[ends[-1] - 1]))
            ends.append(ends[-1] + (self.batch or min(self._for_all_workers(size), _MOST_IN_ROUND)))
        return ends

    def affords_more(self, spent: Any) -> Any:
        """Whether a run at any level can follow these costs."""
        return spent + self.levels.costs[-1] <= self.budget * (1 + 1e-12)

    @property
    def _affordable(self) -> int:
        """How many runs at the last level the whole budget pays for."""
        return int(self.budget / self.levels.costs[-1])

    @property
    def _least_cost(self) -> float:
        return LEAST_BUDGET * float(self.levels.costs.sum())

    def _for_all_workers(self, size: int) -> int:
        return self.workers * math.ceil(size / self.workers)
