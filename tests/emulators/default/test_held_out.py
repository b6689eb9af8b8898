"""Held-out predictions against real refits."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import qqgp_torch as qq
from qqgp_torch.auto.weights import weigh
from qqgp_torch.context import Context
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.kernels import SEzGPKernel
from qqgp_torch.solvers.exact.held_out import cross_fitted_loo, leave_group_out, refitted_loo
from qqgp_torch.solvers.exact.solver import ExactPosterior
from qqgp_torch.validation.calibration import calibrate
from qqgp_torch.validation.groups import run_groups
from qqgp_torch.validation.held_out import HeldOut

SEARCH = qq.MAP(starts=1, tolerance=1e-5)


def problem(noise, n=35):
    generator = np.random.default_rng(0)
    x = np.c_[generator.random((n, 2)), np.arange(n) % 3]
    y = np.sin(3 * x[:, 0] + x[:, 2]) + x[:, 1] + 0.2 * generator.normal(size=n)
    runs = Runs(torch.tensor(x), torch.tensor(y), torch.full((n,), 0.04).double() if noise == "known" else None)
    return replace(Process.for_runs(SEzGPKernel(2, [3]), runs), restricted=True), runs


def fitted(process, runs):
    return SEARCH.estimate(process, runs, qq.Exact(), Context()).process


@pytest.mark.parametrize("noise", ["estimated", "known"])
def test_the_correction_tracks_a_refit_for_each_run(noise):
    start, runs = problem(noise)
    process, rows = fitted(start, runs), torch.arange(len(runs))
    posterior = ExactPosterior(process, runs)
    true = []
    for row in rows[:15]:
        rest = runs[rows != row]
        true.append(runs.y[row] - ExactPosterior(fitted(process, rest), rest).mean(runs.x[row, None])[0])
    plain, corrected = posterior.held_out(runs, rows).errors[:15], refitted_loo(posterior, 0)[0].errors[:15]
    assert (corrected - torch.stack(true)).norm() < 0.6 * (plain - torch.stack(true)).norm()


def test_cross_fitting_never_shows_a_run_its_own_response():
    start, runs = problem("estimated", n=23)
    changed = Runs(runs.x, runs.y.index_add(0, torch.tensor([7]), torch.tensor([5.0]).double()))
    before, after = (cross_fitted_loo(start, each, SEARCH.search(Context()), 0) for each in (runs, changed))
    assert after.errors[7] - before.errors[7] == pytest.approx(5.0, abs=1e-6)
    assert (after.errors - before.errors).abs().median() > 0.01


def normal_errors(deviation, n=20_000, seed=0):
    errors = torch.tensor(np.random.default_rng(seed).normal(0, deviation, n))
    return HeldOut(torch.arange(n), errors, torch.ones(n).double())


def calibration(held, known=None, by_row=False):
    runs = Runs(torch.linspace(0, 1, len(held.rows)).double()[:, None], held.errors, known)
    return calibrate(held, runs, (), by_row=by_row)


def factor(held, known=None):
    return np.exp(calibration(held, known)[0].width.level)


@pytest.mark.parametrize("deviation", [0.3, 1, 4])
def test_calibration_finds_the_true_width(deviation):
    assert factor(normal_errors(deviation)) == pytest.approx(deviation**2, rel=0.04)


def test_calibration_leaves_known_noise_alone():
    # 0.75 of the claimed variance is noise, so a true variance of 2 needs five times the remaining 0.25.
    assert factor(normal_errors(2**0.5), torch.full((20_000,), 0.75).double()) == pytest.approx(5, rel=0.06)


def test_a_few_runs_never_narrow_the_intervals():
    assert factor(normal_errors(0.01, n=10)) == 1


def test_heavy_tails_get_intervals_that_hold_at_every_level():
    errors = torch.tensor(np.random.default_rng(0).standard_t(3, 4_000))
    fitted, shape = calibration(replace(normal_errors(1, 4_000), errors=errors))
    levels = np.array([0.2, 0.6, 0.95, 0.99])
    reach = shape.reach(levels) * np.exp(fitted.width.level / 2)
    np.testing.assert_allclose(reach, stats.t.ppf((1 + levels) / 2, 3), rtol=0.1)


def test_widths_follow_the_rows_only_where_the_errors_do():
    held, place = normal_errors(1, 600), torch.linspace(0, 1, 600).double()
    assert not calibration(held, by_row=True)[0].width.effects
    width = calibration(replace(held, errors=held.errors * (2 * place).exp()), by_row=True)[0].width
    found = width.log(torch.stack([place, 0 * place], dim=-1)) / 2
    assert (found - 2 * place).abs().max() < 0.3


def test_weights_share_a_tie_and_drop_a_loser_or_a_failure():
    results = [normal_errors(1, 100), normal_errors(1, 100), normal_errors(2, 100), normal_errors(np.nan, 100)]
    assert weigh(results).tolist() == [0.5, 0.5, 0, 0]


def test_pooled_variance_includes_the_disagreement():
    one = torch.ones(1).double()
    mixed = HeldOut.mixed([HeldOut(one, one, one), HeldOut(one, -3 * one, 2 * one)], np.array([0.75, 0.25]))
    assert (mixed.errors.item(), mixed.variances.item()) == (0, 0.75 * (1 + 1) + 0.25 * (2 + 9))


def test_leaving_a_group_out_equals_conditioning_without_it():
    process, runs = problem("known")
    groups = torch.arange(len(runs)) % 6
    held, rest = leave_group_out(ExactPosterior(process, runs), groups), runs[groups != 2]
    mean, variance = ExactPosterior(process, rest).moments(runs.x[groups == 2])
    torch.testing.assert_close(held.errors[groups == 2], runs.y[groups == 2] - mean)
    torch.testing.assert_close(held.variances[groups == 2], variance + 0.04)


@pytest.mark.parametrize("inputs", [1, 2, 8])
def test_only_designs_with_shared_settings_form_groups(inputs):
    x = torch.tensor(np.random.default_rng(0).random((400, inputs)))
    assert run_groups(Runs(x, x[:, 0]), inputs) is None
    groups = run_groups(Runs(x.repeat(2, 1), x[:, 0].repeat(2)), inputs)
    assert groups[:400].tolist() == groups[400:].tolist() and len(groups.unique()) == 400


WIDE_TABLE = """
import torch
from qqgp_torch.kernels import NestedKernel
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.solvers.exact.held_out import refitted_loo
from qqgp_torch.solvers.exact.solver import ExactPosterior

torch.manual_seed(0)
x = torch.cat([torch.rand(200, 36), torch.randint(3, (200, 3))], dim=-1).double()
runs = Runs(x, x.sin().sum(-1))
posterior = ExactPosterior(Process.for_runs(NestedKernel(36, [3, 3, 3], additive=True), runs), runs)
resident = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1000
before = resident()
refitted_loo(posterior, 0)
print(resident() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_does_not_grow_with_each_parameter():
    added_mb = float(subprocess.run([sys.executable, "-c", WIDE_TABLE], check=True, capture_output=True).stdout)
    assert added_mb < 250
