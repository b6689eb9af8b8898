"""Families of curves over times from 0 to 1. Each takes one row of `inputs`, from `itertuples`, and times (T,)."""

from typing import Any

import numpy as np
import pandas as pd


def inputs(count: int, generator: np.random.Generator) -> pd.DataFrame:
    numbers = {name: generator.random(count) for name in "abc"}
    return pd.DataFrame(numbers | {"z": pd.Categorical(generator.choice(list("pqrs"), count), list("pqrs"))})


def _bump(t: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-np.square((t - centre) / width) / 2)


def smooth(row: Any, t: np.ndarray) -> np.ndarray:
    return (
        np.sin(3 * row.a + 4 * t) * (1 + 0.3 * (row.z < "r")) + row.b * np.exp(-3 * t * (1 + row.c)) + 2 * row.c * t**2
    )


def ringing(row: Any, t: np.ndarray) -> np.ndarray:
    return (1 + row.c) * np.exp(-(1 + 2 * row.b) * t) * np.cos((10 + 4 * row.a + (row.z < "r")) * t)


def decay(row: Any, t: np.ndarray) -> np.ndarray:
    return 30**row.c * (np.exp(-(8 + 12 * row.a) * t) + 0.05 * np.exp(-(2 + 5 * row.b) * t))


def peak(row: Any, t: np.ndarray) -> np.ndarray:
    centre = (0.2 + 0.3 * row.a**2 + 0.05 * (row.z < "r")) * (1 + 0.5 * row.b)
    return (1 + row.c) * _bump(t, centre, 0.06 * centre)


def two_peaks(row: Any, t: np.ndarray) -> np.ndarray:
    return (1 + row.c) * _bump(t, 0.15 + 0.2 * row.a, 0.02) + (1.5 - row.a) * _bump(t, 0.55 + 0.3 * row.b, 0.03) + t / 5


def front(row: Any, t: np.ndarray) -> np.ndarray:
    return (1 + row.c) * np.tanh((t - 0.2 - 0.5 * row.a - 0.1 * (row.z < "r")) / (0.01 + 0.02 * row.b))
