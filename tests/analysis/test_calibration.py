"""Calibration against quadrature of the true simulator, and against Pyro's own inference."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats

import qqgp_torch as qq
from qqgp_torch import analysis
from qqgp_torch.analysis.uncertainty.tempering import Population, temper
from tests.analysis.helpers import TIMES, curve_truth, curves, fitted, grid, truth, two_responses

B = np.linspace(-1, 1, 801)


def quadrature(observed, noise_std, settings, prior=1.0):
    """The posterior weight of each row of `settings`."""
    logs = sum(
        stats.norm.logpdf(row.gain, truth(settings.assign(**row.drop("gain"))), noise_std)
        for _, row in observed.iterrows()
    )
    weights = prior * np.exp(logs - logs.max())
    return weights / weights.sum()


def test_one_parameter_has_the_posterior_of_quadrature():
    observed = pd.DataFrame({"metal": ["tin", "zinc"], "b": [0.5, -0.2], "gain": [4.7, 5.6]})
    prior, a = stats.norm(3, 0.25), 3 + B
    found = analysis.calibrate(fitted(60), observed, noise_std=0.2, distributions={"a": prior})
    weights = quadrature(observed, 0.2, pd.DataFrame({"a": a}), prior.pdf(a))
    mean = weights @ a
    expected = [mean, np.sqrt(weights @ (a - mean) ** 2), *np.interp([0.025, 0.975], weights.cumsum(), a)]
    np.testing.assert_allclose(found.table.loc["a"], expected, atol=0.012)
    misses = np.abs([row.gain - truth(pd.DataFrame({"a": a, **row.drop("gain")})) for _, row in observed.iterrows()])
    assert found.not_ruled_out == pytest.approx(
        prior.pdf(a) @ (misses.max(0) < 0.2 * 3.2) / prior.pdf(a).sum(), abs=0.02
    )
    assert found.explained and found.draws["a"].shape == (2, 1000)


@pytest.mark.filterwarnings("ignore:.* of the posterior lies outside")  # as the prior does
def test_levels_are_summed_out_and_both_modes_are_kept():
    observed, prior = pd.DataFrame({"a": [3.2], "gain": [5.7]}), stats.norm(0.2, 0.4)
    found = analysis.calibrate(fitted(60), observed, noise_std=0.15, distributions={"b": prior})
    settings = pd.DataFrame({"b": B}).merge(pd.DataFrame({"metal": ["iron", "tin", "zinc"]}), how="cross")
    weights = pd.Series(quadrature(observed, 0.15, settings, prior.pdf(settings.b)))
    np.testing.assert_allclose(found.probabilities["metal"], weights.groupby(settings.metal).sum(), atol=0.02)
    assert np.mean(found.samples.b < 0) == pytest.approx(weights[settings.b < 0].sum(), abs=0.04)
    assert list(found.table.index) == ["metal=iron", "metal=tin", "metal=zinc", "b"] and found.plot().patches
    assert pytest.importorskip("arviz").from_dict(posterior=found.draws).posterior.sizes["chain"] == 2


def test_narrow_modes_keep_their_masses():
    centres, shares = np.array([[-1.0, 0.5, 0], [1.0, -0.5, 0]]), np.array([0.2, 0.8])

    def likelihood(points):
        return np.logaddexp.reduce(np.log(shares) - np.square(points[:, None] - centres).sum(-1) / 0.02**2, 1)[:, None]

    rng = np.random.default_rng(0)
    points = rng.standard_normal((2000, 3))
    end = temper(
        likelihood, Population(points.reshape(2, -1, 3), likelihood(points).reshape(2, -1, 1)), np.ones(1), rng
    )
    np.testing.assert_allclose((end.points[..., 0] < 0).mean(1), 0.2, atol=0.07)
    assert end.points[..., 2].std() == pytest.approx(0.02 / np.sqrt(2), rel=0.08)


def test_pyro_sums_the_levels_of_the_same_model():
    found = analysis.calibrate(fitted(60), pd.DataFrame({"b": [0.3], "gain": [5.9]}), noise_std=0.2)
    scores, elbo = np.linspace(-3, 3, 41), pyro.infer.TraceEnum_ELBO(max_plate_nesting=0)
    models = (pyro.condition(found.pyro_model, {"a_score": torch.tensor(score)}) for score in scores)
    weights = np.exp([-elbo.loss(model, lambda: None) for model in models])
    assert (2 + 2 * stats.norm.cdf(scores)) @ weights / weights.sum() == pytest.approx(
        found.table["mean"]["a"], abs=0.05
    )


def test_the_emulators_error_is_shared_by_repeated_observations():
    model, row = fitted(14, 0.2), {"metal": "zinc", "b": 0.9, "gain": 6.0}
    found = analysis.calibrate(model, pd.DataFrame([row] * 30), draws=200)
    doubt = model.predict(row | {"a": found.table["mean"]["a"]}, return_std=True, include_noise=False)[1][0]
    slope = model.gradient(row | {"a": found.table["mean"]["a"]}).a[0]
    assert found.table["std"]["a"] == pytest.approx(doubt / slope, rel=0.35)


def test_each_response_counts_where_it_was_measured():
    observed = pd.DataFrame({"metal": ["zinc", "iron"], "gain": [6.25, np.nan], "cost": [np.nan, -50.0]})
    found = analysis.calibrate(two_responses(), observed, noise_std={"gain": 0.01, "cost": 1}, draws=200)
    np.testing.assert_allclose(found.table["mean"], [3.5, -0.5], atol=0.04)


@pytest.mark.parametrize("model", ["svd_adgp", "dlm_adgp"])
def test_curves_find_numbers_and_a_level(model):
    X = pd.DataFrame({"metal": "zinc", "a": [2.6, 3.4], "b": 0.4})
    observed = pd.DataFrame(curve_truth(X), columns=TIMES).assign(a=X.a)
    observed.iloc[0, 1] = np.nan
    with pytest.warns(qq.QQGPWarning, match="1 times are not used"):
        found = analysis.calibrate(curves(model), observed, noise_std=0.05, draws=200)
    assert found.table.lower["b"] < 0.4 < found.table.upper["b"] < found.table.lower["b"] + 0.15
    assert found.probabilities["metal"]["zinc"] > 0.99 and found.not_ruled_out < 0.1


def test_a_discrepancy_explains_what_no_setting_does():
    X = grid(metal="zinc", a=3.3)[::2]
    observed = X.drop(columns="a").assign(gain=truth(X) + 0.3 * np.sin(2 * X.b) + 0.1)
    with pytest.warns(qq.QQGPWarning, match="No setting explains the observations") as said:
        plain = analysis.calibrate(fitted(60), observed, noise_std=0.02, draws=100)
    assert said[0].filename == __file__ and not plain.explained and plain.not_ruled_out == 0
    assert plain.table.lower["a"] > 3.3
    for discrepancy in (True, 0.3):
        table = analysis.calibrate(fitted(60), observed, noise_std=0.02, discrepancy=discrepancy, draws=200).table
        assert table.lower["a"] < 3.3 < table.upper["a"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unknown": ["c"]}, "no input 'c'"),
        ({"unknown": ["b"]}, "input column 'a' is missing"),
        ({"noise_std": -1}, "noise_std must be a number of at least 0"),
        ({"noise_std": {"cost": 1}}, "the responses are 'gain'"),
        ({"distributions": {"b": 0.1}}, "must be a dict for some of 'a'"),
        ({"observed": {"b": 0.1, "metal": "tin"}}, "no value of 'gain'"),
        ({"observed": {"a": 3, "b": 0.1, "metal": "tin", "gain": 5}}, "Name those to find"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(qq.InputError, match=message):
        analysis.calibrate(fitted(), **{"observed": {"b": 0.1, "metal": "tin", "gain": 5}} | options)
