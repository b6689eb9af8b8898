"""The thesis's designs, and its two ways to score a model of curves."""

from functools import lru_cache
from typing import Any

import numpy as np

import qqgp_torch as qq
from qqgp_torch import designs, simulators

from ..data import Split
from ..measures import accuracy
from ..own_kernels import kernel_of

# Simulator -> training runs, test runs, and the design of the training runs.
SIZES = {
    "langermann": (100, 1000, "maximin_lhd"),
    "mccormick": (100, 1000, "maximin_lhd"),
    "spill": (100, 1000, "maximin_lhd"),
    "mixed_holder": (125, 1250, "full_factorial"),
    "mixed_mccormick": (216, 1080, "orthogonal_array"),
    "mixed_additive": (81, 1620, "orthogonal_array"),
}
KERNEL = "ad_uc"  # the additive process of its Section 2.3, which without factors is one Gaussian correlation


def as_in_thesis(kernel: str) -> dict[str, Any]:
    """The options that all its models share, whatever the package's defaults are."""
    chosen = kernel_of(kernel)
    return {"kernel": chosen, "correlation": "auto" if callable(chosen) else "gaussian", "noise": 0}


@lru_cache(maxsize=32)
def split(name: str, seed: int, runs: int | None = None, tests: int | None = None) -> Split:
    """One replication's curves. With `runs`, a random Latin hypercube stands in for the thesis's design."""
    simulator, (n, m, kind) = getattr(simulators, name)(), SIZES[name]
    if runs is not None:
        X = designs.lhd(simulator.space, runs, seed=seed)
    else:
        X = designs.KINDS[kind](simulator.space, n, seed=seed, **({} if kind == "maximin_lhd" else {"maximin": True}))
    X_new = designs.lhd(simulator.space, tests or m, seed=seed + 10**6)
    return Split(X, simulator(X), X_new, simulator(X_new))


def fitted(name: str, data: Split, columns: Any = slice(None), **options: Any) -> qq.CurveEmulator:
    """An emulator with these options, fitted at some of the times."""
    simulator = getattr(simulators, name)()
    return qq.CurveEmulator(space=simulator.space, **options).fit(
        data[0], data[1][:, columns], simulator.times[columns]
    )


def scores(model: qq.CurveEmulator, X: Any, Y: np.ndarray, *, one_step: bool = False) -> dict[str, float]:
    """Accuracy from the inputs alone, or, as in the thesis's (4.12), given each test curve's true earlier values."""
    prediction = model.predict_one_step(X, Y) if one_step else model.predict_distribution(X)
    # The first values have no past to be predicted from.
    first = getattr(model.model, "lag", 0) if one_step else 0
    return accuracy(*(values[:, first:] for values in (Y, prediction.mean, *prediction.interval(0.95))))
