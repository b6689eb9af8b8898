"""Every analysis, on every way of fitting."""

import numpy as np
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch import analysis
from qqgp_torch.outputs.curves.named import CURVE_MODELS
from qqgp_torch.solvers.named import SOLVERS
from tests.analysis.helpers import OFFSETS, curves, fitted, runs

SMALL = {
    "vecchia": {"m_fit": 10, "m_predict": 15, "tune": False},
    "lazy": {"backend": "torch"},
    "nn": {"neighbours": 24, "steps": 3},
    "lagp": {"neighbours": 20, "added": 4, "steps": 3},
    "twin": {"global_runs": 16, "neighbours": 12},
    "lezgp": {"matches": 1, "steps": 3},
}


def check(model, tolerance, **response):
    effect = analysis.main_effect(model, "metal", samples=8, **response).table
    np.testing.assert_allclose(effect["effect"], OFFSETS, atol=tolerance)
    assert (effect["lower"] < effect["upper"]).all()
    assert analysis.sobol_indices(model, samples=16, **response).table["total"].idxmin() == "b"
    assert analysis.leave_one_out(model, **response).r2 > 0.5
    assert analysis.latent_map(model, "metal", **response).table.shape == (3, 2)
    parts = analysis.decompose(model, runs(3, seed=2), **response).table
    assert parts["remainder"].abs().max() < tolerance
    for goal in ("explore", "maximize"):
        assert len(analysis.suggest(model, 2, goal=goal, candidates=runs(9, seed=1), **response)) == 2


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers(name):
    model = fitted(48, 0.05, method=SOLVERS[name](**SMALL.get(name, {})), device="cpu")
    with torch.device("meta"):
        check(model, 0.4)


def test_draws_of_the_parameters_are_all_split():
    with pytest.warns(qq.QQGPWarning, match="sampler"):
        model = fitted(14, 0.4, inference=qq.NUTS(chains=1, warmup=5, draws=4, max_depth=2))
    assert analysis.decompose(model, runs(3, seed=2)).table["remainder"].abs().max() < 1e-8
    assert analysis.level_correlations(model, "metal").table.shape == (3, 3)


@pytest.mark.parametrize("name", CURVE_MODELS)
def test_curve_models(name):
    check(curves(name), 0.4, response=0)
