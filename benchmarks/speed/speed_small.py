"""Fit and predict on the small cases: the default, and EzGP on `ex41`, against BoTorch's MixedSingleTaskGP."""

from typing import Any

import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Study, data, score
from ..peers.libraries import run_peer


def measure(run: Run) -> list[dict[str, Any]]:
    splits = {
        (case, split): data.head(data.load(run, case, split), run.rows)
        for case in run.case
        for split in range(1, min(run.ex41_splits if case == "ex41" else run.splits, data.CASES[case].splits) + 1)
    }
    # One process for all of BoTorch's fits. Each side first fits a few runs, so that neither is timed cold.
    theirs = run_peer("botorch", list(splits.values()), run.device, warm_up=run.profile != "smoke")
    score(qq.Emulator(kernel="ezgp", device=run.device), *data.head(next(iter(splits.values())), 20))
    rows = []
    for ((case, _), split), peer in zip(splits.items(), theirs, strict=True):
        for kernel in ("ezgp", "auto") if case == "ex41" else ("auto",):
            ours = score(qq.Emulator(kernel=kernel, device=run.device), *split)
            both = {key: ours[key] for key in ("seconds", "rmse")} | {
                f"botorch_{k}": peer[k] for k in ("seconds", "rmse")
            }
            rows.append({"case": case, "kernel": kernel, **both})
    return rows


def table(rows: pd.DataFrame) -> pd.DataFrame:
    result = rows.drop(columns="replication").groupby(["case", "kernel"], sort=False).median()
    return result.assign(times_faster=result.botorch_seconds / result.seconds)


STUDY = Study(
    title="EzGP and the default against BoTorch on small tables",
    settings={
        "case": Profiles(["ex41"], list(data.SMALL), list(data.SMALL)),
        "splits": Profiles(1, 1, 3),
        "ex41_splits": Profiles(1, 3, 10),
        "rows": Profiles(20, None, None),
    },
    measure=measure,
    table=table,
    timed=True,
)
