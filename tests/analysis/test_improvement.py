"""The closed forms of the search, against quadrature and plain Monte Carlo."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from qqgp_torch.analysis.search import improvement


def test_log_improvement_is_its_integral_and_keeps_its_order():
    z = np.array([-8.0, -1.0, 0.0, 2.0])
    integrals = [quad(lambda u, shift=shift: u * norm.pdf(u - shift), 0, 20, epsabs=0)[0] for shift in z]
    np.testing.assert_allclose(improvement.log_improvement(z), np.log(integrals))
    assert (np.diff(improvement.log_improvement(-np.logspace(12, -2, 200))) > 0).all()


@pytest.mark.parametrize(("offset", "reach"), [(0, 1), (-3, 0.5), (8, 2), (1, 1e-6), (0.2, 30)])
def test_closeness_to_a_target_is_its_integral(offset, reach):
    tent = quad(lambda y: (reach - abs(y)) * norm.pdf(y, offset, 0.7), -reach, reach, points=[0], epsabs=0)[0]
    assert improvement.log_closeness(*np.array([offset, 0.7, reach])) == pytest.approx(np.log(tent), abs=1e-4)


def test_the_chance_of_an_interval_keeps_its_digits_in_both_tails():
    for low, high in [(-1, 2), (20, np.inf), (-np.inf, -20), (20, 21)]:
        expected = np.log(quad(norm.pdf, low, high, epsabs=0)[0])
        assert improvement.log_between(np.zeros(1), np.ones(1), low, high).item() == pytest.approx(expected)


def volume(points):
    """What the points (..., n, k) beat above the origin, by inclusion and exclusion."""
    subsets = (list(own) for size in range(5) for own in itertools.combinations(range(points.shape[-2]), size + 1))
    return sum((-1) ** (len(own) + 1) * points[..., own, :].min(-2).clip(min=0).prod(-1) for own in subsets)


@pytest.mark.parametrize("goals", [1, 2, 3])
def test_expected_hypervolume_gain_against_draws(goals):
    generator = np.random.default_rng(goals)
    front, (mean, std) = generator.random((4, goals)), generator.uniform(0.3, 0.8, (2, goals))
    draws = generator.normal(mean, std, (200_000, 1, goals))
    gain = volume(np.concatenate([np.broadcast_to(front, (len(draws), 4, goals)), draws], axis=1)) - volume(front)
    excesses = [
        lambda edge, m=m, s=s: np.log(s) + improvement.log_improvement((m - edge) / s)
        for m, s in zip(mean, std, strict=True)
    ]
    found = improvement.log_hypervolume_gain(excesses, improvement.open_boxes(front, np.zeros(goals)))
    assert np.exp(found).item() == pytest.approx(gain.mean(), rel=0.02)
