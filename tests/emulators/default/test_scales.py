"""The scales that the default learns for a response and for its inputs, and every verb on them."""

import copy

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from tests.emulators.default.cases import covered, quick, rmse, table, truth


def yields(n, seed=0):
    """A response that piles up at zero."""
    generator = np.random.default_rng(seed)
    X = pd.DataFrame({"a": generator.random(n), "b": generator.random(n), "kind": generator.choice(list("pqr"), n)})
    drive = 70 * X.a + 30 * np.sin(5 * X.b) + X.kind.map({"p": -55, "q": -30, "r": -10}).to_numpy(float)
    return X, np.maximum(drive.to_numpy() + 4 * generator.normal(size=n), 0)


X, Y = yields(60)
NEW, TRUTH = yields(400, seed=1)
ROWS, VALUES = table(500, seed=9, noise=0)


@pytest.fixture(scope="module")
def model():
    return quick().fit(X, Y)


def test_a_pile_at_zero_beats_the_plain_scale_and_is_never_negative(model):
    plain, prediction = quick(transform="identity").fit(X, Y).predict(NEW), model.predict_distribution(NEW)
    assert model.summary().transform and "do not go below 0" in " ".join(model.summary().choices)
    assert plain.min() < 0 <= min(prediction.interval()[0].min(), model.loo().interval()[0].min())
    assert rmse(prediction.mean, TRUTH) < 0.96 * rmse(plain, TRUTH)
    assert covered(prediction, TRUTH).mean() > 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_a_response_that_spans_decades_needs_no_option(sign):
    runs, y = table(70)
    learned, told = quick().fit(runs, sign * np.exp(2.5 * y)), quick(transform="log").fit(runs, np.exp(2.5 * y))
    expected = np.exp(2.5 * VALUES)
    assert rmse(sign * learned.predict(ROWS), expected) < 1.3 * rmse(told.predict(ROWS), expected)
    far = learned.predict_distribution(ROWS.assign(u=30.0))
    assert np.abs(far.mean).max() < 3 * expected.max() and (sign * np.array(far.interval(0.999))).min() >= 0


@pytest.mark.parametrize("zeros", [0, 6])
def test_a_dose_that_spans_decades_needs_no_option(zeros):
    runs = table(70)[0]
    runs.loc[: zeros - 1, "u"] = 0.0
    y = truth(runs) + 0.04 * np.random.default_rng(0).standard_normal(70)

    def dosed(rows):
        return rows.assign(u=10 ** (4 * rows.u - 3) - 1e-3 * bool(zeros))

    learned = quick().fit(dosed(runs), y)
    assert rmse(learned.predict(dosed(ROWS)), VALUES) < 1.3 * rmse(quick().fit(runs, y).predict(ROWS), VALUES)
    assert "'u' is on a scale close to the logarithmic one" in " ".join(learned.summary().choices)


def test_an_evenly_run_input_gets_the_curve_that_the_response_follows():
    runs = table(60)[0]
    model = quick().fit(runs, truth(runs.assign(u=np.log1p(60 * runs.u) / 4)))
    assert "'u' is on a scale close to the logarithmic one" in " ".join(model.summary().choices)


@pytest.mark.parametrize(("factor", "shift"), [(1, 273.15), (-1, 100), (-3, -20)])
def test_the_origin_and_the_sign_of_the_response_hardly_matter(factor, shift):
    runs, y = table(60, noise=0.01)
    expected = np.exp(1.5 * VALUES)
    plain, moved = quick().fit(runs, np.exp(1.5 * y)), quick().fit(runs, factor * np.exp(1.5 * y) + shift)
    error = rmse(plain.predict(ROWS), expected)
    assert rmse((moved.predict(ROWS) - shift) / factor, expected) == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_long_tails_of_both_signs_get_a_scale(trend):
    runs, y = table(70, noise=0.01)
    errors = [
        rmse(quick(trend=trend, transform=transform).fit(runs, np.sinh(3 * y)).predict(ROWS), np.sinh(3 * VALUES))
        for transform in (None, "identity")
    ]
    assert errors[0] < 0.3 * errors[1]


@pytest.mark.parametrize("seed", range(3))
def test_the_mean_of_a_wide_prediction_stays_near_the_runs(seed):
    runs, y = table(40, seed, noise=0.6)
    assert quick().fit(runs, np.exp(3 * y)).predict(ROWS).max() < 1.5 * np.exp(3 * y).max()


