"""The filter against the textbook recursions with n x n matrices, and backward sampling against dense algebra."""

from itertools import accumulate

import numpy as np
import pytest
import torch
from scipy import stats

import qqgp_torch as qq
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.likelihoods.dynamic import StatePrior, discounted, forward_filter
from qqgp_torch.solvers.dynamic import DynamicObjective


def textbook(y, R, m0, c0, n0, d0, delta, beta):
    """The thesis's Section 4.1.2, one time after another, for y (n, T). C includes the estimate s of v."""
    h, steps, total = len(m0), [], 0.0
    m, C, count, d = np.array(m0), c0 * np.eye(h) * d0 / n0, n0, d0
    for t in range(h, y.shape[1]):
        F, G, s = y[:, t - h : t][:, ::-1], C / delta, d / count
        Q, e = F @ G @ F.T + s * R, y[:, t] - F @ m
        total += stats.multivariate_t(F @ m, Q, df=beta * count).logpdf(y[:, t])
        A = G @ F.T @ np.linalg.inv(Q)
        count, d = beta * count + len(y), beta * d + s * e @ np.linalg.solve(Q, e)
        m, C = m + A @ e, (G - A @ Q @ A.T) * d / count / s
        steps.append((m, C, count, d))
    return *map(np.array, zip(*steps, strict=True)), total


def filtered(y, R, m0, *numbers):
    white, h = np.linalg.solve(np.linalg.cholesky(R), y), len(m0)
    lags = np.stack([white[:, h - j : -j] for j in range(1, h + 1)])
    return forward_filter(torch.tensor(lags), torch.tensor(white[:, h:]), prior(m0, *numbers))


def prior(m0, *numbers):
    return StatePrior(torch.tensor(m0, dtype=torch.float64), *numbers)


def case(n, length, theta=20.0):
    x = np.linspace(0, 1, n)
    return x, np.exp(-theta * (x[:, None] - x) ** 2), np.random.default_rng(0).standard_normal((n, length)).cumsum(1)


@pytest.mark.parametrize(("m0", "delta", "beta"), [([1.0], 0.9, 0.8), ([1.0, 1.0], 0.7, 1), ([0.5, 0, -1], 1, 0.9)])
def test_filter_against_the_plain_loop(m0, delta, beta):
    _, R, y = case(6, 25)
    options = (m0, 10.0, 0.5, 3.0, delta, beta)
    (m, C, count, d, total), ours = textbook(y, R, *options), filtered(y, R, *options)
    np.testing.assert_allclose(ours.mean.T, m, atol=1e-9)
    np.testing.assert_allclose(
        np.linalg.inv(ours.information.movedim(-1, 0).numpy()) * (d / count)[:, None, None], C, atol=1e-9
    )
    np.testing.assert_allclose(torch.stack([ours.freedom, ours.squares]), [count, d], rtol=1e-9)
    assert ours.log_density - len(m) * np.linalg.slogdet(R)[1] / 2 == pytest.approx(total, rel=1e-9)


def objective(x, y, robust, trend):
    runs = Runs(torch.tensor(x[:, None]), torch.tensor(y.T))
    process = Process.for_runs(qq.kernels.ProductKernel(1), runs, trend=trend)
    evidence = DynamicObjective(process, runs, prior([1.0, 1.0], 10.0, 0.5, 3.0, 0.9, 0.8), robust)
    return lambda vector: process.log_likelihood(evidence(process.at(vector)))


def test_the_kernels_likelihood_against_the_plain_loop():
    x, _, y = case(6, 15)

    def plain(theta, noise):
        R = case(6, 15, theta)[1] + noise * np.eye(6)
        first = -np.linalg.slogdet(R)[1] - 3 * np.linalg.slogdet(y[:, :2].T @ np.linalg.solve(R, y[:, :2]))[1]
        return first + textbook(y, R, [1.0, 1.0], 10.0, 0.5, 3.0, 0.9, 0.8)[-1]

    ours = objective(x, y, False, "zero")(torch.tensor([[1, 20, 0.01], [7, 5, 0.3]], dtype=torch.float64).log())
    assert ours[0] - ours[1] == pytest.approx(plain(20, 0.01) - plain(5, 0.3), rel=1e-7)


