"""`compare` for results that are not plain numbers, against scikit-learn's and SciPy's scores."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import metrics
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import BayesianRidge, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

import qqgp_torch as qq

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": np.r_[0, 1, RNG.random(38)]})
CHANCE = 0.05 + 0.9 * X.x.to_numpy()


def test_a_binary_response_has_log_loss_and_brier_score():
    passed = np.random.default_rng(1).random(40) < CHANCE
    models = {"logistic": LogisticRegression(), "base rate": DummyClassifier(), "margin": LinearSVC()}
    with pytest.warns(qq.QQGPWarning, match="gives no probabilities"):
        result = qq.compare(X, np.where(passed, "pass", "fail"), models, folds=4)
    split = PredefinedSplit(result.folds)
    chance = cross_val_predict(LogisticRegression(), X, passed, cv=split, method="predict_proba")[:, 1]
    assert list(result.table) == ["log_loss", "log_loss_se", "brier", "brier_se", "seconds", "worse", "error"]
    assert result.table.log_loss["logistic"] == pytest.approx(metrics.log_loss(passed, chance))
    assert result.table.brier["logistic"] == pytest.approx(metrics.brier_score_loss(passed, chance))
    assert np.ptp(np.bincount(result.folds, passed)) <= 1
    assert result.plot().get_xlabel().startswith("Log loss")


def test_successes_are_scored_trial_by_trial():
    trials = np.tile([2, 15], 20)
    successes = np.random.default_rng(2).binomial(trials, CHANCE)
    logistic = LogisticRegression(tol=1e-10)
    models = {"weighted": logistic, "repeated": make_pipeline(logistic)}
    models |= {"ours": "ec", "as numbers": qq.Emulator(kernel="ec", likelihood="gaussian", effort="quick")}
    result = qq.compare(X, successes, models, trials=trials, folds=2, base=qq.Emulator(effort="quick"))
    rows = np.arange(40).repeat(trials)
    each = np.concatenate([np.arange(n) < k for k, n in zip(successes, trials, strict=True)])
    split = PredefinedSplit(result.folds[rows])
    chance = cross_val_predict(logistic, X.loc[rows], each, cv=split, method="predict_proba")[:, 1]
    expected = metrics.log_loss(each, chance)
    assert result.table.log_loss[:2].tolist() == pytest.approx([expected] * 2, rel=1e-5)
    assert result.table.log_loss[2:].tolist() == pytest.approx([expected] * 2, rel=0.25)


def test_counts_have_deviance():
    counts = np.random.default_rng(3).poisson(6 * CHANCE)
    result = qq.compare(X, counts, {"glm": PoissonRegressor()}, base=qq.Emulator(likelihood="count"))
    rate = cross_val_predict(PoissonRegressor(), X, counts, cv=PredefinedSplit(result.folds))
    assert result.table.deviance["glm"] == pytest.approx(metrics.mean_poisson_deviance(counts, rate))


def test_censored_numbers_have_the_log_score():
    truth = 3 * CHANCE + np.random.default_rng(4).normal(0, 0.3, 40)
    y, sides = truth.clip(0.6, 2.4), (truth > 2.4) * 1 - (truth < 0.6)
    ours = qq.Emulator(kernel="ec", effort="quick")
    result = qq.compare(X, y, {"bayes": BayesianRidge(), "ridge": Ridge(), "ours": ours}, censored=sides, folds=2)
    for label in ("bayes", "ours"):
        mean, std = np.empty((2, 40))
        for held in (result.folds == 0, result.folds == 1):
            if label == "ours":
                model = ours.set_params(space=qq.Space({"x": (0, 1)})).fit(X[~held], y[~held], censored=sides[~held])
            else:
                model = BayesianRidge().fit(X[~held], y[~held])
            mean[held], std[held] = model.predict(X[held], return_std=True)
        law = stats.norm(mean, std)
        expected = -np.select([sides > 0, sides < 0], [law.logsf(y), law.logcdf(y)], law.logpdf(y)).mean()
        assert result.table.log_score[label] == pytest.approx(expected, rel=1e-3)
    assert np.isnan(result.table.log_score["ridge"]) and result.table.rmse.notna().all()


@pytest.mark.parametrize(("cells", "kind"), [(["pass", "fail"], "pass or fail"), (["<1", "2"], "censored")])
def test_slices_say_why_they_need_plain_numbers(cells, kind):
    with pytest.raises(qq.InputError, match=f"as plain numbers, and 'y' is {kind}"):
        qq.analysis.select_slices(X.assign(z=["a", "b"] * 20), cells * 20)
