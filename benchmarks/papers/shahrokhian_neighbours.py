"""Figure 1 of Shahrokhian, Hwang and Lin: VA and SVA on Example 1, as the conditioning sets grow."""

import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, figures, score
from ._large_examples import draw


def measure(run: Run) -> dict[str, float]:
    check_choice("method", run.method, ["VA", "SVA"])
    # Tuning may refit with larger sets, which would hide what this figure is about.
    method = qq.Vecchia(m_fit=run.m_s, scaled=run.method == "SVA", tune=False, calibrate=False)
    model = qq.Emulator(kernel="sezgp", method=method, inference=qq.MLE(steps=run.steps), device=run.device)
    return score(model, *draw(run, "borehole3"))


def figure(rows: pd.DataFrame, run: Run) -> Figure:
    drawing, (left, right) = figures.panels(2, size=(4.4, 2.9))
    for method, own in rows.groupby("method", sort=False):
        groups = own.groupby("m_s")
        (line,) = left.semilogy(groups.rmse.median(), "o-", label=method)
        left.fill_between(
            groups.rmse.min().index, groups.rmse.min(), groups.rmse.max(), color=line.get_color(), alpha=0.15
        )
        right.plot(groups.cpu_seconds.mean(), "o-")
    left.set(xlabel="conditioning set size", ylabel="RMSE: median and range")
    right.set(xlabel="conditioning set size", ylabel="mean CPU seconds", ylim=(0, None))
    left.legend()
    return drawing


STUDY = Study(
    title="Shahrokhian et al.: VA and SVA by the size of the conditioning sets (Figure 1)",
    settings={
        "method": ["VA", "SVA"],
        "m_s": Profiles([1, 2], [1, 2, 3, 5, 8], list(range(1, 9))),
        "replications": Profiles(1, 5, 30),
        "rows": Profiles(60, None, None),
        "test_rows": Profiles(3, None, None),
        "steps": Profiles(2, 300, 300),
    },
    over=("method", "m_s"),
    measure=measure,
    figures={"shahrokhian_1": figure},
)
