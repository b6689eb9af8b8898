"""The time and the memory of a few costly runs beside very many cheap ones."""

import time
import warnings

import numpy as np
import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Study
from ..accuracy._fidelity_problems import PROBLEMS
from ..child import peak_mb

_NEW_ROWS = 1_000


def measure(run: Run) -> dict[str, float | str]:
    """On the borehole pair. The peak is that of the whole process, so give this study a process of its own."""
    problem, generator = PROBLEMS["borehole"]._replace(runs=(run.cheap, run.costly)), np.random.default_rng(run.seed)
    levels, new = problem.draw(generator), problem.rows(_NEW_ROWS, generator)
    X = pd.concat([problem.table(u).assign(level=name) for (u, _), name in zip(levels, problem.levels, strict=True)])
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model = qq.Emulator(fidelity={"level": problem.levels}, effort=run.effort, progress=False)
        model.fit(X, np.concatenate([y for _, y in levels]))
    fitted = time.perf_counter()
    prediction, truth = model.predict_distribution(problem.table(new)), problem.functions[-1](new)
    predicted, (lower, upper) = time.perf_counter(), prediction.interval()
    cheap = model.fidelities_[problem.levels[0]].models_[0]
    return {
        "cheap solver": cheap.solvers[0].name,
        "fit seconds": fitted - start,
        "predict seconds": predicted - fitted,
        "peak GB": peak_mb() / 1024,
        "error": np.sqrt(np.square(prediction.mean - truth).mean()) / truth.std(),
        "coverage": ((lower <= truth) & (truth <= upper)).mean(),
    }


STUDY = Study(
    title="Time and memory of 50 costly runs beside 20,000 cheap ones",
    settings={
        "cheap": Profiles(20, 20_000, 20_000),
        "costly": Profiles(4, 50, 50),
        "effort": Profiles("quick", "normal", "normal"),
    },
    measure=measure,
    timed=True,
)
