"""Fitting and predicting through `Emulator`, with the exact solver."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch import kernels
from qqgp_torch.emulators import summary as summary_module
from qqgp_torch.gp.recipe import KERNELS
from tests import reference
from tests.emulators.tables import OFFSETS, quick, table, truth

NEW = table(40, seed=1)[0]
SPACE = qq.Space({"span": (2.0, 12.0), "material": list(OFFSETS), "load": (0.0, 1.0)})
FIXED = qq.MLE(steps=0)


def rmse(model, X=NEW):
    return np.sqrt(np.mean((model.predict(X) - truth(X)) ** 2))


def set_kernel(space):
    kernel = kernels.EzGPKernel(2, [3])
    kernel.variance, kernel.theta, kernel.level_theta = [3.0, 1.0], [8.0, 2.0], [[2.0, 1.0], [4.0, 0.5], [0.5, 8.0]]
    return kernel


def by_hand(X, y, new, noise_var=0.0, scale=None):
    """Ordinary kriging of y itself, with the values of `set_kernel`."""
    x, new = (np.c_[(t["span"] - 2) / 10, t["load"], t["material"].map(list(OFFSETS).index)] for t in (X, new))
    values = [3, 1], np.array([8, 2]), [np.array([[2, 1], [4, 0.5], [0.5, 8]])]
    matrix = reference.ezgp_matrix(x, x, *values) + np.eye(len(x)) * noise_var / (scale or 1)
    fit = reference.Kriging(matrix, np.ones((len(x), 1)), np.asarray(y), scale)
    blocks = (reference.ezgp_matrix(new, other, *values) for other in (x, new))
    return fit, *fit.predict(*blocks, np.ones((len(new), 1)))


@pytest.fixture(scope="module")
def noisy():
    return quick().fit(*table(60, noise=0.1))


@pytest.mark.parametrize("kernel", KERNELS)
def test_each_kernel_learns_and_doubts_a_level_that_was_never_run(kernel):
    X, y = table(36)
    X["material"] = pd.Categorical(X["material"], ["clay", *OFFSETS])
    model = quick(kernel=kernel).fit(X, y)
    assert rmse(model) < 0.2 * y.std()
    never, run = (model.predict_distribution(rows) for rows in (NEW.assign(material="clay"), NEW))
    assert np.median(never.std) > 3 * np.median(run.std)
    assert (never.std > run.std).all() and never.outside.all() and not run.outside.all()


@pytest.mark.parametrize("options", [{"trend": "linear"}, {"kernel": "uc"}, {"kernel": "lvgp", "inference": "mle"}])
def test_the_interval_of_a_level_that_was_never_run_holds_a_level_like_the_others(options):
    X, y = table(36)
    seen = X["material"] != "glass"
    model = quick(space=SPACE, **options).fit(X[seen], y[seen])
    lower, upper = model.predict_distribution(X[~seen]).interval(0.999)
    assert ((lower < y[~seen]) & (y[~seen] < upper)).mean() > 0.9


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("kept", ["span", "material"])
def test_one_kind_of_input_is_enough(kernel, kept):
    X = table(12)[0]
    y = np.sin(X["span"] / 3) if kept == "span" else X["material"].map(OFFSETS)
    model = qq.Emulator(kernel=kernel, inference=qq.MAP(starts=1, steps=10), noise=0).fit(X[[kept]], y)
    np.testing.assert_allclose(model.predict(X), y, atol=1e-3)
    assert kept in str(model.summary())


def test_results_are_those_of_kriging_in_the_users_units():
    X, y = table()
    y = 1000 + 50 * y
    model = qq.Emulator(kernel=set_kernel, inference=FIXED, space=SPACE, noise=0).fit(X, y)
    fit, mean, covariance = by_hand(X, y, NEW)
    prediction = model.predict_distribution(NEW)
    np.testing.assert_allclose(prediction.mean, mean, rtol=1e-9)
    np.testing.assert_allclose(prediction.std, np.sqrt(covariance.diagonal()), rtol=1e-6)
    np.testing.assert_allclose(prediction.interval(0.9)[1], mean + 1.6448536 * prediction.std)

    loo = model.loo()
    left_out = np.array([by_hand(X.drop(k), y.drop(k), X.loc[[k]])[1].item() for k in X.index])
    np.testing.assert_allclose(loo.mean, left_out, rtol=1e-9)

    summary = model.summary()
    np.testing.assert_allclose(summary.terms["variance"], fit.scale * np.array([3, 1]), rtol=1e-6)
    x = SPACE.encode(X)
    thetas = np.array([8, 2]), [np.array([[2, 1], [4, 0.5], [0.5, 8]])]
    spreads = np.array([sum(alone) - reference.ezgp_matrix(x, x, alone, *thetas).mean() for alone in ([3, 0], [0, 1])])
    np.testing.assert_allclose(summary.terms["share"][["base", "material"]], spreads / spreads.sum())
    assert summary.length_scales.loc["base"].to_dict() == pytest.approx({"span": 2.5, "load": 0.5})
    assert summary.length_scales.loc["material=glass"].to_dict() == pytest.approx({"span": 10, "load": 0.25})
    assert summary.level_correlations["material"].loc["wood", "glass"] == pytest.approx(0.75)
    assert (summary.noise_std, summary.nugget, summary.runs, summary.response) == (0, 1e-12, 24, "sag")
    error = y - left_out
    expected = {"rmse": np.sqrt(np.mean(error**2)), "r2": 1 - np.mean(error**2) / np.var(y)}
    assert summary.loo == pytest.approx(expected | {"coverage": np.mean(abs(error) < 1.959964 * loo.std)})


def test_known_noise_is_in_the_units_of_y():
    X, y = table()
    y, noise_var = 50 * y, np.linspace(1, 40, len(y))
    model = qq.Emulator(kernel=set_kernel, inference=FIXED, space=SPACE).fit(X, y, noise_var=noise_var)
    _, mean, covariance = by_hand(X, y, NEW, noise_var, scale=np.var(y))  # a scale of 1 on the standardised y
    np.testing.assert_allclose(model.predict(NEW), mean, rtol=1e-9)
    np.testing.assert_allclose(model.predict(NEW, True, include_noise=False)[1] ** 2, covariance.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(
        model.predict_distribution(NEW, noise_var=7).std ** 2, covariance.diagonal() + 7, rtol=1e-6
    )
    expected = model.predict(NEW, True)[1] ** 2 - covariance.diagonal()  # the given variances follow no input
    assert np.quantile(noise_var, 0.25) < expected.min() <= expected.max() < np.quantile(noise_var, 0.75)
    assert quick(noise=9.0).fit(X, y).summary().noise_std == pytest.approx(3)


def test_noise_is_estimated_and_can_vanish(noisy):
    assert noisy.summary().noise_std == pytest.approx(0.1, rel=0.25)
    with_noise, without = (noisy.predict(NEW, True, include_noise=flag)[1] for flag in (True, False))
    np.testing.assert_allclose(with_noise**2 - without**2, noisy.summary().noise_std ** 2)
    assert qq.Emulator(kernel="ec").fit(*table(60)).summary().noise_std < 1e-4


def test_the_summary_of_a_large_table_leaves_out_a_sample(monkeypatch):
    X, y = (pd.concat([part[:2], part]) for part in table())  # repeats, so rows and runs differ
    model = quick().fit(X, y, noise_var=np.r_[0, 0, 0, 0, np.linspace(0.01, 0.1, 22)])
    monkeypatch.setattr(summary_module, "_MOST_LEFT_OUT", 20)
    monkeypatch.setattr(summary_module, "_SAMPLE_LEFT_OUT", 9)
    rows, loo = np.random.default_rng(0).choice(26, 9, replace=False), model.loo()
    np.testing.assert_allclose(model.models_[0].left_out(rows).moments(), (loo.mean[rows], loo.std[rows]))
    assert model.summary().loo["rmse"] == pytest.approx(np.sqrt(np.mean((loo.mean - y.to_numpy())[rows] ** 2)))
    assert model.summary().loo_runs == 9


def test_the_summary_gives_an_approximate_solvers_calibration(noisy):
    model = quick(method=qq.Vecchia(m_predict=8, tune=False)).fit(*table(300, noise=0.1))
    assert model.summary().notes["calibration"] == float(model.models_[0].ensemble.posterior(0).calibration)
    assert "calibration" not in noisy.summary().notes


def test_input_shares_follow_the_variance_of_an_additive_function():
    X = table(45)[0].assign(idle=np.random.default_rng(5).random(45))
    parts = pd.DataFrame({"span": X["span"] / 4, "material": X["material"].map(OFFSETS), "load": X["load"], "idle": 0})
    inputs = quick().fit(X, parts.sum(axis=1)).summary().inputs
    np.testing.assert_allclose(inputs["share"], parts.var() / parts.sum(axis=1).var(), atol=0.08)
    assert inputs["length_scale"].drop("span").idxmax() == "idle"


def test_trends_decide_what_happens_far_from_the_runs():
    X, _ = table()
    y, far = 100 + 2 * X["span"] + X["material"].map(OFFSETS) + 1e-3 * np.sin(9 * X["load"]), NEW.assign(span=1e6)
    linear, constant, zero = (quick(trend=trend).fit(X, y).predict(far) for trend in ("linear", "constant", "zero"))
    np.testing.assert_allclose(linear, 2e6, rtol=1e-3)
    np.testing.assert_allclose(constant, constant[0])
    np.testing.assert_allclose(zero, 0, atol=1e-9)
    assert 80 < constant[0] < 150


@pytest.mark.parametrize("include_noise", [True, False])
@pytest.mark.parametrize("transform", [None, "log"])
def test_draws_have_the_predicted_moments_and_intervals(transform, include_noise):
    X, y = table(noise=0.3)
    model = quick(transform=transform).fit(X, np.exp(y))
    draws = model.sample_y(NEW[:5], 40_000, include_noise=include_noise)
    prediction = model.predict_distribution(NEW[:5], include_noise=include_noise)
    np.testing.assert_allclose((draws.mean(1) - prediction.mean) / prediction.std, 0, atol=0.03)
    np.testing.assert_allclose(draws.std(1), prediction.std, rtol=0.04)
    for end, share in zip(prediction.interval(0.9), (0.05, 0.95), strict=True):
        np.testing.assert_allclose((draws < end[:, None]).mean(1), share, atol=0.006)
    np.testing.assert_allclose(model.predict(NEW[:5]), prediction.mean)


def test_draws_are_joint_and_seeded():
    X, y = table()
    model = qq.Emulator(kernel=set_kernel, inference=FIXED, space=SPACE, noise=0).fit(X, y)
    rows = pd.concat([NEW[:6], NEW[:1], X[:1]])  # with a repeat and a training run, so the covariance is singular
    covariance = by_hand(X, y, rows)[2]
    np.testing.assert_allclose(np.cov(model.sample_y(rows, 40_000)), covariance, atol=0.03 * covariance.max())
    assert np.array_equal(model.sample_y(rows, 2, random_state=3), model.sample_y(rows, 2, random_state=3))
    assert not np.array_equal(model.sample_y(rows, 2, random_state=3), model.sample_y(rows, 2, random_state=4))


def test_the_log_transform_is_a_model_of_the_logarithm():
    X, y = table(noise=0.1)
    mean, std = quick().fit(X, y).predict(NEW, return_std=True)
    prediction = quick(transform="log").fit(X, np.exp(y)).predict_distribution(NEW)
    np.testing.assert_allclose(prediction.mean, np.exp(mean + std**2 / 2), rtol=1e-6)
    np.testing.assert_allclose(prediction.interval()[0], np.exp(mean - 1.959964 * std), rtol=1e-6)


def test_several_responses_are_each_their_own_model():
    X, y = table()
    Y = pd.DataFrame({"sag": y, "cost": 1e3 * X["load"] * X["span"]})
    model = quick().fit(X, Y)
    both = np.array(model.predict(NEW, return_std=True))
    for k, name in enumerate(Y):
        np.testing.assert_allclose(both[..., k], quick().fit(X, Y[name]).predict(NEW, return_std=True))
    assert model.sample_y(NEW, 3).shape == (40, 2, 3)
    assert model.loo().r2.shape == (2,)
    assert list(model.summary()) == ["sag", "cost"]
    assert quick().fit(X, Y[["sag"]]).predict(NEW).shape == (40, 1)


def test_a_table_of_noise_variances_is_matched_to_the_responses_by_name():
    X, y = table()
    model = quick().fit(X, pd.DataFrame({"a": y, "b": y}), noise_var=pd.DataFrame({"b": 0.04, "a": 0.01}, X.index))
    assert {name: entry.noise_std for name, entry in model.summary().items()} == pytest.approx({"a": 0.1, "b": 0.2})


def test_update_conditions_on_all_the_runs():
    X, y = table(30)
    options = {"kernel": set_kernel, "inference": FIXED, "space": SPACE, "noise": 0}
    updated = qq.Emulator(**options).fit(X[:12], y[:12]).update(X[10:], y[10:], refit=False)
    np.testing.assert_allclose(updated.predict(NEW, True), qq.Emulator(**options).fit(X, y).predict(NEW, True), 1e-6)
    assert len(updated.loo().mean) == 32


def test_update_learns_a_new_level_and_a_failed_one_changes_nothing():
    X, y = table(45)
    seen = X["material"] != "glass"
    model = quick(kernel="uc", space=SPACE, noise=0).fit(X[seen], y[seen])
    before = rmse(model)
    with pytest.raises(qq.InputError, match="Rows 'earlier run 0', 0 have the same inputs"):
        model.update(X[:1], y[:1] + 1)
    assert rmse(model) == before
    assert rmse(model.update(X[~seen], y[~seen])) < before / 20


def test_columns_are_matched_by_name_and_any_table_will_do(noisy):
    X, y = table(60, noise=0.1)
    expected = noisy.predict(NEW)
    for rows in (NEW.iloc[:, ::-1].assign(note="x"), NEW.to_numpy(), NEW.to_dict("records"), NEW.to_dict("list")):
        np.testing.assert_array_equal(noisy.predict(rows), expected)
    coded, new = (t.assign(material=t["material"].map({"glass": 10, "steel": 20, "wood": 30})) for t in (X, NEW))
    model = quick(qualitative=[1]).fit(torch.tensor(coded.to_numpy()), y.tolist())
    np.testing.assert_allclose(model.predict(new.to_numpy()), expected)


def test_a_long_table_is_predicted_in_parts(noisy):
    long = NEW.iloc[np.arange(20_040) % 40]
    np.testing.assert_allclose(np.array(noisy.predict(long, True))[:, -40:], noisy.predict(NEW, True))


def test_any_gpytorch_kernel_fits_as_ours_does():
    X, y = table(noise=0.1)
    X, search = X.drop(columns="material"), qq.MLE(starts=1, tolerance=1e-6)
    theirs = quick(kernel=lambda space: gpytorch.kernels.MaternKernel(2.5, ard_num_dims=2), inference=search)
    ours = quick(correlation="matern52", inference=search)
    np.testing.assert_allclose(theirs.fit(X, y).predict(NEW, True), ours.fit(X, y).predict(NEW, True), rtol=1e-2)


def test_a_frozen_parameter_and_a_registered_prior_are_obeyed():
    def frozen(space):
        kernel = set_kernel(space)
        for raw in kernel.parameters():
            raw.requires_grad_(False)
        return kernel

    def held(space):
        kernel = set_kernel(space)
        for name, raw in kernel.raw_values().items():
            prior = gpytorch.priors.NormalPrior(raw.detach().clone(), 1e-3)
            kernel.register_prior(f"{name}_prior", prior, lambda module, name=name: module.raw_values()[name])
        return kernel

    X, y = table()
    for kernel in (frozen, held):
        model = quick(kernel=kernel, space=SPACE, noise=0).fit(X, y)
        np.testing.assert_allclose(model.predict(NEW), by_hand(X, y, NEW)[1], atol=1e-3)


def test_progress_goes_to_stderr_and_only_when_asked(capsys):
    quick().fit(*table())
    assert capsys.readouterr() == ("", "")
    quick(progress=True).fit(*table())
    out, err = capsys.readouterr()
    assert not out and "Fitting" in err
