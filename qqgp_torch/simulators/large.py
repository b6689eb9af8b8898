"""Examples 1 to 4 of Shahrokhian, Hwang and Lin, as the authors' published runs have them, not as printed."""

from functools import partial

import numpy as np

from ..errors import check_count
from .simulator import Simulator, numbered_space


def _borehole(x: np.ndarray, z: np.ndarray, levels: int) -> np.ndarray:
    low = np.array([63070, 0.05, 1120, 63.1, 290, 100, 9855])[:, None]
    high = np.array([115600, 0.15, 1680, 116, 390, 50000, 12045])[:, None]
    upper, bore, length, lower, head, reach, conductivity = low + np.vstack([x, z / (levels - 1)]) * (high - low)
    g = np.log(reach / bore)
    return 2 * np.pi * upper * head / (g * (1 + 2 * length * upper / (g * bore**2 * conductivity) + upper / lower))


def borehole(levels: int = 3) -> Simulator:
    """Example 1: the flow of water through a borehole, with four inputs and three factors of `levels` levels.

    It follows the published runs of Shahrokhian, Hwang and Lin, with 1 in the denominator where 1.5 is printed.

    Args:
        levels: The number of levels of each factor.

    Returns:
        A `Simulator` of 4 quantitative inputs and 3 factors, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.borehole().sample(5)
        >>> X.shape, y.shape
        ((5, 7), (5,))
    """
    check_count("levels", levels, least=2)
    return Simulator("borehole", numbered_space([(0, 1)] * 4, [levels] * 3), partial(_borehole, levels=levels))


def _robot_arm(x: np.ndarray, z: np.ndarray, levels: int) -> np.ndarray:
    angles = 2 * np.pi * np.vstack([x[4], z / (levels - 1)]).cumsum(0)
    return 10 * np.abs((x[:4] * np.exp(1j * angles)).sum(0))


def robot_arm(levels: int = 3) -> Simulator:
    """Example 2: the reach of a four-part arm, with five inputs and three factors of `levels` levels.

    As in the published runs of Shahrokhian, Hwang and Lin, the lengths are x1 to x4, and the angles come from x5 and
    the factors.

    Args:
        levels: The number of levels of each factor.

    Returns:
        A `Simulator` of 5 quantitative inputs and 3 factors, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.robot_arm().sample(5)
        >>> X.shape, y.shape
        ((5, 8), (5,))
    """
    check_count("levels", levels, least=2)
    return Simulator("robot_arm", numbered_space([(0, 1)] * 5, [levels] * 3), partial(_robot_arm, levels=levels))


def _trig(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    powers = np.array([[1, 2, 1], [2, 1, 1], [1, 2, 1]]).T
    rates = np.array([[1, 2, 1], [1, 2, 1], [2, 1, 1]]).T
    return 100 * (x ** powers[:, z[0]] + np.cos(rates[:, z[1]] * x) + np.sin(rates[:, z[2]] * x)).sum(0)


def trig() -> Simulator:
    """Example 3: a sum of powers, cosines and sines, with three inputs and three three-level factors.

    It follows the published runs of Shahrokhian, Hwang and Lin, with 100 (i + g + h) where 100 i + g + h is printed.

    Returns:
        A `Simulator` of 3 quantitative inputs and 3 factors, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.trig().sample(5)
        >>> X.shape, y.shape
        ((5, 6), (5,))
    """
    return Simulator("trig", numbered_space([(0, 1)] * 3, [3] * 3), _trig)


def _six_factor(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    waves = np.cos((3 + z[0]) * np.pi * x[0]) + np.sin((3 + z[1]) * np.pi * x[0])
    return waves * (1 + z[2]) * (1 + z[3]) / 10 + x[0] ** (1 + z[4]) + np.array([-2, 0, -2])[z[5]]


def six_factor() -> Simulator:
    """Example 4: one input and six three-level factors.

    It follows the published runs of Shahrokhian, Hwang and Lin, with h = (-2, 0, -2) where (-2, 0, 2) is printed.

    Returns:
        A `Simulator` of 1 quantitative input and 6 factors, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.six_factor().sample(5)
        >>> X.shape, y.shape
        ((5, 7), (5,))
    """
    return Simulator("six_factor", numbered_space([(0, 1)], [3] * 6), _six_factor)
