import numpy as np
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.analysis import decompose
from tests.analysis.helpers import curves, fitted, runs

NEW = runs(5, seed=3).set_axis(list("vwxyz"))


def check_sum(table, prediction):
    np.testing.assert_allclose(table["prediction"], prediction.ravel())
    np.testing.assert_allclose(table.drop(columns="prediction").sum(axis=1), prediction.ravel())


def test_parts_are_the_kriging_formulas_of_ezgp():
    sim = qq.simulators.xiao_41()
    (X, y), new = sim.sample(24), sim.sample(4, seed=1)[0]
    model = qq.Emulator(kernel="sezgp", space=sim.space, noise=0, inference=qq.MAP(steps=0)).fit(X, y)
    kernel = model.models_[0].ensemble.members[0].process.kernel
    variance, theta, level_theta = (value.numpy() for value in (kernel.variance, kernel.theta, kernel.level_theta))

    def terms(a, b):
        gaps = (a[:, None, :3] - b[:, :3]) ** 2
        shared = [variance[h + 1] * (a[:, None, 3 + h] == b[:, 3 + h]) * np.exp(-gaps @ level_theta) for h in range(3)]
        return np.array([variance[0] * np.exp(-gaps @ theta), *shared])

    inverse = np.linalg.inv(terms(model.x_, model.x_).sum(0))
    mean = inverse.sum(0) @ y / inverse.sum()
    expected = terms(sim.space.encode(new), model.x_) @ inverse @ (y - mean)
    expected[0] += mean
    table = decompose(model, new).table
    assert list(table) == ["base", "z1 adjustment", "z2 adjustment", "z3 adjustment", "remainder", "prediction"]
    np.testing.assert_allclose(table.iloc[:, :4].T, expected, atol=1e-4 * y.std())


@pytest.mark.parametrize(
    "options",
    [{}, {"transform": "log"}, {"trend": "linear"}, {"kernel": "ec"}, {"kernel": "auto", "effort": "quick"}],
    ids=str,
)
def test_terms_alone_reach_the_prediction(options):
    model = fitted(14, 0.4, **options)
    table = decompose(model, NEW).table
    check_sum(table, model.predict(NEW))
    assert list(table.index) == list("vwxyz")
    assert table["remainder"].abs().max() < 1e-7


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"model": "separable", "noise_std": 1.0}], ids=str)
def test_curves(options):
    model = curves(**options)
    table = decompose(model, NEW).table
    check_sum(table, model.predict(NEW))
    assert table["remainder"].abs().max() < 1e-4 * table["metal adjustment"].abs().max()
    np.testing.assert_allclose(decompose(model, NEW, response=4).table, table.xs(4, level="time"))


def test_under_the_log_the_base_does_not_know_the_level():
    rows = NEW.iloc[[0, 0, 0]].assign(metal=["iron", "tin", "zinc"])
    with torch.inference_mode():
        table = decompose(fitted(transform="log"), rows).table
    assert np.ptp(table["base"]) < 0.01 * np.ptp(table["prediction"])
