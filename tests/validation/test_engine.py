"""The held-out engine against conditioning without the runs in NumPy, and its correction against real refits."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.gp.ensemble import Ensemble, Member
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.kernels import ProductKernel, SEzGPKernel
from qqgp_torch.outputs.replicates import Replicates
from qqgp_torch.solvers.exact.freedom import effective_parameters, parameter_freedom
from qqgp_torch.solvers.exact.solver import ExactPosterior
from qqgp_torch.validation.engine import hold_out_ensemble
from qqgp_torch.validation.folds import Folds
from qqgp_torch.validation.held_out import HeldOut, clear_winner

THETA, MISMATCH, NOISE = np.array([3.0, 0.7]), 0.5, 0.04


def table(n=36, seed=0):
    generator = np.random.default_rng(seed)
    x = np.c_[generator.random((n, 2)), np.arange(n) % 3]
    return x, np.sin(3 * x[:, 0] + x[:, 2]) + x[:, 1] + 0.2 * generator.normal(size=n)


def covariance(x, theta=THETA, mismatch=MISMATCH):
    gaps = x[:, None] - x
    return np.exp(-np.square(gaps[..., :2]) @ theta - mismatch * (gaps[..., 2] != 0))


def kriged_without(x, y, noise, out, basis):
    """Universal kriging of the observations `out` from the others, by the bordered system."""
    matrix, kept, zeros = covariance(x) + np.diag(noise), ~out, np.zeros((basis.shape[1],) * 2)
    bordered = np.block([[matrix[kept][:, kept], basis[kept]], [basis[kept].T, zeros]])
    right = np.vstack([matrix[kept][:, out], basis[out].T])
    weights = np.linalg.solve(bordered, right)
    return y[kept] @ weights[: kept.sum()], matrix.diagonal()[out] - (right * weights).sum(0)


def ensemble_of(runs, solver, trend="constant"):
    kernel = ProductKernel(2, [3])
    kernel.theta, kernel.levels_0, kernel.variance = THETA, MISMATCH, 1.0
    return Ensemble(runs, [Member("ec", Process.for_runs(kernel, runs, trend=trend), solver)], qq.MAP(), Context())


EVERY_NEIGHBOUR = qq.Vecchia(m_fit=40, m_predict=40, tune=False, calibrate=False)
BLOCKS = {"single": np.arange(36), "even": np.arange(36) % 4, "uneven": np.repeat(np.arange(4), [3, 3, 10, 20])}


@pytest.mark.parametrize("blocks", BLOCKS.values(), ids=BLOCKS)
@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.parametrize("solver", [qq.Exact(), EVERY_NEIGHBOUR], ids=["exact", "vecchia"])
def test_any_folds_equal_conditioning_without_them(solver, trend, blocks):
    (x, y), noise = table(), np.full(36, NOISE)
    basis = np.ones((36, 1)) if trend == "constant" else np.c_[x[:, :2], np.eye(3)[x[:, 2].astype(int)]]
    ensemble, rows = ensemble_of(Runs(*map(torch.tensor, (x, y, noise))), solver, trend), np.arange(0, 36, 1)
    held = hold_out_ensemble(ensemble, Folds("groups", blocks, rows))
    for block in np.unique(blocks):
        mean, variance = kriged_without(x, y, noise, blocks == block, basis)
        np.testing.assert_allclose(held.mean[blocks == block], mean, atol=1e-6)
        np.testing.assert_allclose(held.variance[blocks == block], variance, rtol=1e-5)


def test_some_rows_of_a_block_still_do_without_all_of_it():
    (x, y), noise, blocks = table(), np.full(36, NOISE), BLOCKS["even"]
    ensemble = ensemble_of(Runs(*map(torch.tensor, (x, y, noise))), qq.Exact())
    whole, some = (hold_out_ensemble(ensemble, Folds("groups", blocks, rows)) for rows in (np.arange(36), np.r_[1, 6]))
    torch.testing.assert_close(some.mean, whole.mean[[1, 6]])


@pytest.mark.parametrize("scheme", ["runs", "settings"])
def test_pooled_readings_are_predicted_as_unpooled_ones_are(scheme):
    x = table(12)[0].repeat(3, axis=0)
    y, noise = np.random.default_rng(1).normal(size=36), np.tile([0.02, 0.05, 0.1], 12)
    replicates = Replicates.pool(Runs(*map(torch.tensor, (x, y, noise))), (3,), varying=False)
    folds = Folds(scheme, np.arange(36) // (3 if scheme == "settings" else 1), np.arange(36))
    pooled = hold_out_ensemble(ensemble_of(replicates.runs, qq.Exact()), replicates.run_folds(folds))
    held = replicates.of_readings(pooled, folds, torch.zeros(12).double())
    assert len(replicates.runs) == 12
    for block in np.unique(folds.blocks):
        mean, variance = kriged_without(x, y, noise, folds.blocks == block, np.ones((36, 1)))
        np.testing.assert_allclose(held.mean[folds.blocks == block], mean, atol=1e-7)
        np.testing.assert_allclose(held.variance[folds.blocks == block], variance, rtol=1e-6)


def test_effective_parameters_follow_the_average_information():
    x, y = table()
    process = ensemble_of(Runs(torch.tensor(x), torch.tensor(y)), qq.Exact()).members[0].process
    names, raw = [name for name, entry in process.declared.items() for _ in range(entry.size)], process.vector.numpy()

    def matrix(values):
        given = {name: np.exp(values[np.array(names) == name]) for name in names}
        return given["variance"] * (
            covariance(x, given["theta"], given["levels_0"]) + given["noise_ratio"] * np.eye(36)
        )

    inverse = np.linalg.inv(matrix(raw))
    precision = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    slopes = [(matrix(raw + 1e-6 * step) - matrix(raw - 1e-6 * step)) / 2e-6 for step in np.eye(len(raw))]
    moved = np.stack([*slopes, matrix(raw)]) @ precision @ y
    information = moved @ precision @ moved.T / (2 * y @ precision @ y / 36)
    expected = np.linalg.solve(information + np.diag([*process.table("spread") ** -2.0, 1e-3]), information).diagonal()
    found = parameter_freedom(ExactPosterior(process, Runs(torch.tensor(x), torch.tensor(y))))
    np.testing.assert_allclose(found, expected[:-1], atol=0.01)


def test_the_correction_is_nearer_to_new_runs_than_plain_leave_one_out_is():
    plain, corrected = [], []
    for seed in range(10):
        x, y = (torch.tensor(values) for values in table(530, seed))
        runs = Runs(x[:30], y[:30])
        process = (
            qq.MAP(starts=1).estimate(Process.for_runs(SEzGPKernel(2, [3]), runs), runs, qq.Exact(), Context()).process
        )
        member = Member("sezgp", process, qq.Exact(), freedom=effective_parameters(ExactPosterior(process, runs)))
        ensemble = Ensemble(runs, [member], qq.MAP(), Context())
        true = float((ensemble.mean(x[30:]) - y[30:]).square().mean())
        for ratios, flag in ((plain, False), (corrected, True)):
            ratios.append(
                np.log(hold_out_ensemble(ensemble, Folds.single(30), corrected=flag).squared_error / true) / 2
            )
    assert np.mean(plain) < -0.15 and abs(np.mean(corrected)) < 0.6 * abs(np.mean(plain))


def test_a_mixtures_variance_includes_the_disagreement():
    one = torch.ones(1).double()
    first = HeldOut(Folds.single(1), one, one, one)
    mixed = HeldOut.mixed([first, replace(first, mean=-3 * one, variance=2 * one)], [0.75, 0.25])
    assert (mixed.mean.item(), mixed.variance.item()) == (0, 0.75 * (1 + 1) + 0.25 * (2 + 9))


def test_a_costlier_choice_wins_only_by_more_than_chance():
    errors = torch.tensor(np.random.default_rng(0).normal(size=(2, 200)))
    assert clear_winner([errors[0], 0.97 * errors[1]]) == 0 and clear_winner([errors[0], 0.5 * errors[1]]) == 1


@pytest.mark.parametrize(("shared", "least", "most"), [(0.0, 100, 120), (1.0, 5, 9)])
def test_errors_that_move_together_count_as_their_blocks(shared, least, most):
    generator, blocks = np.random.default_rng(0), np.arange(120) % 6
    errors = torch.tensor(shared * generator.normal(size=6)[blocks] + (1 - shared) * generator.normal(size=120))
    held = HeldOut(Folds("groups", blocks, np.arange(120)), errors, 0 * errors, torch.ones_like(errors))
    assert least <= held.effective_count <= most


WIDE_TABLE = """
import torch
from qqgp_torch.kernels import NestedKernel
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.solvers.exact.freedom import effective_parameters
from qqgp_torch.solvers.exact.solver import ExactPosterior

torch.manual_seed(0)
x = torch.cat([torch.rand(200, 36), torch.randint(3, (200, 3))], dim=-1).double()
runs = Runs(x, x.sin().sum(-1))
posterior = ExactPosterior(Process.for_runs(NestedKernel(36, [3, 3, 3], additive=True), runs), runs)
resident = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1000
before = resident()
effective_parameters(posterior)
print(resident() - before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_does_not_grow_with_each_parameter():
    added_mb = float(subprocess.run([sys.executable, "-c", WIDE_TABLE], check=True, capture_output=True).stdout)
    assert added_mb < 250
