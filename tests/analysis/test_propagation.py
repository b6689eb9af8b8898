"""Propagation against the true simulator."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qqgp_torch as qq
from qqgp_torch import analysis
from tests.analysis.helpers import SPACE, TIMES, curve_truth, curves, fitted, runs, truth

LAWS = {"a": stats.norm(3.2, 0.2), "metal": {"iron": 0.1, "zinc": 0.9}}


def simulated(n=200_000):
    rng = np.random.default_rng(0)
    metal = rng.choice(["iron", "zinc"], n, p=[0.1, 0.9])
    return pd.DataFrame({"a": rng.normal(3.2, 0.2, n), "b": rng.uniform(-1, 1, n), "metal": metal})


@pytest.mark.parametrize("given", [LAWS, simulated(20_000)[["a", "metal"]], LAWS | {"a": simulated(20_000).a}])
def test_the_distribution_is_that_of_the_simulator(given):
    found, y = analysis.propagate(fitted(), given, samples=8192), truth(simulated())
    np.testing.assert_allclose([found.mean, found.std], [y.mean(), y.std()], atol=0.01)
    np.testing.assert_allclose(
        [found.quantile(0.05), found.table.estimate["97.5%"]], np.quantile(y, [0.05, 0.975]), atol=0.03
    )
    assert found.probability(above=5.5, below=6.5) == pytest.approx(np.mean((y > 5.5) & (y < 6.5)), abs=0.01)
    assert found.outside < 0.001 and found.plot().lines


def test_the_emulators_own_uncertainty_holds_the_truth_and_shrinks_with_more_runs():
    y, held, widths = truth(simulated()), [], []
    for seed in range(12):
        X = runs(20 if seed < 10 else 150, seed)
        noisy = truth(X) + np.random.default_rng(seed).normal(0, 0.15, len(X))
        model = qq.Emulator(kernel="ec", space=SPACE, inference=qq.MAP(starts=1)).fit(X, noisy)
        with pytest.warns(qq.QQGPWarning) if X.a.max() < 3.6 else np.errstate():
            found = analysis.propagate(model, LAWS, include_noise=False, samples=256)
        pairs = (found.table.loc["mean", "lower":], y.mean()), (found.probability_interval(above=6), np.mean(y > 6))
        held += [lower <= true <= upper for (lower, upper), true in pairs]
        widths.append(np.diff(found.quantile_interval(0.9))[0])
    assert np.mean(held) >= 0.8 and max(widths[10:]) < 0.6 * np.median(widths[:10])


def test_noise_widens_the_response_but_not_the_doubt_about_its_mean():
    model, fixed = fitted(90, 0.3), {"a": 3.0, "b": 0.2, "metal": "tin"}
    noisy, plain = (analysis.propagate(model, fixed, include_noise=noise, samples=512) for noise in (True, False))
    row = model.predict_distribution(fixed)
    np.testing.assert_allclose([noisy.std, noisy.quantile(0.9)], [row.std[0], row.quantile(0.9)[0]], rtol=0.01)
    np.testing.assert_allclose(noisy.table.loc["mean"], plain.table.loc["mean"], atol=0.03)
    assert plain.std < 0.5 * noisy.std


def test_a_whole_curve_is_propagated_at_each_time():
    found, Y = analysis.propagate(curves(), LAWS), curve_truth(simulated())
    np.testing.assert_allclose([found.mean, found.std], [Y.mean(0), Y.std(0)], rtol=0.03)
    np.testing.assert_allclose(found.table.loc["50%"].estimate.loc[TIMES], np.median(Y, 0), rtol=0.02)
    assert analysis.propagate(curves(), LAWS, response="mean").std == pytest.approx(Y.mean(1).std(), rel=0.03)
    assert found.plot().collections


def test_indices_and_effects_take_the_same_distributions():
    laws = {"a": stats.norm(3, 0.2), "metal": "zinc"}  # then y = 5 + 2 u + v², with u ~ N(0, 0.2²)
    table = analysis.sobol_indices(fitted(), distributions=laws).table
    np.testing.assert_allclose(
        table.total[["a", "b", "metal"]], np.array([0.16, 4 / 45, 0]) / (0.16 + 4 / 45), atol=0.02
    )
    effect = analysis.main_effect(fitted(), "a", distributions=LAWS).table
    np.testing.assert_allclose(effect["mean"], 5.1 + 1 / 3 + 1.8 * (effect.index - 3), atol=0.05)
    np.testing.assert_allclose(effect["effect"], 1.8 * (effect.index - 3.2), atol=0.05)


def test_correlated_samples_share_one_index():
    X = simulated(2_000).assign(b=lambda X: (X.a - 3.2) + X.b / 10)
    with pytest.warns(qq.QQGPWarning, match=r"one index for \(a, b\)"):
        assert list(analysis.sobol_indices(fitted(), distributions=X).table.index) == ["metal", "a, b"]


def test_mass_outside_the_runs_is_named():
    with pytest.warns(qq.QQGPWarning, match=r"4\d% of the inputs' distribution lies outside the runs \('a'\)") as said:
        analysis.propagate(fitted(), {"a": stats.norm(4, 0.5)}, samples=64)
    assert said[0].filename == __file__


def test_other_inputs_keep_the_rules():
    space = qq.Space({"a": (0, 1), "b": (0, 1), "c": (0, 1)}, constraints=["a + b <= 1"])
    X = qq.designs.lhd(space, 30)
    found = analysis.propagate(qq.Emulator(kernel="ec", space=space).fit(X, X.b), {"a": 0.6}, samples=2048)
    np.testing.assert_allclose([found.mean, found.quantile(0.99)], [0.2, 0.396], atol=0.01)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"c": 1.0}, "no input 'c'"),
        ({"a": (2, 3)}, "scipy.stats.uniform"),
        ({"a": stats.norm(3, -1)}, "Check its parameters"),
        ({"a": stats.lognorm}, "Check its parameters"),
        ({"metal": stats.norm()}, "is a factor"),
        ({"metal": {"iron": 0.5}}, "add up to 1"),
        ({"metal": {"gold": 1.0}}, "unknown level 'gold'"),
        (pd.DataFrame({"c": [1.0]}), "no input"),
        ([1, 2], "dict by input"),
    ],
)
def test_a_bad_distribution_is_named(given, message):
    with pytest.raises(qq.InputError, match=message):
        analysis.propagate(fitted(), given)


def test_a_rare_chance_is_followed_into_the_tail():
    rows = pd.DataFrame(12 * np.random.default_rng(0).random((30, 2)) - 6, columns=["a", "b"])
    model = qq.Emulator(kernel="ec").fit(rows, 0.6 * rows.a + 0.8 * rows.b)
    result = analysis.propagate(model, {"a": stats.norm(), "b": stats.norm()}, samples=4096)
    truth, (lower, upper) = stats.norm.sf(4.5), result.probability_interval(above=4.5)
    assert truth / 4 < lower < truth < upper < 4 * truth
    assert result.probability(below=-4.5) == pytest.approx(truth, rel=0.5)
    assert 1 - result.probability(below=4.5) == pytest.approx(truth, rel=0.5)
    assert result.probability(above=100) == 0 < result.probability_interval(above=100)[1] < 1e-8


def test_a_chance_that_cannot_be_followed_is_bounded_by_the_count_of_samples():
    rows = pd.DataFrame({"a": np.linspace(-6, 6, 15)})
    model = qq.CurveEmulator(model="pointwise", kernel="ec").fit(rows, np.outer(rows.a, [1, 0.5]))
    lower, upper = analysis.propagate(model, {"a": stats.norm()}, samples=1024).probability_interval(above=4.5)
    assert (lower == 0).all() and upper == pytest.approx(1 - 0.025 ** (1 / 1024))
