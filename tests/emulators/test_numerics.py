"""Awkward tables on every solver: finite answers, no negative variance, and no warning (pytest makes them errors)."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from tests.emulators.tables import METHODS, OFFSETS, quick, table, truth

NARROW = {"span": np.float32, "load": np.float32}
X = table(30)[0].astype(NARROW).astype(dict.fromkeys(NARROW, float))  # values that float32 holds exactly
Y = truth(X).astype(np.float32).astype(float)
NEW = table(6, seed=1)[0]

pytestmark = pytest.mark.parametrize("method", METHODS)


def fitted(method, X, y, **options):
    return quick(method=METHODS[method], inference=qq.MAP(starts=1, steps=12), **options).fit(X, y)


def sane(model, rows):
    """The mean and the standard deviation at `rows`, once every verb has given finite numbers."""
    mean, std = model.predict(rows, return_std=True, include_noise=False)
    loo = model.loo()
    assert all(np.isfinite(values).all() for values in (mean, std, loo.mean, loo.std, model.sample_y(rows, 2)))
    assert (std >= 0).all() and (loo.std >= 0).all()
    return mean, std


@pytest.fixture(scope="module")
def plain():
    """The predictions of each method on the plain table."""
    return {method: np.array(fitted(method, X, Y).predict(NEW, return_std=True)) for method in METHODS}


def test_exact_repeats_and_float32_change_nothing(method, plain):
    rows = [*range(30), 0, 0, 7]
    model = fitted(method, X.astype(NARROW).iloc[rows], Y.astype(np.float32).iloc[rows])
    np.testing.assert_allclose(model.predict(NEW, return_std=True), plain[method], rtol=1e-5, atol=1e-5)
    assert (len(model.loo().mean), model.loo().mean.dtype) == (33, np.float64)


def test_near_repeats_without_noise(method):
    close = pd.concat([X, *(X[:3].assign(load=X["load"][:3] + gap) for gap in (1e-7, 1e-13))])
    mean = sane(fitted(method, close, truth(close), noise=0), NEW)[0]
    assert np.abs(mean - truth(NEW)).max() < 0.25 * Y.std()


@pytest.mark.filterwarnings("ignore:Row 30 of 'y' is an outlier")
def test_repeats_that_disagree(method):
    both, y = pd.concat([X, X[4:5]], ignore_index=True), np.r_[Y, Y[4] + 0.2]
    with pytest.raises(qq.InputError, match="Rows 4, 30 have the same inputs but different values"):
        fitted(method, both, y, noise=0)
    model = fitted(method, both, y)
    assert Y[4] < sane(model, X[4:5])[0].item() < Y[4] + 0.2


def test_a_constant_input_a_factor_with_one_level_and_large_offsets(method):
    runs, new = (rows.assign(gravity=9.81, site="north", span=rows["span"] + 1e9) for rows in (X, NEW))
    model = fitted(method, runs, Y + 1e9)
    assert np.abs(sane(model, new)[0] - 1e9 - truth(NEW)).max() < 0.25 * Y.std()
    assert model.predict_distribution(runs[:1].assign(gravity=1.62)).outside.all()


def test_a_level_with_one_run(method):
    few = X[(X["material"] != "glass") | (X.index == 2)]
    model = fitted(method, few, truth(few), kernel="uc", noise=0)
    assert sane(model, X[2:3])[0].item() == pytest.approx(Y[2], abs=1e-2)
    lonely, known = (sane(model, NEW.assign(material=level))[1] for level in ("glass", "steel"))
    assert lonely.mean() > known.mean()


def test_two_runs_in_all(method):
    model = fitted(method, X[:2], Y[:2], noise=0)
    np.testing.assert_allclose(sane(model, X[:2])[0], Y[:2], atol=1e-4)
    assert (sane(model, NEW[:2])[1] > 1e-3).all()
    assert "from 2 runs" in str(model.summary())


def test_a_constant_response(method):
    mean, std = sane(fitted(method, X[:9], np.full(9, 0.1)), NEW)
    np.testing.assert_allclose(mean, 0.1, rtol=1e-12)
    assert std.max() < 1e-6


@pytest.mark.parametrize("unit", [2.0**-660, 2.0**660])  # about 1e±200, whose squares do not exist
def test_extreme_scales_change_only_the_units(method, unit, plain):
    big, new = (t.assign(span=t["span"] * unit, load=t["load"] / unit) for t in (X, NEW))
    model = fitted(method, big, Y * unit)
    np.testing.assert_allclose(np.array(model.predict(new, return_std=True)) / unit, plain[method], rtol=1e-6)


def test_error_keeps_falling_on_denser_grids(method):
    def grid(values):
        return pd.DataFrame({"span": np.repeat(values, 3), "material": list(OFFSETS) * len(values), "load": 0.5})

    def wavy(rows):
        return truth(rows) + np.abs(rows["span"] - 6.1) ** 3 / 50  # not analytic, so no grid exhausts it

    errors, new = [], grid(np.linspace(2.13, 11.9, 7))
    for count in (5, 15, 45):
        runs = grid(np.linspace(2, 12, count))
        model = quick(method=METHODS[method], noise=0).fit(runs, wavy(runs))
        mean, std = model.predict(new, return_std=True)
        assert (std >= 0).all()
        errors.append(np.sqrt(np.mean((mean - wavy(new)) ** 2)))
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
