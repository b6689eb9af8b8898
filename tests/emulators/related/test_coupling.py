"""The correlation between the errors of several outputs, and the draws that follow it."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qqgp_torch as qq
from qqgp_torch.outputs import coupling
from qqgp_torch.transforms.ranks import rank_scores
from tests.emulators.curves.cases import GRID, inputs, quick, wave

X, NEW = inputs(24), inputs(2, seed=1)


def correlation_of(monkeypatch, errors):
    """For outputs whose components have these held-out errors (n, k)."""
    monkeypatch.setattr(coupling, "_held_out_errors", lambda output, measured: output.errors)
    return coupling.error_correlation([SimpleNamespace(errors=own) for own in errors], [None] * len(errors))


def test_ranks_become_normal_quantiles_and_ties_share_one():
    np.testing.assert_allclose(rank_scores(np.array([7.0, -1, 7, 1e9])), stats.norm.ppf([0.5, 0.125, 0.5, 0.875]))


def test_components_that_are_correlated_again_have_the_true_correlation_between_outputs(monkeypatch):
    truth = np.array([[1, 0.6, -0.7], [0.6, 1, 0.0], [-0.7, 0.0, 1]])
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(3), truth, 5000)
    found = correlation_of(monkeypatch, [errors[:, :2], np.empty((5000, 0)), np.exp(errors[:, 2:])])
    np.testing.assert_allclose(found[:2, :2], np.eye(2), atol=1e-12)
    np.testing.assert_allclose(np.linalg.cholesky(truth[:2, :2]) @ found[:2, 2], truth[:2, 2], atol=0.03)


def test_pairs_that_contradict_each_other_leave_a_separate_pair_alone(monkeypatch):
    shared, apart = np.random.default_rng(0).normal(size=(2, 90))
    third = np.arange(90) // 30
    circle = [np.where(third == 0, np.nan, shared), np.where(third == 1, np.nan, shared)]
    circle.append(np.select([third == 0, third == 1], [shared, -shared], np.nan))
    columns = [*(np.r_[own, [np.nan] * 90] for own in circle), *[np.r_[[np.nan] * 90, apart]] * 2]
    found = correlation_of(monkeypatch, [own[:, None] for own in columns])
    np.testing.assert_allclose(found.diagonal(), 1)
    assert np.linalg.eigvalsh(found).min() > 0
    np.testing.assert_allclose(found[[0, 1, 0, 3], [1, 2, 2, 4]], [0.5, 0.5, -0.5, 1], atol=1e-4)


def test_an_update_renews_the_correlation():
    noise = np.random.default_rng(0).normal(size=96)
    rows = inputs(96)
    Y = pd.DataFrame({"one": rows.a + noise / 10, "other": rows.b + np.where(np.arange(96) < 24, noise, -noise) / 10})
    model = qq.Emulator(kernel="ec", related=True).fit(rows[:24], Y[:24])
    assert model.response_correlation_.iloc[0, 1] > 0.6
    assert model.update(rows[24:], Y[24:]).response_correlation_.iloc[0, 1] < -0.2


@pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")
@pytest.mark.parametrize("shape", ["aligned", "ragged"])
def test_curves_of_every_shape_are_drawn_together_beside_one_that_is_constant(shape):
    luck = np.random.default_rng(0).normal(0, 0.02, (len(X), 1))
    if shape == "aligned":
        curves = np.exp(-np.square((GRID - 0.3 - 0.4 * X.a.to_numpy()[:, None] - luck) / 0.12))
    else:
        curves = np.where(np.arange(len(GRID)) < len(GRID) - np.arange(len(X))[:, None] % 3, wave(X, GRID), np.nan)
        curves += 5 * luck
    variables = {"one": curves, "twice": 2 * curves, "still": np.ones_like(curves)}
    model = quick("auto", steps=10, align=shape == "aligned").fit(X, variables, GRID)
    draws = model.sample_y(NEW[:1], 500)
    time = draws["one"][0].std(-1).argmax()
    assert np.corrcoef(draws["one"][0, time], draws["twice"][0, time])[0, 1] > 0.85
    np.testing.assert_allclose(draws["still"], 1, atol=1e-6)
