import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import norm

import qqgp_torch as qq
from qqgp_torch.analysis import suggest
from tests.analysis.helpers import SPACE, curve_truth, curves, fitted, grid, runs, truth, two_responses

GOALS = [{"goal": "explore"}, {"goal": "minimize"}, {"goal": "maximize"}, {"goal": "contour", "level": 5.5}]


@pytest.fixture(scope="module")
def finite():
    table = qq.designs.full_factorial(qq.Space({"p": list("abc"), "q": [True, False], "r": [10, 20], "x": (3, 3)}))
    return qq.Emulator(kernel="ec").fit(table[:8], np.arange(8.0)), table


@pytest.mark.parametrize("options", GOALS, ids=str)
def test_batches_are_valid_new_and_spread_out(options):
    model = fitted(14, 0.4)
    batch = suggest(model, 6, **options)
    x = SPACE.encode(batch)
    assert list(batch) == list(SPACE.names) and len(batch) == 6
    assert ((x[:, :2] >= 0) & (x[:, :2] <= 1)).all()
    assert pdist(x).min() > 0.05 and cdist(x, model.x_).min() > 1e-5
    pd.testing.assert_frame_equal(batch, suggest(model, 6, **options))


@pytest.mark.parametrize("transform", [None, "log"])
def test_goals_are_reached(transform):
    model = fitted(transform=transform)
    assert truth(suggest(model, goal="maximize"))[0] > 7.95
    assert truth(suggest(model, goal="minimize"))[0] < 3.05
    np.testing.assert_allclose(truth(suggest(model, 4, goal="contour", level=6.5)), 6.5, atol=0.1)


def test_the_first_pick_has_the_most_expected_improvement():
    model, candidates = fitted(14, 0.4), runs(50, seed=5)
    mean, std = model.predict(candidates, return_std=True, include_noise=False)
    z = (model.predict(runs(14)).min() - mean) / std
    expected = (std * (z * norm.cdf(z) + norm.pdf(z))).argmax()
    assert suggest(model, goal="minimize", candidates=candidates).index[0] == expected


def test_exploring_removes_more_variance_than_any_of_ten_random_batches():
    X = runs(12)

    def left(batch):
        model = qq.Emulator(kernel="ec", space=SPACE, noise=0, inference=qq.MAP(steps=0)).fit(X, truth(X))
        batch = suggest(model, 6) if batch is None else batch
        posterior = model.update(batch, truth(batch), refit=False).models_[0].ensemble.posterior(0)
        return float(posterior.moments(model.models_[0].tensor(SPACE.encode(grid())))[1].mean() / posterior.scale)

    assert left(None) < min(left(runs(6, seed)) for seed in range(1, 11))


@pytest.mark.parametrize("unit", [1.0, 1e-200])
def test_exploring_a_logarithmic_scale_removes_most_variance_in_the_units_of_y(unit):
    X, candidates = runs(14), runs(60, seed=5)
    model = qq.Emulator(kernel="ec", space=SPACE, transform="log").fit(X, unit * np.exp(-truth(X)))
    logs = np.log(model.sample_y(candidates, 20_000, include_noise=False) / unit)
    covariance, variances = np.cov(logs), logs.var(axis=1)
    slopes = np.exp(2 * logs.mean(axis=1) + variances) * np.expm1(variances) / variances  # squared, of a lognormal
    removed, on_logs = (weights @ covariance**2 / variances for weights in (slopes, np.ones(60)))
    assert removed[suggest(model, candidates=candidates).index[0]] > 0.95 * removed.max()
    assert removed[on_logs.argmax()] < 0.8 * removed.max()


def test_exploring_a_curve_weighs_each_time_by_its_own_slope():
    X = runs(20)
    early, late = np.exp(2 * X.b), 1e-3 * np.exp(-6 * X.b)  # the mean logarithm falls with b, and the error rises
    wobble = np.exp(0.3 * np.sin(3 * X.a + 4 * X.b))
    Y = np.column_stack([early * wobble, early * wobble / 2, late * wobble, late / 2])
    model = qq.CurveEmulator(kernel="ec", space=SPACE, transform="log").fit(X, Y)
    assert suggest(model, 6).b.mean() > 0.3


@pytest.mark.parametrize("options", GOALS, ids=str)
def test_a_finite_space_is_used_up(finite, options):
    model, table = finite
    rest = model.space_.encode(suggest(model, 4, **options))
    assert sorted(rest.tolist()) == sorted(model.space_.encode(table[8:]).tolist())
    with pytest.raises(qq.InputError, match="Only 4 of the 12 combinations"):
        suggest(model, 5, **options)


def test_candidates_keep_their_index_and_lose_repeats(finite):
    model, table = finite
    doubled = pd.concat([table, table]).set_axis(range(100, 124)).assign(note="ignored")
    batch = suggest(model, 4, goal="maximize", candidates=doubled)
    assert sorted(batch.index) == [108, 109, 110, 111] and list(batch) == list(table)
    with pytest.raises(qq.InputError, match="nothing left"):
        suggest(model, candidates=table[:8])


def test_several_responses_and_curves():
    assert suggest(two_responses(), goal="minimize", response="cost")["b"][0] < -0.99
    assert len(suggest(two_responses(), 3)) == len(suggest(curves(), 3)) == 3
    best = curve_truth(grid())
    assert curve_truth(suggest(curves(), goal="minimize", response=8))[0, -1] < best[:, -1].min()
    assert curve_truth(suggest(curves(), goal="maximize")).mean() > best.mean(1).max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"goal": "maximise"}, "Did you mean 'maximize'"),
        ({"goal": "contour"}, "needs `level`"),
        ({"goal": "contour", "level": -1}, "always positive"),
        ({"level": 3}, "is for goal='contour'"),
        ({"n": 0}, "n must be"),
        ({"n": 10**6}, "at most 1,000"),
        ({"seed": -1}, "seed"),
        ({"candidates": {"metal": ["gold"], "a": [3], "b": [0]}}, "unknown level 'gold'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(qq.InputError, match=message):
        suggest(fitted(transform="log"), **options)
