"""Small families of similar surfaces: Qian, Wu and Wu (2008), and Huang, Lin, Liu and Yang (2016)."""

from functools import partial

import numpy as np
import pandas as pd

from ..errors import check_count
from .simulator import Simulator, numbered_space


def _qian(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.exp(np.array([1.4, 3.0])[z[0]] * x[0]) * np.cos(3.5 * np.pi * x[0])


def qian() -> Simulator:
    """Section 6 of Qian, Wu and Wu: two growing cosines. `qian_runs` gives the paper's training runs.

    Returns:
        A `Simulator` of 1 quantitative input and 1 factor, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian().sample(5)
        >>> X.shape, y.shape
        ((5, 2), (5,))
    """
    return Simulator("qian", numbered_space([(0, 1)], [2]), _qian)


def qian_runs() -> tuple[pd.DataFrame, np.ndarray]:
    """The 12 runs of Table 1 of Qian, Wu and Wu, and their responses as printed.

    Returns:
        The runs as a table (12, 2), and their responses (12,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.qian_runs()
        >>> X.shape, y.shape
        ((12, 2), (12,))
    """
    x = [0.1232, 0.2969, 0.4999, 0.6179, 0.7614, 0.9950, 0.1136, 0.3270, 0.3433, 0.6119, 0.7778, 0.9431]
    y = [0.2548, -1.5039, 1.4222, 2.0718, -1.4378, -0.2213, 0.4446, -2.3970, -2.2578, 5.6589, -6.6310, -9.9167]
    return qian().space.decode(np.column_stack([x, np.repeat([0, 1], 6)])), np.array(y)


def _huang_4(x: np.ndarray, z: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    a, b, c, d = np.split(coefficients, [2, 5, 10])
    s = x[0] + x[1]
    waves = [a[0] * np.cos(a[1] * np.pi * s), b[0] * np.cos(b[2] * np.pi * s) + b[1]]
    bowls = [k[0] * (s - k[1]) ** 2 + k[2] * np.sin(k[4] * np.pi * s) + k[3] for k in (c, d)]
    return np.choose(z[0], waves + bowls)


def huang_4(seed: int | None = None) -> Simulator:
    """Example 4 of Huang et al.: four surfaces, of which 1 is like 2 and 3 is like 4.

    With a `seed` the coefficients are drawn around their means with standard deviation 0.01, as in each of the
    paper's replications. Without one they are the means.

    Args:
        seed: For the coefficients, or None for their means.

    Returns:
        A `Simulator` of 2 quantitative inputs and 1 factor, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.huang_4().sample(5)
        >>> X.shape, y.shape
        ((5, 3), (5,))
    """
    coefficients = np.array([2, 3.5, -2, -4, 3.5, 20, 1, 0.1, 3, 2, 30, 1, 0.1, 8, 2])
    if seed is not None:
        check_count("seed", seed, least=0)
        coefficients = np.random.default_rng(seed).normal(coefficients, 0.01)
    return Simulator("huang_4", numbered_space([(0, 1)] * 2, [4]), partial(_huang_4, coefficients=coefficients))


def _huang_5(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    s = x[0]
    first = np.where(z[0] == 0, 0.1 + 2.5 * (s - 0.5) ** 4 - 0.4 * s**5, 0.5 * (s - 0.5) ** 2)
    second = np.where(z[1] == 0, 0.2 + 0.1 * np.sin(2 * np.pi * s), 0.1 * np.sin(2.5 * np.pi * s))
    return 0.3 * s + first + second


def huang_5() -> Simulator:
    """Example 5 of Huang et al.: four curves from two two-level factors. The paper's target is z1 = z2 = 2.

    Returns:
        A `Simulator` of 1 quantitative input and 2 factors, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.huang_5().sample(5)
        >>> X.shape, y.shape
        ((5, 3), (5,))
    """
    return Simulator("huang_5", numbered_space([(0, 1)], [2, 2]), _huang_5)
