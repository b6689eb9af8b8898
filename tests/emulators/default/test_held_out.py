"""Held-out predictions against real refits."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from qqgp_torch.auto.weighing import calibration, pooled, weigh

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.kernels import SEzGPKernel
from qqgp_torch.likelihoods.process import Process, Runs
from qqgp_torch.solvers.exact.held_out import HeldOut, cross_fitted_loo, refitted_loo
from qqgp_torch.solvers.exact.solver import ExactPosterior
from qqgp_torch.validation.design import leave_group_out, twin_groups

SEARCH = qq.MAP(starts=1, tolerance=1e-5)


def problem(noise, n=35):
    generator = np.random.default_rng(0)
    x = np.c_[generator.random((n, 2)), np.arange(n) % 3]
    y = np.sin(3 * x[:, 0] + x[:, 2]) + x[:, 1] + 0.2 * generator.normal(size=n)
    runs = Runs(torch.tensor(x), torch.tensor(y), torch.full((n,), 0.04).double() if noise == "known" else None)
    return replace(Process.for_runs(SEzGPKernel(2, [3]), runs, noise=noise), restricted=True), runs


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
    plain, corrected = HeldOut.of(posterior, runs, rows).errors[:15], refitted_loo(posterior, 0).errors[:15]
    assert (corrected - torch.stack(true)).norm() < 0.6 * (plain - torch.stack(true)).norm()


def test_cross_fitting_never_shows_a_run_its_own_response():
    start, runs = problem("estimated", n=23)
    changed = Runs(runs.x, runs.y.index_add(0, torch.tensor([7]), torch.tensor([5.0]).double()))
    before, after = (cross_fitted_loo(start, each, SEARCH.search(Context()), 0) for each in (runs, changed))
    assert after.errors[7] - before.errors[7] == pytest.approx(5.0, abs=1e-6)
    assert (after.errors - before.errors).abs().median() > 0.01


def normal_errors(deviation, n=20_000, seed=0):
    return HeldOut(torch.tensor(np.random.default_rng(seed).normal(0, deviation, n)), torch.ones(n).double())


@pytest.mark.parametrize("deviation", [0.3, 1, 4])
def test_calibration_finds_the_true_width(deviation):
    assert calibration(normal_errors(deviation), None) == pytest.approx(deviation**2, rel=0.04)


def test_calibration_leaves_known_noise_alone():
    # 0.75 of the claimed variance is noise, so a true variance of 2 needs five times the remaining 0.25.
    assert calibration(normal_errors(2**0.5), torch.full((20_000,), 0.75)) == pytest.approx(5, rel=0.06)


def test_a_few_runs_never_narrow_the_intervals():
    assert calibration(normal_errors(0.01, n=10), None) == 1


def test_weights_share_a_tie_and_drop_a_loser_or_a_failure():
    results = [normal_errors(1, 100), normal_errors(1, 100), normal_errors(2, 100), normal_errors(np.nan, 100)]
    assert weigh(results).tolist() == [0.5, 0.5, 0, 0]


def test_pooled_variance_includes_the_disagreement():
    one = torch.ones(1).double()
    mixed = pooled([HeldOut(one, one), HeldOut(-3 * one, 2 * one)], np.array([0.75, 0.25]))
    assert (mixed.errors.item(), mixed.variances.item()) == (0, 0.75 * (1 + 1) + 0.25 * (2 + 9))


def test_leaving_a_group_out_equals_conditioning_without_it():
    process, runs = problem("known")
    groups = torch.arange(len(runs)) % 6
    held, rest = leave_group_out(ExactPosterior(process, runs), groups, 0.0), runs[groups != 2]
    mean, variance = ExactPosterior(process, rest).moments(runs.x[groups == 2])
    torch.testing.assert_close(held.errors[groups == 2], runs.y[groups == 2] - mean)
    torch.testing.assert_close(held.variances[groups == 2], variance + 0.04)


@pytest.mark.parametrize("inputs", [1, 2, 8])
def test_only_designs_with_shared_settings_have_twins(inputs):
    x = torch.tensor(np.random.default_rng(0).random((400, inputs)))
    assert twin_groups(x, 0) is None
    groups = twin_groups(x.repeat(2, 1), 0)
    assert groups[:400].tolist() == groups[400:].tolist() and len(groups.unique()) == 400
