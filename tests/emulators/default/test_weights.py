"""The weights of the recipes, against a general optimiser."""

import numpy as np
import pytest
from scipy import optimize, special

from qqgp_torch.auto.weights import stacking_weights
from qqgp_torch.tuning import EVEN_WEIGHTS


def errors(sizes, count, seed=0):
    generator = np.random.default_rng(seed)
    return generator.normal(size=count) + np.array(sizes)[:, None] * generator.normal(size=(len(sizes), count))


@pytest.mark.parametrize("count", [20, 200, 1_000])
def test_they_are_the_posterior_mode(count):
    given = errors([0.5, 0.7, 0.9], count)

    def loss(logits):
        weights = special.softmax(logits)
        return count / 2 * np.log(np.square(weights @ given).sum()) - EVEN_WEIGHTS * np.log(weights).sum()

    expected = special.softmax(optimize.minimize(loss, np.zeros(3)).x)
    np.testing.assert_allclose(stacking_weights(given), expected, atol=2e-3)


def test_a_tie_is_shared_and_a_loser_or_a_failure_gets_nothing():
    good = np.random.default_rng(0).normal(size=100)
    np.testing.assert_allclose(stacking_weights(np.stack([good, good, 30 * good, np.nan * good])), [0.5, 0.5, 0, 0])


def test_a_limit_keeps_the_best():
    assert np.flatnonzero(stacking_weights(errors([1.0, 0.3, 0.9, 0.35], 500), most=2)).tolist() == [1, 3]


def test_errors_of_opposite_signs_are_made_to_cancel():
    common, first, second = np.random.default_rng(0).normal(size=(3, 2_000))
    weights = stacking_weights(np.stack([2 * common + 0.2 * first, -common + 0.2 * second]))
    np.testing.assert_allclose(weights, [1 / 3, 2 / 3], atol=0.02)
