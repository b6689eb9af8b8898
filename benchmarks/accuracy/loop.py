"""The runs that `emulate` needs for a given error, and whether the error holds on fresh runs."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import qqgp_torch as qq
from qqgp_torch.errors import check_choice

from .. import Profiles, Run, Study

#: The error to ask for, in each simulator's own units.
_ERRORS = {"beam": 0.02, "borehole": 0.15, "huang_4": 1.8, "trig": 3.0, "xiao_41": 0.45}
_LADDER = 1.25  # from one size of a one-shot design to the next


def measure(run: Run) -> dict[str, float | str]:
    check_choice("case", run.case, _ERRORS)
    simulator, asked = getattr(qq.simulators, run.case)(), _ERRORS[run.case] * run.looseness
    X_test, y_test = simulator.sample(run.tests, seed=10**6 + run.seed)
    template = qq.Emulator(space=simulator.space, **run.options)

    def true_error(model: qq.Emulator) -> float:
        """As a multiple of the one that was asked for."""
        return float(np.sqrt(np.mean((model.predict(X_test) - y_test) ** 2))) / asked

    def one_shot_error(size: int) -> float:
        X = qq.designs.maximin_lhd(simulator.space, size, seed=run.seed)
        return true_error(template.fit(X, simulator(X)))

    with warnings.catch_warnings(action="ignore", category=qq.QQGPWarning):
        model = qq.emulate(simulator, budget=run.budget, error=asked, model=template, seed=run.seed, progress=False)
        account = model.metadata_["loop"]
        same_size = one_shot_error(account["runs"])
        needed = _least_size(one_shot_error, account["runs"], same_size <= 1, run.budget)
    return {
        "stopped": account["stopped"],
        "runs": account["runs"],
        "error": true_error(model),
        "one_shot_error": same_size,
        "one_shot_runs": needed,
    }


def _least_size(error_of: Callable[[int], float], size: int, is_enough: bool, most: int) -> int:
    """The size at which one-shot designs cross the error, by steps from `size`, or else `most`.

    It is found with the test runs, which no user has. So it is the size that one would have chosen in hindsight.
    """
    if is_enough:
        while size > 10 and error_of(smaller := round(size / _LADDER)) <= 1:
            size = smaller
        return size
    while size < most:
        size = min(round(size * _LADDER), most)
        if error_of(size) <= 1:
            break
    return size


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """Medians over the seeds, and counts. Errors are multiples of the one that was asked for."""
    flags = rows.assign(on_error=rows.stopped == "error", within_1=rows.error <= 1, within_1_5=rows.error <= 1.5)
    cases = flags.groupby("case", sort=False)
    medians = cases[["runs", "one_shot_runs", "error", "one_shot_error"]].median()
    counts = cases[["on_error", "within_1", "within_1_5"]].sum()
    return medians.join(counts).assign(worst=cases.error.max(), seeds=cases.size())


STUDY = Study(
    title="The runs that emulate needs for a given error, beside a one-shot design, and its true error",
    settings={
        "case": Profiles(["borehole"], list(_ERRORS), list(_ERRORS)),
        "replications": Profiles(1, 10, 50),
        "budget": Profiles(12, 200, 200),
        "looseness": Profiles(100.0, 1.0, 1.0),
        "tests": Profiles(100, 3_000, 10_000),
        "options": Profiles({"kernel": "ec"}, {}, {}),
    },
    over=("case",),
    measure=measure,
    table=table,
)
