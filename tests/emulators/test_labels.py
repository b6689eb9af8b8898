"""Responses and times are matched by label, and a failure names its response."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch.outputs import process
from tests.emulators.tables import QUICK, quick, table

X, Y = table(30, noise=0.02)
TWO = pd.DataFrame({"cost": Y, "mass": 100 + Y})
CURVES = pd.DataFrame({t: Y + 9 * t + np.sin(t * X.span) for t in (0.0, 0.5, 2.0)})


def curve_model():
    return qq.CurveEmulator(model="pointwise", kernel="ec", inference=QUICK).fit(X[:24], CURVES[:24])


def test_update_matches_responses_by_name():
    model = quick().fit(X[:24], TWO[:24]).update(X[24:], TWO[24:][["mass", "cost"]].rename(columns=str.title))
    np.testing.assert_array_equal(model.y_, TWO)
    with pytest.raises(qq.InputError, match="the responses are 'cost', 'mass'"):
        model.update(X[:2], TWO[:2].rename(columns={"mass": "weight"}))


def test_update_matches_times_by_label():
    np.testing.assert_array_equal(curve_model().update(X[24:], CURVES[24:].iloc[:, ::-1]).y_, CURVES)
    with pytest.raises(qq.InputError, match=r"0\.7"):
        curve_model().update(X[24:], CURVES[24:].rename(columns={0.5: 0.7}))


@pytest.mark.parametrize("model", ["auto", "svd_adgp", "separable", "pointwise"])
def test_curves_with_no_noise_pass_through_their_runs(model):
    fitted = qq.CurveEmulator(model=model, noise=0, inference=QUICK).fit(X, y=CURVES)
    np.testing.assert_allclose(fitted.predict(X), CURVES, atol=2e-3)


def test_a_response_whose_fit_fails_is_named(monkeypatch):
    def fit(*arguments):
        if calls:
            raise qq.FitError("Every start failed.")
        calls.append(1)
        return usual(*arguments)

    calls, usual = [], process.fit_ensemble
    monkeypatch.setattr(process, "fit_ensemble", fit)
    with pytest.raises(qq.FitError, match=r"'mass'.*Every start failed"):
        quick().fit(X, TWO)


def test_a_score_matches_responses_by_name_and_passes_over_gaps():
    rows, y = qq.simulators.qian().sample(30)
    Y = pd.DataFrame({"gain": y, "loss": 10 + np.square(y)})
    model = qq.Emulator(kernel="ec").fit(rows[:12], Y[:12])
    errors = Y - model.predict(rows)
    expected = (1 - errors.pow(2).mean() / Y.var(ddof=0)).mean()
    for given in (Y[["loss", "gain"]], Y.set_axis(["first", "second"], axis=1), Y.to_numpy()):
        assert model.score(rows, given) == pytest.approx(expected)
    gaps = Y.assign(loss=Y.loss[5:])
    expected = (1 - errors[gaps.notna()].pow(2).mean() / gaps.var(ddof=0)).mean()
    assert model.score(rows, gaps) == pytest.approx(expected)
    with pytest.raises(qq.InputError, match="sample_weight needs one value for each of the 30 rows"):
        model.score(rows, Y, [1, 2])
