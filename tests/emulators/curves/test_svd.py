"""What SVD-ADGP's default adds to the thesis's model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from tests.emulators.curves.cases import curves, quick


def coverage(model, X, Y):
    lower, upper = model.predict_distribution(X).interval()
    return np.mean((lower <= Y) & (upper >= Y))


def test_the_default_covers_the_holder_curves_where_the_thesis_model_does_not():
    simulator = qq.simulators.mixed_holder(20)
    (X, Y), (new, truth) = simulator.sample(80), simulator.sample(200, seed=1)
    options = {"inference": qq.MAP(starts=1), "space": simulator.space}
    ours = qq.CurveEmulator(model="svd_adgp", **options).fit(X, Y)
    thesis = qq.CurveEmulator(model=qq.SVDADGP(priors="thesis"), **options).fit(X, Y)
    assert coverage(thesis, new, truth) < 0.85
    assert coverage(ours, new, truth) > 0.9
    assert np.square(ours.predict(new) - truth).mean() < np.square(thesis.predict(new) - truth).mean() / 2


def test_each_component_takes_the_correlation_that_suits_it_unless_one_is_named():
    X = pd.DataFrame({"x": np.linspace(0, 1, 40)})
    x = X.to_numpy() - 0.5
    Y = 5 * np.sin(6 * x) * [1, 1, 1, 1] + np.abs(np.abs(x) - 0.23) * [1, -1, 1, -1]  # odd and smooth; even and kinked

    def correlations(**options):
        model = qq.CurveEmulator(model=qq.SVDADGP(components=2), noise=0, **options).fit(X, Y)
        return model.summary().tables["Components"].correlation.tolist()

    smooth, kinked = correlations()
    assert smooth == "gaussian"
    assert kinked.startswith("matern")
    assert correlations(correlation="matern32") == ["matern32"] * 2


def test_a_constant_added_to_the_curves_moves_only_the_mean():
    (X, Y), new = curves(20, noise=0.02), curves(4, seed=1)[0]
    mean, std = quick("svd_adgp").fit(X, Y).predict(new, True)
    np.testing.assert_allclose(quick("svd_adgp").fit(X, Y + 100).predict(new, True), (mean + 100, std), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "calibrated"),
    [
        ({}, True),
        ({"calibrate": False}, False),
        ({"priors": "thesis"}, False),
        ({"priors": "thesis", "calibrate": True}, True),
    ],
)
def test_calibration_follows_the_priors_unless_it_is_set_and_survives_an_update(options, calibrated):
    X, Y = curves(24, noise=0.02)
    model = quick(qq.SVDADGP(components=2, **options)).fit(X[:20], Y[:20]).update(X[20:], Y[20:], refit=False)
    assert (model.summary().tables["Components"].std_factor != 1).any() == calibrated


@pytest.mark.parametrize("number", [1, 2, 3])
def test_an_earlier_file_stays_the_thesis_model(number):
    path = Path(__file__).parents[2] / "fixtures" / f"format{number}" / "curve_svd_adgp.qqgp"
    assert qq.load(path).model.priors == "thesis"
