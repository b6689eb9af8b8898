"""The calibration of intervals, on errors whose law is known."""

import numpy as np
import pytest
import torch
from scipy import stats

from qqgp_torch.gp.runs import Runs
from qqgp_torch.validation.calibration import calibrate
from qqgp_torch.validation.folds import Folds
from qqgp_torch.validation.held_out import HeldOut


def calibrated(errors, known=None, by_row=False, blocks=None):
    errors = torch.tensor(errors)
    folds = Folds.single(len(errors)) if blocks is None else Folds("groups", blocks, np.arange(len(errors)))
    runs = Runs(torch.linspace(0, 1, len(errors)).double()[:, None], errors, known)
    return calibrate(HeldOut(folds, errors, 0 * errors, torch.ones_like(errors)), runs, (), by_row=by_row)


def normal(deviation, n=20_000):
    return np.random.default_rng(0).normal(0, deviation, n)


@pytest.mark.parametrize("deviation", [0.3, 1, 4])
def test_it_finds_the_true_width(deviation):
    assert np.exp(calibrated(normal(deviation)).width.level) == pytest.approx(deviation**2, rel=0.04)


def test_it_leaves_known_noise_alone():
    # 0.75 of the claimed variance is noise, so a true variance of 2 needs five times the remaining 0.25.
    fitted = calibrated(normal(2**0.5), torch.full((20_000,), 0.75).double())
    assert np.exp(fitted.width.level) == pytest.approx(5, rel=0.06)
    np.testing.assert_allclose(fitted.held.calibrated, 2, rtol=0.04)


def test_a_few_runs_never_narrow_the_intervals():
    assert calibrated(normal(0.01, n=10)).width.level == 0


def test_a_few_groups_widen_the_intervals_only_if_they_differ():
    errors, blocks = normal(1, 90), np.arange(90) % 3
    alone, alike = (calibrated(errors, blocks=given).width.level for given in (None, blocks))
    offsets = 0.3 * errors + np.array([-1.2, 0, 1.2])[blocks]
    assert (
        alike - alone < 0.05 and calibrated(offsets, blocks=blocks).width.level > calibrated(offsets).width.level + 0.5
    )


def test_heavy_tails_get_intervals_that_hold_at_every_level():
    fitted, levels = calibrated(np.random.default_rng(0).standard_t(3, 4_000)), np.array([0.2, 0.6, 0.95, 0.99])
    reach = fitted.tails.reach(levels) * np.exp(fitted.width.level / 2)
    np.testing.assert_allclose(reach, stats.t.ppf((1 + levels) / 2, 3), rtol=0.1)


def test_widths_follow_the_rows_only_where_the_errors_do():
    errors, place = normal(1, 600), torch.linspace(0, 1, 600).double()
    assert not calibrated(errors, by_row=True).width.effects
    width = calibrated(errors * np.exp(2 * place.numpy()), by_row=True).width
    assert (width.log(torch.stack([place, 0 * place], dim=-1)) / 2 - 2 * place).abs().max() < 0.3
