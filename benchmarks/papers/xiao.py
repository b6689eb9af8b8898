"""Figures 1 to 4 of Xiao, Mandal, Lin and Deng (2021): EzGP, EEzGP and LEzGP against six earlier models."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qqgp_torch as qq
from qqgp_torch import designs, simulators
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, figures
from ..data import Split
from ..measures import accuracy, stopwatch
from ..own_kernels import check_model, kernel_of

_EARLIER = ["EC", "MC", "UC", "AD_EC", "AD_MC", "AD_UC"]
_MODELS = {41: ["EzGP", "EEzGP", *_EARLIER, "default"], 42: ["EEzGP", *_EARLIER, "default"], 43: ["LEzGP", "default"]}
_ALL = list(dict.fromkeys(["EzGP", "EEzGP", "LEzGP", *_EARLIER, "default"]))
_DEFAULT_EXAMPLES = {"smoke": [41], "quick": [41, 42], "paper": [41, 42, 43]}  # the last has 19,683 runs


def _split(run: Run) -> Split:
    simulator = simulators.xiao_41() if run.example == 41 else simulators.xiao_42()
    space, test_seed = simulator.space, run.seed + 10**6
    if run.example == 41:
        X, X_new = designs.full_factorial(space, 81, seed=run.seed), designs.full_factorial(space, 1215, seed=test_seed)
    elif run.example == 42:
        X, X_new = designs.orthogonal_array(space, 243, seed=run.seed), designs.lhd(space, 1215, seed=test_seed)
    else:
        X, X_new = designs.full_factorial(space, seed=run.seed), designs.lhd(space, 100, seed=test_seed)
        X_new[list(space.qualitative)] = X_new.iloc[[0] * len(X_new)][list(space.qualitative)].set_axis(X_new.index)
    if run.rows:
        X = X.sample(run.rows, random_state=run.seed)
    return Split(X, simulator(X), X_new, simulator(X_new))


def _emulator(run: Run, space: qq.Space) -> qq.Emulator:
    build = partial(qq.Emulator, space=space, device=run.device)
    if run.model == "default":
        return build()
    inference = {"mle": qq.MLE, "map": qq.MAP}[run.inference](steps=run.steps)
    kernel = "eezgp" if run.model == "LEzGP" else kernel_of(run.model)
    method = qq.LEzGP(matches=run.n_s, steps=run.steps, calibrate=False) if run.example == 43 else "exact"
    return build(kernel=kernel, method=method, inference=inference, noise=0)


def measure(run: Run) -> dict[str, float]:
    X, y, X_new, y_new = _split(run)
    space = (simulators.xiao_41() if run.example == 41 else simulators.xiao_42()).space
    with stopwatch() as times:
        prediction = _emulator(run, space).fit(X, y).predict_distribution(X_new)
    scores = accuracy(y_new, prediction.mean, *prediction.interval(0.95))
    # The paper's NSE divides by the variance of the predictions, not of the responses.
    return scores | {"nse": 1 - scores["rmse"] ** 2 / prediction.mean.var(), "cpu_seconds": times["cpu_seconds"]}


def _wanted(run: Run) -> bool:
    check_choice("example", str(run.example), [str(example) for example in _MODELS])
    check_model("model", run.model, _ALL)
    check_choice("inference", run.inference, ["mle", "map"])
    if run.model not in _ALL:  # in Example 4.3 it takes EEzGP's place on the key subset
        return True
    cheap = run.example == 41 or run.model in ("EEzGP", "LEzGP")
    if run.model == "default":
        return run.replication <= run.default_replications and run.example in _DEFAULT_EXAMPLES[run.profile]
    return run.model in _MODELS[run.example] and (cheap or run.replication <= run.slow_replications)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    middle = {column: (column, "median") for column in ("rmse", "nse", "r2", "cpu_seconds")}
    others = {"worst_rmse": ("rmse", "max"), "coverage": ("coverage", "mean"), "count": ("rmse", "size")}
    return rows.groupby(["example", "model"], sort=False).agg(**middle, **others)


def curves(rows: pd.DataFrame, run: Run) -> Figure:
    drawing, (axes,) = figures.panels(size=(5, 3.2))
    x = np.linspace(0.1, 2, 200)
    for k, formula in enumerate(["3x", "4 sin(1.5x)", "x³", "log x"]):
        z1, z2 = k // 2 + 1, k % 2 + 1
        y = simulators.xiao_figure1()(pd.DataFrame({"x1": x, "z1": z1, "z2": z2}))
        axes.plot(x, y, label=f"z = ({z1}, {z2}): {formula}")
    axes.set(xlabel="x", ylabel="y")
    axes.legend(fontsize=8)
    return drawing


def errors(rows: pd.DataFrame, run: Run, example: int) -> Figure | None:
    if example not in set(rows.example):
        return None
    drawing, (left, right) = figures.panels(2, size=(4.6, 3.2))
    shown = rows[rows.example == example]
    if example == 43:
        shown = pd.concat([rows.query("example == 42 and model == 'EEzGP'"), shown])
        shown = shown.assign(model=shown.model + shown.example.map({42: " (4.2)", 43: " (4.3)"}).astype(str))
    figures.boxes(left, shown, "model", "rmse", label="RMSE", title=f"Example {example / 10}")
    figures.boxes(right, shown, "model", "coverage", label="coverage of 95% intervals")
    right.axhline(0.95, color="0.4", linestyle=":")
    return drawing


STUDY = Study(
    title="Xiao et al.: EzGP, EEzGP and LEzGP against earlier models (Figures 1 to 4)",
    settings={
        "example": list(_MODELS),
        "model": _ALL,
        "replications": Profiles(1, 10, 50),
        "slow_replications": Profiles(1, 5, 50),
        "default_replications": Profiles(1, 2, 50),
        "inference": "mle",
        "steps": Profiles(2, 300, 1000),
        "n_s": Profiles(3, 7, 7),
        "rows": Profiles(30, None, None),
    },
    over=("example", "model"),
    only=_wanted,
    measure=measure,
    table=table,
    figures={"xiao_1": curves, **{f"xiao_{k - 39}": partial(errors, example=k) for k in _MODELS}},
)
