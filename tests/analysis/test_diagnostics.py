import numpy as np
import pytest
from scipy.stats import lognorm, norm

from qqgp_torch.analysis import leave_one_out
from tests.analysis.helpers import curves, fitted


def test_scores_are_those_of_the_model():
    model = fitted(14, 0.4)
    result, loo = leave_one_out(model, level=0.5), model.loo()
    assert (result.rmse, result.r2, result.coverage) == pytest.approx((loo.rmse, loo.r2, loo.coverage(0.5)))
    np.testing.assert_allclose(result.table["z"], (loo.observed - loo.mean) / loo.std)


def test_z_is_the_normal_score_of_a_lognormal():
    table = leave_one_out(fitted(14, 0.4, transform="log")).table
    fit = lognorm(np.log(table["upper"] / table["lower"]) / 3.919928, scale=np.sqrt(table["upper"] * table["lower"]))
    np.testing.assert_allclose(table["z"], norm.ppf(fit.cdf(table["observed"])), atol=1e-5)


def test_curves_are_scored_whole_or_at_one_time():
    model = curves("svd_adgp", 1.0)
    whole = leave_one_out(model)
    assert whole.r2 == pytest.approx(model.summary().loo["r2"])
    assert leave_one_out(model, response=8).rmse == pytest.approx(model.loo().rmse[-1])
    assert whole.table.loc[(3, 8.0), "observed"] == model.y_[3, -1]
