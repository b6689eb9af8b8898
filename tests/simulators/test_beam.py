"""The beam against numerical integration of its cross-section and its bending moment."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from qqgp_torch import InputError, simulators

DEPTH, WALL = 0.4, 0.02
HEIGHTS = (np.arange(40_000) + 0.5) / 40_000 * DEPTH - DEPTH / 2
IN_FLANGE = np.abs(HEIGHTS) > DEPTH / 2 - WALL


def chord(radius):
    return 2 * np.sqrt(np.maximum(radius**2 - HEIGHTS**2, 0))


WIDTHS = {
    "H-shape": np.where(IN_FLANGE, DEPTH / 2, WALL),
    "T-shape": np.where(IN_FLANGE & (HEIGHTS > 0), DEPTH / 2, WALL),
    "circular": chord(DEPTH / 2) - chord(DEPTH / 2 - WALL),
    "rectangular 1:2": np.where(IN_FLANGE, DEPTH / 2, 2 * WALL),
    "rectangular 1:4": np.where(IN_FLANGE, DEPTH / 4, 2 * WALL),
}


@pytest.mark.parametrize("section", WIDTHS)
@pytest.mark.parametrize(
    ("material", "modulus", "position"),
    [("steel", 200e9, 0.5), ("aluminium", 69e9, 0.1), ("concrete", 30e9, 0.8), ("wood", 11e9, 0.35)],
)
def test_deflection_follows_beam_theory(section, material, modulus, position):
    strips = WIDTHS[section] * DEPTH / len(HEIGHTS)
    second_moment = strips @ (HEIGHTS - np.average(HEIGHTS, weights=strips)) ** 2
    s = np.linspace(0, 6, 6001)
    curvature = 1e3 * np.minimum(s * (1 - position), (6 - s) * position) / (modulus * second_moment)
    shape = cumulative_trapezoid(cumulative_trapezoid(curvature, s, initial=0), s, initial=0)
    expected = 1e3 * np.abs(shape - shape[-1] * s / 6).max()
    run = [6, position, strips.sum(), DEPTH, material, section]
    assert simulators.beam()([run])[0] == pytest.approx(expected, rel=1e-4)


def test_a_section_too_full_for_its_outline_is_solid():
    expected = 1e3 * 1e3 * 5**3 / (48 * 200e9 * 0.2 * 0.3**3 / 12)
    assert simulators.beam()([[5, 0.5, 0.06, 0.3, "steel", "rectangular 1:4"]])[0] == pytest.approx(expected)


@pytest.mark.parametrize("numbers", [[5, 1.2, 0.01, 0.3], [-5, 0.5, 0.01, 0.3], [5, 0.5, 0, 0.3], [5, 0.5, 0.01, -0.3]])
def test_impossible_beams_are_refused(numbers):
    with pytest.raises(InputError, match="no value in row 0"):
        simulators.beam()([[*numbers, "steel", "circular"]])
