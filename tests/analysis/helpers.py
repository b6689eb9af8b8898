"""Small fitted models, shared by the tests of this folder."""

from functools import cache

import numpy as np
import pandas as pd

import qqgp_torch as qq

SPACE = qq.Space({"metal": ["iron", "tin", "zinc"], "a": (2.0, 4.0), "b": (-1.0, 1.0)})
SLOPES, OFFSETS = np.array([0.0, 1.0, 2.0]), np.array([1.0, -1.0, 0.0])
TIMES = np.array([0.0, 1.0, 2.0, 4.0, 8.0])


def truth(X):
    """u, v uniform on [-1, 1]: 5 + offset(metal) + slope(metal) u + v²."""
    x = SPACE.encode(X)
    level = x[:, 2].astype(int)
    return 5 + OFFSETS[level] + SLOPES[level] * (2 * x[:, 0] - 1) + (2 * x[:, 1] - 1) ** 2


def curve_truth(X):
    return truth(X)[:, None] * (1 + TIMES) + X["b"].to_numpy()[:, None] * np.sqrt(TIMES) * 3


def runs(n, seed=0):
    return qq.designs.lhd(SPACE, n, seed=seed)


@cache
def fitted(n=36, noise_std=0.0, kernel="sezgp", **options):
    X = runs(n)
    y = truth(X) + noise_std * np.random.default_rng(0).standard_normal(n)
    return qq.Emulator(kernel=kernel, space=SPACE, **options).fit(X, pd.Series(y, name="gain"))


@cache
def two_responses():
    X = runs(24)
    return qq.Emulator(kernel="ec", space=SPACE).fit(X, pd.DataFrame({"gain": truth(X), "cost": 100 * X["b"]}))


@cache
def curves(model="svd_adgp", noise_std=0.0, **options):
    X = runs(24)
    Y = curve_truth(X) + noise_std * np.random.default_rng(0).standard_normal((24, len(TIMES)))
    Y = pd.DataFrame(Y, columns=[f"depth_{t:g}" for t in TIMES])
    return qq.CurveEmulator(model=model, kernel="sezgp", space=SPACE, **options).fit(X, Y, t=TIMES)


def grid(**fixed):
    """Midpoints of every input that is not fixed."""
    middle = (np.arange(16) + 0.5) / 16
    axes = {"metal": ["iron", "tin", "zinc"], "a": 2 + 2 * middle, "b": 2 * middle - 1}
    axes |= {name: [value] for name, value in fixed.items()}
    return pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
