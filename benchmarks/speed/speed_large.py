"""Fit and predict with the default on the 5,000-run cases, in units of one bare float64 Cholesky factorisation."""

import torch

import qqgp_torch as qq

from .. import Profiles, Run, Study, data, score, side_by_side
from ._speed import bare_matrix


def measure(run: Run) -> dict[str, float]:
    split, matrix = data.head(data.load(run, run.case), run.rows), bare_matrix(run.cholesky_rows, run.device)
    bare = side_by_side({"bare": lambda: torch.linalg.cholesky(matrix)}, repeats=3, warm_up=False)["bare"]
    ours = score(qq.Emulator(device=run.device, effort=run.effort), *split)
    times = {"seconds": ours["seconds"], "cholesky_seconds": bare, "ratio": ours["seconds"] / bare}
    return {"runs": len(split.y), "rmse": ours["rmse"], "coverage": ours["coverage"], **times}


STUDY = Study(
    title="The default on 5,000 runs against one bare Cholesky factorisation",
    settings={
        "case": Profiles(["sixfactor"], list(data.SIMULATED), list(data.SIMULATED)),
        "replications": Profiles(1, 1, 3),
        "rows": Profiles(20, None, None),
        "cholesky_rows": Profiles(50, 5000, 5000),
        "effort": "normal",
    },
    over=("case",),
    only=data.has_split,
    measure=measure,
    timed=True,
)
