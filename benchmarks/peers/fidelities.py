"""Emulators of a costly level that has cheaper ones: ours beside SMT's co-kriging and BoTorch's multi-fidelity GP."""

import contextlib
import io
import time
import warnings

import numpy as np
import pandas as pd
import torch

import qqgp_torch as qq

from .. import Profiles, Run, Study
from ..accuracy._fidelity_problems import PROBLEMS, Problem

_NEW_ROWS = 500
_Levels = list[tuple[np.ndarray, np.ndarray]]


def _stacked(problem: Problem, levels: _Levels) -> tuple[pd.DataFrame, np.ndarray]:
    tables = [problem.table(u).assign(level=name) for (u, _), name in zip(levels, problem.levels, strict=True)]
    return pd.concat(tables, ignore_index=True), np.concatenate([y for _, y in levels])


def _ours(problem: Problem, levels: _Levels, new: np.ndarray) -> qq.Prediction:
    model = qq.Emulator(fidelity={"level": problem.levels}, progress=False).fit(*_stacked(problem, levels))
    return model.predict_distribution(problem.table(new))


def _as_a_factor(problem: Problem, levels: _Levels, new: np.ndarray) -> qq.Prediction:
    model = qq.Emulator(progress=False).fit(*_stacked(problem, levels))
    return model.predict_distribution(problem.table(new).assign(level=problem.levels[-1]))


def _alone(problem: Problem, levels: _Levels, new: np.ndarray) -> qq.Prediction:
    u, y = levels[-1]
    return qq.Emulator(progress=False).fit(problem.table(u), y).predict_distribution(problem.table(new))


def _one_hot(problem: Problem, u: np.ndarray) -> np.ndarray:
    if not problem.kinds:
        return u
    return np.column_stack([u[:, :-1], np.eye(problem.kinds)[(u[:, -1] * problem.kinds).astype(int)]])


def _normal(mean: np.ndarray, variance: np.ndarray) -> qq.Prediction:
    return qq.Prediction(mean.ravel(), np.sqrt(variance.ravel().clip(min=0)), np.zeros(len(mean), bool))


def _smt(problem: Problem, levels: _Levels, new: np.ndarray) -> qq.Prediction:
    """`MFK` with its defaults."""
    from smt.applications.mfk import MFK

    model = MFK(theta0=[1.0] * _one_hot(problem, new).shape[1], print_global=False)
    for index, (u, y) in enumerate(levels[:-1]):
        model.set_training_values(_one_hot(problem, u), y, name=index)
    model.set_training_values(_one_hot(problem, levels[-1][0]), levels[-1][1])
    with contextlib.redirect_stdout(io.StringIO()):
        model.train()
        return _normal(model.predict_values(_one_hot(problem, new)), model.predict_variances(_one_hot(problem, new)))


def _botorch(problem: Problem, levels: _Levels, new: np.ndarray) -> qq.Prediction:
    """`SingleTaskMultiFidelityGP` with its defaults, and with the levels spread over [0, 1]."""
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskMultiFidelityGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    def rows(u: np.ndarray, level: float) -> torch.Tensor:
        return torch.tensor(np.column_stack([_one_hot(problem, u), np.full(len(u), level)]))

    torch.manual_seed(0)
    x = torch.cat([rows(u, level) for (u, _), level in zip(levels, np.linspace(0, 1, len(levels)), strict=True)])
    y = torch.tensor(np.concatenate([y for _, y in levels])[:, None])
    model = SingleTaskMultiFidelityGP(x, y, data_fidelities=[x.shape[1] - 1])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posterior = model.posterior(rows(new, 1.0), observation_noise=True)
        return _normal(posterior.mean.numpy(), posterior.variance.numpy())  # type: ignore[attr-defined]


_MODELS = {"ours": _ours, "costly alone": _alone, "as a factor": _as_a_factor, "smt": _smt, "botorch": _botorch}


def measure(run: Run) -> dict[str, float]:
    """The designs are nested, as SMT needs them to be. Seconds are those of one core, for a fit and its predictions."""
    problem, generator = PROBLEMS[run.problem], np.random.default_rng(run.seed)
    levels, new = problem.draw(generator), problem.rows(_NEW_ROWS, generator)
    for index in reversed(range(len(levels) - 1)):
        dearer, own = levels[index + 1][0], levels[index][0]
        nested = np.concatenate([own[len(dearer) :], dearer])
        levels[index] = nested, problem.functions[index](nested)
    truth, start = problem.functions[-1](new), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        prediction = _MODELS[run.model](problem, levels, new)
    seconds, (lower, upper) = time.process_time() - start, prediction.interval()
    error = np.sqrt(np.square(prediction.mean - truth).mean()) / truth.std()
    return {"error": error, "coverage": ((lower <= truth) & (truth <= upper)).mean(), "seconds": seconds}


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """The error is the RMSE over the spread of the truth."""
    by = rows.groupby(["problem", "model"], sort=False)
    return by.agg(error=("error", "median"), coverage=("coverage", "mean"), seconds=("seconds", "median"))


STUDY = Study(
    title="Fidelities beside SMT's co-kriging and BoTorch's multi-fidelity GP",
    settings={
        "problem": Profiles(["forrester"], list(PROBLEMS), list(PROBLEMS)),
        "model": Profiles(["ours", "botorch"], list(_MODELS), list(_MODELS)),
        "replications": Profiles(1, 3, 10),
    },
    over=("problem", "model"),
    measure=measure,
    table=table,
    needs=("smt", "botorch"),
)
