"""A fit under each likelihood, beside the Gaussian fit of the same table. Each pair of fits has its own process."""

import time
import warnings
from typing import Any

import numpy as np

import qqgp_torch as qq

from .. import Profiles, Run, Study, in_child
from ..accuracy._outcomes import draw
from ..child import peak_mb

_NEW_ROWS = 1_000
_KINDS = ["binary", "binomial", "dispersed count", "lifetime"]


def fit_both(kind: str, runs: int, options: dict[str, Any], seed: int) -> dict[str, float]:
    outcomes = draw(kind, runs + _NEW_ROWS, seed)
    made, new = outcomes.part(slice(runs)), outcomes.part(slice(runs, None))
    warnings.simplefilter("ignore")
    qq.Emulator(**options).fit(made.X[:20], np.arange(20.0))  # so that neither pays for first imports
    start = time.process_time()
    model = qq.Emulator(**options, **made.options).fit(made.X, made.y, **made.arguments)
    seconds, memory = time.process_time() - start, peak_mb()
    error = np.sqrt(np.square(model.predict(new.X) - new.truth).mean()) / new.truth.std()
    start = time.process_time()
    qq.Emulator(**options).fit(made.X, made.y / made.arguments.get("trials", 1))
    ratio = seconds / (time.process_time() - start)
    return {"cpu_seconds": seconds, "over Gaussian": ratio, "peak_mb": memory, "error": float(error)}


def measure(run: Run) -> dict[str, float]:
    options = {"kernel": run.kernel, "effort": run.effort, "device": run.device}
    return in_child(fit_both, run.kind, run.runs, options, run.seed).value


STUDY = Study(
    title="Time and memory of each likelihood, beside a Gaussian fit",
    settings={
        "kernel": Profiles(["ec"], ["auto", "ezgp"], ["auto", "ezgp"]),
        "kind": Profiles(["binary"], _KINDS, _KINDS),
        "runs": Profiles([20], [200], [200, 5_000, 50_000]),
        "effort": "normal",
    },
    over=("kernel", "kind", "runs"),
    measure=measure,
    timed=True,
)
