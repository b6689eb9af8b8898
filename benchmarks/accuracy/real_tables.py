"""The default on 36 real tables, as ratios to the best of six peers, whose scores come with the tables."""

import warnings

import numpy as np
import pandas as pd

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, data
from ..measures import distribution_scores


def measure(run: Run) -> list[dict[str, object]]:
    check_choice("half", run.half, ["tune", "check"])
    cases = {name: case for name, case in data.wide_cases(run).items() if case["half"] == run.half}
    rows = []
    for name, case in list(cases.items())[: run.tables]:
        X, y, X_new, y_new = data.load_wide(run, name, run.runs, seed=run.runs)
        with warnings.catch_warnings(action="ignore"):
            prediction = qq.Emulator(effort=run.effort, device=run.device).fit(X, y).predict_distribution(X_new)
        scores = distribution_scores(prediction, y_new)
        peer_rmse, peer_pinball = case["scores"][str(run.runs)]["peer"]
        ratios = {"rmse": scores["rmse"] / peer_rmse, "pinball": scores["pinball"] / peer_pinball}
        rows.append({"table": name, **ratios, "coverage": scores["coverage"]})
    return rows


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """A column for each half."""
    return pd.DataFrame(
        {
            half: {
                "rmse ratio": np.exp(np.log(own.rmse).mean()),
                "pinball ratio": np.exp(np.log(own.pinball).mean()),
                "worst rmse ratio": own.rmse.max(),
                "share over 1.25": (own.rmse > 1.25).mean(),
                "coverage": own.coverage.mean(),
                "share covering under 0.88": (own.coverage < 0.88).mean(),
            }
            for half, own in rows.groupby("half", sort=False)
        }
    ).rename_axis("measure")


STUDY = Study(
    title="The default on real tables, over the best of six peers",
    settings={
        "half": Profiles(["tune"], ["tune"], ["tune", "check"]),
        "runs": Profiles([50], [50, 200], [50, 200]),
        "tables": Profiles(1, None, None),
        "effort": "normal",
        "replications": 1,
    },
    over=("half", "runs"),
    measure=measure,
    table=table,
)
