"""Expectation propagation and Laplace's method against a long importance sample, at the true parameters."""

import warnings

import numpy as np
import pandas as pd

from .. import Profiles, Run, Study
from ._fixed_parameters import KINDS, Problem


def measure(run: Run) -> dict[str, float]:
    """Errors of the mean probability, rate or value are root mean squares over new rows, and for rates relative."""
    problem = Problem.drawn(run.likelihood, run.runs, run.std, run.seed)
    reference = problem.reference()
    exact = reference.sampled(run.draws, seed=0)
    truth = exact.expected(problem.results)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The emulator of|The inputs separate")  # as is usual with so few runs
        model, unit = problem.fit_at_truth()
    answers = {"EP": (model.predict(problem.new), model.log_likelihood_ + np.log(unit))}
    for name, answer in {"Laplace": reference.laplace(), "second sample": reference.sampled(run.draws, seed=1)}.items():
        answers[name] = answer.expected(problem.results), answer.log_evidence
    row = {"effective draws": exact.effective_draws}
    for name, (mean, log_evidence) in answers.items():
        errors = np.log(mean / truth) if run.likelihood == "count" else mean - truth
        row[f"mean, {name}"] = float(np.sqrt(np.square(errors).mean()))
        row[f"log evidence, {name}"] = abs(log_evidence - exact.log_evidence)
    return row


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Medians over the problems. The second sample shows the reference's own error."""
    cases = rows.assign(closer=rows["mean, EP"] < rows["mean, Laplace"]).groupby(["likelihood", "std"], sort=False)
    errors = [column for what in ("mean, ", "log evidence, ") for column in rows if column.startswith(what)]
    return cases[[*errors, "effective draws"]].median().assign(**{"share with EP closer": cases["closer"].mean()})


STUDY = Study(
    title="Errors of expectation propagation and of Laplace's method, against importance sampling",
    settings={
        "likelihood": Profiles(["binary"], list(KINDS), list(KINDS)),
        "std": Profiles([1.0], [1.0, 3.0], [1.0, 3.0]),
        "runs": 20,
        "draws": Profiles(2000, 60_000, 400_000),
        "replications": Profiles(1, 10, 30),
    },
    over=("likelihood", "std"),
    measure=measure,
    table=table,
)
