"""Problems that played no part in choosing the default's candidates, priors or weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import exprel

from ..data import Split

#: (x (n, p) on [0, 1], z (n, q) codes) -> (n,)
Function = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _piston(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Cycle time of a piston (Kenett and Zacks 1998), with the spring and the outside pressure as factors."""
    low, high = np.array([30, 0.005, 0.002, 290, 340]), np.array([60, 0.02, 0.01, 296, 360])
    mass, area, start, ambient, filling = (low + x * (high - low)).T
    spring, pressure = np.array([3000, 1000, 5000, 2000, 4000])[z[:, 0]], np.array([1e5, 9e4, 1.1e5])[z[:, 1]]
    force, gas = pressure * area + 19.62 * mass - spring * start / area, pressure * start * ambient / filling
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / volume**2))


def _friedman(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Friedman's (1991) function, with one factor scaling its first term and another setting a slope."""
    wave = np.array([10, 6, 13, 2, 9, 11])[z[:, 0]] * np.sin(np.pi * x[:, 0] * x[:, 1])
    return wave + 20 * (x[:, 2] - 0.5) ** 2 + np.array([10, -4, 3])[z[:, 1]] * x[:, 3] + 5 * x[:, 4]


def _many_levels(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Each level has two hidden properties."""
    phase, slope = np.random.default_rng(30).normal(size=(2, 30))[:, z[:, 0]]
    return np.sin(4 * x[:, 0] + 0.7 * phase) + slope * x[:, 1] + x[:, 1] ** 2


def _sparse(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.sin(3 * x[:, 4] + z[:, 0]) * (1 + x[:, 17]) + np.exp(1.5 * x[:, 26])


def _kinked(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.abs(x[:, 0] + 0.5 * x[:, 1] - np.array([0.4, 0.9, 0.6, 0.7])[z[:, 0]]) + np.maximum(x[:, 2] - 0.5, 0)


def _converted(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The product of two first-order reactions in series, the first of which needs heat. Many settings give none."""
    first = np.exp(9 * x[:, 0] + np.array([-6.0, -8.5, -5.0, -10.0])[z[:, 0]] + x[:, 1] * z[:, 1])
    second, time = 0.05 + 0.5 * x[:, 0] * x[:, 1], 0.3 + 2 * x[:, 2]
    return first * time * np.exp(-second * time) * exprel((second - first) * time)


def _overflow(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.maximum(_friedman(x, z) - 9, 0)


@dataclass(frozen=True)
class Problem:
    """`noise` is a share of the function's standard deviation; each level is `rarity` times as common as the last."""

    function: Function
    inputs: int
    levels: tuple[int, ...]
    runs: int
    noise: float = 0.0
    rarity: float = 1.0
    relative_noise: float = 0.0  # the standard deviation of log y

    def split(self, seed: int, runs: int | None = None) -> Split:
        """Random training runs and 1,000 test runs."""
        generator, n = np.random.default_rng(seed), runs or self.runs
        x = generator.random((n + 1000, self.inputs))
        chances = [self.rarity ** np.arange(m) for m in self.levels]
        z = np.stack([generator.choice(len(p), len(x), p=p / p.sum()) for p in chances], axis=1)
        y = self.function(x, z)
        y = y + self.noise * y.std() * generator.standard_normal(len(y))
        y = y * np.exp(self.relative_noise * generator.standard_normal(len(y)))
        X = pd.DataFrame(x).add_prefix("x")
        for h, m in enumerate(self.levels):
            X[f"z{h}"] = pd.Categorical.from_codes(z[:, h], [f"level {k}" for k in range(m)])
        return Split(X[:n], y[:n], X[n:], y[n:])


PROBLEMS = {
    "piston": Problem(_piston, 5, (5, 3), 120),
    "few runs": Problem(_piston, 5, (5, 3), 30),
    "noisy": Problem(_friedman, 5, (6, 3), 150, noise=0.3),
    "unbalanced": Problem(_friedman, 5, (6, 3), 150, noise=0.05, rarity=0.45),
    "30 levels": Problem(_many_levels, 2, (30,), 200, noise=0.05),
    "3 of 30 inputs": Problem(_sparse, 30, (3,), 120, noise=0.02),
    "kinked": Problem(_kinked, 3, (4,), 150),
    "reaction": Problem(_converted, 3, (4, 3), 100, relative_noise=0.1),
    "overflow": Problem(_overflow, 5, (6, 3), 150),
    "noisy, 1,000 runs": Problem(_friedman, 5, (6, 3), 1000, noise=0.2),
}
