"""The fidelity of each run, and what it costs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, mention
from ..space.fidelity import Fidelity
from ..space.labels import plain
from ..space.space import Space


@dataclass(frozen=True, eq=False)
class RunLevels:
    """Encodes *runs* (m, d + 1): the encoded rows of the model's `space`, and then the code of each one's fidelity.

    Without a fidelity there is one level, which costs 1, so that a budget counts runs.
    """

    space: Space
    fidelity: Fidelity | None = None

    def __post_init__(self) -> None:
        if self.fidelity is not None and self.fidelity.costs is None:
            costs = {level: 10**k for k, level in enumerate(self.fidelity.levels)}
            example = mention("fidelity", {self.fidelity.name: costs})
            raise InputError(f"The loop needs the cost of each fidelity, as in {example}.", option="fidelity")

    @classmethod
    def of(cls, space: Space, model: Any) -> RunLevels:
        """Those of an unfitted emulator. The space may list its fidelity as a factor."""
        fidelity = Fidelity.read(getattr(model, "fidelity", None))
        return cls(space if fidelity is None else fidelity.apart(space), fidelity)

    @property
    def inputs(self) -> Space:
        """All that the simulator is given."""
        return self.space if self.fidelity is None else self.fidelity.beside(self.space)

    @property
    def costs(self) -> np.ndarray:
        """(levels,) that of one run, cheapest first."""
        return np.array((self.fidelity and self.fidelity.costs) or [1.0])

    def cost_of(self, runs: np.ndarray) -> np.ndarray:
        """(m,)"""
        return self.costs[runs[:, -1].astype(int)]

    def is_last(self, runs: np.ndarray) -> np.ndarray:
        """(m,) whether each is at the level that the model is of."""
        return runs[:, -1] == len(self.costs) - 1

    def at(self, rows: np.ndarray, code: int = -1) -> np.ndarray:
        """The runs at encoded rows (m, d) and one level, which by default is the last."""
        return np.column_stack([rows, np.full(len(rows), code % len(self.costs))])

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        """The runs of a table, which may be empty."""
        if not len(table):
            return np.zeros((0, len(self.space.names) + 1))
        codes = np.zeros(len(table)) if self.fidelity is None else self.fidelity.codes(table)
        return np.column_stack([self.space.encode(table), codes])

    def keywords(self, runs: np.ndarray) -> list[dict[str, Any]]:
        """The inputs of each run in Python's own types, with None for one that does not apply."""
        table = self.space.decode(runs[:, :-1])
        for name, scale in self.space.scales.items():
            if scale.whole:  # a column with gaps comes as floats
                table[name] = table[name].round().astype("Int64")
        if self.fidelity is not None:
            table[self.fidelity.name] = self.fidelity.labels(runs[:, -1].astype(int))
        rows = table.astype(object).to_dict("records")
        return [{name: None if pd.isna(value) else plain(value) for name, value in row.items()} for row in rows]