def test_a_tidy_table_keeps_its_scales():
    runs, y = table(70)
    summary = quick().fit(runs, y + 20).summary()
    assert (summary.transform, summary.choices, summary.outliers) == (None, (), [])


@pytest.mark.parametrize("kernel", ["auto", "ec"])
def test_bounds_hold_means_intervals_and_draws(kernel):
    runs, y = table(70)
    model = quick(kernel=kernel, bounds=(0, 100)).fit(runs, 100 / (1 + np.exp(-5 * y)))
    rows = pd.concat([ROWS[:60], ROWS[:5].assign(v=9.0)])
    prediction = model.predict_distribution(rows)
    values = np.column_stack([prediction.mean, *prediction.interval(0.9999), model.sample_y(rows, 200)])
    assert values.min() >= 0 and values.max() <= 100
    with pytest.raises(qq.InputError, match=r"bounds=\(0, 100\) must hold every response.* in row"):
        model.update(ROWS[:1], [101.0])


def test_a_named_kernel_gets_a_scale_only_on_request():
    runs, y = table(50)
    found = [quick(kernel="ec", transform=name).fit(runs, np.exp(2.5 * y)) for name in (None, "power")]
    assert [model.summary().transform for model in found] == [None, "power"]
    plain, learned = (rmse(model.predict(ROWS), np.exp(2.5 * VALUES)) for model in found)
    assert learned < 0.6 * plain


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_units_do_not_matter(model, size):
    scaled = quick().fit(X, Y * size).predict(NEW[:5], True)
    np.testing.assert_allclose(np.array(scaled) / size, model.predict(NEW[:5], True), rtol=0.02, atol=0.02)


def test_each_response_has_its_own_scale_also_in_the_file(tmp_path):
    model = quick().fit(X, np.c_[Y, 30 * X.b - 15])
    model.save(tmp_path / "m.qqgp")
    lower = qq.load(tmp_path / "m.qqgp").predict_distribution(NEW).interval()[0]
    np.testing.assert_allclose(lower, model.predict_distribution(NEW).interval()[0], atol=1e-8)
    assert lower[:, 0].min() == 0 and lower[:, 1].min() < 0


def test_an_update_keeps_the_scale_until_a_run_does_not_fit_it(model):
    updated = copy.deepcopy(model).update(NEW[:5], TRUTH[:5])
    assert updated.models_[0].scale == model.models_[0].scale
    updated.update(NEW[5:7], [-3.0, TRUTH[6]])
    assert updated.models_[0].scale.lowest < 0 and updated.summary().runs == 67


def test_analyses_are_in_the_units_of_y(model):
    parts = qq.analysis.decompose(model, NEW[:20]).table
    np.testing.assert_allclose(parts.drop(columns="prediction").sum(axis=1), model.predict(NEW[:20]), atol=1e-9)
    effect = qq.analysis.main_effect(model, "kind").table
    draws = [model.sample_y(NEW.assign(kind=kind), 300, include_noise=False).mean(0) for kind in "pqr"]
    np.testing.assert_allclose(effect["mean"], np.mean(draws, axis=1), rtol=0.1, atol=0.3)
    np.testing.assert_allclose(effect["std"], np.std(draws, axis=1), rtol=0.35)
    level = model.predict(qq.analysis.suggest(model, 3, goal="contour", level=40)[list(X)])
    np.testing.assert_allclose(level, 40, atol=8)
    with pytest.raises(qq.InputError, match="never reaches the level -1"):
        qq.analysis.suggest(model, 1, goal="contour", level=-1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_scale_is_found_although_most_runs_were_sent_to_large_values(sign):
    borehole = qq.simulators.borehole()
    pool, flows = borehole.sample(600)
    chosen = np.abs(np.asarray(flows) - np.linspace(20**2, 230**2, 48)[:, None] ** 0.5).argmin(axis=1)
    runs = pool.iloc[np.unique(chosen)]
    learned, plain = (quick(transform=name).fit(runs, sign * borehole(runs)) for name in (None, "identity"))
    assert rmse(sign * learned.predict(pool), flows) < 0.5 * rmse(sign * plain.predict(pool), flows)
