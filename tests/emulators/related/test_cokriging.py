"""The linear relation at fixed parameters, against Kennedy and O'Hagan's model as one dense matrix in NumPy."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from tests.emulators.related.pairs import MESH, rows

NEW = rows(12, 7)
SPACE = qq.Space({"a": (0, 1), "b": (0, 1), "kind": ["p", "q"]})
FIXED = qq.MAP(steps=0, starts=1)


def low(X):
    return np.sin(5 * X.a.to_numpy()) + X.b.to_numpy() ** 2 + 0.4 * (X.kind == "q").to_numpy()


def high(X):
    return 2.5 * low(X) + np.cos(4 * X.b.to_numpy()) - 3


def covariance(kernel, left, right):
    """σ² (1 + √3 r) exp(-√3 r), times one correlation between the two levels."""
    theta, between = kernel.theta.detach().numpy(), kernel.level_matrix(0)[0, 1].item()
    gaps = left[["a", "b"]].to_numpy()[:, None] - right[["a", "b"]].to_numpy()
    r = np.sqrt(6 * np.square(gaps) @ theta)
    same = left.kind.to_numpy()[:, None] == right.kind.to_numpy()
    return kernel.variance.item() * (1 + r) * np.exp(-r) * np.where(same, 1, between)


def kriged(matrix, basis, y, cross, new_basis, prior):
    """Universal kriging: the mean, the variance, and the log likelihood with the trend integrated out."""
    inverse = np.linalg.inv(matrix)
    information = basis.T @ inverse @ basis
    coefficients = np.linalg.solve(information, basis.T @ inverse @ y)
    residuals, excess = y - basis @ coefficients, new_basis - cross @ inverse @ basis
    variance = prior - np.einsum("ij,jk,ik->i", cross, inverse, cross)
    variance = variance + np.einsum("ij,jk,ik->i", excess, np.linalg.inv(information), excess)
    deviance = residuals @ inverse @ residuals + np.linalg.slogdet(matrix)[1] + np.linalg.slogdet(information)[1]
    return new_basis @ coefficients + cross @ inverse @ residuals, variance, -deviance / 2


def fitted(cheap_rows, costly_rows):
    """The model, both kernels, and the prior variance of ρ in y_fine = ρ y_coarse + δ."""
    X = pd.concat([cheap_rows.assign(mesh="coarse"), costly_rows.assign(mesh="fine")], ignore_index=True)
    options = {"kernel": "ec", "correlation": "matern32", "noise": 0, "inference": FIXED, "outliers": False}
    model = qq.Emulator(fidelity=MESH, space=SPACE, **options).fit(X, np.r_[low(cheap_rows), high(costly_rows)])
    output, coarse = model.models_[0], model.fidelities_["coarse"]
    slope = output.ensemble.members[0].process.kernel.slope_variance.item() * output.ensemble.posterior(0).scale.item()
    return model, coarse.kernel_, model.kernel_, slope * output.scale.unit**2 / coarse.predict(costly_rows).var(ddof=1)


def co_kriging(cheap_rows, costly_rows, first, second, slope_variance):
    """The mean and the variance at the new rows, and the variance of ρ, with ρ integrated out by quadrature."""
    runs = pd.concat([cheap_rows, costly_rows])
    fine, y = np.arange(len(runs)) >= len(cheap_rows), np.r_[low(cheap_rows), high(costly_rows)]
    slopes, parts = np.linspace(-4, 9, 600), []
    for slope in slopes:
        loading = np.where(fine, slope, 1)
        matrix = np.outer(loading, loading) * covariance(first, runs, runs) + np.outer(fine, fine) * covariance(
            second, runs, runs
        )
        cross = slope * loading * covariance(first, NEW, runs) + fine * covariance(second, NEW, runs)
        prior = slope**2 * first.variance.item() + second.variance.item()
        parts.append(
            kriged(matrix, np.column_stack([loading, fine]), y, cross, np.tile([slope, 1], (len(NEW), 1)), prior)
        )
    means, variances, log_likelihoods = map(np.array, zip(*parts, strict=True))
    log_posterior = log_likelihoods - slopes**2 / (2 * slope_variance)
    weights = np.exp(log_posterior - log_posterior.max())
    weights /= weights.sum()
    mean = weights @ means
    return mean, weights @ (variances + np.square(means - mean)), weights @ np.square(slopes - weights @ slopes)


def test_a_nested_design_is_co_kriging():
    cheap_rows = rows(24, 0)
    model, first, second, slope_variance = fitted(cheap_rows, cheap_rows[:9])
    mean, variance, slope_doubt = co_kriging(cheap_rows, cheap_rows[:9], first, second, slope_variance)
    ours, std = model.predict(NEW, return_std=True)
    np.testing.assert_allclose(ours, mean, atol=1e-6)
    # The product of two doubts, that of the slope and that of the cheap level, is the one term that is left out.
    left_out = slope_doubt * model.fidelities_["coarse"].predict(NEW, return_std=True)[1] ** 2
    np.testing.assert_allclose(std**2 + left_out, variance, rtol=1e-5)
    assert (left_out < 0.05 * variance).all()


def test_other_designs_are_kriging_on_the_cheap_prediction_and_close_to_co_kriging():
    cheap_rows, costly_rows = rows(60, 0), rows(9, 1)
    model, first, second, slope_variance = fitted(cheap_rows, costly_rows)

    def cheap_mean(X):
        matrix, cross = covariance(first, cheap_rows, cheap_rows), covariance(first, X, cheap_rows)
        return kriged(matrix, np.ones((60, 1)), low(cheap_rows), cross, np.ones((len(X), 1)), 0.0)[0]

    at_runs, at_new = cheap_mean(costly_rows), cheap_mean(NEW)
    matrix = covariance(second, costly_rows, costly_rows) + slope_variance * np.outer(at_runs, at_runs)
    cross = covariance(second, NEW, costly_rows) + slope_variance * np.outer(at_new, at_runs)
    two_stages = kriged(matrix, np.ones((9, 1)), high(costly_rows), cross, np.ones((len(NEW), 1)), 0.0)[0]
    np.testing.assert_allclose(model.predict(NEW), two_stages, atol=1e-6)
    mean, variance, _ = co_kriging(cheap_rows, costly_rows, first, second, slope_variance)
    assert (np.abs(model.predict(NEW) - mean) < 0.5 * np.sqrt(variance)).all()
    mean, std = model.predict(costly_rows, return_std=True)
    assert mean == pytest.approx(high(costly_rows), abs=1e-6) and std.max() < 1e-3
