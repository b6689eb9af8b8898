"""One result and a normal prediction of its latent value, against SciPy's laws on a fine grid."""

import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, special, stats

from qqgp_torch.likelihoods.censored import Censored
from qqgp_torch.likelihoods.discrete import Binomial, Count

OFFSET, UNIT = 0.7, 1.9  # from the latent value to the link
PROBABILITIES = np.array([0.025, 0.2, 0.5, 0.8, 0.975])


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64).reshape(-1)


def log_probability(k, trials, link, prior):
    """Of k successes, or with no trials of the count k, times that of the pseudo-results."""
    if trials is None:
        return (k + prior) * link - np.exp(np.minimum(link, 300)) - special.gammaln(k + 1)
    ways = -np.log1p(trials) - special.betaln(k + 1, trials - k + 1)
    return ways + (k + prior) * special.log_expit(link) + (trials - k + prior) * special.log_expit(-link)


def on_a_grid(k, trials, mean, std, prior):
    """The log probability of the result, and the mean, standard deviation and cdf of the link given it."""

    def log_joint(link):
        return log_probability(k, trials, link, prior) - ((link - mean) / std) ** 2 / 2

    def slope(link):
        expected = np.exp(min(link, 300)) if trials is None else (trials + 2 * prior) * special.expit(link)
        return k + prior - expected - (link - mean) / std**2

    mode = optimize.brentq(slope, -200, 200, xtol=1e-14)
    top = log_joint(mode)
    ends = [optimize.bisect(lambda f: log_joint(f) - top + 30, mode, mode + side * 9 * std) for side in (-1, 1)]
    links = np.linspace(*ends, 8001)
    density = np.exp(log_joint(links) - top)
    below = integrate.cumulative_trapezoid(density, links, initial=0)
    centre = np.average(links, weights=density)
    spread = np.average((links - centre) ** 2, weights=density) ** 0.5
    total = top + np.log(below[-1] / (std * np.sqrt(2 * np.pi)))
    return total, centre, spread, lambda link: np.interp(link, links, below / below[-1])


def errors(k, trials, mean, std, prior=0.0):
    """Ours, in the log probability, in standard deviations twice, and in the probability of an imputed value."""
    count = len(PROBABILITIES)
    y, shared = tensor([k / (trials or 1)] * count), {"offset": OFFSET, "unit": UNIT, "prior": prior}
    likelihood = Count(y, **shared) if trials is None else Binomial(y, trials=tensor([trials] * count), **shared)
    prediction = tensor([(mean - OFFSET) / UNIT] * count), tensor([(std / UNIT) ** 2] * count)
    ours = likelihood.tilted(*prediction)
    imputed = OFFSET + UNIT * likelihood.imputed(*prediction, tensor(PROBABILITIES)).numpy()
    total, centre, spread, cdf = on_a_grid(k, trials, mean, std, prior)
    return np.abs(
        [
            float(ours.log_probability[0]) - total,
            (OFFSET + UNIT * float(ours.mean[0]) - centre) / spread,
            UNIT * float(ours.variance[0].sqrt()) / spread - 1,
            np.abs(cdf(imputed) - PROBABILITIES).max(),
        ]
    )


SHARES = [(1, 1), (0, 20), (7, 20), (1, 1000), (500_000, 10**6), (0, 10**6)]
COUNTS = [(0, None), (1, None), (30, None), (10**6, None)]


@pytest.mark.parametrize(("k", "trials"), SHARES + COUNTS)
def test_whole_numbers_under_narrow_wide_and_conflicting_predictions(k, trials):
    cases = itertools.product([-30, -2, 3, 14, 25], [1e-4, 0.01, 0.1, 1, 3, 100])
    worst = np.max([errors(k, trials, mean, std, prior=0.02 * (mean < 10)) for mean, std in cases], axis=0)
    assert (worst < [0.005, 0.002, 0.015, 0.04]).all(), worst


@pytest.mark.parametrize(("k", "trials"), [(1, 1), (0, 20), (7, 20), (0, None), (30, None)])
def test_whole_numbers_under_usual_predictions(k, trials):
    worst = np.max([errors(k, trials, *case) for case in itertools.product([-2, 0, 3], [0.1, 1, 3])], axis=0)
    assert (worst < [2e-5, 1e-4, 1e-4, 0.015]).all(), worst


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("shortfall", [-12, -2, 0, 1.5, 8, 30, 300])
def test_a_censored_value_far_into_either_tail(side, shortfall):
    limit, std, count = 2.0, 0.3, len(PROBABILITIES)
    likelihood = Censored(tensor([limit] * count), side=tensor([side] * count))
    prediction = tensor([limit - side * shortfall * std] * count), tensor([std**2] * count)
    ours = likelihood.tilted(*prediction)

    excess = np.linspace(0, 25 / max(shortfall, 1), 20_001)  # beyond the limit, in standard deviations
    density = np.exp(-excess * shortfall - excess**2 / 2)
    total = integrate.simpson(density, x=excess)
    mean = integrate.simpson(density * excess, x=excess) / total
    variance = integrate.simpson(density * (excess - mean) ** 2, x=excess) / total
    assert float(ours.log_probability[0]) == pytest.approx(np.log(total) + stats.norm.logpdf(shortfall), abs=1e-7)
    assert side * (float(ours.mean[0]) - limit) / std == pytest.approx(mean, rel=1e-5)
    assert float(ours.variance[0]) / std**2 == pytest.approx(variance, rel=1e-4)

    imputed = side * (likelihood.imputed(*prediction, tensor(PROBABILITIES)).numpy() - limit) / std
    expected = stats.truncnorm(shortfall, np.inf).ppf(PROBABILITIES) - shortfall
    assert np.sort(imputed) == pytest.approx(expected, abs=1e-6 if shortfall <= 30 else 0.02)


def test_an_exact_value_among_censored_ones_keeps_its_density():
    ours = Censored(tensor(2.0), side=tensor(0)).tilted(tensor(1.2), tensor(0.25))
    assert [float(value) for value in ours] == pytest.approx([stats.norm(1.2, 0.5).logpdf(2), 2, 0])
