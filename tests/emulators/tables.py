"""Tiny tables, and quick models of them."""

import numpy as np
import pandas as pd

import qqgp_torch as qq
from qqgp_torch.solvers.named import SOLVERS

OFFSETS = {"steel": 0.0, "wood": 1.0, "glass": -0.5}
QUICK = qq.MAP(starts=1, steps=25)
#: Every solver. KeOps has tests of its own, because it compiles for a long time.
METHODS = {name: name for name in SOLVERS} | {"lazy": qq.Lazy(backend="torch")}


def truth(X):
    """Smooth and positive."""
    offset = X["material"].map(OFFSETS).astype(float)
    return (4 + np.sin(X["span"] / 3) * (1 + 0.3 * offset) + X["load"] ** 2 + offset).rename("sag")


def table(n=24, seed=0, noise=0.0):
    """X with the columns span, material and load, and y."""
    generator = np.random.default_rng(seed)
    span, load = generator.uniform(2, 12, n), generator.random(n)
    X = pd.DataFrame({"span": span, "material": np.resize(list(OFFSETS), n), "load": load})
    return X, truth(X) + noise * generator.standard_normal(n)


def quick(**options):
    """An emulator that fits in a few hundredths of a second."""
    return qq.Emulator(**{"kernel": "ec", "inference": QUICK} | options)
