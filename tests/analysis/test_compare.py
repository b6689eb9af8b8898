"""`qq.compare` against a cross-validation by hand."""

import time
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import BayesianRidge, LinearRegression, LogisticRegression
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import qqgp_torch as qq
from qqgp_torch.kernels import EEzGPKernel

QUICK = qq.Emulator(inference=qq.MAP(starts=1))


def table(n=30):
    generator = np.random.default_rng(0)
    X = pd.DataFrame({"x": generator.random(n), "z": np.resize(["a", "b", "c"], n)}, index=np.arange(n)[::-1])
    return X, (np.sin(5 * X.x) + (X.z == "b") + generator.normal(0, 0.05, n)).to_numpy()


def test_scores_and_paired_errors_equal_those_by_hand():
    X, y = table()
    result = qq.compare(X, y, {"line": LinearRegression(), "mean": DummyRegressor(), "ec": "ec"}, folds=3, base=QUICK)
    split = PredefinedSplit(result.folds)
    line = cross_val_predict(LinearRegression(), pd.get_dummies(X), y, cv=split)
    mean, std = np.zeros((2, len(y)))
    for kept, out in split.split():
        model = qq.Emulator(kernel="ec", inference=qq.MAP(starts=1), space=qq.Space.from_data(X))
        mean[out], std[out] = model.fit(X.iloc[kept], y[kept]).predict(X.iloc[out], return_std=True)
    squares = np.square([y - line, y - mean])
    rmse, scores = np.sqrt(squares.mean(1)), result.table
    np.testing.assert_allclose(scores.rmse[["line", "ec"]], rmse, rtol=1e-6)
    np.testing.assert_allclose(scores.rmse_se[["line", "ec"]], [stats.sem(squares[0] - squares[1]) / rmse.sum(), 0])
    shares = np.array([[0.025, 0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9, 0.975]]).T
    quantiles = stats.norm.ppf(shares, mean, std)
    assert scores.pinball["ec"] == pytest.approx(2 * (((y < quantiles) - shares) * (quantiles - y)).mean())
    assert scores.coverage["ec"] == pytest.approx(np.mean(abs(y - mean) <= 1.959964 * std))
    assert scores.loc["line", ["pinball", "coverage"]].isna().all()
    assert scores.worse.tolist() == [True, True, False]
    assert scores.worse.tolist() == (scores.rmse - rmse[1] > 2 * scores.rmse_se).tolist()


def test_replicates_stay_together_and_count_once():
    X, y = table(20)
    models = [LinearRegression(), DummyRegressor()]
    once, thrice = qq.compare(X, y, models), qq.compare(pd.concat([X] * 3), np.tile(y, 3), models)
    assert thrice.held_out == "settings" and (thrice.folds.groupby(level=0).nunique() == 1).all()
    assert thrice.table.rmse_se.max() == pytest.approx(once.table.rmse_se.max(), rel=0.3)


def test_groups_are_held_out_whole():
    X, y = table()
    groups = np.arange(30) // 8
    result = qq.compare(X, y, ["ec"], groups=groups, base=QUICK, noise_var=np.full(30, 0.05**2))
    assert result.held_out == "groups" and result.table.rmse["ec"] < 0.3
    assert pd.crosstab(groups, result.folds.to_numpy()).astype(bool).sum().tolist() == [1, 1, 1, 1]


def test_a_rare_level_is_spread_over_the_folds_and_a_single_run_is_scored():
    X, y = table()
    X.iloc[:3, 1] = ["once", "twice", "twice"]
    for seed in range(10):
        assert qq.compare(X, y, [DummyRegressor()], folds=2, seed=seed).folds.iloc[1:3].nunique() == 2
    models = ["ezgp", "independent", qq.Emulator(effort="quick"), BayesianRidge]
    scores = qq.compare(X, y, models, folds=2, base=QUICK).table
    assert np.isfinite(scores[["rmse", "pinball", "pinball_se", "coverage", "seconds"]]).all(axis=None)
    assert list(scores.index) == ["ezgp", "independent", "Emulator(effort=quick)", "BayesianRidge"]


