"""Goals, limits and analyses of a number that is read off a curve."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid

import qqgp_torch as qq
from qqgp_torch import analysis
from qqgp_torch.analysis import optimum, suggest
from qqgp_torch.analysis.views import view_of

SPACE = qq.Space({"dose": (1.0, 3.0), "rate": (0.5, 1.5), "form": ["pill", "syrup"]})
TIMES = np.linspace(0, 2, 21) ** 2
ROWS = qq.designs.lhd(SPACE, 4, seed=5)
POOL = qq.designs.lhd(SPACE, 300, seed=1)


def truth(X):
    """It peaks at the time 1 / rate, with the value dose / e, or a fifth more for a syrup."""
    rate, dose = X.rate.to_numpy()[:, None], (X.dose * np.where(X.form == "syrup", 1.2, 1)).to_numpy()[:, None]
    return dose * rate * TIMES * np.exp(-rate * TIMES)


@cache
def fitted(noise=0.0):
    X = qq.designs.lhd(SPACE, 24)
    Y = truth(X) + noise * np.random.default_rng(0).standard_normal((len(X), 1)) * TIMES / (1 + TIMES)
    columns = [f"level_{k}" for k in range(len(TIMES))]
    return qq.CurveEmulator(kernel="ec", space=SPACE).fit(X, pd.DataFrame(Y, columns=columns), t=TIMES)


def first_time(curve, level):
    for k, value in enumerate(curve):
        if value >= level:
            return np.interp(level, curve[k - 1 : k + 1], TIMES[k - 1 : k + 1])
    return 4.2


TARGET = truth(pd.DataFrame({"dose": [2.0], "rate": [0.8], "form": ["pill"]}))[0]
ORACLES = {
    "peak": max,
    "level.trough": min,
    "mean": np.mean,
    "integral": lambda curve: trapezoid(curve, TIMES),
    "at(1)": lambda curve: curve[10],
    "crossing(0.3)": lambda curve: first_time(curve, 0.3),
    "distance": lambda curve: np.sqrt(np.mean((curve - TARGET) ** 2)),
}


@pytest.mark.parametrize("name", ORACLES)
def test_a_feature_has_the_distribution_of_the_model_s_own_draws(name):
    model = fitted(0.1)
    view = view_of(model, name, target_curve=TARGET)
    np.testing.assert_allclose(view.observed[:, 0], [ORACLES[name](curve) for curve in model.y_])
    draws = np.apply_along_axis(ORACLES[name], 1, model.sample_y(ROWS, 1000, 1, include_noise=False))
    found, std = view.function(SPACE.encode(ROWS)), draws.std(1) + 1e-9
    assert (np.abs(found.mean[:, 0] - draws.mean(1)) < 0.15 * std).all()
    assert (np.abs(found.quantile(0.9)[:, 0] - np.quantile(draws, 0.9, axis=1)) < 0.3 * std).all()


def test_a_falling_curve_crosses_from_above():
    X = qq.designs.lhd(SPACE, 12)
    model = qq.CurveEmulator(kernel="ec").fit(X, np.outer(X.rate, 4 - TIMES), t=TIMES)
    np.testing.assert_allclose(view_of(model, "crossing(1)").observed[:, 0], 4 - 1 / X.rate)


def test_the_best_integral_under_a_limit_on_the_peak():
    best = optimum(fitted(), {"integral": "maximize"}, subject_to=["peak <= 0.8"]).table
    curve = truth(best)[0]
    assert curve.max() == pytest.approx(0.8, abs=0.02) and best.rate[0] < 0.55
    assert best.integral_mean[0] == pytest.approx(trapezoid(curve, TIMES), rel=0.02)
    batch = suggest(fitted(), 2, goal={"integral": "maximize"}, subject_to=["peak <= 0.8"], candidates=POOL)
    integrals = pd.Series(trapezoid(truth(POOL), TIMES)).where(truth(POOL).max(1) <= 0.8)
    assert batch.index[0] == integrals.idxmax()


def test_features_keep_their_limits_together_with_the_chance_that_was_asked():
    model = fitted(0.1)
    limits = ["peak <= 0.9", "crossing(0.3) <= 0.3", "level_20 <= 0.45"]
    best = optimum(model, "maximize", response="integral", subject_to=limits, probability=0.9).table
    curves = model.sample_y(best, 4000, 7)[0].T
    kept = [curve.max() <= 0.9 and first_time(curve, 0.3) <= 0.3 and curve[20] <= 0.45 for curve in curves]
    assert 0.9 <= best.probability[0] < 0.95 and np.mean(kept) == pytest.approx(best.probability[0], abs=0.025)


def test_a_target_curve_is_found_from_some_of_its_times():
    target = pd.Series(np.interp([0.3, 1, 2.5, 4], TIMES, TARGET), [0.3, 1, 2.5, 4])
    best = optimum(fitted(), "target", target_curve=target, fixed={"form": "pill"}).table
    np.testing.assert_allclose(best[["dose", "rate"]].iloc[0], [2, 0.8], atol=0.04)
    assert np.abs(truth(suggest(fitted(), goal="target", target_curve=TARGET, candidates=POOL)) - TARGET).max() < 0.05


def test_the_other_analyses_take_a_feature():
    model = fitted()
    assert analysis.sobol_indices(model, response="peak", samples=256).table.total["rate"] < 0.01
    effect = analysis.main_effect(model, "dose", response="peak", points=3).table
    np.testing.assert_allclose(effect["mean"], 1.1 * np.array([1, 2, 3]) / np.e, rtol=0.03)
    spread = analysis.propagate(model, {"dose": 2.0, "rate": 0.8, "form": "syrup"}, response=TARGET, samples=64)
    assert spread.mean == pytest.approx(0.2 * np.sqrt(np.mean(TARGET**2)), rel=0.1)
    checks = analysis.leave_one_out(fitted(0.1), response="peak")
    assert checks.r2 > 0.8 and checks.coverage > 0.8 and 0.5 < checks.table.z.std() < 1.5
    terms = analysis.decompose(model, ROWS, response="integral").table
    np.testing.assert_allclose(terms.prediction, trapezoid(model.predict(ROWS), TIMES))
    with pytest.raises(qq.InputError, match="no sum of terms"):
        analysis.decompose(model, ROWS, response="peak")


def test_a_crossing_that_may_not_come_is_no_made_up_time():
    with pytest.warns(qq.QQGPWarning, match="does not come by the last time"):
        optimum(fitted(), "maximize", response="crossing(1)", candidates=ROWS)
    with pytest.raises(qq.InputError, match="No setting is likely"):
        optimum(fitted(), subject_to=["crossing(5) <= 4"], candidates=ROWS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": "summit"}, "The features are peak"),
        ({"response": 1.3}, r"ask for 'at\(1.3\)'"),
        ({"response": "at(9)"}, "the curves run from 0 to 4"),
        ({"response": "crossing"}, "needs a level"),
        ({"response": "peak(level)"}, "takes nothing in brackets"),
        ({"response": "distance"}, "give `target_curve`"),
        ({"goal": "target", "target_curve": [1, 2]}, "a value for each of the 21 times"),
        ({"target_curve": TARGET}, "a goal or limit on their 'distance'"),
        ({"subject_to": ["crossing(0.3) <= 9"]}, "The curves end at 4"),
        ({"subject_to": ["peak <= 1", "level.peak >= 2"]}, "never predicts"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(qq.InputError, match=message):
        optimum(fitted(), **options)


def bump(X, times):
    """Its peak is the dose, and comes at the time 1 + rate."""
    return X.dose.to_numpy()[:, None] * np.exp(-(((times - 1 - X.rate.to_numpy()[:, None]) / 0.25) ** 2))


def test_each_of_several_ragged_variables_has_its_features():
    X, rng = qq.designs.lhd(SPACE, 20), np.random.default_rng(0)
    times = [np.r_[0, np.sort(rng.uniform(0, 4, 30 + k)), 4] for k in range(20)]
    lift = [dose * own for dose, own in zip(X.dose, times, strict=True)]
    drag = [np.where(own <= 2, 1 + rate * own, np.nan) for rate, own in zip(X.rate, times, strict=True)]
    model = qq.CurveEmulator(kernel="ec", space=SPACE).fit(X, {"lift": lift, "drag": drag}, t=times)
    rows = POOL[:100]
    limits = ["lift.crossing(4) >= 2", "drag.at(1.5) <= 2.5"]
    goals = {"lift.integral": "maximize", "drag.peak": "maximize"}
    front = optimum(model, goals, subject_to=limits, probability=0.9, candidates=rows).table
    assert 1.85 < front.dose.max() < 2.01 and 0.9 < front.rate.max() < 1.01
    np.testing.assert_allclose(front["lift.integral_mean"], 8 * front.dose, rtol=0.01)
    np.testing.assert_allclose(front["drag.at(1.5)_mean"], model.predict(front, t=[1.5])["drag"][:, 0])
    target = {"lift": pd.Series([2.5, 5], [1.0, 2.0])}
    assert suggest(model, goal="target", target_curve=target, candidates=rows).dose.item() == pytest.approx(2.5, 0.02)
    with pytest.raises(qq.InputError, match=r"as in 'lift\.peak'"):
        optimum(model, response="peak")
    with pytest.raises(qq.InputError, match="the curves run from 0 to"):
        optimum(model, response="drag.at(3)")


def test_a_peak_that_moves_keeps_its_height_and_its_time():
    X, times = qq.designs.lhd(SPACE, 20), np.linspace(0, 4, 61)
    model = qq.CurveEmulator(kernel="ec", space=SPACE, align=True).fit(X, bump(X, times), t=times)
    x = SPACE.encode(ROWS)
    np.testing.assert_allclose(view_of(model, "peak").function(x).mean[:, 0], ROWS.dose, rtol=0.05)
    rises = 1 + ROWS.rate - 0.25 * np.sqrt(np.log(ROWS.dose / 0.5))
    np.testing.assert_allclose(view_of(model, "crossing(0.5)").function(x).mean[:, 0], rises, atol=0.03)


@pytest.mark.parametrize("feature", ["mean", "integral"])
def test_the_quick_moments_of_a_linear_feature_are_those_of_its_draws(feature):
    simulator = qq.simulators.mccormick(n_times=12)
    model = qq.CurveEmulator(effort="quick").fit(*simulator.sample(40), t=simulator.times)
    view, x = view_of(model, feature), model.space_.encode(simulator.sample(8, seed=4)[0])
    mean, variance = view.latent_moments(x)
    draws = view.scale.standardise(view.draws(x, 4000, False, np.random.default_rng(1))[..., 0])
    assert (np.abs(mean - draws.mean(0)) < 0.25 * draws.std(0)).all()
    np.testing.assert_allclose(np.sqrt(variance), draws.std(0), rtol=0.2)
