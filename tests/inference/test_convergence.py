"""The diagnostics at the edges, where Pyro's own give NaN, infinity or a negative size."""

import numpy as np
import pytest
from scipy.signal import lfilter

from qqgp_torch.inference.nuts.convergence import diagnose, effective_size, r_hat


def test_a_constant_has_mixed_and_stuck_chains_have_not():
    draws = np.ones((4, 20, 2))
    draws[..., 1] = np.arange(4)[:, None]
    assert r_hat(draws).tolist() == [1, 1e6]


def test_a_model_with_nothing_to_sample_has_mixed():
    found = diagnose(np.empty((2, 10, 0)), 0)
    assert (found["r_hat"], found["effective_sample_size"]) == (1, 20)


def test_alternating_draws_reach_the_upper_bound_of_the_effective_size():
    draws = lfilter([1], [1, 0.9], np.random.default_rng(0).standard_normal((4, 100, 5)), axis=1)
    assert effective_size(draws) == pytest.approx(400 * np.log10(400))
