"""The likelihoods for a stock variational model, against SciPy."""

import gpytorch
import numpy as np
import pytest
import torch
from scipy import special, stats

import qqgp_torch as qq
from qqgp_torch import likelihoods

MEAN, VARIANCE = np.array([-1.0, 0.3, 2.0]), np.array([0.2, 1.0, 0.5])
TRIALS, SIDES = np.array([1, 7, 40]), np.array([1, 0, -1])
GRID = np.linspace(-8, 8, 401)[:, None]
WEIGHTS = special.softmax(-(GRID[:, 0] ** 2) / 2)


def censored_density(y, f):
    law = stats.norm(f, 0.5**0.5)
    return np.select([SIDES > 0, SIDES < 0], [law.sf(y), law.cdf(y)], law.pdf(y))


def binomial_probability(y, link):
    return stats.binom.pmf(y, TRIALS, special.expit(link))


def count_probability(y, link):
    return stats.poisson.pmf(y, np.exp(link))


def dispersed(probability):
    return lambda y, f: np.tensordot(WEIGHTS, probability(y, f + 0.3**0.5 * GRID.reshape(-1, *[1] * f.ndim)), 1)


def with_value(likelihood, **values):
    return likelihood.double().initialize(**values)


CASES = {
    "binary": (likelihoods.BinaryLikelihood(), [1, 0, 1], {}, lambda y, f: stats.bernoulli.pmf(y, special.expit(f))),
    "binomial": (likelihoods.BinomialLikelihood(False), [0, 3, 40], {"trials": TRIALS}, binomial_probability),
    "dispersed binomial": (
        with_value(likelihoods.BinomialLikelihood(), dispersion=0.3),
        [0, 3, 40],
        {"trials": TRIALS},
        dispersed(binomial_probability),
    ),
    "count": (likelihoods.CountLikelihood(False), [0, 2, 11], {}, count_probability),
    "dispersed count": (
        with_value(likelihoods.CountLikelihood(), dispersion=0.3),
        [0, 2, 11],
        {},
        dispersed(count_probability),
    ),
    "censored": (
        with_value(likelihoods.CensoredLikelihood(), noise=0.5),
        [0, 1, 2],
        {"censored": SIDES},
        censored_density,
    ),
}


def normal(dtype=torch.float64):
    mean, variance = (torch.tensor(values, dtype=dtype) for values in (MEAN, VARIANCE))
    return gpytorch.distributions.MultivariateNormal(mean, variance.diag())


@pytest.mark.parametrize("case", CASES)
def test_both_objectives_match_scipy(case):
    likelihood, y, options, probability = CASES[case]
    nodes = slice(75, -75, 2)  # within 5 standard deviations, where SciPy's probabilities are not 0
    given = probability(np.array(y), MEAN + VARIANCE**0.5 * GRID[nodes])
    weights, y = WEIGHTS[nodes] / WEIGHTS[nodes].sum(), torch.tensor(y).double()
    with torch.no_grad():
        np.testing.assert_allclose(likelihood.log_marginal(y, normal(), **options), np.log(weights @ given), atol=1e-3)
        expected = likelihood.expected_log_prob(y, normal(), **options)
    np.testing.assert_allclose(expected, weights @ np.log(given), rtol=1e-3)


@pytest.mark.parametrize("case", ["dispersed binomial", "dispersed count", "censored"])
def test_gradients_match_differences(case):
    likelihood, y, options, _ = CASES[case]

    def objective(mean, variance):
        function = gpytorch.distributions.MultivariateNormal(mean, variance.diag())
        return likelihood.expected_log_prob(torch.tensor(y).double(), function, **options)

    moments = [torch.tensor(values, requires_grad=True) for values in (MEAN, VARIANCE)]
    assert torch.autograd.gradcheck(objective, moments)


@pytest.mark.parametrize("case", ["binary", "dispersed binomial", "dispersed count"])
def test_draws_follow_the_marginal(case):
    likelihood, _, options, _ = CASES[case]
    torch.manual_seed(0)
    with torch.no_grad():
        marginal = likelihood(normal(torch.float32), **options)
        draws = marginal.sample((20_000,))
        np.testing.assert_allclose(draws.mean(0), marginal.mean, rtol=0.04)
        np.testing.assert_allclose((draws == 0).float().mean(0), marginal.log_prob(torch.zeros(3)).exp(), atol=0.012)


class Model(gpytorch.models.ApproximateGP):
    def __init__(self, inducing):
        belief = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, belief, False))
        self.kernel = gpytorch.kernels.ScaleKernel(qq.kernels.ProductKernel(1, [2]))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[..., 0]), self.kernel(x))


@pytest.mark.parametrize("kind", ["binomial", "censored"])
def test_a_stock_model_learns_the_function_and_the_noise(kind):
    torch.manual_seed(0)
    x = torch.stack([torch.linspace(0, 1, 150), torch.arange(150) % 2], 1).double()
    truth = torch.sin(4 * x[:, 0]) + x[:, 1] / 2
    noisy = truth + 0.6 * torch.randn_like(truth)
    if kind == "binomial":
        likelihood, options = likelihoods.BinomialLikelihood(), {"trials": 30}
        y = torch.distributions.Binomial(30, logits=noisy).sample()
    else:
        likelihood, y, options = likelihoods.CensoredLikelihood(), noisy.clamp(max=1), {"censored": noisy > 1}
    model = Model(x[::15]).double()
    bound = gpytorch.mlls.VariationalELBO(likelihood.double(), model, num_data=len(x))
    optimiser = torch.optim.Adam(bound.parameters(), lr=0.1)
    for _ in range(100):
        optimiser.zero_grad()
        (-bound(model(x), y, **options)).backward()
        optimiser.step()
    assert (model.eval()(x).mean - truth).square().mean().sqrt() < 0.3  # half the noise
    assert (likelihood.dispersion if kind == "binomial" else likelihood.noise).item() == pytest.approx(0.36, rel=0.35)


@pytest.mark.parametrize(
    ("case", "y", "options", "message"),
    [
        ("binary", [0, 1, 2], {}, "at most their trials"),
        ("binomial", [0, 1, 2], {}, "needs the trials"),
        ("binomial", [0, 0, 0], {"trials": 0}, "at least 1"),
        ("count", [0, 1.5, 2], {}, "whole numbers"),
        ("censored", [0, 1, 2], {}, "needs the sides"),
        ("censored", [0, 1, 2], {"censored": [0, 2, 0]}, "must be 1"),
    ],
)
def test_bad_input_is_named(case, y, options, message):
    with pytest.raises(qq.InputError, match=message):
        CASES[case][0].expected_log_prob(torch.tensor(y).double(), normal(), **options)
