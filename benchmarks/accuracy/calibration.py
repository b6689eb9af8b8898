"""Whether `calibrate` holds the truth as often as it says, on seeded simulators and on held-out Greenland runs."""

import warnings

import numpy as np
import pandas as pd

import qqgp_torch as qq
from qqgp_torch.analysis.uncertainty.calibration import Calibration
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study, data

_SPACE = qq.Space({"x": (0.0, 1.0), "a": (0.0, 1.0), "b": (0.0, 1.0), "kind": ["p", "q", "r"]})
_TIMES = np.linspace(0, 1, 25)
_CASES = ["numbers", "two modes", "curves", "greenland"]
_LEVEL = 0.9


def _simulated(X: pd.DataFrame, case: str, seed: int) -> np.ndarray:
    """Each seed has a simulator of its own. With "two modes", it cannot tell a from 1 - a."""
    c, (x, a, b, kind) = np.random.default_rng(seed).uniform(0.5, 1.5, 6), _SPACE.encode(X).T[..., None]
    x, a = _TIMES if case == "curves" else x, 4 * (a - 0.5) ** 2 if case == "two modes" else a
    y = np.sin(3 * c[0] * x + 2 * c[1] * a) + 2 * c[2] * b * np.exp(-2 * c[3] * x * (1 + a)) + c[4] * a * x
    return (y + 0.2 * c[5] * kind * np.cos(4 * x + b)).squeeze()


def _scores(found: Calibration, truth: pd.Series, space: qq.Space) -> list[dict[str, object]]:
    rows: list[dict[str, object]] = []
    for name in found.draws:
        if name in space.factors:
            rows.append({"input": name, "probability of the truth": found.probabilities[name][truth[name]]})
        else:
            lower, upper = found.table.loc[name, ["lower", "upper"]]
            width = (upper - lower) / (_LEVEL * np.ptp(space.ranges[name]))
            rows.append({"input": name, "coverage": float(lower <= truth[name] <= upper), "width / prior's": width})
    return [row | {"warned": float(not found.explained)} for row in rows]


def _seeded(run: Run, seed: int) -> list[dict[str, object]]:
    rng, curves = np.random.default_rng([seed, 1]), run.case == "curves"
    X, noise_std = qq.designs.lhd(_SPACE, int(rng.integers(*run.runs)), seed=seed), 0.2 * 0.05 ** rng.random()
    model = (qq.CurveEmulator if curves else qq.Emulator)(space=_SPACE, device=run.device, **run.options)
    model.fit(X, _simulated(X, run.case, seed))
    truth = pd.Series({"a": rng.random(), "b": rng.random(), "kind": rng.choice(["p", "q", "r"])})
    rows = pd.DataFrame({"x": rng.random(2 if curves else 5), **truth})
    y = pd.DataFrame(rng.normal(_simulated(rows, run.case, seed), noise_std), columns=model.response_names_)
    observed = y.assign(x=rows.x)[: 1 if curves else None]
    found = qq.analysis.calibrate(model, observed, noise_std=noise_std, draws=run.draws, level=_LEVEL, seed=seed)
    scores = _scores(found, truth, _SPACE)
    if run.case == "two modes":  # an interval that spans both modes says little, so their masses are scored
        return [{"input": "a", "lesser mode's mass": 0.5 - abs(np.mean(found.samples.a < 0.5) - 0.5)}, *scores[1:]]
    return scores


def _greenland(run: Run) -> list[dict[str, object]]:
    """The scenario is known. The seven parameters and four other choices are to be found from the curve alone."""
    X, Y, X_new, Y_new = data.load(run, "greenland", 1)
    model, rows = qq.CurveEmulator(device=run.device, **run.options).fit(X, Y), []
    later = np.arange(len(X_new) // 2, len(X_new))  # the earlier half had a part in the design of the likelihood
    for k in np.random.default_rng(run.seed).permutation(later)[: run.problems["greenland"]]:
        observed = pd.DataFrame(Y_new[[k]], columns=model.response_names_).assign(RCP=X_new.RCP.iloc[k])
        found = qq.analysis.calibrate(model, observed, draws=run.draws, level=_LEVEL)
        rows += _scores(found, X_new.iloc[k], model.space_)
    return rows


def measure(run: Run) -> list[dict[str, object]]:
    check_choice("case", run.case, _CASES)
    with warnings.catch_warnings(action="ignore", category=qq.QQGPWarning):  # the rows hold what matters of them
        if run.case == "greenland":
            return _greenland(run)
        return [row for k in range(run.problems[run.case]) for row in _seeded(run, 1000 * run.seed + k)]


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Means over the problems, and for a second mode also the least mass that it kept."""
    groups = rows.drop(columns="replication").groupby(["case", "input"], sort=False)
    least = {"least mass": groups["lesser mode's mass"].min()} if "lesser mode's mass" in rows else {}
    return groups.mean().assign(**least)


STUDY = Study(
    title="The coverage of calibrate's 90% intervals on seeded simulators and on held-out Greenland runs",
    settings={
        "case": Profiles(_CASES[:3], _CASES, _CASES),
        "problems": Profiles(
            dict.fromkeys(_CASES, 1), dict(zip(_CASES, (100, 15, 20, 15), strict=True)), dict.fromkeys(_CASES, 300)
        ),
        "runs": Profiles([20, 21], [40, 90], [40, 90]),
        "draws": Profiles(50, 200, 1_000),
        "options": Profiles({"kernel": "ec"}, {}, {}),
    },
    over=("case",),
    measure=measure,
    table=table,
)
