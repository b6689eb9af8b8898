"""Vecchia predictions against exact ones, and the solver as users meet it."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.gp.recipe import KERNELS
from qqgp_torch.gp.runs import Runs
from qqgp_torch.solvers.vecchia import chain
from qqgp_torch.validation.calibration import calibration_factor
from qqgp_torch.validation.held_out import clear_winner
from tests.solvers.tables import encoded, frame, process_for

COMPLETE = qq.Vecchia(m_fit=100, m_predict=100, calibrate=False)
BRIEF = qq.MAP(steps=3, starts=1)


def condition(solver, process, runs):
    return solver.condition(process, runs, qq.MAP().search(Context()), Context())


def check_equal_to_exact(process, runs, x):
    ours, exact = (condition(solver, process, runs) for solver in (COMPLETE, qq.Exact()))
    for ask in (lambda p: p.moments(x), lambda p: p.joint(x), lambda p: p.loo(), lambda p: (p.scale, p.noise)):
        torch.testing.assert_close(ask(ours), ask(exact), rtol=1e-6, atol=1e-8)
    return ours, exact


@pytest.mark.parametrize("name", KERNELS)
def test_all_runs_give_the_exact_posterior(name):
    runs = encoded(30)
    check_equal_to_exact(process_for(runs, name), runs, encoded(6, seed=1).x)


@pytest.mark.parametrize("trend", ["zero", "linear"])
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_so_do_every_trend_and_noise_and_a_batch_of_processes(trend, known, batch):
    runs = encoded(25, known=known)
    check_equal_to_exact(process_for(runs, trend=trend, batch=batch), runs, encoded(5, seed=1).x)


def test_so_do_one_input_one_new_row_ties_and_repeats():
    x = torch.arange(7, dtype=torch.float64).repeat(2)[:, None] / 6
    runs = Runs(x, torch.sin(4 * x[:, 0]) + 0.1 * torch.arange(14).cos())
    check_equal_to_exact(process_for(runs, counts=()), runs, x.new_tensor([[0.25]]))


def test_so_do_batches_of_rows_and_the_gradient_in_them():
    runs, x = encoded(25), encoded(6, seed=1).x.reshape(2, 3, 4).requires_grad_()
    results = []
    for solver in (COMPLETE, qq.Exact()):
        mean, covariance = condition(solver, process_for(runs), runs).joint(x)
        results.append((mean, covariance, torch.autograd.grad(mean.sum() + covariance.sum(), x)[0]))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("dense", [True, False])
def test_draws_have_the_joint_covariance_and_each_rows_own_variance(dense, monkeypatch):
    runs, x = encoded(200), encoded(40, seed=1).x
    posterior = condition(qq.Vecchia(m_predict=8), process_for(runs, trend="linear"), runs)
    covariance = posterior.joint(x)[1]
    torch.testing.assert_close(covariance.diagonal(), posterior.moments(x)[1])
    monkeypatch.setattr(chain, "_MOST_DENSE", 40 if dense else 0)
    root = posterior.deviations(x, torch.eye(40, dtype=torch.float64))
    torch.testing.assert_close(root @ root.T, covariance, rtol=1e-7 if dense else 0.25, atol=1e-12)


def test_a_prediction_does_not_depend_on_the_other_rows_even_on_a_grid():
    runs, x = encoded(300), encoded(25, seed=1).x
    for inputs in (runs.x, x):
        inputs[:, :2] = (inputs[:, :2] * 4).round() / 4
    posterior = condition(qq.Vecchia(m_predict=9), process_for(runs), runs)
    alone = torch.cat([torch.stack(posterior.moments(row[None])) for row in x], -1)
    torch.testing.assert_close(torch.stack(posterior.moments(x)), alone, rtol=1e-9, atol=0)
    assert posterior.moments(x[:0])[0].shape == (0,)


@pytest.mark.parametrize("known", [False, True])
def test_calibration_mends_the_coverage_of_a_wrong_model(known):
    runs, new = encoded(900, noise=1e-3, known=known), encoded(1500, seed=1, noise=1e-3)
    process = process_for(runs, "ec", correlation="gaussian")
    process.raw["theta"].fill_(-4 if known else 3)

    def coverage(calibrate):
        posterior = condition(qq.Vecchia(m_predict=10, calibrate=calibrate), process, runs)
        assert (posterior.calibration != 1) == calibrate
        mean, variance = posterior.moments(new.x)
        return ((new.y - mean).abs() <= 1.96 * (variance + posterior.noise).sqrt()).double().mean()

    assert abs(coverage(True) - 0.95) < 0.025 < abs(coverage(False) - 0.95)


def test_the_calibration_factor_finds_a_known_one_and_needs_twenty_runs():
    errors = torch.tensor(3 * np.random.default_rng(0).standard_normal(20_000))
    ones = torch.ones_like(errors)
    assert calibration_factor(errors, ones).item() == pytest.approx(9, rel=0.05)
    assert calibration_factor(errors, ones, 5 * ones).item() == pytest.approx(4, rel=0.1)
    assert calibration_factor(errors[:19], ones[:19]) == 1


def test_only_a_clear_gain_changes_a_choice():
    first, second = torch.tensor(np.random.default_rng(0).standard_normal((2, 300)))
    assert clear_winner([first, first, 0.98 * second * first.abs().mean() / second.abs().mean()]) == 0
    assert clear_winner([first, 0.7 * second, 0.5 * second]) == 2


def test_tuning_helps_a_smooth_response_with_interactions():
    simulator = qq.simulators.trig()
    (X, y), (new, truth) = simulator.sample(1500, seed=0), simulator.sample(200, seed=1)
    tuned, plain = (
        np.abs(qq.Emulator(kernel="sezgp", method=qq.Vecchia(tune=tune)).fit(X, y).predict(new) - truth).mean()
        for tune in (True, False)
    )
    assert tuned < plain / 2
    assert tuned < 0.01 * truth.std()


@pytest.mark.parametrize("scaled", [True, False])
def test_scaled_distances_ignore_an_input_that_does_not_matter(scaled):
    runs = encoded(300, counts=())
    process = process_for(runs, counts=())
    process.raw["theta"][1] = -20
    posterior = condition(qq.Vecchia(scaled=scaled), process, runs)
    near = posterior.search.nearest(posterior.coordinates(runs.x[:1]), 10)[0]
    assert torch.equal(near, (runs.x - runs.x[0])[:, : 1 if scaled else 2].norm(dim=-1).argsort()[:10])


def test_every_verb_works_and_a_saved_model_predicts_the_same(tmp_path):
    X, y = frame(150, noise=0.05)
    method = qq.Vecchia(m_fit=np.int64(3), m_predict=12, n_fit=None)
    with torch.device("meta"):
        model = qq.Emulator(kernel="sezgp", method=method, inference=BRIEF, device="cpu").fit(X, y)
        expected = model.predict(X[:9], return_std=True)
        assert model.sample_y(X[:9], 4).shape == (9, 4)
        assert model.summary().loo["r2"] > 0.9
    model.save(tmp_path / "model.qqgp")
    np.testing.assert_array_equal(qq.load(tmp_path / "model.qqgp").predict(X[:9], return_std=True), expected)
    assert model.update(*frame(10, seed=1)).loo().mean.shape == (160,)


def test_a_gpytorch_kernel_works():
    X, y = frame(60)
    model = qq.Emulator(kernel=lambda space: gpytorch.kernels.RBFKernel(), method="vecchia", inference=BRIEF)
    assert model.fit(X, y).loo().r2 > 0.7


@pytest.mark.parametrize(
    "X, y",
    [
        ({"x": [0.0, 1.0, 0.4]}, [1.0, 2.0, 1.5]),
        ({"a": list("pqrs") * 15, "b": list("uvw") * 20}, np.arange(60) % 4 + 0.1 * np.cos(np.arange(60))),
        ({"x": np.linspace(0, 1, 60), "z": ["only"] * 60}, np.linspace(0, 1, 60) ** 2),
    ],
    ids=["three runs", "only factors", "one level"],
)
def test_odd_tables_are_fitted(X, y):
    X = pd.DataFrame(X)
    mean, std = qq.Emulator(kernel="sezgp", method="vecchia").fit(X, y).predict(X, return_std=True)
    np.testing.assert_allclose(mean, y, atol=0.2)
    assert np.isfinite(std).all()


@pytest.mark.parametrize(
    "options", [{"m_fit": 0}, {"m_predict": 2.5}, {"n_fit": 3}, {"scaled": "no"}, {"tune": 1}, {"calibrate": None}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(qq.InputError, match=next(iter(options))):
        qq.Vecchia(**options)


def test_untuned_scaling_does_not_mix_levels_that_an_additive_kernel_underrates():
    simulator = qq.simulators.trig()
    X, (new, truth) = qq.designs.full_factorial(simulator.space, 2700, seed=1), simulator.sample(200, seed=2)
    model = qq.Emulator(kernel="sezgp", method=qq.Vecchia(m_fit=3, tune=False), inference="mle").fit(X, simulator(X))
    assert np.sqrt(np.mean((model.predict(new) - truth) ** 2)) < 0.1
