"""Fit and predict with the default on the 5,000-run cases, in units of one bare float64 Cholesky factorisation."""

import qqgp_torch as qq

from .. import Profiles, Run, Study, data
from ._speed import in_choleskys


def measure(run: Run) -> dict[str, float]:
    split = data.head(data.load(run, run.case), run.rows)
    return {"runs": len(split.y), **in_choleskys(run, qq.Emulator(device=run.device, effort=run.effort), split)}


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
