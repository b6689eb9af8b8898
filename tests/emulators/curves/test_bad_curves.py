"""Mistakes in curves, times and options are named."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from tests.emulators.curves.cases import TIMES, curves, quick

X, Y = curves(10)
X = X.set_axis([f"r{k}" for k in range(10)])


def spoilt(value):
    table = pd.DataFrame(Y, columns=[f"y_{k}" for k in range(7)]).astype(type(value) if value else object)
    table.iloc[3, 2] = value
    return table


@pytest.mark.parametrize(
    ("given", "t", "message"),
    [
        ([row[: 5 if k == 4 else 7] for k, row in enumerate(Y)], None, "run r4 ends after 5 times, but most have 7"),
        (spoilt(np.nan), TIMES, "needs whole curves on one grid, but run r3 has no value at time 0.5"),
        (spoilt(None), TIMES, "run r3 has no value"),
        (spoilt(np.inf).to_numpy(), TIMES, r"run r3 has inf at time 0.5 \(position 2\)"),
        (spoilt("n/a"), TIMES, "run r3 has 'n/a' at time 0.5"),
        (Y + 1j, None, "real numbers"),
        (Y, TIMES[:-1], "t has 6 times but each curve has 7"),
        (Y, np.where(TIMES == 0.5, np.nan, TIMES), "'t' has a missing value"),
        (Y, np.tile(TIMES, (9, 1)), "X has 10 rows but t has 9"),
        (Y.T, None, "X has 10 rows but Y has 7.*Transpose"),
        (Y[:, 0], None, "use qq.Emulator"),
        (Y[:, :0], None, r"shape \(runs, times\)"),
        (None, None, "Y is None"),
    ],
)
def test_bad_curves_and_times(given, t, message):
    model = quick("separable")
    with pytest.raises(qq.InputError, match=message):
        model.fit(X, given, t)
    assert not hasattr(model, "space_")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "svd"}, "Choose from 'auto', 'svd_adgp'"),
        ({"model": "separable", "method": "vecchia"}, "always solved exactly"),
        ({"model": "separable", "noise": 0.1}, "'auto' or 0"),
        ({"transform": "log", "noise": 0.1}, "'auto' or 0"),
        ({"transform": "log"}, "positive curves, but that of run r0 has -.* at time 0."),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qq.InputError, match=message):
        qq.CurveEmulator(**options).fit(X, Y - 10)


@pytest.mark.parametrize(
    "options",
    [{"gamma": 90}, {"components": 0}, {"gamma": 0.9, "components": 2}, {"priors": "x"}, {"residual_prior": (1, -1)}],
)
def test_bad_svd_options(options):
    with pytest.raises(qq.InputError, match=next(iter(options))):
        qq.SVDADGP(**options)


def test_repeated_runs_that_differ_cannot_be_interpolated():
    twice = np.concatenate([Y, Y[:1] + (TIMES == 1.6)])
    with pytest.raises(qq.InputError, match=r"'r0', 'again' have the same inputs.*time 1\.6"):
        quick("svd_adgp", noise=0).fit(pd.concat([X, X[:1].set_axis(["again"])]), twice, TIMES)


def test_numeric_column_labels_are_the_times():
    assert quick("separable").fit(X, pd.DataFrame(Y, columns=TIMES)).times_.tolist() == TIMES.tolist()


def test_a_failed_update_changes_nothing():
    model = quick("separable").fit(X, Y)
    before = model.predict(X)
    with pytest.raises(qq.InputError, match="6 values, but must have the model's 7 times"):
        model.update(X, Y[:, 1:])
    with pytest.raises(qq.InputError, match="must be shorter"):
        model.forecast(X, Y)
    np.testing.assert_array_equal(model.predict(X), before)
