"""Tables with one flaw each, made from Friedman's function."""

import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..data import Split

_NEW = 1_000


def _table(x: np.ndarray, generator: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows x (n, 3) with a random level each, and the function there."""
    z = generator.integers(3, size=len(x))
    y = np.array([10, 6, 13])[z] * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 - 8
    return pd.DataFrame(x).add_prefix("x").assign(z=pd.Categorical(z, range(3))), y


def _split(X: pd.DataFrame, y: np.ndarray) -> Split:
    return Split(X[:-_NEW], y[:-_NEW], X[-_NEW:], y[-_NEW:])


def _plain(generator: np.random.Generator, runs: int = 100) -> tuple[pd.DataFrame, np.ndarray]:
    X, y = _table(generator.random((runs + _NEW, 3)), generator)
    return X, y + 0.2 * generator.standard_normal(len(y))


def _decades(generator: np.random.Generator) -> Split:
    X, y = _plain(generator)
    return _split(X, np.exp(y / 2.5))


def _dose(generator: np.random.Generator) -> Split:
    X, y = _plain(generator)
    return _split(X.assign(x0=1e4**X.x0), y)


def _typos(generator: np.random.Generator) -> Split:
    X, y = _plain(generator)
    y[:3] += [25, -15, 10]
    return _split(X, y)


def _uneven_noise(generator: np.random.Generator) -> Split:
    X, y = _plain(generator, 200)
    return _split(X, y + 5 * X.x1.to_numpy() ** 3 * generator.standard_normal(len(y)))


def _readings(generator: np.random.Generator) -> Split:
    X, y = _plain(generator, 30)
    rows = np.r_[np.arange(30).repeat(4), np.arange(30, len(y))]
    return _split(
        X.iloc[rows], (y + 1.5 * generator.standard_normal(len(y)))[rows] + generator.normal(0, 0.1, len(rows))
    )


def _grid(generator: np.random.Generator) -> Split:
    grid = np.array(list(itertools.product([0, 0.5, 1], [0, 0.5, 1], [0, 1]))).repeat(4, axis=0)
    X, y = _table(np.concatenate([grid, generator.random((_NEW, 3))]), generator)
    return _split(X, y + 0.2 * generator.standard_normal(len(y)))


UNTIDY: dict[str, Callable[[np.random.Generator], Split]] = {
    "decades": _decades,
    "dose": _dose,
    "typos": _typos,
    "uneven noise": _uneven_noise,
    "repeated readings": _readings,
    "coarse grid": _grid,
}
