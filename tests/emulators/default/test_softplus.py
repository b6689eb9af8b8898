"""Responses that pile up at zero: the softplus scale, when the default takes it, and every verb on it."""

import copy

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import qqgp_torch as qq
from qqgp_torch.emulators import scale_choice
from qqgp_torch.emulators.responses import Scaling


def yields(n, seed=0):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame({"a": generator.random(n), "b": generator.random(n), "kind": generator.choice(list("pqr"), n)})
    drive = 70 * X.a + 30 * np.sin(5 * X.b) + X.kind.map({"p": -55, "q": -30, "r": -10}).to_numpy(float)
    return X, np.maximum(drive.to_numpy() + 4 * generator.normal(size=n), 0)


X, Y = yields(60)
NEW, TRUTH = yields(400, seed=1)
SCALING = Scaling(offset=20.0, unit=30.0, log=False, bend=10.0)


@pytest.fixture(scope="module")
def model():
    return qq.Emulator(effort="quick").fit(X, Y)


def by_hand(value):
    return max(10 * np.log1p(np.exp((20 + 30 * value) / 10)) - 0.5, 0)


def average(function, mean, std):
    return integrate.quad(lambda t: function(mean + std * t) * stats.norm.pdf(t), -8, 8, epsabs=1e-4, epsrel=1e-4)[0]


def test_the_scale_is_undone_exactly():
    y = np.array([0, 1e-3, 0.4, 10, 100, 1e6])
    np.testing.assert_allclose(SCALING.restore(SCALING.latent(y)), y, rtol=1e-12, atol=1e-13)
    assert [by_hand(value) for value in SCALING.latent(y[:-1])] == pytest.approx(y[:-1], abs=1e-12)


@pytest.mark.parametrize(("mean", "std", "noise_std"), [(-1.5, 0.4, 0), (-0.5, 0.7, 0), (2, 0.1, 0), (-0.8, 0.3, 0.3)])
def test_moments_equal_adaptive_quadrature(mean, std, noise_std):
    def function(value):
        return average(by_hand, value, noise_std) if noise_std else by_hand(value)

    centre = average(function, mean, std)
    spread = average(lambda value: (function(value) - centre) ** 2, mean, std) ** 0.5
    found = SCALING.restore_moments(np.array([mean]), np.array([std**2]), noise_std**2)
    np.testing.assert_allclose(np.ravel(found), [centre, spread], atol=0.015)


def test_it_beats_the_plain_scale_and_is_never_negative(model, monkeypatch):
    monkeypatch.setattr(scale_choice, "bend_for", lambda y: 0.0)
    plain, prediction = qq.Emulator(effort="quick").fit(X, Y).predict(NEW), model.predict_distribution(NEW)
    lower, upper = prediction.interval()
    assert model.summary().transform == "softplus" and "y on the softplus scale" in str(model.summary())
    assert plain.min() < 0 <= min(prediction.mean.min(), lower.min(), model.loo().interval()[0].min())
    assert np.mean((prediction.mean - TRUTH) ** 2) < 0.8 * np.mean((plain - TRUTH) ** 2)
    assert np.mean((lower <= TRUTH) & (upper >= TRUTH)) > 0.9


@pytest.mark.parametrize("include_noise", [True, False])
def test_draws_and_moments_agree(model, include_noise):
    mean, std = model.predict(NEW[:8], True, include_noise=include_noise)
    draws = model.sample_y(NEW[:8], 20_000, include_noise=include_noise)
    np.testing.assert_allclose(mean, model.predict(NEW[:8]), atol=0.02)
    np.testing.assert_allclose(draws.mean(1), mean, atol=0.15)
    np.testing.assert_allclose(draws.std(1), std, rtol=0.06, atol=0.05)


@pytest.mark.parametrize(
    ("y", "options"),
    [(Y - 0.1, {}), (Y + 5, {}), (Y, {"kernel": "ec"}), (Y, {"noise": 16}), (Y, {"trend": "linear"})],
    ids=["negative", "far from zero", "named kernel", "known noise", "linear trend"],
)
def test_other_fits_keep_the_plain_scale(y, options):
    assert qq.Emulator(effort="quick", **options).fit(X, y).summary().transform is None


def test_a_precise_simulator_keeps_the_plain_scale():
    y = X.a.to_numpy() ** 6
    assert scale_choice.bend_for(y) > 0
    assert qq.Emulator(effort="quick").fit(X, y).summary().transform is None


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_units_do_not_matter(model, size):
    scaled = qq.Emulator(effort="quick").fit(X, Y * size).predict(NEW[:5], True)
    np.testing.assert_allclose(np.array(scaled) / size, model.predict(NEW[:5], True), rtol=0.02, atol=0.02)


def test_each_response_has_its_own_scale_also_in_the_file(tmp_path):
    model = qq.Emulator(effort="quick").fit(X, np.c_[Y, -Y])
    model.save(tmp_path / "m.qqgp")
    lower = qq.load(tmp_path / "m.qqgp").predict_distribution(NEW).interval()[0]
    np.testing.assert_allclose(lower, model.predict_distribution(NEW).interval()[0], atol=1e-8)
    assert lower[:, 0].min() == 0 and lower[:, 1].max() < 0


def test_an_update_keeps_the_scale_until_a_run_is_negative(model):
    updated = copy.deepcopy(model).update(NEW[:5], TRUTH[:5])
    assert updated.summary().transform == "softplus"
    updated.update(NEW[5:7], [-3.0, TRUTH[6]])
    assert updated.summary().transform is None and updated.summary().runs == 67


def test_analyses_are_in_the_units_of_y(model):
    parts = qq.analysis.decompose(model, NEW[:20]).table
    np.testing.assert_allclose(parts.drop(columns="prediction").sum(axis=1), model.predict(NEW[:20]), atol=1e-9)
    assert parts.remainder.abs().max() < 1e-4
    effect = qq.analysis.main_effect(model, "kind").table
    draws = [model.sample_y(NEW.assign(kind=kind), 300, include_noise=False).mean(0) for kind in "pqr"]
    np.testing.assert_allclose(effect["mean"], np.mean(draws, axis=1), rtol=0.1, atol=0.3)
    np.testing.assert_allclose(effect["std"], np.std(draws, axis=1), rtol=0.35)
    level = model.predict(qq.analysis.suggest(model, 3, goal="contour", level=40)[list(X)])
    np.testing.assert_allclose(level, 40, atol=8)
    with pytest.raises(qq.InputError, match="never reaches the level -1"):
        qq.analysis.suggest(model, 1, goal="contour", level=-1)
