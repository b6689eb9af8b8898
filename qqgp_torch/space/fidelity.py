"""The column that says how faithful, and so how costly, each run was."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, about, is_finite, mention
from .columns import as_frame, find_column, level_codes
from .factors import Factor
from .labels import Label, Matcher
from .space import Space


@dataclass(frozen=True)
class Fidelity:
    """It is no input of the model, which is that of the last level.

    Attributes:
        levels: The cheapest first.
        costs: That of one run at each level, if they were given.
    """

    name: str
    levels: tuple[Label, ...]
    costs: tuple[float, ...] | None = None

    @classmethod
    def read(cls, option: Any) -> Fidelity | None:
        """From `{name: levels}` or `{name: {level: cost}}`, or None."""
        if option is None:
            return None
        name, levels = next(iter(option.items())) if isinstance(option, Mapping) and len(option) == 1 else ("", None)
        if not isinstance(levels, Mapping | list | tuple | np.ndarray | pd.Index):
            example = mention("fidelity", {"mesh": ["coarse", "fine"]})
            message = f"Name one column and list its levels, cheapest first, as in {example}. {option!r} does not."
            raise InputError(message, option="fidelity")
        with about(mention("fidelity"), "fidelity"):
            labels = Factor(list(levels)).levels
            costs = list(levels.values()) if isinstance(levels, Mapping) else None
            if costs is not None and not all(is_finite(cost) and cost > 0 for cost in costs):
                raise InputError(f"Each cost must be a positive number, and these are {costs}.")
            if costs is not None and costs != sorted(costs):
                raise InputError(f"The levels must come cheapest first, and their costs are {costs}.")
        return cls(str(name), labels, costs and tuple(map(float, costs)))  # type: ignore[arg-type]

    @property
    def last(self) -> int:
        """The code of the level that the model is of."""
        return len(self.levels) - 1

    def up_to(self, last: int) -> Fidelity:
        """With the levels up to the code `last`."""
        return Fidelity(self.name, self.levels[: last + 1], self.costs and self.costs[: last + 1])

    def option(self) -> dict[str, Any]:
        """What `read` takes."""
        if self.costs is None:
            return {self.name: list(self.levels)}
        return {self.name: dict(zip(self.levels, self.costs, strict=True))}

    def codes(self, frame: pd.DataFrame, *, required: bool = False) -> np.ndarray:
        """(n,) the level of each row. A table without the column is of the last level, unless that is `required`."""
        if not (required or Matcher(frame.columns).candidates(self.name)):
            return np.full(len(frame), self.last)
        with about(mention("fidelity"), "fidelity"):
            return level_codes(frame.iloc[:, find_column(frame, self.name, "fidelity")], self.levels)

    def labels(self, codes: np.ndarray) -> np.ndarray:
        """Undo `codes`."""
        return np.array(self.levels, dtype=object)[codes]

    def frame(self, X: Any, space: Space, position: int) -> pd.DataFrame:
        """Rows as a table. An array with one column too many for the space has the fidelity at that `position`."""
        names = [*space.names[:position], self.name, *space.names[position:]]
        return as_frame(X, names if as_frame(X).shape[1] == len(names) else space.names)

    def beside(self, space: Space) -> Space:
        """The space with this column as its last factor, by which a table of all levels is read."""
        return space.changed({self.name: Factor(self.levels)})

    def apart(self, space: Space) -> Space:
        """The space without this column."""
        position = Matcher(space.names).find(self.name)
        if position is None:
            return space
        others = {name: own for name, own in space.inputs.items() if name != space.names[position]}
        with about(f"Without the fidelity {self.name!r}, which is no input", "fidelity"):
            rest = Space(others, constraints=space.constraints, forbidden=space.forbidden)
        return rest.observing(space.observed)
