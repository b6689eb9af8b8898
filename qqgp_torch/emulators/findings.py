"""What the summary says of any output, whether a response or curves."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..outputs.output import Output
from ..space.space import Space
from ..validation.scores import Validation
from ..validation.verdict import Verdict
from .design_names import design_names
from .display import Readable, Section

_SHARE_RUNS = 500
_PRINTED_LEVELS = 30


@dataclass(frozen=True, repr=False)
class Findings(Readable):
    """The part of a summary that every emulator has.

    Attributes:
        runs: How many there are.
        design: What kind of design they form.
        transform: The name of the response's scale, or None for its own.
        verdict: How far the model can be trusted.
        checks: The held-out scores behind the verdict, one row for each thing that was held out.
        validation: The weakest of those that speak of every new row, and how it was measured.
        by_level: That check at each level of each factor: its `runs`, `rmse` and 95% `coverage`.
        typical_error, spread: Its root mean squared error, and that of the runs' mean, in the units of y.
        inputs: For each input, `share`: how much of the prediction's variance over the runs involves it. With
            interactions, shares add to more than 1.
        inferred: The rules that were read off the runs, and the failed runs, in sentences.
    """

    runs: int
    design: str
    transform: str | None
    verdict: Verdict
    checks: pd.DataFrame
    validation: dict[str, Any]
    by_level: pd.DataFrame
    typical_error: float
    spread: float
    inputs: pd.DataFrame
    inferred: tuple[str, ...]

    def _tables(self) -> Iterator[Section]:
        yield "Inputs", self.inputs
        if len(self.checks) > 1:
            yield "Checks", self.checks
        if len(self.by_level) > _PRINTED_LEVELS:
            yield "Levels with the largest errors", self.by_level.nlargest(_PRINTED_LEVELS // 3, "rmse")
        elif len(self.by_level) > 1:
            yield "Levels", self.by_level


def findings(output: Output, space: Space, verdict: Verdict, inferred: tuple[str, ...]) -> dict[str, Any]:
    """The fields of `Findings`."""
    validation, spread = output.validation, output.spread
    shares = pd.DataFrame({"share": _shares(output)}, index=list(space.columns))
    return {
        "runs": len(output.rows.runs),
        "design": ", ".join(design_names(output.design, len(output.rows.runs))),
        "transform": output.scale.name,
        "verdict": verdict,
        "checks": _check_table(validation, space),
        "validation": validation.scores(),
        "by_level": _level_table(validation, space, spread),
        "typical_error": typical_error(output),
        "spread": spread,
        "inputs": shares.loc[list(space.names)],
        "inferred": inferred,
    }


def typical_error(output: Output) -> float:
    """The root mean squared error of the weakest general check, in the units of y."""
    r2 = output.validation.main.r2
    return 0.0 if r2 is None else output.spread * math.sqrt(max(1 - r2, 0))


def _check_table(validation: Validation, space: Space) -> pd.DataFrame:
    labels, rows = [], []
    for check in validation.checks:
        labels.append(check.held_out if check.column is None else f"{check.held_out} of {space.columns[check.column]}")
        rows.append((check.count, check.r2, check.coverage))
    return pd.DataFrame(rows, pd.Index(labels, name="held out"), ["runs", "r2", "coverage"]).astype({"r2": float})


def _level_table(validation: Validation, space: Space, spread: float) -> pd.DataFrame:
    factors = [space.columns[level.column] for level in validation.levels]
    labels = [space.factors[name].levels[level.code] for name, level in zip(factors, validation.levels, strict=True)]
    index = pd.MultiIndex.from_arrays([factors, pd.Index(labels, dtype=object)], names=["factor", "level"])
    rows = [(level.count, spread * level.error, level.coverage) for level in validation.levels]
    return pd.DataFrame(rows, index, ["runs", "rmse", "coverage"])


@torch.no_grad()
def _shares(output: Output) -> np.ndarray:
    """(d,) total-effect shares, from how the mean moves when one input is swapped with another run's (Jansen 1999)."""
    x, generator = output.rows.runs.x, np.random.default_rng(0)
    count = _SHARE_RUNS // (10 if any(solver.refits for solver in output.solvers) else 1)
    first, second = (x[torch.as_tensor(generator.integers(len(x), size=count), device=x.device)] for _ in range(2))
    base = output.model.mean(first)
    changes, variances = [], []
    for swapped in torch.eye(x.shape[1], dtype=torch.bool, device=x.device):
        moved = output.model.mean(torch.where(swapped, second, first))
        changes.append(float((moved - base).square().mean()))
        variances.append(float(moved.var(0).mean()))
    return np.array(changes) / (np.mean(variances) + float(base.var(0).mean()) + 1e-20)
