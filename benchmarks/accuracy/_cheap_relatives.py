"""More cheap relatives: pairs like those of van Rijn and Schmitt (2020), coarse solvers, and random functions."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ._fidelity_problems import PROBLEMS, Function, Problem, hartmann

_Surface = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _bohachevsky(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a**2 + 2 * b**2 - 0.3 * np.cos(3 * np.pi * a) - 0.4 * np.cos(4 * np.pi * b) + 0.7


def _booth(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a + 2 * b - 7) ** 2 + (2 * a + b - 5) ** 2


def _himmelblau(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a**2 + b - 11) ** 2 + (b**2 + a - 7) ** 2


def _camel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def _on_a_square(cheap: _Surface, costly: _Surface, half_width: float, runs: int = 30) -> Problem:
    """Two functions of (a, b), on a square about the origin."""
    return Problem(2, tuple(lambda u, f=f: f(*(half_width * (2 * u - 1)).T) for f in (cheap, costly)), (runs,))


def _pendulum(u: np.ndarray, steps: int) -> np.ndarray:
    """The angle of a damped pendulum after 8 seconds, by Euler's method."""
    angle, speed, step = 0.3 + 2.2 * u[:, 0], np.zeros(len(u)), 8 / steps
    for _ in range(steps):
        speed = speed - step * (np.sin(angle) + 0.1 * speed)
        angle = angle + step * speed
    return angle


def _epidemic(u: np.ndarray, steps: int) -> np.ndarray:
    """The greatest infected share in 60 days, by Euler's method."""
    contact, recovery, step = 0.3 + 0.7 * u[:, 0], 0.05 + 0.2 * u[:, 1], 60 / steps
    susceptible, infected, peak = np.full(len(u), 0.99), np.full(len(u), 0.01), np.zeros(len(u))
    for _ in range(steps):
        caught = step * contact * susceptible * infected
        susceptible, infected = susceptible - caught, infected + caught - step * recovery * infected
        peak = np.maximum(peak, infected)
    return peak


def _throw(u: np.ndarray, air: float) -> np.ndarray:
    """How far a ball flies, in a vacuum if `air` is 0."""
    angle, drag = 0.2 + 1.1 * u[:, 1], air * (0.002 + 0.01 * u[:, 2])
    velocity, place = (20 + 30 * u[:, 0]) * np.array([np.cos(angle), np.sin(angle)]), np.zeros((2, len(u)))
    for _ in range(2_500):
        step = 0.005 * (place[1] >= 0)
        velocity = velocity - step * (drag * np.hypot(*velocity) * velocity + np.array([[0.0], [9.8]]))
        place = place + step * velocity
    return place[0]


def _resonance(u: np.ndarray, detuning: float, damping: float) -> np.ndarray:
    frequency = detuning * (0.3 + 1.5 * u[:, 0])
    return 1 / np.hypot(1 - frequency**2, 2 * damping * frequency)


def _fin(u: np.ndarray, cells: int) -> np.ndarray:
    """The heat that a cooling fin sheds, by finite differences."""
    slenderness = (0.5 + 5 * u[:, 0]) * (0.5 + u[:, 1])
    decay = cells * np.arccosh(1 + (slenderness / cells) ** 2 / 2)
    return (1 + u[:, 1]) * np.tanh(decay) / decay


def _random_function(inputs: int, length: float, generator: np.random.Generator) -> Function:
    """A draw of a Gaussian process with variance 1, from 200 waves."""
    frequencies, phases = generator.normal(size=(inputs, 200)) / length, generator.uniform(0, 2 * np.pi, 200)
    heights = generator.normal(size=200) / 10
    return lambda u: np.cos(u @ frequencies + phases) @ heights


def _random_pair(inputs: int, slope: float, drift: float, bump: float, generator: np.random.Generator) -> Problem:
    """The costly level is `slope` times the cheap one, plus a line and a smooth function of the sizes given."""
    cheap, smooth = (_random_function(inputs, length, generator) for length in (0.15 * inputs, 0.4))
    tilt = drift * generator.normal(size=inputs)
    return Problem(inputs, (cheap, lambda u: slope * cheap(u) + u @ tilt + bump * smooth(u)), (18 * inputs,))


def relatives(generator: np.random.Generator) -> dict[str, Problem]:
    """Each gives the number of its cheap runs only."""
    usual = ("currin", "park", "borehole", "curved", "beam", "useless", "misleading")
    return {name: PROBLEMS[name]._replace(runs=(min(PROBLEMS[name].runs[0], 60),)) for name in usual} | {
        "hartmann": Problem(3, (partial(hartmann, error=8), hartmann), (60,)),
        "bohachevsky": _on_a_square(lambda a, b: _bohachevsky(0.7 * a, b) + a * b - 12, _bohachevsky, 5),
        "booth": _on_a_square(lambda a, b: _booth(0.4 * a, b) + 1.7 * a * b - a + 2 * b, _booth, 10),
        "himmelblau": _on_a_square(lambda a, b: _himmelblau(0.5 * a, 0.8 * b) + b**3 - (a + 1) ** 2, _himmelblau, 4),
        "camel": _on_a_square(lambda a, b: _camel(0.7 * a, 0.7 * b) + a * b - 15, _camel, 2, runs=40),
        "pendulum": Problem(1, (partial(_pendulum, steps=12), partial(_pendulum, steps=800)), (16,)),
        "epidemic": Problem(2, (partial(_epidemic, steps=40), partial(_epidemic, steps=1_500)), (24,)),
        "throw": Problem(3, (partial(_throw, air=0), partial(_throw, air=1)), (30,)),
        "resonance": Problem(1, (lambda u: _resonance(u, 0.96, 0.2), lambda u: _resonance(u, 1.0, 0.15)), (18,)),
        "fin": Problem(2, (partial(_fin, cells=2), partial(_fin, cells=200)), (20,)),
        "drift in one input": _random_pair(1, 1.5, 2.0, 0.02, generator),
        "drift in two inputs": _random_pair(2, 1.5, 1.5, 0.05, generator),
        "smooth difference": _random_pair(1, 1.5, 0.0, 0.4, generator),
        "unrelated": _random_pair(1, 0.0, 0.0, 1.0, generator),
    }
