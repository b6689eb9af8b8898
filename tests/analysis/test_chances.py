"""The chance that several limits hold at once, and the best setting that has a given chance."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qqgp_torch as qq
from qqgp_torch.analysis import optimum, suggest
from qqgp_torch.analysis.search.copula import given_inside, log_inside

SPACE = qq.Space({"a": (0, 1), "b": (0, 1), "kind": ["p", "q"]})
LIMITS = ["wear <= 1", "heat <= 1"]
CORRELATION = np.array([[1, 0.8, -0.4], [0.8, 1, -0.1], [-0.4, -0.1, 1]])


def plant(X, rng=None, correlation=0.0):
    """Wear and heat have noise with a standard deviation of 0.1."""
    Y = pd.DataFrame({"gain": X.a + X.b + 0.1 * (X.kind == "q"), "wear": 0.3 + X.a, "heat": 0.2 + X.b})
    if rng is not None:
        Y[["wear", "heat"]] += 0.1 * rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], len(X))
    return Y


@cache
def noisy(correlation):
    X = qq.designs.lhd(SPACE, 200)
    Y = plant(X, np.random.default_rng(0), correlation)
    return qq.Emulator(kernel="ec", space=SPACE, related=True).fit(X, Y)


def test_the_joint_chance_is_that_of_the_multivariate_normal():
    rng = np.random.default_rng(0)
    lower = np.where(rng.random((20, 3)) < 0.4, -np.inf, rng.normal(-1, 1, (20, 3)))
    upper = np.where(rng.random((20, 3)) < 0.4, np.inf, np.maximum(lower, -1) + rng.uniform(0.5, 3, (20, 3)))
    law = stats.multivariate_normal(cov=CORRELATION, seed=0)
    expected = [law.cdf(high, lower_limit=low) for low, high in zip(lower, upper, strict=True)]
    np.testing.assert_allclose(np.exp(log_inside(lower, upper, CORRELATION)), expected, atol=2e-3)
    limits = [(k, lower[:, k], upper[:, k]) for k in range(3)]
    rough = given_inside(np.zeros((3, 20)), np.ones((3, 20)), CORRELATION, limits)[0]
    np.testing.assert_allclose(np.exp(rough), expected, atol=0.02)


def test_far_tails_keep_their_order_and_twins_count_once():
    lower = np.array([[10.0, 10], [40, 40], [1e4, 1e4]])
    found = log_inside(lower, lower + np.inf, CORRELATION[:2, :2])
    assert np.isfinite(found).all() and (np.diff(found) < 0).all()
    twins = log_inside(np.full((1, 2), -np.inf), np.ones((1, 2)), np.ones((2, 2)))
    assert np.exp(twins[0]) == pytest.approx(stats.norm.cdf(1), abs=1e-3)


def test_a_limit_that_holds_moves_what_is_correlated_with_it():
    draws = np.random.default_rng(0).multivariate_normal([1, 2, 3], 4 * CORRELATION, 200_000)
    kept = draws[draws[:, 1] <= 1]
    _, means, stds = given_inside(np.array([[1.0], [2], [3]]), np.full((3, 1), 2.0), CORRELATION, [(1, -np.inf, 1)])
    np.testing.assert_allclose([means[:, 0], stds[:, 0]], [kept.mean(0), kept.std(0)], atol=0.02)


def test_the_best_setting_has_just_the_chance_that_was_asked():
    model = noisy(0.9)
    best = optimum(model, {"gain": "maximize"}, subject_to=LIMITS, probability=0.7).table
    assert 0.7 <= best.probability[0] < 0.705
    prediction = model.predict_distribution(best)
    covariance = model.response_correlation_.to_numpy() * np.outer(prediction.std, prediction.std)
    law = stats.multivariate_normal(prediction.mean[0, 1:], covariance[1:, 1:])
    assert best.probability[0] == pytest.approx(law.cdf([1, 1]), abs=2e-3)


@pytest.mark.parametrize("correlation", [0.9, -0.9])
def test_new_runs_keep_the_limits_as_often_as_is_said(correlation):
    """Each window holds 68% of the runs at the centre, so unrelated responses would keep both in 47%."""
    centre = pd.DataFrame({"a": [0.5] * 20_000, "b": 0.5, "kind": "p"})
    windows = ["0.7 <= wear <= 0.9", "0.6 <= heat <= 0.8"]
    best = optimum(noisy(correlation), {"gain": "maximize"}, subject_to=windows, probability=0.3, candidates=centre[:1])
    runs = plant(centre, np.random.default_rng(1), correlation)
    assert best.table.probability[0] == pytest.approx(runs.eval(" and ".join(windows)).mean(), abs=0.05)


def test_a_higher_chance_and_noise_cost_some_of_the_goal():
    wishes = [{}, {"probability": 0.95, "include_noise": False}, {"probability": 0.95}, {"probability": 0.999}]
    rows = qq.designs.lhd(SPACE, 400, seed=3)
    options = {"subject_to": LIMITS, "candidates": rows}
    gains = [optimum(noisy(0.9), {"gain": "maximize"}, **options, **wish).table.gain_mean.item() for wish in wishes]
    assert gains[0] >= gains[1] > gains[2] > gains[3]
    front = optimum(
        noisy(0.9), {"gain": "maximize", "wear": "minimize"}, subject_to=LIMITS, probability=0.9, candidates=rows
    )
    assert len(front.table) > 1 and (front.table.probability >= 0.9).all()


def test_a_chance_that_no_setting_has_is_refused_with_the_best_there_is():
    # A window of one standard deviation to each side holds 68% at most.
    with pytest.raises(qq.InputError, match=r"chance of 95%: the best chance is [67]\d.*a=0\.5.*'wear' keeps.*noise"):
        optimum(noisy(0.9), {"gain": "maximize"}, subject_to=["0.75 <= wear <= 0.95", "heat <= 1"], probability=0.95)
    with pytest.raises(qq.InputError, match="`subject_to` has none"):
        optimum(noisy(0.9), {"gain": "maximize"}, subject_to=["a <= 0.5"], probability=0.95)
    with pytest.raises(qq.InputError, match="probability"):
        optimum(noisy(0.9), {"gain": "maximize"}, subject_to=LIMITS, probability=95)


def test_a_gain_that_would_break_a_limit_does_not_tempt():
    """The two responses are one, so far from the runs a better gain means too much wear. The best is at the limit."""
    X = pd.DataFrame({"a": np.linspace(0, 0.5, 12)})
    y = np.sin(14 * X.a)
    model = qq.Emulator(kernel="ec", space=qq.Space({"a": (0, 1)}), related=True).fit(
        X, pd.DataFrame({"gain": y, "wear": y})
    )
    limit = y[y < 0.7].max() + 0.05
    pick = suggest(model, goal={"gain": "maximize"}, subject_to=[f"wear <= {limit}"])
    assert np.sin(14 * pick.a[0]) == pytest.approx(limit, abs=0.05)
