"""Tiny families of curves, quick models of them, and a fitted process's covariances by the reference formulas."""

from functools import partial

import numpy as np
import pandas as pd

import qqgp_torch as qq
from tests import reference
from tests.emulators.tables import OFFSETS, table

TIMES = np.array([0.0, 0.3, 0.5, 1.1, 1.1, 1.6, 2.0])  # uneven, with a repeat
GRID = np.linspace(0, 1, 15)
MODELS = ["auto", "svd_adgp", "dlm_adgp", "pointwise", "time_input", "separable"]


def curves(n=16, seed=0, noise=0.0, times=TIMES):
    """X with the columns span, material and load, and positive curves."""
    X = table(n, seed)[0]
    span, load, offset = (np.array(v, float)[:, None] for v in (X.span, X.load, X.material.map(OFFSETS)))
    Y = 5 + np.sin(span / 3 + times) * (1 + 0.3 * offset) + load * np.exp(-times * (1 + load)) + offset
    return X, Y + noise * np.random.default_rng(seed).standard_normal(Y.shape)


def quick(model, steps=4, **options):
    """An emulator that fits in a few hundredths of a second."""
    return qq.CurveEmulator(model=model, **{"kernel": "ec", "inference": qq.MAP(starts=1, steps=steps)} | options)


def covariance(process, x1, x2):
    """Of an "ec" or "ad_uc" kernel on rows of two inputs and one three-level factor."""
    raw = {name: value.numpy() for name, value in process.raw.items()}
    if raw["levels_0"].size == 1:
        levels = reference.exchangeable(np.exp(-np.exp(raw["levels_0"][0])), 3)
    else:
        levels = reference.unrestricted(np.pi / (1 + np.exp(-raw["levels_0"])), 3)
    variance, theta = np.exp(raw["variance"][0]), np.exp(raw["theta"]).ravel()
    entry = partial(reference.product, partial(reference.correlation, "gaussian"))
    return np.array([[entry(a, b, variance, theta, [levels]) for b in x2] for a in x1])


def noise_of(process):
    """The estimated noise, in the units of `covariance`."""
    return float((process.raw["noise_ratio"] + process.raw["variance"]).exp()) if "noise_ratio" in process.raw else 0.0


def inputs(n, seed=0):
    generator = np.random.default_rng(seed)
    return pd.DataFrame({"a": generator.random(n), "b": generator.random(n), "z": np.resize(["p", "q"], n)})


def wave(x, times):
    """(n, T) smooth curves for `inputs`, at times from 0 to 1."""
    a, b, shifted = (np.asarray(column, float)[:, None] for column in (x.a, x.b, x.z == "q"))
    return np.sin(2 * a + 4 * times) + (b + 0.3 * shifted) * np.exp(-2 * times)


def own_times(x, seed=0):
    """For each run, 10 to 16 times in no order, of which one repeats, and its `wave` there with a little noise."""
    generator = np.random.default_rng(seed)
    times = [generator.random(generator.integers(9, 16)) for _ in range(len(x))]
    times = [np.r_[own, own[0]] for own in times]
    return times, [wave(x[k : k + 1], t)[0] + 0.005 * generator.standard_normal(len(t)) for k, t in enumerate(times)]
