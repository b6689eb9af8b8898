"""Section 6 of Qian, Wu and Wu (2008), against values recomputed from its Table 1."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq

X, Y = qq.simulators.qian_runs()
NEW = pd.DataFrame({"x1": np.tile(np.linspace(0.025, 0.975, 20), 2), "z1": np.repeat([1, 2], 20)})


def fit(kernel, inference):
    """The model, its RMSE, the mean of each level, and each φ."""
    simulator = qq.simulators.qian()
    model = qq.Emulator(kernel=kernel, inference=inference, noise=0, space=simulator.space).fit(X, Y)
    rmse = np.sqrt(np.mean((model.predict(NEW) - simulator(NEW)) ** 2))
    means = model.predict({"x1": [1e3, 1e3], "z1": [1, 2]})
    return model, rmse, means, 0.5 / model.summary().length_scales["x1"].to_numpy() ** 2


def deviance(phi, c):
    """n log s² + log |R|"""
    x, z = X["x1"].to_numpy(), X["z1"].to_numpy()
    R = np.exp(-phi * np.subtract.outer(x, x) ** 2) * np.where(np.equal.outer(z, z), 1, c)
    inverse = np.linalg.inv(R)
    residual = Y - inverse.sum(0) @ Y / inverse.sum()
    return 12 * np.log(residual @ inverse @ residual / 12) + np.linalg.slogdet(R)[1]


def test_the_independent_analysis_of_table_2():
    model, rmse, means, phi = fit("independent", "mle")
    assert rmse == pytest.approx(1.21, abs=0.005)
    assert means == pytest.approx([-0.002, -2.09], abs=0.005)
    assert phi[0] == pytest.approx(115.9, rel=0.05)  # a very flat optimum
    assert phi[1] == pytest.approx(25.65, rel=0.002)
    fitted = model.models_[0]
    scale = fitted.ensemble.posterior(0).scale * fitted.scale.unit**2
    assert scale * fitted.ensemble.members[0].process.kernel.variance == pytest.approx([1.73, 30.16], rel=0.005)


def test_the_integrated_analysis_at_the_values_of_table_3():
    def printed(space):
        kernel = qq.kernels.ProductKernel(1, [2])
        kernel.theta, kernel.levels_0 = 27.48, 20.0
        return kernel

    model, rmse, means, _ = fit(printed, qq.MLE(steps=0))
    assert (rmse, *means) == pytest.approx((1.03, -1.07, -1.07), abs=0.005)
    assert model.summary().terms["variance"].item() == pytest.approx(16.76, abs=0.005)
    assert deviance(27.48, np.exp(-20)) == pytest.approx(26.95, abs=0.005)


@pytest.mark.parametrize("kernel", ["ec", "mc", "uc", "lvgp"])  # with two levels these are one model
def test_the_search_finds_the_maximum_that_table_3_misses(kernel):
    model, rmse, _, (phi,) = fit(kernel, "mle")
    c = model.summary().level_correlations["z1"].iloc[0, 1]
    assert (phi, c) == pytest.approx((23.2, 0.48), rel=0.015)
    assert (deviance(phi, c), rmse) == pytest.approx((25.51, 0.97), abs=0.005)
