"""What every model of curves must do."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone

import qqgp_torch as qq
from tests.emulators.curves.cases import MODELS, TIMES, curves, quick

X, Y = curves(noise=0.05)
NEW, TRUTH = curves(4, seed=1)
NAMES = [f"y_{k}" for k in range(len(TIMES))]
every_model = pytest.mark.parametrize("name", MODELS)


@cache
def fitted(name):
    return quick(name, steps=10).fit(X, pd.DataFrame(Y, columns=NAMES), t=TIMES)


@every_model
def test_predictions_are_close_and_agree_between_verbs(name):
    model = fitted(name)
    prediction, function = model.predict_distribution(NEW), model.predict_distribution(NEW, include_noise=False)
    assert np.sqrt(np.mean((prediction.mean - TRUTH) ** 2)) < 0.4 * Y.std(0).mean()
    np.testing.assert_allclose(model.predict(NEW), prediction.mean, rtol=1e-10)
    np.testing.assert_allclose(model.predict(NEW[1:2]), prediction.mean[1:2], rtol=1e-10)
    assert (function.std < prediction.std).all()
    assert model.times_.tolist() == TIMES.tolist()
    assert model.response_names_ == NAMES


@every_model
@pytest.mark.parametrize("include_noise", [True, False])
def test_samples_have_the_predicted_moments(name, include_noise):
    mean, std = fitted(name).predict(NEW, True, include_noise=include_noise)
    draws = fitted(name).sample_y(NEW, 6000, include_noise=include_noise)
    assert np.abs((draws.mean(-1) - mean) / std).max() < 0.06
    np.testing.assert_allclose(draws.std(-1), std, rtol=0.06)


@every_model
def test_samples_are_joint_over_rows_and_seeded(name):
    twins = pd.DataFrame({"span": [14.0, 14.001], "material": "wood", "load": 1.3})
    draws = fitted(name).sample_y(twins, 300, include_noise=False)
    assert np.corrcoef(draws[:, 2])[0, 1] > 0.8
    assert name == "pointwise" or np.corrcoef(draws[0, 1:3])[0, 1] > 0.5
    np.testing.assert_array_equal(draws, fitted(name).sample_y(twins, 300, include_noise=False))


@every_model
def test_summary_ranks_the_inputs(name):
    summary = fitted(name).summary()
    assert summary.inputs.share["load"] < summary.inputs.share["material"]
    assert summary.loo["rmse"] == pytest.approx(np.sqrt(np.mean((fitted(name).loo().mean - Y) ** 2)))
    assert summary.by_time.index.tolist() == TIMES.tolist()
    assert f"model {name}" in summary.details()


@every_model
def test_a_saved_or_pickled_model_is_the_same(name, tmp_path):
    model = fitted(name)
    model.save(tmp_path / "m.qqgp", metadata={"by": "test"})
    loaded = qq.load(tmp_path / "m.qqgp")
    assert (loaded.metadata_, loaded.get_params()) == ({"by": "test"}, model.get_params())
    for copy in (loaded, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.predict(NEW, True), model.predict(NEW, True), rtol=1e-10)
        np.testing.assert_allclose(copy.sample_y(NEW), model.sample_y(NEW), rtol=1e-8)
        assert str(copy.summary()) == str(model.summary())


@every_model
def test_a_point_estimate_has_no_draws(name):
    with pytest.raises(qq.InputError, match="point estimate"):
        fitted(name).draws()


def test_curves_that_the_inputs_do_not_explain_get_a_warning():
    with pytest.warns(qq.QQGPWarning, match="too poor to rely on|no better than predicting the mean") as caught:
        quick("auto").fit(X, np.random.default_rng(0).standard_normal(Y.shape))
    assert caught[0].filename == __file__


def test_the_file_keeps_model_options_and_not_later_changes(tmp_path):
    model = quick(qq.SVDADGP(gamma=0.9, residual_prior=(1, 2))).fit(X, Y)
    original = clone(model)
    model.set_params(model="separable").save(tmp_path / "m.qqgp")
    assert qq.load(tmp_path / "m.qqgp").model == original.model


@every_model
@pytest.mark.parametrize("refit", [True, False])
def test_update_learns_from_new_runs(name, refit):
    model = pickle.loads(pickle.dumps(fitted(name)))
    before = model.predict(NEW, True, include_noise=False)[1]
    model.update(NEW, pd.DataFrame(TRUTH, columns=NAMES)[NAMES[::-1]], refit=refit)
    np.testing.assert_array_equal(model.y_[-4:], TRUTH)
    assert model.loo().mean.shape == (20, 7)
    assert model.predict(NEW, True, include_noise=False)[1].mean() < before.mean()


@pytest.mark.parametrize("name", ["dlm_adgp", "pointwise", "time_input", "separable"])
def test_without_noise_the_curves_are_interpolated(name):
    inputs, exact = curves(12)
    inputs, exact = pd.concat([inputs, inputs[:2]]), np.concatenate([exact, exact[:2]])
    model = quick(name, noise=0).fit(inputs, exact, TIMES)
    np.testing.assert_allclose(model.predict(inputs), exact, atol=1e-3)
    np.testing.assert_array_equal(model.loo().mean[:2], model.loo().mean[-2:])


@pytest.mark.parametrize("name", ["auto", "svd_adgp", "pointwise", "time_input"])
def test_known_noise_is_in_the_units_of_y(name):
    model = quick(name, noise=25.0).fit(X, 100 * Y, TIMES)
    with_noise, without = (model.predict(NEW, True, include_noise=flag)[1] for flag in (True, False))
    assert np.mean(with_noise**2 - without**2) == pytest.approx(25, rel=0.35)


@every_model
def test_a_time_at_which_all_runs_agree_just_works(name):
    start = Y.copy()
    start[:, 0] = 0.0 if name == "svd_adgp" else 0.1
    prediction = quick(name).fit(X, start, TIMES).predict_distribution(NEW)
    lower, upper = prediction.interval()
    assert ((lower[:, 0] <= start[0, 0]) & (start[0, 0] <= upper[:, 0])).all()
    assert name == "time_input" or np.abs(prediction.mean[:, 0] - start[0, 0]).max() < 1e-12


@every_model
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_curves_that_are_all_alike(name, level):
    model = quick(name, trend="constant", steps=30).fit(X, np.full(Y.shape, level))
    spread = 1e-2 if name == "time_input" else 1e-6  # its scale is searched for, not solved for
    np.testing.assert_allclose(model.predict(NEW, True), [np.full(TRUTH.shape, level), 0 * TRUTH], atol=spread)
    np.testing.assert_allclose(model.sample_y(NEW), level, atol=spread)
    assert np.isnan(model.summary().loo["r2"])


@pytest.mark.parametrize("name", [name for name in MODELS if name != "dlm_adgp"])  # which needs more times than lags
@pytest.mark.parametrize("columns", [["span", "load"], ["material"]])
def test_one_kind_of_input_and_one_time(name, columns):
    model = quick(name, kernel="ad_uc").fit(X[columns], Y[:, :1])
    mean, std = model.predict(NEW, True)
    assert (np.abs(mean - TRUTH[:, :1]) < 5 * std).all()
    assert list(model.summary().inputs.index) == columns


@every_model
def test_units_do_not_matter(name):
    scaled = quick(name, steps=10).fit(X, 1e-150 * Y, 1e6 + 3600 * TIMES)
    np.testing.assert_allclose(1e150 * np.array(scaled.predict(NEW, True)), fitted(name).predict(NEW, True), rtol=1e-4)


def test_the_log_transform_gives_lognormal_curves():
    model, plain = quick("separable", transform="log").fit(X, np.exp(Y)), quick("separable").fit(X, Y)
    expected = np.exp(plain.predict_distribution(NEW).interval())
    np.testing.assert_allclose(model.predict_distribution(NEW).interval(), expected, rtol=1e-6)
    np.testing.assert_allclose(model.predict(NEW), model.predict(NEW, True, include_noise=False)[0], rtol=1e-10)


@pytest.mark.parametrize("model", [qq.SVDADGP(components=2), "time_input", "separable"])
@pytest.mark.filterwarnings("ignore:.*may not have explored")
def test_nuts_mixes_over_its_draws(model, tmp_path):
    inference = qq.NUTS(chains=2, warmup=8, draws=6, max_depth=2)
    sampled = quick(model, inference=inference).fit(X, Y, TIMES)
    mean, std = sampled.predict(NEW, True)
    assert np.mean(np.abs(mean - TRUTH) < 2 * std) > 0.8
    np.testing.assert_allclose(sampled.sample_y(NEW, 4000).std(-1), std, rtol=0.1)
    assert "r_hat" in sampled.summary().details()
    assert "may not have explored" in " ".join(str(sampled.summary()).split())
    theta = sampled.draws()["theta" if isinstance(model, str) else "component_2_theta"]
    assert theta.shape == (2, 6, 2)
    assert theta.std(1).any()
    sampled.save(tmp_path / "m.qqgp")
    np.testing.assert_allclose(qq.load(tmp_path / "m.qqgp").predict(NEW, True), (mean, std), rtol=1e-10)


@pytest.mark.parametrize("name", ["auto", "svd_adgp", "pointwise"])
def test_components_take_a_large_data_solver(name):
    model = quick(name, method=qq.Vecchia(m_fit=15, m_predict=16), steps=10).fit(X, Y[:, :3])
    assert {member.solver.name for part in model.fit_.components for member in part.members} == {"vecchia"}
    assert np.sqrt(np.mean((model.predict(NEW) - TRUTH[:, :3]) ** 2)) < 0.4 * Y.std(0).mean()


@every_model
def test_no_tensor_is_made_on_the_default_device(name, tmp_path):
    with torch.device("meta"), torch.inference_mode():
        model = quick(name, kernel="ad_uc", steps=1, device="cpu").fit(X, Y).update(NEW, TRUTH)
        model.save(tmp_path / "m.qqgp")
        loaded = qq.load(tmp_path / "m.qqgp", device="cpu")
        assert np.isfinite([*loaded.predict(NEW, True), loaded.sample_y(NEW)[..., 0]]).all()
        assert np.isfinite(loaded.summary().loo["rmse"])


def test_the_default_is_accurate_and_its_intervals_hold():
    times = np.linspace(0, 2, 25)
    (inputs, exact), (new, truth) = curves(36, times=times), curves(150, seed=1, times=times)
    prediction = qq.CurveEmulator(effort="quick").fit(inputs, exact).predict_distribution(new)
    lower, upper = prediction.interval()
    assert np.sqrt(np.mean((prediction.mean - truth) ** 2)) < 0.05 * truth.std()
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.85


def test_added_curves_of_a_new_shape_widen_the_intervals():
    times, inputs = np.linspace(0, 1, 20), pd.DataFrame({"x": np.linspace(0, 1, 24)})
    x = inputs.to_numpy()
    exact = x * times + np.maximum(x - 0.5, 0) * np.sin(9 * times) * 20
    model = qq.CurveEmulator(effort="quick").fit(inputs[:12], exact[:12]).update(inputs[12:], exact[12:])
    mean, std = model.predict(inputs, return_std=True)
    assert np.mean(std**2) > 0.9 * np.mean((mean - exact) ** 2)
