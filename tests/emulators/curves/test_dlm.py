"""DLM-ADGP as a user meets it."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq

LENGTH = 60
DRIFT = np.linspace(1.2, 0.6, LENGTH)


def simulated(n, seed=0):
    """Curves from the model itself: θ = 8, ψ_t = (DRIFT_t, -0.4), v = 0.25."""
    generator = np.random.default_rng(seed)
    x = generator.random((n, 2))
    root = np.linalg.cholesky(np.exp(-8 * ((x[:, None] - x) ** 2).sum(-1)) + 1e-11 * np.eye(n))
    y = 0.5 * root @ generator.standard_normal((n, LENGTH))
    for t in range(2, LENGTH):
        y[:, t] += DRIFT[t] * y[:, t - 1] - 0.4 * y[:, t - 2]
    return x, y


def smooth(n, seed=0, length=40):
    """The terms in x are straight in time, so two lags leave no trace of them in the innovations."""
    generator, t = np.random.default_rng(seed), np.linspace(0, 1, length)
    X = pd.DataFrame({"x": generator.random(n), "z": np.resize([1, 2, 3], n)})
    x, z = X.x.to_numpy()[:, None], X.z.to_numpy()[:, None]
    return X.astype({"z": str}), np.sin(5 * x) + x**2 * t + np.cos(z * (1 + t))


def fitted(X, Y, options=None, **more):
    return qq.CurveEmulator(model=qq.DLMADGP(**options or {}), **more).fit(X, Y)


@pytest.fixture(scope="module")
def known():
    x, y = simulated(130)
    space = qq.Space({"x0": (0.0, 1.0), "x1": (0.0, 1.0)})
    models = {
        calibrate: fitted(x[:30], y[:30], {"calibrate": calibrate}, space=space, trend="zero", noise=0)
        for calibrate in (True, False)
    }
    return models, x, y


def krige(model, x, new):
    theta = 1 / (2 * model.summary().tables["Length scales"].length_scale.to_numpy() ** 2)
    return np.exp(-((new[:, None] - x) ** 2) @ theta) @ np.linalg.inv(np.exp(-((x[:, None] - x) ** 2) @ theta))


def test_recovers_known_coefficients(known):
    tables = known[0][True].summary().tables
    states = tables["Autoregression"].iloc[5:-5]
    np.testing.assert_allclose(states.lag_1, DRIFT[5:-5], atol=0.1)
    np.testing.assert_allclose(states.lag_2, -0.4, atol=0.1)
    np.testing.assert_allclose(states.innovation_std, 0.5, rtol=0.15)
    np.testing.assert_allclose(tables["Length scales"].length_scale, 0.25, rtol=0.05)


def test_running_freely_is_separable_kriging_and_forecasts_run_on_from_the_data(known):
    model, x, y = known[0][True], *known[1:]
    weights, psi = krige(model, x[:30], x[30:35]), model.fit_._draws[0].coefficient_means().numpy()

    def step(curves, t):  # the thesis's (4.12)
        innovations = y[:30, t] - y[:30, [t - 1, t - 2]] @ psi[:, t]
        return curves[:, [t - 1, t - 2]] @ psi[:, t] + weights @ innovations

    def run(first):
        curves = np.pad(first, ((0, 0), (0, LENGTH - first.shape[1])))
        for t in range(first.shape[1], LENGTH):
            curves[:, t] = step(curves, t)
        return curves

    np.testing.assert_allclose(model.predict(x[30:35]), run(weights @ y[:30, :2]), atol=1e-5)
    np.testing.assert_allclose(model.predict(x[30:35]), weights @ y[:30], atol=1e-5)
    np.testing.assert_allclose(model.forecast(x[30:35], y[30:35, :9]).mean, run(y[30:35, :9])[:, 9:], atol=1e-5)
    one_step = np.stack([step(y[30:35], t) for t in range(2, LENGTH)], axis=1)
    np.testing.assert_allclose(model.predict_one_step(x[30:35], y[30:35]).mean[:, 2:], one_step, atol=1e-5)


@pytest.mark.parametrize("calibrate", [True, False])
def test_intervals_and_samples_are_honest(known, calibrate):
    model, x, y = known[0][calibrate], known[1][30:], known[2][30:]
    free = model.predict_distribution(x)
    for prediction, truth in [
        (free, y),
        (model.forecast(x, y[:, :1]), y[:, 1:]),
        (model.forecast(x, y[:, :50]), y[:, 50:]),
        (model.predict_one_step(x, y), y),
    ]:
        assert np.std((prediction.mean - truth) / prediction.std) == pytest.approx(1, abs=0.2)
    errors = (model.sample_y(x[:1], 1500)[0] - free.mean[0, :, None]) / free.std[0, :, None]
    np.testing.assert_allclose(np.sqrt(np.square(errors).mean(1)), 1, atol=0.12)
    neighbours = np.diag(np.corrcoef(errors), 1)
    np.testing.assert_allclose(neighbours[10:-5], DRIFT[11:-5] / 1.4, atol=0.12)


@pytest.mark.parametrize("lag", [1, 2, 7])
def test_smooth_curves_are_interpolated_and_predicted(lag):
    (X, Y), (X_new, Y_new) = smooth(24), smooth(30, seed=1)
    model = fitted(X, Y, {"lag": lag}, kernel="sezgp", noise=0)
    np.testing.assert_allclose(model.predict(X), Y, atol=1e-3)
    errors = model.predict(X_new) - Y_new
    assert np.sqrt(np.mean(errors**2)) < 0.01
    assert np.abs(model.forecast(X_new, Y_new[:, :30]).mean - Y_new[:, 30:]).max() < np.abs(errors).max() / 3


def test_times_without_an_innovation():
    X, Y = smooth(15, length=12)
    Y[:, :4], Y[:, 8], Y[:, -1] = 2.0, 0.0, Y[:, -2]
    model = fitted(X, Y, kernel="sezgp", noise=0)
    X_new = smooth(4, seed=1)[0]
    np.testing.assert_allclose(model.predict(X), Y, atol=1e-3)
    np.testing.assert_allclose(model.sample_y(X_new, 3)[:, [0, 3, 8]].T.reshape(-1, 3, 4).std((0, 2)), 0, atol=1e-9)
    assert np.isfinite(model.forecast(X, Y[:, :2]).std).all()
    straight = np.sin(5 * X.x.to_numpy())[:, None] * np.arange(1, 7)
    np.testing.assert_allclose(fitted(X, straight, kernel="ec").forecast(X, straight[:, :2]).mean, straight[:, 2:])


def test_sampled_with_the_thesis_options_and_saved(tmp_path):
    x, y = simulated(12)
    options = {"priors": "thesis", "m0": [1, 0], "robust": False, "calibrate": False}
    with pytest.warns(qq.QQGPWarning, match="effective sample size"):
        model = fitted(x, y[:, :10], options, inference=qq.NUTS(chains=2, warmup=4, draws=4, max_depth=2))
    assert "r_hat" in model.summary().notes
    model.save(tmp_path / "m.qqgp")
    loaded = qq.load(tmp_path / "m.qqgp")
    assert loaded.model == model.model
    np.testing.assert_allclose(loaded.forecast(x / 2, y[:, :4]).std, model.forecast(x / 2, y[:, :4]).std)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lag": 0}, "lag must be"),
        ({"lag": 5}, "more than 5 times, but each run has 5, ending at time 4"),
        ({"discount": 1.1}, "discount must be"),
        ({"m0": [1, 2, 3]}, "each of the 2 lags"),
        ({"d0": 0}, "d0 must be a positive"),
        ({"priors": "flat"}, "Unknown priors"),
        ({"robust": 1}, "True or False"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qq.InputError, match=message):
        fitted(*smooth(9, length=5), options)
