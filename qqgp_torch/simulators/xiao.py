"""The test functions of Xiao, Mandal, Lin and Deng (2021)."""

import numpy as np

from .simulator import Simulator, numbered_space


def _figure1(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.choose(2 * z[0] + z[1], [3 * x[0], 4 * np.sin(1.5 * x[0]), x[0] ** 3, np.log(x[0])])


def xiao_figure1() -> Simulator:
    """Figure 1 of Xiao et al.: 3x, 4 sin(1.5x), x³ and log x, one for each combination of two two-level factors.

    The range, 0.1 to 2, is ours.

    Returns:
        A `Simulator` of 1 quantitative input and 2 factors, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.xiao_figure1().sample(5)
        >>> X.shape, y.shape
        ((5, 3), (5,))
    """
    return Simulator("xiao_figure1", numbered_space([(0.1, 2)], [2, 2]), _figure1)


def _example_41(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    powers = np.array([[1, 2, 3], [2, 1, 3], [3, 2, 1]]).T
    rates = np.array([[1, 2, 3], [3, 2, 1], [2, 1, 3]]).T
    return (x ** powers[:, z[0]]).sum(0) * (np.cos(rates[:, z[1]] * x) + np.sin(rates[:, z[2]] * x)).sum(0)


def xiao_41() -> Simulator:
    """Example 4.1 of Xiao et al.: f (g + h), with three inputs and three three-level factors.

    Returns:
        A `Simulator` of 3 quantitative inputs and 3 factors, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.xiao_41().sample(5)
        >>> X.shape, y.shape
        ((5, 6), (5,))
    """
    return Simulator("xiao_41", numbered_space([(0, 1)] * 3, [3] * 3), _example_41)


def _example_42(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    def rates(order: list[int], term: int, codes: np.ndarray) -> np.ndarray:
        """(3, n): the paper's r + 1, for r_1, r_2, r_3 in `order`. Its s and l count from 1."""
        return (np.array(order)[:, None] + (codes + 1) + (term + 1)) % 3 + 1

    blocks, y = x.reshape(3, 3, -1), np.zeros(x.shape[1])
    for term in range(3):
        powers, own, mirrored = rates([1, 2, 3], term, z[term]), blocks[term], blocks[2 - term]
        y += (own**powers).sum(0) * np.cos(rates([2, 1, 3], term, z[3 + term]) * own).sum(0)
        y += (mirrored**powers).sum(0) * np.sin(rates([3, 2, 1], term, z[6 + term]) * mirrored).sum(0)
    return y


def xiao_42() -> Simulator:
    """Examples 4.2 and 4.3 of Xiao et al.: nine inputs and nine three-level factors.

    Returns:
        A `Simulator` of 9 quantitative inputs and 9 factors, which gives responses (n,).

    Example:
        >>> import qqgp_torch as qq
        >>> X, y = qq.simulators.xiao_42().sample(5)
        >>> X.shape, y.shape
        ((5, 18), (5,))
    """
    return Simulator("xiao_42", numbered_space([(0, 1)] * 9, [3] * 9), _example_42)