def test_a_model_that_fails_gets_a_row_that_says_why():
    X, y = table()
    models = ["ezpg", qq.Emulator(kernel="ec", transform="log"), LogisticRegression(), 3, LinearRegression()]
    with pytest.warns(qq.QQGPWarning, match="could not be scored") as caught:
        result = qq.compare(X, y, models)
    reasons = ["Did you mean 'ezgp'?", "needs positive responses", "A classifier needs a response", "not 3", ""]
    assert all(reason in error for reason, error in zip(reasons, result.table.error, strict=True)) and len(caught) == 4
    assert result.table.rmse.notna().tolist() == [False] * 4 + [True]
    assert [text.get_text() for text in result.plot(score="pinball").texts].count("failed") == 4


def test_kernels_and_estimators_come_in_every_form():
    X, y = table()
    own_coding = make_column_transformer((OneHotEncoder(), ["z"]), remainder="passthrough")
    trees = ExtraTreesRegressor(5)
    models = [
        *("eezgp", "qqgp_torch.kernels:EEzGPKernel", lambda space: EEzGPKernel(1, space.level_counts)),
        *("sklearn.linear_model:LinearRegression", make_pipeline(own_coding, LinearRegression()), trees, trees),
    ]
    rmse = qq.compare(X, y, models, folds=2, base=QUICK).table.rmse.to_numpy()
    np.testing.assert_allclose(rmse, rmse[[0, 0, 0, 3, 3, 5, 5]], rtol=1e-6)
    assert trees.random_state is None and not hasattr(trees, "estimators_")


def test_an_emulator_keeps_its_own_factors():
    X, y = table()
    coded = X.assign(z=X.z.map({"a": 0.5, "b": 1.5, "c": 2.5})).to_numpy()
    named = qq.Emulator(kernel="ec", qualitative=[1])
    declared = qq.Emulator(kernel="ec", space=qq.Space.from_data(coded, [1]))
    rmse = qq.compare(coded, y, [named, declared, "ec"], folds=2).table.rmse.tolist()
    assert rmse[0] == rmse[1] != rmse[2]


def test_each_model_keeps_its_own_warnings_on_a_cluster_of_threads():
    distributed = pytest.importorskip("distributed")

    class Loud(DummyRegressor):
        def fit(self, X, y):
            time.sleep(0.05)
            warnings.warn(self.strategy, stacklevel=1)
            return super().fit(X, y)

    models = {strategy: Loud(strategy=strategy) for strategy in ("mean", "median")}
    with distributed.Client(
        n_workers=1,
        threads_per_worker=4,
        processes=False,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as client:
        filters = list(warnings.filters)
        result = qq.compare(*table(), models, folds=2, cluster=client)
        assert warnings.filters == filters
    assert result.warnings == {"mean": ("mean",), "median": ("median",)}
    assert result.table.rmse.equals(qq.compare(*table(), models, folds=2).table.rmse)


def test_curves_are_scored_over_all_their_times():
    X, y = table(20)
    times = np.linspace(1, 2, 4)
    base = qq.CurveEmulator(kernel="ec", inference=qq.MAP(starts=1))
    scores = qq.compare(X, np.outer(y, times), ["separable", LinearRegression()], t=times, base=base, folds=4).table
    alone = qq.compare(X, y, [LinearRegression()], folds=4).table.rmse.iloc[0]
    assert scores.rmse.iloc[1] == pytest.approx(alone * np.sqrt(np.mean(times**2)))
    assert scores.rmse["separable"] < scores.rmse.iloc[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"models": "ec"}, "must be a list"),
        ({"models": []}, "must be a list"),
        ({"folds": 1}, "at least 2"),
        ({"y": np.ones((30, 2))}, "one response at a time"),
        ({"y": np.ones(3)}, "X has 30 rows"),
        ({"base": LinearRegression()}, "base must be a qq.Emulator"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    X, y = table()
    with pytest.raises(qq.InputError, match=message):
        qq.compare(**{"X": X, "y": y, "models": ["ec"]} | change)
