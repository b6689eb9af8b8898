"""The loop of a laboratory: pending and failed runs, limits, several goals, and the best settings so far."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import qqgp_torch as qq
from qqgp_torch.analysis import optimum, suggest
from qqgp_torch.analysis.search.aims import Aim
from qqgp_torch.analysis.search.failures import Success
from tests.analysis.helpers import SPACE, curve_truth, curves, fitted, grid, runs, truth

CUBE = qq.Space({"a": (0, 1), "b": (0, 1), "c": (0, 1), "kind": ["p", "q"]})
BOTH = {"quality": "maximize", "cost": "minimize"}


def plant(X):
    """The front has b = 1, c = 0 and the kind q, where quality = sqrt(cost + 0.1) + 1.2."""
    return pd.DataFrame({"quality": np.sqrt(X.a + 0.1) + X.b + 0.2 * (X.kind == "q"), "cost": X.a + X.c})


@cache
def two_goals():
    X = qq.designs.lhd(CUBE, 30)
    return qq.Emulator(kernel="ec", space=CUBE).fit(X, plant(X))


def crashing(seed, works=lambda X: X.a + X.b < 1.3, n=40):
    X = qq.designs.lhd(CUBE, n, seed=seed)
    ok = np.asarray(works(X))
    return qq.Emulator(kernel="ec", space=CUBE).fit(X[ok], (X.a + X.b)[ok], failed=X[~ok])


@pytest.mark.parametrize("goal", ["explore", "minimize"])
def test_a_second_batch_goes_elsewhere_while_the_first_is_pending(goal):
    model = fitted(14, 0.4)
    first = suggest(model, 3, goal=goal)
    assert cdist(SPACE.encode(first), SPACE.encode(suggest(model, 3, goal=goal, pending=first))).min() > 0.05
    pd.testing.assert_frame_equal(first, suggest(model, 3, goal=goal, pending=first[:0]))


def test_fixed_inputs_stay_and_the_rest_is_optimised():
    batch = suggest(fitted(), 2, goal="maximize", fixed={"Metal": "tin", "b": 0.3})
    assert (batch.metal == "tin").all() and (batch.b == 0.3).all() and batch.a[0] > 3.95
    assert set(suggest(fitted(), 6, fixed={"metal": ["tin", "iron"]}).metal) == {"tin", "iron"}
    assert (suggest(fitted(), 3, fixed={"metal": "tin"}, candidates=runs(30, 5)).metal == "tin").all()


def test_a_target_is_approached():
    for options in ({"goal": "target", "level": 6.5}, {"goal": {"gain": 6.5}}):
        assert truth(suggest(fitted(), **options))[0] == pytest.approx(6.5, abs=0.02)


def test_limits_on_responses_and_on_inputs_hold():
    options = {"goal": "maximize", "response": "quality", "subject_to": ["0.2 <= cost <= 0.5", "a + b <= 1.2"]}
    batch = suggest(two_goals(), 3, **options)
    assert plant(batch).cost.between(0.19, 0.51).all() and (batch.a + batch.b <= 1.2 + 1e-9).all()
    assert plant(batch).quality.max() > 1.7  # of 1.748 at a = 0.2 and b = 1
    assert (plant(suggest(two_goals(), 4, subject_to="cost <= 0.6")).cost < 0.62).all()


def test_a_batch_for_two_goals_spreads_along_the_front():
    found = plant(suggest(two_goals(), 4, goal=BOTH))
    assert (found.quality > np.sqrt(found.cost + 0.1) + 1.1).all() and np.ptp(found.cost) > 0.4


def test_noise_in_a_pick_leaves_a_reason_to_repeat_it():
    X = pd.DataFrame({"kind": [*"aaaaaaaaaaaabbbbbbbbbbbbc"]})
    y = np.random.default_rng(0).normal(X.kind.map({"a": 0, "b": 3, "c": 6}))
    noisy = qq.Emulator(kernel="ec", noise=1.0).fit(X, y)
    assert list(suggest(noisy, 3, repeats=True).kind) == ["c"] * 3
    with pytest.raises(qq.InputError, match="repeats=True"):
        suggest(noisy)


def test_the_chance_of_success_is_learned_and_is_calibrated():
    new, scores = qq.designs.lhd(CUBE, 1000, seed=9), []
    for seed in range(3):
        model = crashing(seed)
        aim = Aim.read(model, "explore", None, None, None)
        chance = np.exp(Success(model, model.failed_, aim, np.random.default_rng(0)).log_chance(CUBE.encode(new)))
        works = (new.a + new.b < 1.3).to_numpy()
        scores.append([np.mean((chance > 0.5) == works), works[chance > 0.8].mean(), works[chance < 0.2].mean()])
    right, safe, unsafe = np.mean(scores, axis=0)
    assert right > 0.92 and safe > 0.95 and unsafe < 0.1


def test_suggestions_stop_short_of_the_failures():
    totals = np.concatenate([suggest(crashing(seed), 2, goal="maximize").eval("a + b") for seed in range(4)])
    assert np.median(totals) < 1.33 and totals.max() < 1.45 and totals.min() > 1.05  # blind to failures, they reach 2
    assert (suggest(crashing(0), 6).eval("a + b") < 1.4).all()


def test_failures_at_random_do_not_hold_the_search_back():
    best = [
        suggest(crashing(seed, lambda X: np.arange(40) % 4 > 0), goal="maximize").eval("a + b")[0] for seed in range(3)
    ]
    assert np.median(best) > 1.9


@pytest.mark.filterwarnings("ignore:Rows .* are outliers")
def test_a_penalty_value_counts_as_a_failure():
    X = qq.designs.lhd(CUBE, 50)
    model = qq.Emulator(effort="quick", space=CUBE).fit(X, np.where(X.a + X.b > 1.4, 1000, -X.a - X.b))
    assert suggest(model, goal="minimize").eval("a + b")[0] < 1.55


def test_the_optimum_has_an_interval_that_holds_the_truth():
    best = optimum(fitted(36, 0.1), "minimize").table
    assert list(best) == [*SPACE.names, "mean", "std", "lower", "upper", "outside"] and len(best) == 1
    assert truth(best)[0] < 3.05 and best.lower[0] < truth(best)[0] < best.upper[0]
    np.testing.assert_allclose(best["mean"], fitted(36, 0.1).predict(best))
    assert best["mean"][0] <= fitted(36, 0.1).predict(grid()).min()
    assert optimum(fitted(), candidates=runs(40, 3)).table.index[0] == truth(runs(40, 3)).argmax()
    assert curve_truth(optimum(curves(), response=8).table)[0, -1] > curve_truth(grid())[:, -1].max()


def test_the_front_is_the_true_one(tmp_path):
    front = optimum(two_goals(), BOTH, subject_to=["cost <= 0.8"], points=10)
    true, table = plant(front.table), front.table
    assert len(table) == 10 and true.cost.min() < 0.05 < 0.75 < true.cost.max() < 0.81
    np.testing.assert_allclose(true.quality, np.sqrt(true.cost + 0.1) + 1.2, atol=0.04)
    assert table.quality_mean.is_monotonic_decreasing and (table.probability >= 0.5).all()
    assert front.plot().get_ylabel() == "cost" and optimum(fitted()).plot().get_ylabel() == "gain"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": {"quality": "biggest"}}, "for 'quality'"),
        ({"goal": {"price": "minimize"}}, "no response 'price'"),
        ({"goal": BOTH, "response": "cost"}, "takes no `level` or `response`"),
        ({"goal": "target", "response": "cost"}, "needs `level`"),
        ({"subject_to": ["cost + quality <= 2"]}, "fit that sum as a response"),
        ({"subject_to": ["cots <= 2"]}, "Did you mean 'cost'"),
        ({"subject_to": ["2 <= cost <= 1"]}, "never predicts"),
        ({"subject_to": ["a >= 2"]}, "No run keeps to"),
        ({"fixed": {"kind": "r"}}, "whose levels are 'p', 'q'"),
        ({"fixed": {"a": "high"}}, "one number for 'a'"),
        ({"fixed": {"d": 1}}, "the inputs are"),
        ({"pending": {"a": [1]}}, "`pending`: The input column 'b' is missing"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(qq.InputError, match=message):
        suggest(two_goals(), **options)


def test_an_optimum_that_cannot_be_had_is_refused():
    with pytest.raises(qq.InputError, match="No setting is likely"):
        optimum(two_goals(), {"cost": "minimize"}, subject_to=["quality >= 9"])
    with pytest.raises(qq.InputError, match="has no optimum"):
        optimum(two_goals(), "explore")
