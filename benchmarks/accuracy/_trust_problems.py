"""Problems that cross design, size, noise and function, for the study `trust`.

The functions played no part in choosing the default, its validation or its verdict. Tuning on them would spoil that.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist


def _circuit(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Midpoint voltage of a push-pull circuit (Ben-Ari and Steinberg 2007), by feedback resistor and transistor."""
    base_1, base_2, collector_1, collector_2 = x.T
    feedback, gain = np.array([1.3, 0.5, 2.9])[z[:, 0]], np.array([250, 60])[z[:, 1]]
    load = gain * (collector_2 + 9)
    forward = (12 * base_2 / (base_1 + base_2) + 0.74) * load
    return (forward + 11.35 * feedback + 0.74 * feedback * load / collector_1) / (load + feedback)


def _wing(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Weight of a light aircraft's wing (Forrester, Sóbester and Keane 2008), by category of load."""
    aspect, thickness, area, gross, taper, pressure = x.T
    load = np.array([3.8, 6.0, 2.5])[z[:, 0]] * gross
    shape = aspect**0.6 * pressure**0.006 * taper**0.04 * (100 * thickness) ** -0.3
    return 0.036 * area**0.758 * 260**0.0035 * shape * load**0.49 + 0.05 * area


def _exchanger(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Heat passed by a counterflow, parallel, crossflow or one-shell exchanger, by the method of transfer units."""
    conductance, capacity, difference, other = x.T
    units, ratio = conductance / capacity, capacity / other
    decay, root = np.exp(-units * (1 - ratio)), np.sqrt(1 + ratio**2)
    effectiveness = [
        (1 - decay) / (1 - ratio * decay),
        -np.expm1(-units * (1 + ratio)) / (1 + ratio),
        -np.expm1(units**0.22 / ratio * np.expm1(-ratio * units**0.78)),
        2 / (1 + ratio + root / np.tanh(units * root / 2)),
    ]
    return np.choose(z[:, 0], effectiveness) * capacity * difference


def _mount(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Vibration passed by a damped mount, by its material. The resonance is a ridge across the inputs."""
    frequency, mass, damping = x.T
    ratio = 2 * np.pi * frequency * np.sqrt(mass / np.array([9e4, 1.5e5])[z[:, 0]])
    loss = (2 * damping * np.array([1.0, 0.7])[z[:, 0]] * ratio) ** 2
    return np.sqrt((1 + loss) / ((1 - ratio**2) ** 2 + loss))


def _ishigami(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Ishigami and Homma's (1990) function, with a factor for each of its constants."""
    a, b = np.array([7, 5])[z[:, 0]], np.array([0.1, 0.05])[z[:, 1]]
    return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2


def _pipe(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Pressure lost in a pipe, with Haaland's (1983) friction factor, by wall and fluid. It spans decades."""
    diameter, flow, length, fittings, temperature = x.T
    roughness, density = np.array([4.5e-5, 1.5e-6, 5e-4])[z[:, 0]], np.array([998, 1070])[z[:, 1]]
    viscosity = np.array([1e-3, 3.8e-3])[z[:, 1]] * np.exp(-0.022 * (temperature - 20))
    speed = flow / 1000 / (np.pi * diameter**2 / 4)
    reynolds = density * speed * diameter / viscosity
    friction = (1.8 * np.log10((roughness / diameter / 3.7) ** 1.11 + 6.9 / reynolds)) ** -2
    return (friction * length / diameter + fittings) * density * speed**2 / 2000


def _enzyme(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Michaelis-Menten rate under competitive, uncompetitive or non-competitive inhibition, with a best pH."""
    substrate, ph, inhibitor, temperature = x.T
    free, bound = (1 + inhibitor * np.array(binds)[z[:, 0]] for binds in ([1, 0, 0.6], [0, 1, 0.6]))
    active = 1 / (1 + 10 ** (6.2 - ph) + 10 ** (ph - 8.0))
    return 100 * active * 1.8 ** ((temperature - 30) / 10) * substrate / (1.5 * free + bound * substrate)


def _hartmann(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Hartmann's function of three inputs (Dixon and Szegö 1978), with the depths of its wells set by a factor."""
    sharpness = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
    centres = np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]) / 1e4
    depths = np.array([[1, 1.2, 3, 3.2], [1.6, 1, 2.4, 3.4], [2.6, 1.8, 1.2, 2]])[z[:, 0]]
    # Reversed, so that the inputs that matter most come first.
    return -(depths * np.exp(-(sharpness * (x[:, None, ::-1] - centres) ** 2).sum(-1))).sum(-1)


def _strut(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The load at which a tube yields or buckles, whichever is first, by its metal and the fixing of its ends."""
    length, radius, wall, temperature = x.T
    modulus, strength = np.array([[2.1e5, 275], [7e4, 240]])[z[:, 0]].T
    slenderness = np.array([1.0, 0.7, 0.5])[z[:, 1]] * length * np.sqrt(2) / radius
    stress = np.minimum(strength * (1 - (temperature / 400) ** 2), np.pi**2 * modulus / slenderness**2)
    return 2 * np.pi * radius * wall * stress / 1000


class Function(NamedTuple):
    """The inputs that matter most come first. A design too small for all of them leaves the last ones fixed."""

    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ranges: list[tuple[float, float]]
    levels: tuple[int, ...]


FUNCTIONS = (
    Function(_circuit, [(50, 150), (25, 70), (1.2, 2.5), (0.25, 1.2)], (3, 2)),
    Function(_wing, [(6, 10), (0.08, 0.18), (150, 200), (1700, 2500), (0.5, 1), (16, 45)], (3,)),
    Function(_exchanger, [(0.3, 8), (0.8, 2), (30, 70), (2.2, 6)], (4,)),
    Function(_mount, [(4, 25), (8, 20), (0.15, 0.4)], (2,)),
    Function(_ishigami, [(-np.pi, np.pi)] * 3, (2, 2)),
    Function(_pipe, [(0.04, 0.1), (2, 10), (20, 100), (1, 10), (10, 60)], (3, 2)),
    Function(_enzyme, [(0.2, 15), (5.5, 8.5), (0, 3), (22, 38)], (3,)),
    Function(_hartmann, [(0, 1)] * 3, (3,)),
    Function(_strut, [(600, 3000), (12, 30), (1.5, 3), (20, 200)], (2, 3)),
)

#: Quantitative inputs (n, p) on [0, 1] and level codes (n, q), for the first p inputs and q factors of a function.
Rows = tuple[np.ndarray, np.ndarray]
#: (the runs wanted, the most inputs, the counts of levels, a generator) -> about that many runs
Design = Callable[[int, int, tuple[int, ...], np.random.Generator], Rows]


def _combinations(levels: tuple[int, ...]) -> np.ndarray:
    return np.array(list(itertools.product(*map(range, levels))))


def _balanced(n: int, levels: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    combinations = generator.permutation(_combinations(levels))
    return combinations[generator.permutation(n) % len(combinations)]


def _at_every_level(x: np.ndarray, levels: tuple[int, ...]) -> Rows:
    combinations = _combinations(levels)
    return np.tile(x, (len(combinations), 1)), combinations.repeat(len(x), axis=0)


def _latin(n: int, inputs: int, generator: np.random.Generator) -> np.ndarray:
    """The most spread of 20 Latin hypercubes, with at least three settings for each input beyond two."""
    shape = (n, min(inputs, max(2, n // 3)))
    tries = [(generator.random(shape).argsort(axis=0) + generator.random(shape)) / n for _ in range(20)]
    return max(tries, key=lambda x: pdist(x).min())


def _space_filling(n: int, inputs: int, levels: tuple[int, ...], generator: np.random.Generator) -> Rows:
    return _latin(n, inputs, generator), _balanced(n, levels, generator)


def _factorial(n: int, inputs: int, levels: tuple[int, ...], generator: np.random.Generator) -> Rows:
    """The full grid, of 3 to 5 values for each input, whose size is nearest to n."""
    grids = [counts for p in range(2, inputs + 1) for counts in itertools.product((3, 4, 5), repeat=p)]
    sizes = np.array([math.prod(counts) * math.prod(levels) for counts in grids])
    misses = np.where(sizes <= _MOST_RUNS, np.abs(np.log(sizes / n)), np.inf)
    counts = grids[generator.choice(np.flatnonzero(misses == misses.min()))]
    return _at_every_level(_combinations(counts) / (np.array(counts) - 1), levels)


def _crossed(n: int, inputs: int, levels: tuple[int, ...], generator: np.random.Generator) -> Rows:
    return _at_every_level(_latin(max(n // math.prod(levels), 4), inputs, generator), levels)


def _one_at_a_time(n: int, inputs: int, levels: tuple[int, ...], generator: np.random.Generator) -> Rows:
    """Sweeps through a base case. Small tables try each other level once, and large ones sweep at every level."""
    changes = np.array([z for z in _combinations(levels) if np.count_nonzero(z) == 1])
    spare = (n - len(changes) if n < 50 else n // math.prod(levels)) - 1
    p = min(inputs, spare // 3)
    base = generator.uniform(0.3, 0.7, p)
    sweeps = [
        np.where(np.arange(p) == k, value, base)
        for k, runs in enumerate(np.array_split(np.arange(spare), p))
        for value in np.linspace(0, 1, len(runs))
    ]
    x = np.array([base, *sweeps])
    if n >= 50:
        return _at_every_level(x, levels)
    return np.vstack([x, [base] * len(changes)]), np.vstack([np.zeros((len(x), len(levels)), int), changes])


def _replicated(n: int, inputs: int, levels: tuple[int, ...], generator: np.random.Generator) -> Rows:
    copies = min(int(generator.integers(2, 6)), n // 6)
    x, z = _space_filling(n // copies, inputs, levels, generator)
    return x.repeat(copies, axis=0), z.repeat(copies, axis=0)


def _blends(n: int, inputs: int, levels: tuple[int, ...], generator: np.random.Generator) -> Rows:
    """Each pure component, so that the runs span the simplex, and random blends."""
    p = min(inputs, n // 4)
    return np.vstack([np.eye(p), generator.dirichlet(np.ones(p), n - p)]), _balanced(n, levels, generator)


DESIGNS: dict[str, Design] = {
    "space-filling": _space_filling,
    "factorial": _factorial,
    "crossed": _crossed,
    "one at a time": _one_at_a_time,
    "replicated": _replicated,
    "blends": _blends,
}
NOISES = {"none": 0.0, "small": 0.05, "large": 0.3}  # as shares of the function's standard deviation on new rows
_MOST_RUNS = 500
_NEW_ROWS = 1000
_SIZES = (
    (12, 14, 15, 16, 18, 20, 21, 22, 24),
    (27, 30, 32, 35, 36, 40, 42, 45, 48),
    (54, 60, 64, 70, 75, 80, 84, 90, 96),
    (100, 110, 120, 130, 140, 160, 200, 300, _MOST_RUNS),
)


@dataclass(frozen=True)
class Problem:
    """`size` is the number of runs wanted. A design comes as near to it as its pattern allows."""

    number: int
    design: str
    function: int
    size: int
    noise: str

    def split(self, seed: int) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame, np.ndarray]:
        """The runs, and new rows that are uniform over what was run and have the same noise."""
        generator, function = np.random.default_rng([seed, self.number]), FUNCTIONS[self.function]
        # A small table has no room for a second factor.
        levels = function.levels if self.size >= 8 * math.prod(function.levels) else function.levels[:1]
        x, z = DESIGNS[self.design](self.size, len(function.ranges), levels, generator)
        n, p = x.shape
        if self.design == "blends":
            x_new = generator.dirichlet(np.ones(p), _NEW_ROWS)
        else:
            x_new = generator.uniform(x.min(axis=0), x.max(axis=0), (_NEW_ROWS, p))
        x, z = np.vstack([x, x_new]), np.vstack([z, _balanced(_NEW_ROWS, levels, generator)])

        low, high = np.array(function.ranges).T
        in_units = low + (high - low) * np.pad(x, ((0, 0), (0, len(low) - p)), constant_values=0.5)
        y = function.evaluate(in_units, np.pad(z, ((0, 0), (0, len(function.levels) - len(levels)))))
        y = y + NOISES[self.noise] * y[n:].std() * generator.standard_normal(len(y))

        X = pd.DataFrame(x if self.design == "blends" else in_units[:, :p]).add_prefix("x")
        for h, m in enumerate(levels):
            X[f"z{h}"] = pd.Categorical.from_codes(z[:, h], [f"level {k}" for k in range(m)])
        return X[:n], y[:n], X[n:], y[n:]


def _problems() -> list[Problem]:
    """Every design, function and class of size. The noise and the exact size rotate, so that none goes with another."""
    cells = itertools.product(enumerate(DESIGNS), enumerate(_SIZES), range(len(FUNCTIONS)))
    return [
        Problem(number, design, f, sizes[(f + 2 * d + 4 * s) % len(sizes)], list(NOISES)[(f + d + 2 * s) % len(NOISES)])
        for number, ((d, design), (s, sizes), f) in enumerate(cells)
    ]


PROBLEMS = _problems()
