"""What a fitted model of curves has learned."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...inference.nuts.convergence import doubts
from ..display import Section, note_lines, pairs
from ..findings import Findings

_PRINTED_ROWS = 14


@dataclass(frozen=True, repr=False)
class CurveSummary(Findings):
    """A model of curves, in the user's names and units. It prints as a few sentences, and `details()` adds the tables.

    It has the attributes of `Findings`, and these.

    Attributes:
        variable: Its name, if it was given by name.
        points: The fewest and the most values that a run has.
        loo: `rmse`, `r2` (against the mean curve) and `coverage` of the 95% intervals over all times, from `loo()`.
        by_time: Those scores, and `noise_std`, at each time. Points at other times count for the nearest.
        tables: The model's own, such as "Components".
        notes: The model's own numbers, and the sampler's diagnostics.
        choices: Sentences on the scale, its limits and any alignment.
    """

    model: str
    variable: str | None
    times: int
    points: tuple[int, int]
    kernel: str
    inference: str
    loo: dict[str, float]
    by_time: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    notes: dict[str, Any]
    choices: tuple[str, ...]

    def _title(self) -> str:
        subject = "curves" if self.variable is None else f"the curves of {self.variable}"
        times = " to ".join(f"{count:,}" for count in dict.fromkeys(self.points))
        return f"Emulator of {subject} with {times} times from {self.runs:,} runs"

    def _chosen(self) -> Iterator[str]:
        yield from self.choices
        if self.model != "auto":
            yield f"The model is {self.model!r}, with the kernel {self.kernel!r}."
        if count := self.notes.get("components"):
            yield f"Each curve is built from {count} shape{'s' * (count > 1)}."
        yield from self.inferred
        sampled = [row for table in self.tables.values() if "r_hat" in table for row in table.to_dict("records")]
        yield from [text for text in map(doubts, [self.notes, *sampled]) if text][:1]

    def _sections(self) -> Iterator[Section]:
        lines = [
            f"model {self.model}, kernel {self.kernel}, inference {self.inference}",
            f"validation: {pairs(self.validation)}",
        ]
        yield "\n".join(lines + note_lines(self.notes)), None
        yield from self._tables()
        for title, table in self.tables.items():
            step = -(-len(table) // _PRINTED_ROWS)
            yield (title, table) if step <= 1 else (f"{title} (one row in {step})", table[::step])
