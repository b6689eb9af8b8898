"""For a machine with a card: whether it agrees with the CPU, and how much faster it is."""

from typing import Any

import numpy as np
import pandas as pd
import torch

import qqgp_torch as qq

from .. import Profiles, Run, Skip, Study, side_by_side
from ..quiet_fit import fit_quietly
from . import _families

_TIMED: dict[str, tuple[dict[str, Any], int]] = {
    "default": ({}, 1),
    "ezgp": ({"kernel": "ezgp", "method": "exact", "inference": qq.MAP(starts=1, steps=20)}, 1),
    "lazy": ({"kernel": "ec", "method": qq.Lazy(backend="torch"), "inference": qq.MAP(starts=1, steps=5)}, 1),
    "vecchia": ({"kernel": "sezgp", "method": qq.Vecchia(m_fit=25, n_fit=None)}, 20),
}


def measure(run: Run) -> dict[str, float]:
    if run.card.startswith("cuda") and not torch.cuda.is_available():
        raise Skip("it needs a CUDA device")
    ours, usual = (_families.results(run.family, device) for device in (run.card, "cpu"))
    row = {"largest difference": float(np.max(np.abs(ours - usual)) / np.max(np.abs(usual)))}
    if run.family not in _TIMED:
        return row
    options, multiple = _TIMED[run.family]
    (X, y), new = _families.table(multiple * run.runs), _families.table(run.runs, seed=1)[0]

    def work(device: str) -> None:
        fit_quietly(qq.Emulator(**options, device=device), X, y).predict(new, return_std=True)

    seconds = side_by_side({"card": lambda: work(run.card), "cpu": lambda: work("cpu")}, repeats=1, warm_up=False)
    return row | {"runs": len(y), "card seconds": seconds["card"], "speed-up": seconds["cpu"] / seconds["card"]}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """The difference is relative to the largest result. A speed-up is that of one fit and prediction."""
    return rows.drop(columns="replication").groupby("family", sort=False).median()


STUDY = Study(
    title="Agreement with the CPU for every family of model, and the speed-up, on a CUDA device",
    settings={
        "family": Profiles(["ezgp"], _families.FAMILIES, _families.FAMILIES),
        "card": Profiles("cpu", "cuda", "cuda"),
        "runs": Profiles(20, 3_000, 10_000),
    },
    over=("family",),
    measure=measure,
    table=table,
    timed=True,
)
