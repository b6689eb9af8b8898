"""Noise that varies, noise that is known, and replicates."""

import numpy as np
import pytest

import qqgp_torch as qq
from tests.emulators.default.cases import covered, inputs, quick, rmse, table, truth

NEW = inputs(1_500, seed=9)


def spread(X):
    return (0.06 * np.exp(2 * X.w) * np.where(X.kind == "q", 2.5, 1)).to_numpy()


def observed(X, seed):
    return truth(X) + spread(X) * np.random.default_rng(seed).standard_normal(len(X))


def noise_std(model, X):
    whole, function = (model.predict(X, True, include_noise=flag)[1] for flag in (True, False))
    return np.sqrt(whole**2 - function**2)


@pytest.mark.parametrize(
    ("settings", "replicates", "options"),
    [(280, 1, {}), (60, 5, {}), (280, 1, {"kernel": "ec", "noise": "varying"})],
    ids=["single runs", "replicates", "named kernel"],
)
def test_a_known_noise_function_is_recovered(settings, replicates, options):
    X = inputs(settings).loc[np.arange(settings).repeat(replicates)]
    model = quick(**options).fit(X, observed(X, 1))
    assert rmse(np.log(noise_std(model, NEW)), np.log(spread(NEW))) < 0.3  # one variance for all is 0.75 off
    inside = covered(model.predict_distribution(NEW), observed(NEW, 2))
    assert inside[spread(NEW) > np.quantile(spread(NEW), 0.8)].mean() > 0.88
    assert "The noise varies with 'w', 'kind'" in " ".join(model.summary().choices)
    assert len(model.models_[0].ensemble.runs) == settings


@pytest.mark.parametrize("seed", range(3))
def test_even_noise_stays_even(seed):
    found = noise_std(quick().fit(*table(120, seed, noise=0.3)), NEW)
    assert found.max() < 1.3 * found.min() and np.median(found) == pytest.approx(0.3, rel=0.25)


def test_constant_noise_is_obeyed():
    X = inputs(150)
    assert np.ptp(noise_std(quick(noise="constant").fit(X, observed(X, 1)), NEW)) < 1e-9


@pytest.mark.parametrize("kernel", ["auto", "ec"])
def test_new_rows_follow_the_known_variances_or_take_their_own(kernel):
    X = inputs(80)
    model = quick(kernel=kernel).fit(X, observed(X, 1), noise_var=spread(X) ** 2)
    assert rmse(np.log(noise_std(model, NEW)), np.log(spread(NEW))) < 0.1
    function = model.predict(NEW[:3], True, include_noise=False)[1]
    given = model.predict_distribution(NEW[:3], noise_var=[0, 1, 4]).std
    np.testing.assert_allclose(given**2, function**2 + [0, 1, 4])


def test_known_noise_on_the_log_scale_stays_in_the_units_of_y():
    X, y = table(50, noise=0)
    y, variances = np.exp(2 * y), np.r_[1e6, np.full(49, 1e-4)]
    model = qq.Emulator(kernel="ec", transform="log").fit(X, y, noise_var=variances)
    mean, std = model.predict(X[1:], return_std=True)
    np.testing.assert_allclose(mean, y[1:], atol=0.03)
    assert std.min() > 0.009 and std.max() < 0.02


def test_known_noise_under_the_log_leaves_the_mean_unbiased():
    X = table(20)[0].loc[np.arange(20).repeat(10)]
    mean = np.exp(truth(X))
    y = mean * np.random.default_rng(0).lognormal(-0.074, 0.385, 200)  # a mean of 1, and a deviation of 0.4
    model = qq.Emulator(kernel="ec", transform="log").fit(X, y, noise_var=np.square(0.4 * mean))
    assert np.mean(model.predict(X) / mean) == pytest.approx(np.mean(y / mean), abs=0.05)


def test_added_noise_keeps_the_mean_on_a_learned_scale():
    X, new = table(50)[0], table(40, seed=9)[0]
    model = quick().fit(X, np.exp(6 * X.u + X.v))
    plain, noisy = model.predict_distribution(new), model.predict_distribution(new, noise_var=25)
    np.testing.assert_allclose(noisy.mean, plain.mean, rtol=0.02)
    large = plain.mean > 15  # nearer to zero, a positive response cannot have so much noise
    np.testing.assert_allclose(noisy.std[large], np.hypot(5, plain.std[large]), rtol=0.2)
    assert noisy.std[~large].max() < 12


def test_no_recipe_takes_its_nugget_for_noise():
    """Two of the smooth recipes fit these runs best as a polynomial, with a variance of 1e11 times theirs."""
    a = np.linspace(0, 1, 11)
    y = (6 * a - 2) ** 2 * np.sin(12 * a - 4) / 2 + 10 * a
    np.testing.assert_allclose(qq.Emulator(noise=0).fit(a[:, None], y).predict(a[:, None]), y, atol=1e-3)
