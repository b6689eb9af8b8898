"""SVD-ADGP and DLM-ADGP under both engines of NUTS: the time, how well the chains mix, and the predictions."""

import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Study
from ._curves import measured


def measure(run: Run) -> dict[str, float]:
    return measured(run, model=run.model, inference=qq.NUTS(engine=run.engine, **run.nuts))


def table(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(seconds_per_100_effective=100 * rows.seconds / rows.least_effective)
    columns = ["seconds", "least_effective", "r_hat", "rmse", "coverage", "gradients", "seconds_per_100_effective"]
    result = rows.groupby(["model", "engine"], sort=False)[columns].median()
    cost = result.seconds_per_100_effective
    return result.assign(times_quickest=cost / cost.groupby("model").transform("min"))


STUDY = Study(
    title="SVD-ADGP and DLM-ADGP by Pyro's MCMC and by the batched sampler",
    settings={
        "case": Profiles("mccormick", "airfoil", "holder"),
        "model": ["svd_adgp", "dlm_adgp"],
        "engine": ["pyro", "batched"],
        "nuts": Profiles({"chains": 1, "warmup": 2, "draws": 4, "max_depth": 1}, {}, {}),
        "runs": Profiles(12, None, None),
        "tests": Profiles(10, 500, None),
        "replications": Profiles(1, 1, 5),
    },
    over=("model", "engine"),
    measure=measure,
    table=table,
    timed=True,
)
