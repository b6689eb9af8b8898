"""What each ingredient of the default earns on small tables. All variants share one fit of the candidates."""

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri

import qqgp_torch as qq
from qqgp_torch.emulators.default.contest import Contest
from qqgp_torch.emulators.default.plan import PLANS, candidate_kernels
from qqgp_torch.emulators.default.weighing import calibration, pooled, weigh
from qqgp_torch.inference.held_out import HeldOut
from qqgp_torch.likelihoods.process import Process, Runs
from qqgp_torch.solvers.base import Context

from .. import Profiles, Run, Study, data
from ._unseen import PROBLEMS

_PLAN = PLANS["normal"]
_CASES = [*data.SMALL, *(name for name, problem in PROBLEMS.items() if problem.runs <= _PLAN.small), "unlike levels"]


def _split(run: Run) -> data.Split:
    if run.case == "unlike levels":
        simulator = qq.simulators.huang_4(run.seed)
        return data.Split(*simulator.sample(64, seed=run.seed), *simulator.sample(1000, seed=run.seed + 1))
    return PROBLEMS[run.case].split(run.seed) if run.case in PROBLEMS else data.load(run, run.case)


def measure(run: Run) -> list[dict[str, object]]:
    X, y, X_new, y_new = data.head(_split(run), run.rows)
    space = qq.Space.from_data(X)
    runs, test = (
        Runs(torch.tensor(space.encode(inputs)), torch.tensor((values - y.mean()) / y.std()))
        for inputs, values in ((X, y), (X_new, y_new))
    )
    estimator = qq.MAP(starts=_PLAN.starts, steps=_PLAN.steps, tolerance=_PLAN.tolerance)
    kernels = candidate_kernels(_PLAN, space, "auto", len(runs))
    trials, rows = Contest(runs, _PLAN, estimator, None, len(space.factors), "constant", Context()).small(
        {name: Process.for_runs(kernel, runs, noise="estimated") for name, kernel in kernels.items()}
    )
    honest, plain, tested = [trial.held for trial in trials], [], []
    for trial in trials:
        assert trial.posterior is not None
        mean, variance = trial.posterior.moments(test.x)
        tested.append(HeldOut(test.y - mean, variance + trial.posterior.noise))
        plain.append(HeldOut.of(trial.posterior, runs, rows))

    def outcome(held: list[HeldOut], weights: np.ndarray, calibrate: bool = True) -> dict[str, float]:
        factor, result = calibration(pooled(held, weights), None) if calibrate else 1.0, pooled(tested, weights)
        inside = result.errors.abs() <= ndtri(0.975) * (factor * result.variances).sqrt()
        return {"rmse": float(result.errors.square().mean().sqrt()), "coverage": float(inside.double().mean())}

    weights = weigh(honest)
    variants = {
        "default": outcome(honest, weights),
        "no calibration": outcome(honest, weights, calibrate=False),
        "plain leave-one-out": outcome(plain, weigh(plain)),
        "equal weights": outcome(honest, np.full(len(trials), 1 / len(trials))),
        "best candidate alone": outcome(honest, np.eye(len(trials))[weights.argmax()]),
    }
    for name in (*_PLAN.candidates, "independent"):
        kept, rest = [k for k, trial in enumerate(trials) if trial.name != name], np.zeros(len(trials))
        rest[kept] = weigh([honest[k] for k in kept])
        variants[f"without {name}"] = outcome(honest, rest)
    return [
        {"variant": name, "ratio": result["rmse"] / variants["default"]["rmse"], **result}
        for name, result in variants.items()
    ]


def table(rows: pd.DataFrame) -> pd.DataFrame:
    by_case = rows.assign(log=np.log(rows.ratio)).groupby(["variant", "case"], sort=False)[["log", "coverage"]].mean()
    variants = by_case.groupby("variant", sort=False)
    return pd.DataFrame(
        {
            "rmse ratio": np.exp(variants.log.mean()),
            "worst ratio": np.exp(variants.log.max()),
            "worst case": variants.log.idxmax().str[1],
            "coverage": variants.coverage.mean(),
            "lowest coverage": variants.coverage.min(),
        }
    )


STUDY = Study(
    title="What each ingredient of the default earns",
    settings={
        "case": Profiles(["kinked"], _CASES, _CASES),
        "replications": Profiles(1, 3, 10),
        "rows": Profiles(20, None, None),
    },
    over=("case",),
    only=lambda run: run.case not in data.CASES or data.has_split(run),
    measure=measure,
    table=table,
)
