"""New counts and shares, against SciPy's laws summed over a fine grid of the link."""

import numpy as np
import pytest
import torch
from scipy import special, stats

from qqgp_torch.likelihoods.new_results import NewCounts, NewShares
from qqgp_torch.transforms.distribution import Scale
from qqgp_torch.transforms.response import Log, Logit

OFFSET, UNIT = 0.7, 1.9  # from the latent value to the link
SCORES = np.linspace(-10, 10, 4001)
WEIGHTS = special.softmax(-(SCORES**2) / 2)
PROBABILITIES = np.array([0.001, 0.025, 0.3, 0.5, 0.9, 0.975, 0.999])
COUNTS = [(None, *link) for link in [(-4, 0.1), (-3, 2.0), (0, 0.95), (1, 1e-6), (3, 0.2), (4, 1.5), (13.8, 0.01)]]
SHARES = [(1, 0.5, 0.01), (1, -2, 4), (5, 1, 0.8), (20, -6, 0.5), (20, 4, 8), (1000, 0, 0.06), (1000, -3, 1)]
cases = pytest.mark.parametrize(("trials", "mean", "std"), COUNTS + SHARES)


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def ours(trials, mean, std):
    latent = tensor([(mean - OFFSET) / UNIT]), tensor([std / UNIT]), tensor([0.0])
    if trials is None:
        return NewCounts(Scale(Log(), OFFSET, UNIT), *latent)
    return NewShares(Scale(Logit(), OFFSET, UNIT, 0.0, 1.0), *latent, trials=tensor([trials]))


def laws(trials, mean, std):
    links = mean + std * SCORES
    return stats.poisson(np.exp(links)) if trials is None else stats.binom(trials, special.expit(links))


@cases
def test_quantiles_and_cdf(trials, mean, std):
    distribution, law = ours(trials, mean, std), laws(trials, mean, std)
    quantiles = distribution.value(tensor(special.ndtri(PROBABILITIES))[:, None])
    k = np.rint(quantiles.numpy() * (trials or 1))
    at_most, below = law.cdf(k) @ WEIGHTS, law.cdf(k - 1) @ WEIGHTS
    assert (below < PROBABILITIES + 1e-4).all() and (at_most > PROBABILITIES - 1e-4).all()
    for shift, expected in (0.0, at_most), (0.4, at_most), (-0.4, below):
        scores = distribution.normal_score(quantiles + shift / (trials or 1))
        assert special.ndtr(scores.numpy().ravel()) == pytest.approx(expected, abs=1e-4)


@cases
def test_moments(trials, mean, std):
    law = laws(trials, mean, std)
    centre = law.mean() @ WEIGHTS
    spread = np.sqrt((law.var() + (law.mean() - centre) ** 2) @ WEIGHTS)
    moments = [float(value) * (trials or 1) for value in ours(trials, mean, std).moments()]
    assert moments == pytest.approx([centre, spread], rel=1e-4)


@cases
def test_draws(trials, mean, std):
    generator = np.random.default_rng(0)
    draws = ours(trials, mean, std).draws(tensor(generator.standard_normal((20_000, 1))), generator)
    k = np.rint(draws.numpy() * (trials or 1))
    assert draws.numpy() == pytest.approx(k / (trials or 1))
    points = np.quantile(k, PROBABILITIES, method="lower")
    assert (k <= points).mean(0) == pytest.approx(laws(trials, mean, std).cdf(points[:, None]) @ WEIGHTS, abs=0.012)
