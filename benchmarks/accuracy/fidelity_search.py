"""What it costs to come near the best result, with and without a cheaper fidelity."""

import warnings

import numpy as np
import pandas as pd

import qqgp_torch as qq

from .. import Profiles, Run, Study
from ._fidelity_problems import PROBLEMS, Problem, hartmann

#: Each has a cheap level and a costly one, whose least value is sought. Park's is negated, as it is usually maximised.
_SEARCHED = {
    "hartmann": Problem(3, (lambda u: hartmann(u, 5), hartmann), ()),
    "currin": Problem(2, tuple(lambda u, f=f: -f(u) for f in PROBLEMS["currin"].functions), ()),
    "useless": Problem(3, (PROBLEMS["useless"].functions[0], hartmann), ()),
}
_CHEAP = 0.05  # of the cost of a costly run
_BATCH = 5  # cheap runs are made several at a time, and costly ones singly
_PROBES = 200_000


def measure(run: Run) -> dict[str, float]:
    """Regret is the best costly result so far less the true best, as a share of the median's."""
    problem, generator = _SEARCHED[run.problem], np.random.default_rng(run.seed)
    probed = problem.functions[-1](np.random.default_rng(0).random((_PROBES, problem.inputs)))
    space = qq.Space({f"x{k}": (0.0, 1.0) for k in range(problem.inputs)})
    costs = {"coarse": _CHEAP, "fine": 1.0}

    def results(rows: pd.DataFrame) -> np.ndarray:
        u = rows[list(space.names)].to_numpy()
        return np.where(rows.level == "fine", problem.functions[-1](u), problem.functions[0](u))

    # Both begin at the same cost: 3 costly runs, or 2 and as many cheap ones as the third would buy.
    counts = {"coarse": round(1 / _CHEAP), "fine": 2} if run.cheap else {"fine": 3}
    rows = pd.concat(
        [problem.table(problem.rows(count, generator)).assign(level=level) for level, count in counts.items()],
        ignore_index=True,
    )
    model, spent, best = qq.Emulator(space=space, fidelity={"level": costs}, effort=run.effort), 0.0, np.inf
    with warnings.catch_warnings(action="ignore"):
        while True:
            y = results(rows)
            spent, best = spent + rows.level.map(costs).sum(), min(best, y[rows.level == "fine"].min(initial=np.inf))
            regret = (best - probed.min()) / (np.median(probed) - probed.min())
            if regret <= run.regret or spent >= run.budget:
                return {"cost": spent, "reached": float(regret <= run.regret)}
            model.update(rows, y) if hasattr(model, "space_") else model.fit(rows, y)
            rows = qq.analysis.suggest(
                model, _BATCH if run.cheap else 1, goal="minimize", seed=int(generator.integers(2**31))
            )
            rows = rows[: max((rows.level == "coarse").cummin().sum(), 1)]


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """In costly runs. A search that did not get there counts with its whole budget."""
    by = rows.groupby(["problem", "cheap"], sort=False)
    return by.agg(median=("cost", "median"), mean=("cost", "mean"), reached=("reached", "mean"))


STUDY = Study(
    title="The cost of reaching a given regret, with and without a cheap fidelity",
    settings={
        "problem": Profiles(["currin"], list(_SEARCHED), list(_SEARCHED)),
        "cheap": Profiles([True], [False, True], [False, True]),
        "regret": Profiles(-1.0, 0.01, 0.01),
        "budget": Profiles(3.01, 30.0, 30.0),
        "effort": Profiles("quick", "quick", "normal"),
        "replications": Profiles(1, 10, 30),
    },
    over=("problem", "cheap"),
    # The useless pair has Hartmann's costly level, and its many cheap rounds are slow.
    only=lambda run: run.problem != "useless" or (run.cheap and run.replication <= 3),
    measure=measure,
    table=table,
)
