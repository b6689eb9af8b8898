"""What the user asks of the loop, and the sizes of its rounds."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..analysis.sampling import generator, uniform_rows
from ..analysis.search.aims import GOALS
from ..analysis.search.region import Region, fresh
from ..errors import InputError, check_choice, check_count, is_finite, mention
from ..space.linear import parse_linear
from ..space.sampling import grid_size
from ..space.space import Space
from ..tuning import FIRST_RUNS_PER_INPUT, LEAST_FIRST_RUNS, LEAST_ROUND, ROUND_GROWTH

LEAST_BUDGET = 4
_MOST_IN_ROUND = 500
_EVEN_ROWS = 2048


@dataclass(frozen=True, eq=False)
class Plan:
    """The options of `emulate` that decide which runs are made. `workers` is how many are made at a time."""

    space: Space
    budget: int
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
        check_count("budget", self.budget, LEAST_BUDGET)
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
        count = max(_EVEN_ROWS, 2 * self.budget)
        rows = uniform_rows(region, count, rng)[0]
        if grid_size(region) <= count:  # a sample could miss some
            rows = np.concatenate([rows, Region(region, region, region, {}, rows[:0]).spread(count, 1, rng)])
        return rows[fresh(rows, rows[:0])]

    @property
    def most_runs(self) -> int:
        """The budget, or the number of different runs if that is less."""
        return min(self.budget, len(self.even_rows))

    @cached_property
    def first_runs(self) -> int:
        """The size of the first design. It leaves at least half of the budget, unless the workers would stand idle."""
        unknowns = 1 + self.space.n_quantitative + sum(count - 1 for count in self.space.level_counts)
        wanted = min(max(LEAST_FIRST_RUNS, FIRST_RUNS_PER_INPUT * unknowns), self.budget // 2)
        every_level = max(self.space.level_counts, default=1)
        return min(self._for_all_workers(max(wanted, every_level, LEAST_BUDGET)), self.most_runs)

    def ends(self) -> Iterator[int]:
        """How many runs there are after each round. They do not depend on any result."""
        count = self.first_runs
        while count < self.most_runs:
            yield count
            growth = ROUND_GROWTH["goal" if self.improves else "error"]
            size = max(LEAST_ROUND["goal" if self.improves else "error"], math.ceil(growth * count))
            count += self.batch or min(self._for_all_workers(size), _MOST_IN_ROUND)
        yield self.most_runs

    def _for_all_workers(self, size: int) -> int:
        return self.workers * math.ceil(size / self.workers)
