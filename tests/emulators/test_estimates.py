"""The fitted kernel, likelihood and trend of a named kernel, against SciPy and least squares."""

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import qqgp_torch as qq

GENERATOR = np.random.default_rng(0)
X = pd.DataFrame({"heat": GENERATOR.uniform(300, 400, 30), "kind": list("abc") * 10})
Y = 50 + 0.2 * X.heat + 3 * np.sin(X.heat / 9) + 4 * (X.kind == "b") + GENERATOR.normal(0, 0.3, 30)
SHORT = qq.MAP(starts=1, steps=15)


def rbf(space):
    return gpytorch.kernels.RBFKernel(active_dims=[0])


def covariance(model):
    x = torch.tensor(model.space_.encode(X))
    kernel = model.kernel_scale_ * model.kernel_(x).to_dense().detach().numpy()
    return kernel + model.summary().noise_std ** 2 * np.eye(len(X))


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "ezgp"},
        {"kernel": "uc", "transform": "log"},
        {"kernel": rbf},
        {"kernel": "ec", "method": qq.Vecchia(m_fit=29, calibrate=False)},
    ],
)
def test_the_estimates_give_the_density_and_the_trend_by_hand(options):
    model = qq.Emulator(trend="linear", inference=SHORT, **options).fit(X, Y)
    logged = "transform" in options
    z, matrix = np.log(Y) if logged else Y, covariance(model)
    basis = np.column_stack([np.ones(30), X.heat, X.kind == "b", X.kind == "c"])
    weighted = np.linalg.solve(matrix, basis).T
    coefficients = np.linalg.solve(weighted @ basis, weighted @ z)
    assert model.trend_coefficients_.index.tolist() == ["intercept", "heat", "kind=b", "kind=c"]
    np.testing.assert_allclose(model.trend_coefficients_, coefficients, rtol=1e-4)
    density = stats.multivariate_normal(basis @ coefficients, matrix).logpdf(z) - logged * np.log(Y).sum()
    assert model.log_likelihood_ == pytest.approx(density, abs=1e-4)


def test_the_kernel_is_a_copy_of_its_own_class():
    model = qq.Emulator(kernel="ezgp", inference=SHORT).fit(X, Y)
    before, kernel = model.predict(X), model.kernel_
    assert isinstance(kernel, qq.kernels.EzGPKernel) and model.kernel_scale_ == 1
    kernel.variance = 1e3 * kernel.variance.detach()
    np.testing.assert_array_equal(model.predict(X), before)
    assert not torch.equal(model.kernel_.variance, kernel.variance)


def test_several_responses_and_separate_constants_have_names():
    model = qq.Emulator(kernel="independent", inference=SHORT).fit(X, pd.DataFrame({"u": Y, "v": Y + 100}))
    u, v = (model.trend_coefficients_[name] for name in "uv")
    assert u.index.tolist() == [f"intercept at kind={level}" for level in "abc"]
    np.testing.assert_allclose(v - u, 100, atol=1e-3)


def test_a_model_with_no_one_estimate_says_why():
    default = qq.Emulator(effort="quick").fit(X, Y)
    assert not hasattr(default, "kernel_") and not hasattr(qq.Emulator(), "kernel_")
    with pytest.raises(qq.InputError, match="averages several kernels"):
        _ = default.log_likelihood_
    local = qq.Emulator(kernel="ec", method="lazy", inference=SHORT).fit(X, Y)
    assert isinstance(local.kernel_, qq.kernels.ProductKernel)
    with pytest.raises(qq.InputError, match="no one likelihood"):
        _ = local.log_likelihood_
