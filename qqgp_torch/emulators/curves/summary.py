"""What a fitted model of curves has learned."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...transforms.distribution import root_mean_square
from ..prediction import LeaveOneOut
from ..summary import paragraph
from ..verdict import Verdict

_PRINTED_ROWS = 14


@dataclass(frozen=True, repr=False)
class CurveSummary:
    """A model of curves, in the user's names and units.

    Attributes:
        loo: `rmse`, `r2` (against the mean curve) and `coverage` of the 95% intervals over all times, leaving out
            one run at a time at the fitted parameters.
        by_time: Those scores, and `noise_std`, at each time.
        inputs: For each input, `share`: how much of the predicted curves' variance involves it.
        tables: The model's own, such as "Components".
        notes: The model's own numbers, and the sampler's diagnostics.
        verdict, checks: How far the model can be trusted, and the held-out scores behind that.
        inferred: The rules that were read off the runs, and the failed runs, in sentences.
    """

    model: str
    runs: int
    times: int
    kernel: str
    inference: str
    transform: str | None
    loo: dict[str, float]
    by_time: pd.DataFrame
    inputs: pd.DataFrame
    tables: dict[str, pd.DataFrame]
    notes: dict[str, Any]
    verdict: Verdict
    checks: pd.DataFrame
    inferred: tuple[str, ...]

    def __repr__(self) -> str:
        scale = f" on the {self.transform} scale" if self.transform else ""
        lines = [
            f"Emulator of curves with {self.times:,} times{scale} from {self.runs:,} runs",
            *paragraph(str(self.verdict)),
            *paragraph(" ".join(self.inferred)),
            f"  model {self.model}, kernel {self.kernel}, inference {self.inference}",
            "  leave-one-out: " + ", ".join(f"{name} {value:.4g}" for name, value in self.loo.items()),
        ]
        for name, value in self.notes.items():
            if np.isscalar(value):
                lines.append(f"  {name}: {value:.4g}" if isinstance(value, float) else f"  {name}: {value!s}")
        for title, table in {"Inputs": self.inputs, **self.tables}.items():
            most = None if title == "Inputs" else _PRINTED_ROWS
            lines += ["", title, table.to_string(float_format="{:.4g}".format, na_rep="", max_rows=most)]
        return "\n".join(lines)


def pooled_scores(loo: LeaveOneOut) -> dict[str, float]:
    """Scores over all runs and times."""
    rmse = float(root_mean_square((loo.observed - loo.mean).ravel()))
    spread = float(root_mean_square((loo.observed - loo.observed.mean(0)).ravel()))
    r2 = 1 - (rmse / spread) ** 2 if np.ptp(loo.observed, axis=0).any() else np.nan
    return {"rmse": rmse, "r2": r2, "coverage": float(np.mean(loo.coverage()))}
