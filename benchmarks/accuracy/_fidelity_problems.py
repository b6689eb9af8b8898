"""Simulators with cheaper relatives. The test functions are those of Surjanovic and Bingham's library."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import qmc

Function = Callable[[np.ndarray], np.ndarray]


class Problem(NamedTuple):
    """Functions of rows (m, d) on the unit cube, cheapest first, and how many runs each gets.

    Attributes:
        kinds: If not 0, the last input is a factor with this many levels.
    """

    inputs: int
    functions: tuple[Function, ...]
    runs: tuple[int, ...]
    kinds: int = 0

    @property
    def levels(self) -> list[str]:
        return ["coarse", "medium", "fine"] if len(self.functions) == 3 else ["coarse", "fine"]

    def rows(self, count: int, generator: np.random.Generator) -> np.ndarray:
        """(count, d) a Latin hypercube, with the middle of its stratum for a level."""
        u = qmc.LatinHypercube(self.inputs, seed=generator).random(count)
        if self.kinds:
            u[:, -1] = (np.floor(u[:, -1] * self.kinds) + 0.5) / self.kinds
        return u

    def table(self, u: np.ndarray) -> pd.DataFrame:
        frame = pd.DataFrame(u).add_prefix("x")
        if self.kinds:
            frame[frame.columns[-1]] = np.array(list("abcdef"))[(u[:, -1] * self.kinds).astype(int)]
        return frame

    def draw(self, generator: np.random.Generator) -> list[tuple[np.ndarray, np.ndarray]]:
        """The rows and the results of each level. The designs are not nested."""
        designs = [self.rows(count, generator) for count in self.runs]
        return [(u, function(u)) for u, function in zip(designs, self.functions, strict=True)]


def forrester(u: np.ndarray) -> np.ndarray:
    return (6 * u[:, 0] - 2) ** 2 * np.sin(12 * u[:, 0] - 4)


def currin(u: np.ndarray) -> np.ndarray:
    a, b = u.T
    rise = -np.expm1(-1 / (2 * np.maximum(b, 1e-9)))
    return rise * np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)


def _blurred_currin(u: np.ndarray) -> np.ndarray:
    return np.mean([currin(u + np.array([a, b])) for a in (-0.05, 0.05) for b in (-0.05, 0.05)], axis=0)


def park(u: np.ndarray) -> np.ndarray:
    a, b, c, d = u.T
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def _cheap_park(u: np.ndarray) -> np.ndarray:
    a, b, c, _ = u.T
    return (1 + np.sin(a) / 10) * park(u) - 2 * a + b**2 + c**2 + 0.5


def _borehole(u: np.ndarray, factor: float = 2 * np.pi, offset: float = 1.0) -> np.ndarray:
    low = np.array([0.05, 100, 63_070, 990, 63.1, 700, 1120, 9855])
    high = np.array([0.15, 50_000, 115_600, 1110, 116, 820, 1680, 12_045])
    well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = (low + u * (high - low)).T
    spread = np.log(reach / well)
    resistance = offset + 2 * length * upper_flow / (spread * well**2 * conductivity) + upper_flow / lower_flow
    return factor * upper_flow * (upper_head - lower_head) / (spread * resistance)


def _wave(u: np.ndarray) -> np.ndarray:
    return np.sin(8 * np.pi * u[:, 0])


def hartmann(u: np.ndarray, error: float = 0.0) -> np.ndarray:
    """With the `error` in the heights of its four wells that Kandasamy et al. (2016) give a cheaper level."""
    rates = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = 1e-4 * np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]])
    heights = np.array([1.0, 1.2, 3.0, 3.2]) + error * np.array([0.01, -0.01, -0.1, 0.1])
    return -np.exp(-(rates * (u[:, None] - centres) ** 2).sum(-1)) @ heights


def _beam(u: np.ndarray, shear: float = 1.0) -> np.ndarray:
    """The sag of a cantilever of one of four materials. Slender-beam theory leaves out the `shear`."""
    length, depth, width = 0.3 + 0.7 * u[:, 0], 0.1 + 0.2 * u[:, 1], 0.02 + 0.08 * u[:, 2]
    material = (4 * u[:, 3]).astype(int)
    modulus, ratio = np.array([200.0, 69.0, 110.0, 40.0])[material], np.array([2.6, 2.7, 2.7, 12.0])[material]
    return length**3 / (modulus * width * depth**3) * (1 + shear * 0.3 * ratio * (depth / length) ** 2)


def _unrelated(u: np.ndarray) -> np.ndarray:
    return np.sin(9 * u[:, 0] + 5 * u[:, 2] ** 2) * np.cos(6 * u[:, 1])


def _misleading_currin(u: np.ndarray) -> np.ndarray:
    """Right where the second input is low, and upside down where it is high."""
    return 7 + (currin(u) - 7) * np.cos(np.pi * u[:, 1] ** 2)


PROBLEMS = {
    "forrester": Problem(1, (lambda u: forrester(u) / 2 + 10 * u[:, 0] - 10, forrester), (15, 5)),
    "currin": Problem(2, (_blurred_currin, currin), (40, 8)),
    "park": Problem(4, (_cheap_park, park), (60, 10)),
    "borehole": Problem(8, (lambda u: _borehole(u, 5.0, 1.5), _borehole), (100, 12)),
    "curved": Problem(1, (_wave, lambda u: (u[:, 0] - 2**0.5) * _wave(u) ** 2), (50, 14)),
    "three levels": Problem(3, (lambda u: hartmann(u, 8), lambda u: hartmann(u, 3), hartmann), (120, 30, 10)),
    "beam": Problem(4, (lambda u: _beam(u, 0.0), _beam), (100, 16), kinds=4),
    "useless": Problem(4, (_unrelated, park), (100, 15)),
    "misleading": Problem(2, (_misleading_currin, currin), (60, 15)),
}
