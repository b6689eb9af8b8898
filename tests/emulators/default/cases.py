"""A smooth function of three numbers and a factor, from which the awkward tables are made."""

import numpy as np
import pandas as pd

import qqgp_torch as qq


def inputs(n, seed=0):
    generator = np.random.default_rng(seed)
    return pd.DataFrame(generator.random((n, 3)), columns=[*"uvw"]).assign(kind=generator.choice([*"pqr"], n))


def truth(X):
    slope = X.kind.map({"p": 1.0, "q": -0.6, "r": 0.3, "s": 1.8}).astype(float)
    return (np.cos(4 * X.u) + slope * X.v + 0.6 * X.w**2).to_numpy(float)


def table(n, seed=0, noise=0.04):
    X = inputs(n, seed)
    return X, truth(X) + noise * np.random.default_rng([seed, 1]).standard_normal(n)


def quick(**options):
    return qq.Emulator(effort="quick", **options)


def rmse(found, expected):
    return float(np.sqrt(np.mean(np.square(np.asarray(found) - np.asarray(expected)))))


def covered(prediction, y, level=0.95):
    lower, upper = prediction.interval(level)
    return (lower <= y) & (y <= upper)


def excess_width(prediction, y):
    """The intervals' width, as a multiple of the width at which they would hold 95% of y."""
    return 1.96 / np.quantile(np.abs(prediction.normal_score(np.asarray(y))), 0.95)
