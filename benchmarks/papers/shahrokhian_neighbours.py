"""Figure 1 of Shahrokhian, Hwang and Lin: VA and SVA on Example 1, as the conditioning sets grow."""

import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, figures, score
from ..own_kernels import check_model, kernel_of, short_name
from ._large_examples import draw


def _wanted(run: Run) -> bool:
    check_choice("method", run.method, ["VA", "SVA"])
    check_model("kernel", run.kernel, ["sezgp"])
    return True


def measure(run: Run) -> dict[str, float]:
    # Tuning may refit with larger sets, which would hide what this figure is about.
    method = qq.Vecchia(m_fit=run.m_s, scaled=run.method == "SVA", tune=False, calibrate=False)
    model = qq.Emulator(
        kernel=kernel_of(run.kernel), method=method, inference=qq.MLE(steps=run.steps), device=run.device
    )
    return score(model, *draw(run, "borehole3"))


def figure(rows: pd.DataFrame, run: Run) -> Figure:
    drawing, (left, right) = figures.panels(2, size=(4.4, 2.9))
    for (kernel, method), own in rows.groupby(["kernel", "method"], sort=False):
        label = method if kernel == "sezgp" else f"{method}, {short_name(kernel)}"
        groups = own.groupby("m_s")
        (line,) = left.semilogy(groups.rmse.median(), "o-", label=label)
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
        "kernel": ["sezgp"],
        "method": ["VA", "SVA"],
        "m_s": Profiles([1, 2], [1, 2, 3, 5, 8], list(range(1, 9))),
        "replications": Profiles(1, 3, 30),
        "rows": Profiles(60, None, None),
        "test_rows": Profiles(3, None, None),
        "steps": Profiles(2, 300, 300),
    },
    over=("kernel", "method", "m_s"),
    only=_wanted,
    measure=measure,
    figures={"shahrokhian_1": figure},
)
