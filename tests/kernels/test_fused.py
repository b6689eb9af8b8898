"""The fused steps against autograd through the plain formulas."""

import numpy as np
import pytest
import torch

from qqgp_torch.kernels.fused import Blend, Gaussian, Matern
from qqgp_torch.kernels.pairs import FusedPairs, Pairs
from tests.kernels.cases import BUILDERS, random_runs, shaken


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(len(shape)))


@pytest.mark.parametrize("name", ["matern32", "matern52"])
def test_materns_gradient(name):
    assert torch.autograd.gradcheck(Matern.apply, ((-3 * uniform(2, 3, 4)).requires_grad_(), name))


def test_the_gaussians_gradient():
    assert torch.autograd.gradcheck(Gaussian.apply, (-3 * uniform(2, 3, 4)).requires_grad_())


def test_base_two_loses_no_digit_that_a_nugget_would_need():
    exponent = -np.r_[0, np.logspace(-20, 4, 500)].astype(np.longdouble)
    r3, r5 = np.sqrt(-6 * exponent), np.sqrt(-10 * exponent)
    given = torch.from_numpy(exponent.astype(float))
    found = Gaussian.apply(given), Matern.apply(given, "matern32"), Matern.apply(given, "matern52")
    exact = np.exp(exponent), (1 + r3) * np.exp(-r3), (1 + r5 + r5**2 / 3) * np.exp(-r5)
    assert np.abs(np.array(found) - exact).max() < 5e-16
    assert [values[0] for values in found] == [1, 1, 1]


@pytest.mark.parametrize(("weights", "drops"), [((), ()), ((2,), ()), ((), (2,))])
def test_the_blends_gradient(weights, drops):
    values = uniform(*weights, 3).requires_grad_(), (-uniform(*drops, 3, 2, 4)).requires_grad_()
    assert torch.autograd.gradcheck(Blend.apply, values)


def test_a_factor_of_zero_leaves_the_blends_gradient_right():
    weights = torch.tensor([1.0, 0.5], dtype=torch.float64, requires_grad=True)
    Blend.apply(weights, weights.new_tensor([-1.0, -0.5]).view(2, 1, 1)).sum().backward()
    assert weights.grad.tolist() == pytest.approx([-0.75, 0.0])


@pytest.mark.parametrize("correlation", ["gaussian", "matern32", "matern52"])
@pytest.mark.parametrize("name", ["ezgp", "nested_levels", "nested_additive"])
def test_fused_pairs_give_the_same_values_and_gradients(name, correlation):
    kernel = shaken(BUILDERS[name](3, (3, 2), correlation=correlation, batch_shape=(2,)))
    x, results = random_runs([9], 3, (3, 2)), []
    for kind in (Pairs, FusedPairs):
        values = kernel.evaluate(kind.block(x, x, (3, 2)))
        results.append((values, *torch.autograd.grad((uniform(9, 9) * values).sum(), list(kernel.parameters()))))
    torch.testing.assert_close(*results, atol=1e-11, rtol=1e-10)
