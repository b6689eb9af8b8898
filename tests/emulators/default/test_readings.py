"""Scoring single readings against runs that pool them."""

from functools import partial

import pytest
import torch

from qqgp_torch.gp.runs import Runs
from qqgp_torch.transforms.distribution import Scale
from qqgp_torch.transforms.response import Log
from qqgp_torch.validation.held_out import HeldOut
from qqgp_torch.validation.results import Readings


@pytest.mark.parametrize("variance", [0.0101, 0.01, 0.0099])
def test_perfect_predictions_score_well_even_if_their_variance_falls_below_the_known_noise(variance):
    y = torch.linspace(-2, 2, 20, dtype=torch.float64)
    full, rows = partial(torch.full_like, y), torch.arange(20)
    runs, held = Runs(y[:, None], y, full(0.01)), HeldOut(rows, full(0.0), full(variance))
    readings = Readings(Scale(Log()), rows, y, full(0.01))
    check = readings.check("runs", held, runs, calibrated=full(0.9 * variance), noise=full(1e-6))
    assert check.r2 == pytest.approx(1, abs=1e-3)
