"""Campaigns in which every run that can be made is a row of a table, so that each strategy has the same choice."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import qqgp_torch as qq

from ..study import Run

#: The file, the response, its goal, and the columns of numbers that are factors.
TABLES = {
    "direct_arylation": ("real/direct_arylation.csv", "yield", "maximize", ()),
    "buchwald_hartwig": ("field/buchwald_hartwig.csv.gz", "yield", "maximize", ()),
    "opv_overlap": ("field/opv_overlap.csv.gz", "PredictedSO", "maximize", ()),
    "sevenzip": ("field/sevenzip.csv.gz", "time", "minimize", ("filterOff", "headerCompressionOff", "mtOff")),
}
CANTILEVER = "cantilever"


@dataclass(frozen=True)
class Campaign:
    """Every possible run `X` with its results `Y`, the `goals`, and the upper `limits` on responses."""

    X: pd.DataFrame
    Y: pd.DataFrame
    goals: dict[str, str]
    limits: dict[str, float] = field(default_factory=dict)

    @property
    def signs(self) -> np.ndarray:
        return np.array([1.0 if goal == "maximize" else -1.0 for goal in self.goals.values()])

    def regret(self, made: list[int]) -> float:
        """0 once the best is found. 1 is a median run, or with two goals no run within the limits."""
        if len(self.goals) == 1:
            merits = self.signs * self.Y[list(self.goals)].to_numpy()
            return float((merits.max() - merits[made].max()) / (merits.max() - np.median(merits)))
        return 1 - self._area(self.Y.iloc[made]) / self._area(self.Y)

    def _area(self, results: pd.DataFrame) -> float:
        """What these runs beat, for two goals to minimise, up to their limits."""
        first, second = self.goals
        kept = results[(results[list(self.limits)] <= pd.Series(self.limits)).all(axis=1)].sort_values(first)
        widths = np.diff([*kept[first], self.limits[first]])
        return float(widths @ (self.limits[second] - kept[second].cummin()))


def load(run: Run, name: str, seed: int) -> Campaign:
    """A random sample of `run.rows` possible runs, in random order."""
    if name == CANTILEVER:
        return _cantilever(max(run.rows // 5, 60), seed)  # the peers take long over each candidate of two goals
    path, response, goal, coded = TABLES[name]
    table = pd.read_csv(run.data(path))
    table = table.sample(min(run.rows, len(table)), random_state=seed).reset_index(drop=True)
    factors = [*table.select_dtypes(exclude="number"), *coded]
    X = table.drop(columns=response).astype(dict.fromkeys(factors, str)).astype(dict.fromkeys(factors, "category"))
    return Campaign(X, table[[response]], {response: goal})


def _cantilever(rows: int, seed: int) -> Campaign:
    """A hollow beam, 1.5 m long, with 4 kN at its tip. Mass in kg and deflection in mm are to be low."""
    materials = {  # stiffness in GPa, density in kg/m³, allowed stress in MPa
        "steel": (205, 7850, 180),
        "aluminium": (70, 2700, 110),
        "titanium": (114, 4430, 380),
        "glass fibre": (30, 1900, 140),
    }
    sizes = {"height": (0.06, 0.2), "width": (0.04, 0.12), "wall": (0.002, 0.01)}
    X = qq.designs.lhd(
        qq.Space({**sizes, "material": list(materials), "section": ["box", "oval", "I"]}), rows, seed=seed
    )
    stiffness, density, allowed = np.array([materials[name] for name in X.material]).T
    inner = X.height - 2 * X.wall, X.width - np.where(X.section == "I", 1, 2) * X.wall
    area = (X.height * X.width - inner[0] * inner[1]) * np.where(X.section == "oval", np.pi / 4, 1)
    inertia = (X.height**3 * X.width - inner[0] ** 3 * inner[1]) * np.where(X.section == "oval", np.pi / 64, 1 / 12)
    results = {
        "mass": 1.5 * density * area,
        "deflection": 4e6 * 1.5**3 / (3e9 * stiffness * inertia),
        "stress": 4e-3 * 1.5 * X.height / (2 * inertia * allowed),
    }
    goals = {"mass": "minimize", "deflection": "minimize"}
    return Campaign(X, pd.DataFrame(results), goals, {"mass": 25.0, "deflection": 25.0, "stress": 0.7})
