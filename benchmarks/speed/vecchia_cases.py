"""SVA's time to fit and predict on the six cases of Shahrokhian, Hwang and Lin, beside GPBoost's Vecchia on one."""

import qqgp_torch as qq

from .. import Profiles, Run, Study, data
from ..peers.libraries import run_peer
from ._speed import in_choleskys


def measure(run: Run) -> dict[str, float]:
    split = data.head(data.load(run, run.case), run.rows)
    model = qq.Emulator(kernel="sezgp", method="vecchia", device=run.device)
    row = in_choleskys(run, model, split)
    if run.case in run.against_gpboost:
        (peer,) = run_peer("gpboost", [split], run.device, warm_up=True)
        speed_up = peer["seconds"] / row["seconds"]
        row |= {"gpboost_rmse": peer["rmse"], "gpboost_seconds": peer["seconds"], "speed_up": speed_up}
    return row


STUDY = Study(
    title="SVA's time on the six large cases, and against GPBoost",
    settings={
        "case": Profiles(["sixfactor"], list(data.SIMULATED), list(data.SIMULATED)),
        "against_gpboost": Profiles([], ["sixfactor"], ["sixfactor"]),
        "replications": Profiles(1, 1, 3),
        "cholesky_rows": Profiles(50, 5000, 5000),
        "rows": Profiles(40, None, None),
    },
    over=("case",),
    only=data.has_split,
    measure=measure,
    timed=True,
)
