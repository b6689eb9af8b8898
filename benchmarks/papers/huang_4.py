"""Example 4 of Huang et al.: four surfaces on six kinds of design, with and without forward selection."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq

from .. import Profiles, Run, Study, figures
from ._huang import MODELS, pooled, rmse, selected, wanted

RANDOM, OPTIMAL = ["RLHD", "SLHD", "CSLHD"], ["IUD", "USLHD", "OCSLHD"]
KINDS = {"SLHD": "slhd", "CSLHD": "cslhd", "IUD": "identical_lhd", "USLHD": "uniform_slhd", "OCSLHD": "ocslhd"}
SURFACES = {1: "I", 2: "II", 3: "III", 4: "IV"}
PARTNERS = {1: 2, 2: 1, 3: 4, 4: 3}
SPACE = qq.simulators.huang_4().space


@cache
def design(name: str, n: int, seed: int) -> pd.DataFrame:
    if name != "RLHD":
        return qq.designs.KINDS[KINDS[name]](SPACE, 4 * n, seed=seed)
    own = [qq.designs.lhd(qq.Space(SPACE.ranges), n, seed=4 * seed + k).to_numpy() for k in range(4)]
    return SPACE.decode(np.column_stack([np.concatenate(own), np.arange(4).repeat(n)]))


def measure(run: Run) -> list[dict[str, Any]]:
    simulator, X = qq.simulators.huang_4(run.seed), design(run.design, run.n, run.seed)
    side = np.arange(40) / 40
    new = SPACE.decode(np.stack(np.meshgrid(side, side, np.arange(4)), axis=-1).reshape(-1, 3))
    y, rows = simulator(X), []
    selection = selected(run, SPACE, X, y) if run.selection else None
    errors = (selection.predict if selection else pooled(run, SPACE, X, y))(new) - simulator(new)
    for level, surface in SURFACES.items():
        rows.append({"surface": surface, "rmse": rmse(errors[new["z1"] == level])})
        if selection:
            chosen = selection.selected[level]
            rows[-1] |= {"partner": int(PARTNERS[level] in chosen), "partner_only": int(chosen == [PARTNERS[level]])}
    return rows


def table(rows: pd.DataFrame) -> pd.DataFrame:
    keys = ["design", "model", "selection"]
    shares = rows.groupby(keys, sort=False)[[name for name in ("partner", "partner_only") if name in rows]].mean()
    return rows.pivot_table("rmse", keys, "surface", "median", sort=False).join(shares)


def figure(rows: pd.DataFrame, run: Run, designs: list[str], selection: bool) -> Figure:
    rows = rows[(rows["selection"] == selection) | rows["model"].isin(["IK", "default"])]
    page, axes = figures.panels(4 * len(designs), columns=4, size=(2.9, 2.3))
    for k, ax in enumerate(axes):
        name, surface = designs[k // 4], SURFACES[k % 4 + 1]
        own = rows[(rows["design"] == name) & (rows["surface"] == surface)]
        label, title = "RMSE" if k % 4 == 0 else " ", f"{name}, Surface {surface}"
        figures.boxes(ax, own, "model", "rmse", label=label, title=title, order=run.model)
        ax.set_ylim(
            0, 1.05 * max(rows.loc[rows["design"].isin(designs) & (rows["surface"] == surface), "rmse"], default=1)
        )
    return page


STUDY = Study(
    title="Huang, Figures 3 to 6: four surfaces, six designs, with and without forward selection",
    settings={
        "design": Profiles(["CSLHD"], RANDOM + OPTIMAL, RANDOM + OPTIMAL),
        "model": Profiles(["EC"], MODELS, MODELS),
        "selection": [False, True],
        "n": Profiles(5, 16, 16),
        "replications": Profiles(1, 5, 500),
    },
    over=("design", "model", "selection"),
    only=lambda run: wanted(run) and not (run.selection and run.model in ("IK", "default")),
    measure=measure,
    table=table,
    figures={
        "huang_3": partial(figure, designs=RANDOM, selection=False),
        "huang_4": partial(figure, designs=OPTIMAL, selection=False),
        "huang_5": partial(figure, designs=RANDOM, selection=True),
        "huang_6": partial(figure, designs=OPTIMAL, selection=True),
    },
)
