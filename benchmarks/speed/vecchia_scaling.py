"""Time and peak memory of scaled Vecchia, or of the default, as the runs grow. Each size has its own process."""

from typing import Any

import pandas as pd

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, in_child, score

_MODELS: dict[str, dict[str, Any]] = {"sva": {"kernel": "sezgp", "method": "vecchia"}, "default": {}}


def fit_and_predict(name: str, n: int, new: int, seed: int, device: str) -> dict[str, float]:
    simulator = qq.simulators.borehole()
    model = qq.Emulator(space=simulator.space, device=device, **_MODELS[name])
    return score(model, *simulator.sample(n, seed=seed), *simulator.sample(new, seed=seed + 1))


def measure(run: Run) -> dict[str, float]:
    check_choice("model", run.model, _MODELS)
    finished = in_child(fit_and_predict, run.model, run.n, run.new, run.seed, run.device)
    return finished.value | {"peak_mb": finished.peak_mb}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Medians, and each size's time over that of the size before it."""
    result = rows.groupby("n")[["rmse", "coverage", "seconds", "cpu_seconds", "peak_mb"]].median()
    return result.assign(time_ratio=result.seconds / result.seconds.shift())


STUDY = Study(
    title="Vecchia from 10,000 to 1,000,000 runs",
    settings={
        "n": Profiles([50], [10_000, 100_000], [10_000, 100_000, 1_000_000]),
        "new": Profiles(10, 10_000, 10_000),
        "model": "sva",
        "replications": 1,
    },
    over=("n",),
    measure=measure,
    table=table,
    timed=True,
)
