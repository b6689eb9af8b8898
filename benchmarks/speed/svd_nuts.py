"""Whether SVD-ADGP can be trusted as it comes, by MAP and by NUTS, on the thesis's simulators and on real curves."""

import pandas as pd

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study
from ._curves import CASES, measured

_FITS = ["thesis", "map", "nuts"]  # the thesis's model by MAP, and the default by MAP and by NUTS


def measure(run: Run) -> dict[str, float]:
    check_choice("fit", run.fit, _FITS)
    model = qq.SVDADGP(priors="thesis") if run.fit == "thesis" else "svd_adgp"
    return measured(run, model=model, inference=qq.NUTS(**run.nuts) if run.fit == "nuts" else "map")


def table(rows: pd.DataFrame) -> pd.DataFrame:
    columns = {"runs": "max", "processes": "max", "rmse": "median", "coverage": "mean"}
    columns |= {"r_hat": "max", "least_effective": "min", "divergences": "max", "gradients": "median"}
    groups = rows.groupby(["case", "fit"], sort=False)
    result = groups.agg({name: summary for name, summary in columns.items() if name in rows})
    return result.assign(least_coverage=groups.coverage.min())


STUDY = Study(
    title="SVD-ADGP as it comes: accuracy, coverage, and the largest R-hat of any component's parameter",
    settings={
        "case": Profiles(["mccormick"], CASES, CASES),
        "fit": _FITS,
        "nuts": Profiles({"chains": 1, "warmup": 2, "draws": 4, "max_depth": 1}, {}, {}),
        "runs": Profiles(12, None, None),
        "tests": Profiles(10, 500, None),
        "replications": Profiles(1, 1, 5),
    },
    over=("case", "fit"),
    measure=measure,
    table=table,
)
