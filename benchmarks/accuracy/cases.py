"""Any options of the emulator on the public cases, such as `case=hoip,suzuki options.kernel=lvgp`."""

import pandas as pd

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, data, score


def measure(run: Run) -> dict[str, float]:
    model = qq.CurveEmulator() if run.case in data.CURVES else qq.Emulator()
    for option in run.options:
        check_choice("option", option, model.get_params())
    split = data.head(data.load(run, run.case), run.rows)
    return {"runs": len(split.y), **score(model.set_params(**{"device": run.device} | run.options), *split)}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    middle = {column: (column, "median") for column in ("runs", "rmse", "r2", "seconds", "cpu_seconds")}
    return rows.groupby("case", sort=False).agg(splits=("rmse", "size"), **middle, coverage=("coverage", "mean"))


STUDY = Study(
    title="RMSE, coverage and time of any options on the fixed public splits",
    settings={
        "case": Profiles(["hoip"], list(data.CASES), list(data.TABLES)),
        "replications": Profiles(1, 1, 10),
        "rows": Profiles(40, None, None),
        "options": {},
    },
    over=("case",),
    only=data.has_split,
    measure=measure,
    table=table,
    timed=True,
)
