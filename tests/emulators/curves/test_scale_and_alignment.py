"""What the default settles before it fits curves: their scale, their limits and their alignment."""

from functools import cache

import numpy as np
import pytest

import qqgp_torch as qq
from qqgp_torch.outputs.curves.choosing import CurveTable
from qqgp_torch.outputs.curves.landmarks import Landmarks
from tests.emulators.curves.cases import GRID, inputs, quick, wave

X, NEW = inputs(20), inputs(30, seed=1)
FINE = np.linspace(0, 1, 80)


def peak(x, times=FINE, jitter=0.0):
    a, b = (x[name].to_numpy()[:, None] for name in "ab")
    return (1 + b) * np.exp(-0.5 * ((times - 0.2 - 0.5 * a**2 - jitter) / (0.02 + 0.01 * b)) ** 2)


def decay(x):
    return 10 ** (2 * x.b.to_numpy()[:, None]) * np.exp(-np.outer(4 + 3 * x.a, GRID))


def r2(model, truth):
    return 1 - np.mean((model.predict(NEW) - truth) ** 2) / truth.var(0).mean()


@cache
def aligned():
    return qq.CurveEmulator(effort="quick").fit(X, peak(X), FINE)


def test_landmarks_are_where_the_features_are():
    centres = np.array([[0.31], [0.555]])
    bumps = np.exp(-0.5 * ((FINE - centres) / 0.03) ** 2)
    np.testing.assert_allclose(Landmarks("trough", 1, "centre").found(-bumps, FINE), centres, atol=5e-4)
    half_width = 0.03 * np.sqrt(2 * np.log(2))
    sides = Landmarks("peak", 1, "sides").found(bumps, FINE)
    np.testing.assert_allclose(sides, centres + 2.5 * half_width * np.array([-1, 1]), atol=2e-3)
    front = Landmarks("fall", 1, "centre").found(-np.tanh((FINE - centres) / 0.03), FINE)
    np.testing.assert_allclose(front, centres, atol=5e-4)


def test_a_moving_peak_is_aligned_and_stays_positive():
    assert "aligned on their peak" in " ".join(str(aligned().summary()).split())
    assert r2(aligned(), peak(NEW)) > 0.98
    assert aligned().predict(NEW).min() >= 0
    assert r2(quick("auto", steps=20, align=False).fit(X, peak(X), FINE), peak(NEW)) < 0.9


@pytest.mark.filterwarnings("ignore:The emulator of")
def test_intervals_and_draws_carry_the_doubt_about_the_timing():
    jitter = 0.01 * np.random.default_rng(0).standard_normal((50, 1))
    model = qq.CurveEmulator(effort="quick", align=True).fit(X, peak(X, jitter=jitter[:20]), FINE)
    truth, prediction = peak(NEW, jitter=jitter[20:]), model.predict_distribution(NEW)
    lower, upper = prediction.interval()
    assert np.mean(((lower <= truth) & (truth <= upper))[prediction.mean > 0.2]) > 0.85
    draws = model.sample_y(NEW[:1], 2000)[0]
    assert 0.007 < FINE[draws.argmax(0)].std() < 0.02
    assert np.median(draws.max(0)) == pytest.approx(truth[0].max(), rel=0.1)  # each draw has a whole peak
    np.testing.assert_allclose(draws.mean(-1), prediction.mean[0], atol=0.06)
    np.testing.assert_allclose(draws.std(-1), prediction.std[0], atol=0.06)


def test_an_aligned_model_is_saved_updated_differentiated_and_exported(tmp_path):
    aligned().save(tmp_path / "m.qqgp")
    model = qq.load(tmp_path / "m.qqgp")
    np.testing.assert_allclose(model.predict(NEW, True), aligned().predict(NEW, True), atol=1e-9)
    step = (model.predict(NEW[:1].assign(a=NEW.a[0] + 1e-5)) - model.predict(NEW[:1].assign(a=NEW.a[0] - 1e-5))) / 2e-5
    np.testing.assert_allclose(model.gradient(NEW[:1])["a"], step[0], atol=1e-2 * np.abs(step).max())
    assert r2(model.update(NEW[:4], peak(NEW[:4]), refit=False), peak(NEW)) > 0.98
    pytest.importorskip("onnxruntime")
    model.export(tmp_path / "m.onnx")  # which is written only if it agrees with the model
    assert (tmp_path / "m.onnx").exists()


def test_curves_that_decay_over_decades_get_a_logarithmic_scale():
    mean = qq.CurveEmulator(effort="quick").fit(X, decay(X), GRID).predict(NEW)
    assert mean.min() > 0
    assert np.median(np.abs(mean / decay(NEW) - 1)) < 0.02


def test_an_alignment_that_helps_on_the_straight_scale_gives_way_to_a_better_scale(monkeypatch):
    losses = {(True, True): 0.0, (True, False): -1.0, (False, False): -1.2, (False, True): -2.0}
    monkeypatch.setattr(CurveTable, "_loss", lambda _, own: losses[own.scale.transform.linear, own.landmarks is None])
    monkeypatch.setattr(CurveTable, "_landmarks", lambda *_, sure: Landmarks("fall", 1, "centre"))
    summary = qq.CurveEmulator(effort="quick").fit(X, decay(X), GRID).summary()
    assert summary.transform == "sinh-arcsinh"
    assert "aligned on" not in summary.notes


def test_curves_with_relative_noise_get_a_scale_that_suits_their_small_values():
    def power_law(x):
        return (1 + 3 * x.b.to_numpy()[:, None]) * (1 + 100 * GRID**2) ** -(1 + x.a.to_numpy()[:, None])

    noise = np.exp(0.05 * np.random.default_rng(0).standard_normal((len(X), len(GRID))))
    lower, upper = (
        qq.CurveEmulator(effort="quick").fit(X, power_law(X) * noise, GRID).predict_distribution(NEW).interval()
    )
    assert np.median(((upper - lower) / power_law(NEW))[:, -1]) < 0.4  # the noise alone takes 0.2


def test_intervals_hold_a_shape_that_the_inputs_do_not_explain():
    def wobbling(x, seed):
        generator = np.random.default_rng(seed)
        a, b = (x[name].to_numpy()[:, None] for name in "ab")
        wobble = 0.15 * generator.standard_normal(a.shape) * np.sin(8 * GRID)
        noise = 0.01 * generator.standard_normal(wobble.shape)
        return (1 + 2 * b) * (GRID + 0.05) ** (0.3 + 0.4 * a) + wobble + noise

    runs, new = inputs(40), inputs(300, seed=1)
    model = qq.CurveEmulator(effort="quick", transform="identity", align=False).fit(runs, wobbling(runs, 2), GRID)
    truth, (lower, upper) = wobbling(new, 3), model.predict_distribution(new).interval()
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.94


def test_bounds_hold_means_intervals_and_draws():
    def share(x):
        return 100 / (1 + np.exp(-6 * wave(x, GRID)))

    model = qq.CurveEmulator(effort="quick", bounds=(0, 100)).fit(X, share(X), GRID)
    values = np.r_[np.ravel(model.predict_distribution(NEW).interval()), model.sample_y(NEW, 5).ravel()]
    assert 0 <= values.min() <= values.max() <= 100
    assert model.summary().transform == "bounded"
    assert r2(model, share(NEW)) > 0.99
