"""Simulators whose response is a curve over time. Equation numbers are the thesis's (docs/papers/thesis.md)."""

import numpy as np

from ..errors import check_count
from ..space.space import Space
from .simulator import Simulator, numbered_space


def _times(first: float, last: float, n_times: int) -> np.ndarray:
    check_count("n_times", n_times)
    return np.linspace(first, last, n_times)


def _l(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    square = (a - 3) ** 2 + (b - 5) ** 2
    return 0.1 * np.exp(-square / np.pi) * np.cos(np.pi * square)


def _m(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1


def _h(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return -np.abs(np.sin(a) * np.cos(b) * np.exp(np.abs(1 - np.hypot(a, b) / np.pi)))


def _langermann(x: np.ndarray, z: np.ndarray, t: np.ndarray) -> np.ndarray:
    return _l(x[0], x[1]) + _l(x[0], t) + _l(x[3], x[4]) + 0.3 * _l(x[5], t)


def langermann(n_times: int = 50) -> Simulator:
    """Thesis (3.2): Langermann functions of six inputs, of which x3 has no effect.

    Args:
        n_times: T, the number of times on each curve.

    Returns:
        A `Simulator` of 6 quantitative inputs and no factors, which gives responses (n, T).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.langermann(n_times=20).sample(5)
        >>> X.shape, y.shape
        ((5, 6), (5, 20))
    """
    space = numbered_space([(0, 2), (0, 4), (0, 1), (0, 1), (0, 0.75), (0, 0.75)])
    return Simulator("langermann", space, _langermann, _times(1.5, 3.5, n_times))


def _mccormick(x: np.ndarray, z: np.ndarray, t: np.ndarray) -> np.ndarray:
    return _m(x[0], x[1]) + 2 * _m(x[2], t) + 0.75 * _m(x[0] * t, x[2])


def mccormick(n_times: int = 200) -> Simulator:
    """Thesis (3.3): McCormick functions of three inputs.

    Args:
        n_times: T, the number of times on each curve.

    Returns:
        A `Simulator` of 3 quantitative inputs and no factors, which gives responses (n, T).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.mccormick(n_times=20).sample(5)
        >>> X.shape, y.shape
        ((5, 3), (5, 20))
    """
    return Simulator("mccormick", numbered_space([(-1, 2), (-3, 3), (-1, 1)]), _mccormick, _times(1, 2, n_times))


def _spill(x: np.ndarray, z: np.ndarray, t: np.ndarray) -> np.ndarray:
    mass, diffusion, place, time, position = x

    def plume(distance: np.ndarray, age: np.ndarray) -> np.ndarray:
        spread = 4 * diffusion * age
        return np.where(age > 0, mass / np.sqrt(np.pi * spread) * np.exp(-(distance**2) / spread), 0)

    return plume(position, t) + plume(position - place, t - time)


def spill(n_times: int = 200) -> Simulator:
    """Thesis (3.5): the concentration of a pollutant after two spills, with the usual square roots over 4πDt.

    Args:
        n_times: T, the number of times on each curve.

    Returns:
        A `Simulator` of 5 quantitative inputs and no factors, which gives responses (n, T).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.spill(n_times=20).sample(5)
        >>> X.shape, y.shape
        ((5, 5), (5, 20))
    """
    space = Space(
        {
            "mass": (7, 13),
            "diffusion": (0.02, 0.12),
            "second_position": (0.01, 3),
            "second_time": (30.01, 30.295),
            "position": (0, 3),
        }
    )
    return Simulator("spill", space, _spill, _times(0.3, 60, n_times))


def _mixed_holder(x: np.ndarray, z: np.ndarray, t: np.ndarray) -> np.ndarray:
    v = z + 1
    return 1.4 * _h(x[0], v[0]) + 2 * _h(v[1], t) + _h(x[1], v[2]) * t


def mixed_holder(n_times: int = 200) -> Simulator:
    """Thesis (4.27): Holder table functions of two inputs and three five-level factors.

    Args:
        n_times: T, the number of times on each curve.

    Returns:
        A `Simulator` of 2 quantitative inputs and 3 factors, which gives responses (n, T).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.mixed_holder(n_times=20).sample(5)
        >>> X.shape, y.shape
        ((5, 5), (5, 20))
    """
    space = numbered_space([(-1, 1), (2, 6)], [5] * 3)
    return Simulator("mixed_holder", space, _mixed_holder, _times(2.5, 3.5, n_times))


def _mixed_mccormick(x: np.ndarray, z: np.ndarray, t: np.ndarray) -> np.ndarray:
    v = (z + 1) / 4
    return _m(x[0], x[1]) + _m(x[0], t) + _m(x[3], v[3]) + _m(v[0], t) + _m(x[4] - x[1], v[1]) + _m(x[2], v[2])


def mixed_mccormick(n_times: int = 200) -> Simulator:
    """Thesis (4.28): McCormick functions of five inputs and four factors. Levels 1 to 6 stand for 0.25, 0.5, ..., 1.5.

    Args:
        n_times: T, the number of times on each curve.

    Returns:
        A `Simulator` of 5 quantitative inputs and 4 factors, which gives responses (n, T).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.mixed_mccormick(n_times=20).sample(5)
        >>> X.shape, y.shape
        ((5, 9), (5, 20))
    """
    space = numbered_space([(0, 2), (0, 4), (0, 1), (0, 1), (0, 1)], [6] * 4)
    return Simulator("mixed_mccormick", space, _mixed_mccormick, _times(1.5, 3.5, n_times))


def _mixed_additive(x: np.ndarray, z: np.ndarray, t: np.ndarray) -> np.ndarray:
    def g2(a: np.ndarray) -> np.ndarray:
        return (2 * a - 1) ** 2

    v = np.array([0.1, 0.4, 0.9])[z]
    wave, s, c = np.sin(2 * np.pi * (x[4] + x[5])), np.sin(2 * np.pi * x[2]), np.cos(2 * np.pi * x[2])
    g3, g4 = wave / (2 - wave), 0.1 * s + 0.2 * c + 0.3 * s**2 + 0.4 * c**3 + 0.5 * s**3
    by_level = 3 * g2(x[1] + v[2]) + 2 * g2(x[3] * v[1]) + 1.4 * g2(v[3] + v[4]) + g2(v[5] + 1.6 * v[6])
    return (1.5 * x[0] + 4 * g2(x[6])) * t + by_level + 1.2 * g4 + 0.2 * g3 + x[7] * g2(x[8])


def mixed_additive(n_times: int = 200) -> Simulator:
    """Thesis (4.29): nine inputs and seven factors, of which z1 has no effect. Levels 1, 2, 3 stand for 0.1, 0.4, 0.9.

    Args:
        n_times: T, the number of times on each curve.

    Returns:
        A `Simulator` of 9 quantitative inputs and 7 factors, which gives responses (n, T).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.mixed_additive(n_times=20).sample(5)
        >>> X.shape, y.shape
        ((5, 16), (5, 20))
    """
    return Simulator("mixed_additive", numbered_space([(0, 1)] * 9, [3] * 7), _mixed_additive, _times(0, 1, n_times))
