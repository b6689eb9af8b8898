"""The second opinion that a search takes while the runs are few."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats

import qqgp_torch as qq
from qqgp_torch.analysis.search.aims import Aim
from tests.analysis.helpers import SPACE, fitted, runs, truth


@cache
def poor():
    X = runs(10)
    y = truth(X) + np.random.default_rng(0).normal(0, 2, 10)
    return qq.Emulator(space=SPACE, effort="quick").fit(X, pd.Series(y, name="gain"))


def hedge(model, goal="maximize", level=None, subject_to=None):
    return Aim.read(model, goal, level, None, subject_to).hedged().hedge


def kernel(first, second):
    squares = 6 * np.square(first[:, None, :2] - second[:, :2]).sum(-1) + (first[:, None, 2] != second[:, 2])
    distance = np.sqrt(5 * squares / 3) / 1.5
    return 1 + (1 + distance + distance**2 / 3) * np.exp(-distance)


def test_it_is_kriging_of_the_ranks_averaged_with_the_emulator():
    found, x, new = hedge(poor()), poor().x_, SPACE.encode(runs(6, seed=1))
    scores = stats.zscore(stats.norm.ppf((stats.rankdata(poor().y_) - 0.5) / 10))
    inverse, cross = np.linalg.inv(kernel(x, x) + 0.03 * np.eye(10)), kernel(new, x)
    second = cross @ inverse @ scores, scores @ inverse @ scores / 10 * (kernel(new, new) - cross @ inverse @ cross.T)
    mean, covariance, _ = found.latent_joint(new)
    for mixed, own, other in zip((mean, covariance), found.view.latent_joint(new), second, strict=False):
        np.testing.assert_allclose(mixed, (1 - found.weight) * own + found.weight * other, atol=1e-9)
    np.testing.assert_allclose(found.latent_moments(new), [mean, covariance.diagonal()], atol=1e-9)


def test_only_a_lone_goal_of_a_poor_default_gets_one():
    assert 0.1 < hedge(poor()).weight < 1 / 3
    assert hedge(poor(), "target", 5.0) is None and hedge(poor(), subject_to=["gain <= 6"]) is None
    assert hedge(fitted(12)) is None
    X = runs(24)
    assert hedge(qq.Emulator(space=SPACE, effort="quick").fit(X, truth(X))).weight < 0.005
