"""Input maps against their formulas."""

import numpy as np
import pytest
import torch
from scipy.interpolate import pchip_interpolate

from qqgp_torch.transforms.inputs import Warp, curved

GRID = torch.linspace(-0.5, 1.5, 401, dtype=torch.float64)


def test_the_right_curvature_is_the_logarithm():
    dose = np.logspace(-3, 2, 11)
    encoded = torch.tensor((dose - dose[0]) / np.ptp(dose))
    np.testing.assert_allclose(Warp(0, 0.0, 1.0, np.log(1e5))(encoded), np.linspace(0, 1, 11), atol=1e-9)


def test_a_spacing_is_a_monotone_cubic_through_its_places():
    values, places = (0.0, 0.2, 0.5, 1.0), (0.0, 0.05, 0.9, 1.0)
    inside = GRID[100:301]
    expected = pchip_interpolate(values, places, inside.numpy())
    np.testing.assert_allclose(Warp(0, 0.0, 1.0, 0.0, values, places)(inside), expected, atol=1e-4)


@pytest.mark.parametrize("curvature", [-12.0, 0.0, 3.0, 12.0])
@pytest.mark.parametrize("spacing", [((), ()), ((0.1, 0.3, 0.9), (0.0, 0.8, 1.0))])
def test_a_warp_rises_everywhere_keeps_its_ends_and_has_gradients(curvature, spacing):
    warp = Warp(0, 0.1, 0.9, curvature, *spacing)
    assert (warp(GRID).diff() > 0).all()
    np.testing.assert_allclose(warp(GRID.new_tensor([0.1, 0.9])), [0.1, 0.9], atol=1e-9)
    assert torch.autograd.gradcheck(warp, GRID.new_tensor([-0.2, 0.25, 0.6, 1.2]).requires_grad_(), rtol=1e-3)


def test_a_straight_warp_has_a_slope_for_its_curvature():
    curvature = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(curved(GRID.new_tensor(0.25), curvature), curvature)
    assert slope.item() == pytest.approx(0.25 * 0.75 / 2, rel=1e-3)  # from the series u + a u (1 - u) / 2
