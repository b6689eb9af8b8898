"""Each simulator against its formula, written out for single runs."""

import pickle
from math import cos, exp, log, pi, sin, sqrt

import numpy as np
import pytest

from qqgp_torch import InputError, simulators

MAKERS = [name for name in simulators.__all__ if name not in ("Simulator", "qian_runs")]
CURVES = {"langermann": 50} | dict.fromkeys(
    ["mccormick", "spill", "mixed_holder", "mixed_mccormick", "mixed_additive"], 200
)


def m(a, b):
    return sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1


def h(a, b):
    return -abs(sin(a) * cos(b) * exp(abs(1 - sqrt(a * a + b * b) / pi)))


def lang(a, b):
    return 0.1 * exp(-((a - 3) ** 2 + (b - 5) ** 2) / pi) * cos(pi * ((a - 3) ** 2 + (b - 5) ** 2))


G = log(100 / 0.15)
SCALARS = [
    ("xiao_figure1", [0.5, 1, 1], 1.5),
    ("xiao_figure1", [0.5, 1, 2], 4 * sin(0.75)),
    ("xiao_figure1", [0.5, 2, 1], 0.125),
    ("xiao_figure1", [0.5, 2, 2], log(0.5)),
    ("xiao_41", [0.1, 0.2, 0.5, 3, 2, 1], 0.541 * (cos(0.3) + cos(0.4) + cos(0.5) + sin(0.1) + sin(0.4) + sin(1.5))),
    # Only x1 is not zero, and every level is 1: (r1, r2, r3) is (0, 1, 2) for l = 1 and (2, 0, 1) for l = 3.
    ("xiao_42", [0.5] + [0] * 8 + [1] * 9, 0.5 * (cos(1) + 2) + 0.125 * sin(1)),
    ("qian", [2 / 7, 1], -exp(0.4)),
    ("qian", [4 / 7, 2], exp(12 / 7)),
    ("borehole", [0, 1, 0, 1, 2, 1, 3], 2 * pi * 63070 * 340 / (G * (1 + 63070 / 116) + 2240 * 63070 / 0.0225 / 12045)),
    ("robot_arm", [0.1, 0.2, 0.4, 0.8, 0.3, 1, 2, 3], 10 * abs(0.1 + 0.2 - 0.4 - 0.8)),
    ("trig", [0.5, 0, 0.2, 2, 3, 1], 100 * (0.45 + cos(1) + 1 + cos(0.2) + sin(0.5) + sin(0.2))),
    ("six_factor", [0.5, 2, 3, 3, 2, 2, 3], -2 + 0.25 + (1 + 1) * 3 * 0.2),
    ("huang_4", [0.1, 0.15, 1], 2 * cos(0.875 * pi)),
    ("huang_4", [0.1, 0.15, 2], -2 * cos(0.875 * pi) - 4),
    ("huang_4", [0.1, 0.15, 3], 20 * 0.5625 + 3.1),
    ("huang_4", [0.1, 0.15, 4], 30 * 0.5625 + 8.1),
    ("huang_5", [1, 1, 1], 0.6 + 2.5 / 16 - 0.4),
    ("huang_5", [0.25, 2, 1], 0.2 + 0.075 + 0.1 + 0.5 / 16),
    ("huang_5", [0.2, 1, 2], 0.1 + 0.06 + 0.1 + 2.5 * 0.0081 - 0.4 * 0.00032),
    ("huang_5", [1, 2, 2], 0.3 + 0.1 + 0.125),
]
CURVE_VALUES = [
    ("langermann", [2, 3, 0.9, 1, 0.7, 0.5], lambda t: lang(2, 3) + lang(2, t) + lang(1, 0.7) + 0.3 * lang(0.5, t)),
    ("mccormick", [2, -1, 0.5], lambda t: m(2, -1) + 2 * m(0.5, t) + 0.75 * m(2 * t, 0.5)),
    (
        "spill",
        [10, 0.1, 1.5, 30.1, 1],
        lambda t: sum(10 / sqrt(0.4 * pi * s) * exp(-d / (0.4 * s)) for d, s in [(1, t), (0.25, t - 30.1)] if s > 0),
    ),
    ("mixed_holder", [0.5, 3, 2, 5, 4], lambda t: 1.4 * h(0.5, 2) + 2 * h(5, t) + h(3, 4) * t),
    (
        "mixed_mccormick",
        [2, 3, 0.1, 0.2, 0.4, 1, 2, 4, 6],
        lambda t: m(2, 3) + m(2, t) + m(0.2, 1.5) + m(0.25, t) + m(-2.6, 0.5) + m(0.1, 1),
    ),
    (
        "mixed_additive",
        [0.4, 0.3, 1 / 12, 0.5, 0.1, 0.15, 0.8, 0.7, 0.9, 1, 2, 3, 1, 2, 3, 1],
        lambda t: (
            (0.6 + 4 * 0.36) * t
            + 3 * 1.4**2
            + 1.2 * (0.05 + 0.1 * sqrt(3) + 0.075 + 0.15 * sqrt(3) + 0.0625)
            + 2 * 0.6**2
            + 1.12**2
            + 0.2
            + 0.7 * 0.64
        ),
    ),
]


@pytest.mark.parametrize(("name", "run", "expected"), SCALARS)
def test_scalar_value(name, run, expected):
    assert getattr(simulators, name)()([run])[0] == pytest.approx(expected)


@pytest.mark.parametrize(("name", "run", "expected"), CURVE_VALUES)
def test_curve_value(name, run, expected):
    simulator = getattr(simulators, name)(n_times=7)
    assert simulator([run])[0] == pytest.approx([expected(t) for t in simulator.times], rel=1e-9)


@pytest.mark.parametrize("name", MAKERS)
def test_samples_have_the_right_shape_and_survive_pickling(name):
    simulator = getattr(simulators, name)()
    X, y = simulator.sample(9, seed=3)
    assert simulator.name == name and tuple(X) == simulator.space.names
    assert y.shape == ((9, CURVES[name]) if name in CURVES else (9,))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(simulator))(X.iloc[::-1, ::-1]), y[::-1])
    assert not X.equals(simulator.sample(9, seed=4)[0])


def test_huang_4_draws_its_coefficients():
    heights = [simulators.huang_4(seed)([[0, 0, 1]])[0] for seed in range(60)]
    assert np.mean(heights) == pytest.approx(2, abs=0.005) and np.std(heights) == pytest.approx(0.01, rel=0.3)


def test_bad_input_is_named():
    with pytest.raises(InputError, match="no value in row 1"):
        simulators.xiao_figure1()([[1, 2, 2], [0, 2, 2]])
    with pytest.raises(InputError, match="unknown level 0"):
        simulators.qian()([[0.5, 0]])
    with pytest.raises(InputError, match="levels must be"):
        simulators.borehole(levels=1)
    with pytest.raises(InputError, match="n_times must be"):
        simulators.spill(n_times=0)
