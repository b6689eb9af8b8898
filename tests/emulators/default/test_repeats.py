"""Repeated runs, where they meet outliers, groups and updates."""

import numpy as np
import pytest

import qqgp_torch as qq

pytestmark = pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")
X, NEW = np.random.default_rng(0).random((40, 2)), np.random.default_rng(1).random((200, 2))


def exact(x):
    return np.sin(4 * x[:, 0]) + x[:, 1]


@pytest.mark.parametrize("refit", [False, True])
def test_the_repeat_of_a_penalty_stays_out_after_an_update(refit):
    y = exact(X)
    y[[3, 7, 9, 11]] = 9999
    model = qq.Emulator(effort="quick").fit(np.r_[X, X[3:4]], np.r_[y, 9999])
    model.update(X[:1], y[:1] + 1e-3, refit=refit)
    assert model.score(NEW, exact(NEW)) > 0.99


@pytest.mark.parametrize("options", [{}, {"trend": "linear"}, {"method": "vecchia"}])
def test_groups_that_repeat_each_other_exactly_count_once(options):
    once = qq.Emulator(effort="quick", **options).fit(X[:12], exact(X[:12]))
    thrice = qq.Emulator(effort="quick", **options)
    thrice.fit(np.tile(X[:12], (3, 1)), np.tile(exact(X[:12]), 3), groups=np.repeat([0, 1, 2], 12))
    np.testing.assert_allclose(thrice.predict(NEW), once.predict(NEW), atol=1e-6)


def test_repeats_without_a_refit_do_not_count_the_noise_twice():
    first, second = exact(X) + np.random.default_rng(2).normal(0, 0.2, (2, 40))
    model = qq.Emulator(effort="quick").fit(X, first)
    before = model.summary().noise_std
    assert model.update(X[:6], second[:6], refit=False).summary().noise_std < 1.05 * before


def test_a_small_update_that_changes_the_folds_is_validated_again():
    generator = np.random.default_rng(0)
    pairs = generator.random((290, 2))
    runs = np.r_[pairs, pairs + generator.normal(0, 1e-4, pairs.shape), generator.random((20, 2))]
    shared = np.r_[np.tile(generator.normal(0, 0.1, 290), 2), np.zeros(20)]
    model = qq.Emulator(effort="quick").fit(runs, exact(runs) + shared + generator.normal(0, 0.01, 600))
    assert "settings" in model.summary().checks.index
    checks = model.update(NEW[:1], exact(NEW[:1]), refit=False).summary().checks
    assert list(checks.index) == ["runs"]
