"""`Emulator()` with no options, on small tables and, under a shrunken budget, along the paths for large ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.kernels import Autoregressive, Grouped, Monotone
from qqgp_torch.tuning import BUDGETS


def table(n, seed=0, noise=0.05):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame({"a": generator.random(n), "b": generator.random(n), "kind": generator.choice(list("pqr"), n)})
    shift = X.kind.map({"p": 0.0, "q": 0.5, "r": 1.5}).to_numpy(float)
    return X, (np.sin(4 * X.a + shift) + shift * X.b).to_numpy() + noise * generator.normal(size=n)


def assert_accurate_and_covered(model, rmse, rows=400, least_z=0.65):
    X, y = table(rows, seed=99)
    prediction = model.predict_distribution(X)
    lower, upper = prediction.interval(0.95)
    assert np.sqrt(np.mean((prediction.mean - y) ** 2)) < rmse
    assert np.mean((lower <= y) & (y <= upper)) >= 0.9
    assert np.std((prediction.mean - y) / prediction.std) > least_z  # and not by being too wide


@pytest.fixture(scope="module")
def model():
    return qq.Emulator().fit(*table(70))


@pytest.fixture
def tight(monkeypatch):
    """Makes 200 runs a large table."""
    budget = replace(BUDGETS["quick"], steps=30, stages=(60, 70, 140), survivors=2, exact=250, exact_fit=100)
    monkeypatch.setitem(BUDGETS, "normal", budget)


def test_it_is_accurate_and_covers(model):
    assert_accurate_and_covered(model, 0.1, least_z=0.5)


def test_intervals_from_few_runs_are_not_too_wide_on_average():
    X, y = table(400, seed=99)
    predictions = [qq.Emulator().fit(*table(70, seed)).predict(X, return_std=True) for seed in range(5)]
    assert np.std([(mean - y) / std for mean, std in predictions]) > 0.65


def test_the_summary_shows_candidates_weights_and_terms(model):
    summary = model.summary()
    assert summary.candidates.weight.sum() == pytest.approx(1)
    assert summary.validation["r2"] == pytest.approx(summary.candidates.r2.max(), abs=0.01)
    assert list(summary.terms.index) == ["base", "kind", "product"]
    assert "Candidates" in summary.details()


def test_draws_of_the_mixture_have_its_moments(model):
    assert sum(member.weight > 0 for member in model.models_[0].ensemble.members) > 1
    X = table(4, seed=5)[0].assign(a=1.3)  # outside the runs, where the members disagree
    mean, std = model.predict(X, return_std=True)
    draws = model.sample_y(X, 20_000)
    np.testing.assert_allclose((draws.mean(1) - mean) / std, 0, atol=0.03)
    np.testing.assert_allclose(draws.std(1), std, rtol=0.03)


def test_a_saved_mixture_predicts_the_same(model, tmp_path):
    model.save(tmp_path / "m.qqgp")
    loaded, X = qq.load(tmp_path / "m.qqgp"), table(20, seed=3)[0]
    np.testing.assert_allclose(loaded.predict(X, return_std=True), model.predict(X, return_std=True), rtol=1e-8)
    assert str(loaded.summary()) == str(model.summary())


@pytest.mark.parametrize("kernel", ["auto", "ezgp"])
def test_pure_noise_is_called_no_better_than_the_mean(kernel):
    with pytest.warns(qq.QQGPWarning, match="no better than predicting the mean.*add runs"):
        qq.Emulator(kernel=kernel).fit(table(60)[0], np.random.default_rng(1).normal(size=60))


def test_known_noise_is_not_rescaled():
    model = qq.Emulator(noise=0.05**2, effort="quick").fit(*table(50))
    assert model.summary().noise_std == pytest.approx(0.05)


def test_noise_that_arrives_with_an_update_is_used():
    X, y = table(30, noise=0)
    model = qq.Emulator(kernel="ec").fit(X, y, noise_var=np.zeros(30))
    new = pd.DataFrame({"a": [0.5], "b": [0.5], "kind": ["p"]})
    assert model.update(new, [50.0], noise_var=[1e6]).predict(new)[0] == pytest.approx(np.sin(2), abs=0.1)


def kernels_for(space, effort="normal", runs=12):
    X = qq.designs.maximin_lhd(space, 12).sample(runs, replace=runs > 12, random_state=0, ignore_index=True)
    X = X.assign(x=np.linspace(0, 1, runs))
    model = qq.Emulator(space=space, effort=effort, inference=qq.MAP(steps=0)).fit(X, X.x)
    return {member.name: member.process.template for member in model.models_[0].ensemble.members}


def test_declared_order_and_groups_reach_the_recipes():
    space = qq.Space({"x": (0, 1), "o": qq.Factor([1, 2, 3], ordered=True), "g": qq.Factor([*"abc"], groups=[[*"ab"]])})
    kernels = kernels_for(space, runs=BUDGETS["normal"].stages[0] + 1)
    assert kernels["smooth"].families == (Autoregressive(), Grouped((0, 0, 1)))
    assert kernels["latent"].families[0] == Monotone()


def test_a_huge_factor_keeps_only_recipes_of_bearable_size():
    kernels = kernels_for(qq.Space({"x": (0, 1), "z": list(range(900))}))
    assert "smooth" in kernels and "rough" not in kernels


@pytest.mark.parametrize(("n", "method"), [(200, "exact"), (300, "vecchia")])
def test_large_tables_pick_a_solver_and_say_so(tight, n, method):
    with torch.device("meta"):
        model = qq.Emulator(device="cpu").fit(*table(n))
    summary = model.summary()
    assert summary.method == method
    assert "parameters fitted" in summary.notes["method choice"]
    assert_accurate_and_covered(model, 0.08)


@pytest.mark.parametrize(("n", "method"), [(100, "exact"), (200, "vecchia")])
def test_a_named_kernel_keeps_its_options_at_every_size(tight, n, method):
    def kernel(space):
        made = qq.kernels.ProductKernel(2, [3])
        made.theta = [3.0, 0.5]
        return made

    model = qq.Emulator(kernel=kernel, inference=qq.MAP(steps=0)).fit(*table(n))
    summary, ensemble = model.summary(), model.models_[0].ensemble
    assert ensemble.members[0].process.kernel.theta.tolist() == pytest.approx([3.0, 0.5])
    assert summary.method == method and "std factor" not in summary.validation and "calibration" not in summary.notes
    assert ("approximate" in str(summary)) == (method == "vecchia")


@pytest.mark.parametrize(("negligible", "runs"), [(1.0, 100), (1e-12, 200)])
def test_a_large_table_gets_further_effort_only_until_it_is_precise_enough(tight, monkeypatch, negligible, runs):
    monkeypatch.setitem(BUDGETS, "normal", replace(BUDGETS["normal"], stages=(10, 100, 200), negligible=negligible))
    summary = qq.Emulator().fit(*table(240, noise=0)).summary()
    assert f"up to {runs} runs" in summary.notes["method choice"]


def test_a_prior_applies_to_the_recipes_that_have_its_parameter():
    with pytest.raises(qq.InputError, match="priors names 'level_theta'"):
        qq.Emulator(inference=qq.MAP(priors={"level_theta": qq.Prior("gamma", 2, 1)})).fit(*table(30))
    model = qq.Emulator(inference=qq.MAP(priors={"first_rate": qq.Prior("lognormal", 3, 0.01)})).fit(*table(30))
    kernels = {member.name: member.process.kernel for member in model.models_[0].ensemble.members}
    assert kernels["smooth"].first_rate.item() == pytest.approx(np.exp(3), rel=0.05) and "plain" in kernels


@pytest.mark.parametrize("n", [55, 160])
@pytest.mark.parametrize("method", ["vecchia", "lazy", "nn"])
def test_the_default_is_calibrated_on_other_solvers(tight, n, method):
    solver = {"lazy": qq.Lazy(backend="torch"), "nn": qq.NN(refit=False)}.get(method, method)
    model = qq.Emulator(method=solver).fit(*table(n))
    assert model.summary().method == method
    assert_accurate_and_covered(model, 0.15, rows=200)


def test_an_update_that_outgrows_the_exact_solver_switches(tight):
    model = qq.Emulator().fit(*table(50)).update(*table(260, seed=1))
    assert model.summary().method == "vecchia"
    assert_accurate_and_covered(model, 0.08)


def test_the_default_samples_its_leader():
    with pytest.warns(qq.QQGPWarning):  # such short chains cannot converge
        sampler = qq.NUTS(chains=2, warmup=10, draws=10, max_depth=3)
        model = qq.Emulator(inference=sampler, effort="quick").fit(*table(40))
    assert sorted(model.summary().candidates.weight) == [0, 1]
    assert model.score(*table(100, seed=4)) > 0.9


def crossed(points, seed, jitter=0.0):
    """Every level at the same settings, of a function that so few settings cannot pin down."""
    generator = np.random.default_rng(seed)
    x = np.repeat(generator.random((points, 3)), 3, axis=0) + jitter * generator.normal(size=(3 * points, 3))
    X = pd.DataFrame(x, columns=[*"abc"]).assign(kind=[*"pqr"] * points)
    return X, np.sin(6 * x[:, 0] + 3 * x[:, 1]) * np.cos(4 * x[:, 2]) + np.tile([0, 0.2, 0.5], points)


@pytest.mark.parametrize(("points", "jitter"), [(15, 0), (15, 1e-3), (45, 0)])
def test_shared_settings_do_not_vouch_for_new_settings(tight, points, jitter):
    model = qq.Emulator().fit(*crossed(points, 0, jitter))
    X, y = crossed(150, 1)
    lower, upper = model.predict_distribution(X).interval(0.95)
    assert np.mean((lower <= y) & (y <= upper)) > 0.88
    assert model.summary().validation["r2"] < 0.97


def test_a_constant_start_does_not_shrink_later_intervals():
    X = table(45)[0]
    model = qq.Emulator(effort="quick").fit(X[:35], np.zeros(35))
    assert model.summary().validation["std factor"] == 1


def test_levels_with_nothing_in_common_are_kriged_apart():
    a = np.tile(np.linspace(0, 1, 20), 2) + np.repeat([0, 0.02], 20)
    X = pd.DataFrame({"a": a, "kind": np.repeat(["calm", "wild"], 20)})
    summary = qq.Emulator(effort="thorough").fit(X, np.r_[a[:20], np.sin(25 * a[20:])]).summary()
    assert "independent" in summary.candidates.index
