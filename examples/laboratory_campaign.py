"""A laboratory campaign: raise the yield of a made-up reaction and lower its cost, while hot runs boil dry."""

import numpy as np
import pandas as pd

import qqgp_torch as qq

solvents = pd.DataFrame(
    {"polarity": [1.0, 0.65, 0.46, 0.21, 0.1], "boils": [100, 78, 82, 66, 111]},
    index=["water", "ethanol", "acetonitrile", "THF", "toluene"],
)
space = qq.Space(
    {
        "heat": qq.Range(30, 110, step=5),
        "catalyst": qq.Range(0.1, 10, log=True),
        "solvent": qq.Factor(list(solvents.index), descriptors=solvents),
    }
)
generator = np.random.default_rng(0)


def react(runs: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The runs that worked, their results, and the runs that boiled dry."""
    polarity, boils = solvents.loc[runs.solvent].to_numpy().T
    pace = np.sqrt(runs.catalyst) * np.exp((runs.heat - 80) / 25 - 6 * (polarity - 0.5) ** 2)
    measured = (100 * pace / (1 + pace) + generator.normal(0, 1.5, len(runs))).clip(0, 100)
    results = pd.DataFrame({"yield": measured, "cost": 2 + runs.catalyst + runs.heat / 50})
    worked = runs.heat < boils + 15
    return runs[worked], results[worked], runs[~worked]


X, Y, failed = react(qq.designs.maximin_lhd(space, 20))
model = qq.Emulator(space=space, effort="quick").fit(X, Y, failed=failed)
goals = {"yield": "maximize", "cost": "minimize"}
for week in range(1, 4):
    X, Y, failed = react(qq.analysis.suggest(model, 4, goal=goals))
    model.update(X, Y, failed=failed)
    print(f"Week {week}: {len(failed)} of 4 runs boiled dry, and the best yield was {Y['yield'].max():.0f}%.")

front = qq.analysis.optimum(model, goals, points=8)
print(front.table[[*space.names, "yield_mean", "cost_mean", "probability"]].round(2))
front.plot().figure.savefig("laboratory_campaign.png", dpi=110)