@pytest.mark.parametrize(("robust", "trend"), [(True, "linear"), (False, "zero")])
def test_gradient_against_finite_differences(robust, trend):
    x, _, y = case(7, 12)
    at = torch.tensor([[0.3, 3, -4], [-1, 2, -2]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(objective(x, y, robust, trend), at, atol=1e-5, rtol=1e-5)


def test_backward_draws_against_the_dense_posterior():
    (_, R, y), h, steps, delta = case(3, 6), 2, 4, 0.7
    options = ([1.0, 0.0], 2.0, 3.0, 2.0, delta, 1)
    _, C, count, d, _ = textbook(y, R, *options)
    # Given v, ψ is a random walk whose steps have the covariances that discounting implies.
    earlier = np.concatenate([[2.0 * np.eye(h)], (C * (count / d)[:, None, None])[:-1]])
    reached = 2.0 * np.eye(h) + np.cumsum(earlier * (1 - delta) / delta, axis=0)
    covariance = np.block([[reached[min(s, t)] for t in range(steps)] for s in range(steps)])
    F = np.zeros((3 * steps, h * steps))
    for t in range(steps):
        F[3 * t : 3 * t + 3, h * t : h * t + h] = y[:, t : t + h][:, ::-1]
    start, marginal = np.tile([1.0, 0.0], steps), F @ covariance @ F.T + np.kron(np.eye(steps), R)
    error, gain = y[:, h:].T.ravel() - F @ start, covariance @ F.T @ np.linalg.inv(marginal)
    mean, covariance = start + gain @ error, covariance - gain @ F @ covariance
    precision = stats.gamma((3 + 3 * steps) / 2, scale=2 / (2 + error @ np.linalg.solve(marginal, error)))

    ours = filtered(y, R, *options)
    np.testing.assert_allclose(ours.smoothed_mean().T.ravel(), mean, atol=1e-9)
    coefficients, variances = (values.numpy() for values in ours.draw(40_000, np.random.default_rng(1)))
    assert np.ptp(variances, axis=1).max() == 0
    assert stats.kstest(1 / variances[:, 0], precision.cdf).pvalue > 0.01
    deviations = (coefficients.transpose(0, 2, 1).reshape(40_000, -1) - mean) / np.sqrt(variances[:, :1])
    white = np.linalg.solve(np.linalg.cholesky(covariance), deviations.T)
    np.testing.assert_allclose(white @ white.T / 40_000, np.eye(h * steps), atol=0.03)


def test_drifting_variances_against_importance_sampling():
    # With ψ known to be 0, 1 / v follows the beta-gamma law that variance discounting stands for.
    (_, R, y), beta, n0, generator = case(2, 4), 0.6, 6.0, np.random.default_rng(2)
    precision, count, weights, path = generator.gamma(n0 / 2, 2 / 9.0, 400_000), n0, 1.0, []
    for values in y.T[1:]:
        precision = precision * generator.beta(beta * count / 2, (1 - beta) * count / 2, 400_000) / beta
        weights = weights * precision * np.exp(-precision * (values @ np.linalg.solve(R, values)) / 2)
        count = beta * count + 2
        path.append(precision)
    ours = 1 / filtered(y, R, [0.0], 1e-12, n0, 9.0, 1, beta).draw(100_000, generator)[1].numpy().T
    np.testing.assert_allclose(ours.mean(1), np.average(path, axis=1, weights=weights), rtol=0.02)
    np.testing.assert_allclose(np.cov(ours), np.cov(path, aweights=weights), rtol=0.06)


@pytest.mark.parametrize("length", [0, 1, 64, 65, 200, 4200])
@pytest.mark.parametrize("discount", [1e-3, 0.9, 1.0])
def test_discounted_sums_over_many_blocks_and_magnitudes(length, discount):
    terms = np.exp(10 * np.random.default_rng(0).standard_normal((2, length)))
    expected = np.array([list(accumulate(row, lambda total, term: discount * total + term)) for row in terms])
    np.testing.assert_allclose(discounted(torch.tensor(terms), discount), expected, rtol=1e-12)
    backward = discounted(torch.tensor(terms).flip(-1), discount, backward=True)
    np.testing.assert_allclose(backward.flip(-1), expected, rtol=1e-12)
