"""What each ingredient of the default earns on small tables. All variants share one fit of the candidates."""

import numpy as np
import pandas as pd
import torch
from qqgp_torch.auto.weighing import calibration, pooled, weigh

import qqgp_torch as qq
from qqgp_torch.auto.contest import Contest
from qqgp_torch.auto.plan import PLANS, candidate_kernels
from qqgp_torch.context import Context
from qqgp_torch.emulators.responses import Scaling
from qqgp_torch.likelihoods.process import Process, Runs
from qqgp_torch.solvers.exact.held_out import HeldOut

from .. import Profiles, Run, Study, data
from ..measures import accuracy
from ._unseen import PROBLEMS

_PLAN = PLANS["normal"]
_CASES = [*data.SMALL, *(name for name, problem in PROBLEMS.items() if problem.runs <= _PLAN.small), "unlike levels"]


def _split(run: Run) -> data.Split:
    if run.case == "unlike levels":
        simulator = qq.simulators.huang_4(run.seed)
        return data.Split(*simulator.sample(64, seed=run.seed), *simulator.sample(1000, seed=run.seed + 1))
    return PROBLEMS[run.case].split(run.seed) if run.case in PROBLEMS else data.load(run, run.case)


def measure(run: Run) -> list[dict[str, object]]:
    split = data.head(_split(run), run.rows)
    chosen = qq.Emulator().fit(split.X, split.y).models_[0].scaling
    variants = _variants(split, chosen)
    plain = _variants(split, Scaling.of(pd.Series(split.y), log=False, centre=True)) if chosen.bend else variants
    return [
        {"variant": name, "ratio": result["rmse"] / variants["default"]["rmse"], **result}
        for name, result in (variants | {"without the softplus scale": plain["default"]}).items()
    ]


def _variants(split: data.Split, scaling: Scaling) -> dict[str, dict[str, float]]:
    X, y, X_new, y_new = split
    space = qq.Space.from_data(X)
    runs, x_new = (
        Runs(torch.tensor(space.encode(X)), torch.tensor(scaling.latent(y))),
        torch.tensor(space.encode(X_new)),
    )
    estimator = qq.MAP(starts=_PLAN.starts, steps=_PLAN.steps, tolerance=_PLAN.tolerance)
    kernels = candidate_kernels(_PLAN, space, "auto", len(runs))
    trials, rows = Contest(runs, _PLAN, estimator, None, len(space.factors), "constant", Context()).small(
        {name: Process.for_runs(kernel, runs) for name, kernel in kernels.items()}
    )
    honest, plain, tested = [trial.held for trial in trials], [], []
    for trial in trials:
        assert trial.posterior is not None
        mean, variance = trial.posterior.moments(x_new)
        tested.append(HeldOut(mean, variance + trial.posterior.noise))  # means mix as errors do
        plain.append(HeldOut.of(trial.posterior, runs, rows))

    def outcome(held: list[HeldOut], weights: np.ndarray, calibrate: bool = True) -> dict[str, float]:
        factor, result = calibration(pooled(held, weights), None) if calibrate else 1.0, pooled(tested, weights)
        mean, std = scaling.restore_moments(result.errors.numpy(), factor * result.variances.numpy())
        return accuracy(y_new, mean, *qq.Prediction(mean, std, np.zeros(len(mean)), lowest=scaling.lowest).interval())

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
    return variants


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
