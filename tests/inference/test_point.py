"""The quasi-Newton search against SciPy's, and what happens when starts fail."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.inference.point import quasi_newton
from qqgp_torch.inference.point.quasi_newton import minimise
from qqgp_torch.solvers.exact.solver import ExactObjective
from tests.emulators.tables import quick, table
from tests.kernels.cases import BUILDERS, random_runs


def rosenbrock(points, rows):
    return np.array([optimize.rosen(p) for p in points]), np.array([optimize.rosen_der(p) for p in points])


def problem(name="ec", n=40):
    x = random_runs([n], 2, [3])
    noise = torch.tensor(np.random.default_rng(1).normal(0, 0.1, n))
    runs = Runs(x, torch.sin(5 * x[:, 0] + x[:, 2] / 2) + torch.cos(3 * x[:, 1]) + noise)
    process = Process.for_runs(BUILDERS[name](2, [3]), runs)
    return process, runs, ExactObjective(process, runs)


@pytest.mark.parametrize("most_dense", [600, 0], ids=["dense", "limited memory"])
@pytest.mark.parametrize("high", [3.0, 0.7], ids=["inside", "on a bound"])
def test_finds_scipys_minimum_of_rosenbrocks_valley(high, most_dense, monkeypatch):
    monkeypatch.setattr(quasi_newton, "_MOST_DENSE", most_dense)
    starts = np.random.default_rng(0).uniform(-1.5, 0.5, (3, 3))
    points, values, _ = minimise(rosenbrock, starts, np.full(3, -3.0), np.full(3, high), steps=400, tolerance=1e-12)
    expected = optimize.minimize(optimize.rosen, starts[0], jac=optimize.rosen_der, bounds=[(-3, high)] * 3, tol=1e-14)
    np.testing.assert_allclose(points, np.tile(expected.x, (3, 1)), atol=1e-3)
    np.testing.assert_allclose(values, expected.fun, atol=1e-7)


@pytest.mark.parametrize("inference", [qq.MLE(), qq.MAP()], ids=["mle", "map"])
@pytest.mark.parametrize("name", ["ezgp", "uc", "lvgp"])
def test_fits_as_well_as_scipy(name, inference):
    process, runs, objective = problem(name)
    fitted, search = inference.estimate(process, runs, qq.Exact(), Context()).process, inference.search(Context())

    def loss(point):
        at = fitted.at(torch.tensor(point, requires_grad=True))
        value = search.loss(at, objective(at))
        return value.item(), torch.autograd.grad(value, at.vector)[0].numpy()

    bounds = optimize.Bounds(process.table("low"), process.table("high"))
    theirs = optimize.minimize(loss, process.vector.numpy(), jac=True, bounds=bounds, tol=1e-6)
    assert loss(fitted.vector.numpy())[0] < theirs.fun + 0.03 < loss(process.vector.numpy())[0] - 1


def test_map_adds_normal_priors_to_the_restricted_likelihood():
    process, _, objective = problem()
    process = replace(process, restricted=True)
    moved = process.at(torch.tensor(process.table("centre") + process.table("spread")))
    losses = [
        qq.MAP().search(Context()).loss(at, objective(at)) + at.log_likelihood(objective(at))
        for at in (process.at(torch.tensor(process.table("centre"))), moved)
    ]
    assert (losses[1] - losses[0]).item() == pytest.approx(len(process.vector) / 2)


def test_separate_problems_end_where_each_would_alone():
    process, runs, _ = problem(n=60)
    subsets, search = torch.arange(60).reshape(2, 30), qq.MAP(tolerance=1e-6).search(Context())
    both = process.at(process.vector.expand(2, -1))
    together = search.each(both, lambda at, members: ExactObjective(at, runs[subsets[members]])(at))
    for subset, vector in zip(subsets, together.vector, strict=True):
        alone = search.best(process, ExactObjective(process, runs[subset]), runs=30, starts=1)
        torch.testing.assert_close(vector, alone.vector, atol=1e-3, rtol=0)


def test_a_failed_start_is_dropped_and_a_failed_step_is_taken_back():
    def walled(points, rows):
        return np.where(points[:, 0] > 1.01, np.nan, 50 * (points[:, 0] - 1) ** 2), 100 * (points - 1)

    points, values, _ = minimise(
        walled, np.array([[2.0], [0.4]]), np.array([-9.0]), np.array([9.0]), steps=30, tolerance=0
    )
    assert values[0] == np.inf
    assert points[1, 0] == pytest.approx(1)


class Fragile(qq.kernels.SEzGPKernel):
    """Not positive definite at its first values, or with `always` at any."""

    always = False

    def formula(self, pairs):
        broken = (self.raw_theta[..., :1] == 0) | self.always
        return super().formula(pairs) * pairs.constant(1 - 2.0 * broken)


def test_a_fit_outlives_a_failed_start():
    X, y = table()
    assert quick(kernel=lambda space: Fragile(2, [3]), inference=qq.MAP(steps=20)).fit(X, y).loo().r2 > 0.9


def test_when_all_starts_fail_one_error_gives_cause_and_remedy(monkeypatch):
    monkeypatch.setattr(Fragile, "always", True)
    model = quick(kernel=lambda space: Fragile(2, [3]), inference="mle")
    with pytest.raises(qq.FitError, match=r"All 4 starts .* positive definite. Check that the kernel is valid"):
        model.fit(*table())
    assert not hasattr(model, "space_")


def test_a_search_never_stops_silently_for_want_of_gradients():
    process, runs, _ = problem()
    with torch.no_grad():
        assert not torch.equal(
            qq.MAP(starts=1).estimate(process, runs, qq.Exact(), Context()).process.vector, process.vector
        )
    with torch.inference_mode(), pytest.raises(qq.FitError, match="inference_mode"):
        qq.MAP().estimate(process, runs, qq.Exact(), Context())
