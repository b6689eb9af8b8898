"""The local methods and unscaled Vecchia on the published runs of Shahrokhian, Hwang and Lin, beside their RMSEs."""

import pandas as pd

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, data, score
from ._large_examples import EXAMPLES

_LOCAL = {"Twin": qq.Twin, "LE": qq.LEzGP, "NN": qq.NN, "La": qq.LaGP}


def measure(run: Run) -> dict[str, float]:
    check_choice("case", run.case, data.SIMULATED)
    check_choice("method", run.method, [*_LOCAL, "VA"])
    published = pd.read_csv(run.data("large/authors_rmse.csv"), index_col=["case", "replication"])
    if run.method == "VA":
        solver = qq.Vecchia(m_fit=EXAMPLES[run.case].m_s, scaled=False)
    else:
        solver = _LOCAL[run.method](**run.options)
    model = qq.Emulator(kernel="sezgp", method=solver, inference=run.inference, device=run.device)
    row = score(model, *data.head(data.load(run, run.case), run.rows))
    authors = published.loc[(run.case, run.replication), run.method.lower()]
    return row | {"authors": authors, "ratio": row["rmse"] / authors}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    middle = {column: (column, "median") for column in ("rmse", "authors", "ratio", "seconds", "cpu_seconds")}
    return rows.groupby(["case", "method"], sort=False).agg(**middle, coverage=("coverage", "mean"))


STUDY = Study(
    title="Twin, LE, NN, La and VA on the authors' runs: RMSE beside theirs, and seconds to fit and predict 100 rows",
    settings={
        "case": Profiles(["trig3"], list(data.SIMULATED), list(data.SIMULATED)),
        "method": Profiles(["NN"], [*_LOCAL, "VA"], [*_LOCAL, "VA"]),
        "inference": "map",
        "options": {},
        "replications": Profiles(1, 1, 3),
        "rows": Profiles(50, None, None),
    },
    over=("case", "method"),
    only=data.has_split,
    measure=measure,
    table=table,
    timed=True,
)
