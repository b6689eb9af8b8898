"""What every kernel must do, as a GPyTorch kernel and as a covariance."""

import pickle
import unittest

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.test import base_kernel_test_case
from hypothesis import given, settings
from hypothesis import strategies as st

from qqgp_torch import kernels
from tests.kernels.cases import BUILDERS, random_runs, shaken

P, COUNTS = 2, (3, 2)
CORRELATIONS = ["gaussian", "matern52", "matern32", "power"]
every_kernel = pytest.mark.parametrize("name", BUILDERS)


def make(name, **options):
    return shaken(BUILDERS[name](P, COUNTS, **options))


class GPyTorchCase(base_kernel_test_case.BaseKernelTestCase, unittest.TestCase):
    """GPyTorch's own checks. Its column counts vary, so the last column is a factor and the rest quantitative."""

    __test__ = False
    name, columns = "", 2

    def create_kernel_no_ard(self, **options):
        self.columns = len(options.get("active_dims", range(self.columns)))
        return shaken(BUILDERS[self.name](self.columns - 1, [3], **options))

    def create_kernel_ard(self, num_dims, **options):
        return self.create_kernel_no_ard(**options)

    def create_data_no_batch(self):
        return random_runs([20], 6, [3] * 4)

    def create_data_single_batch(self):
        return random_runs([2, 3], 1, [3])

    def create_data_double_batch(self):
        return random_runs([3, 2, 20], 1, [3])

    def test_kernel_dtype_device(self):
        """Unlike GPyTorch's, our parameters start as float64 whatever the default dtype."""
        kernel = self.create_kernel_no_ard()
        assert (kernel.dtype, kernel.device) == (torch.float64, torch.device("cpu"))
        assert kernel.to(torch.float32).dtype == torch.float32


@every_kernel
def test_gpytorchs_base_case(name):
    checks = [check for check in dir(GPyTorchCase) if check.startswith("test_")]
    assert len(checks) >= 13
    for check in checks:
        case = GPyTorchCase(check)
        case.name = name
        getattr(case, check)()


def test_every_exported_kernel_is_held_to_the_contract():
    exported = {getattr(kernels, name) for name in kernels.__all__ if name.endswith("Kernel")}
    assert exported - {kernels.MixedKernel} == {type(make(name)) for name in BUILDERS}


@every_kernel
def test_rectangles_diagonals_and_batches_agree(name):
    kernel, x = make(name, batch_shape=[4]), random_runs([20], P, COUNTS)
    whole = kernel(x).to_dense()
    assert whole.shape == (4, 20, 20)
    torch.testing.assert_close(kernel(x[:3], x[3:]).to_dense(), whole[:, :3, 3:])
    torch.testing.assert_close(kernel(x)[1:3, 2:7, :4].to_dense(), whole[1:3, 2:7, :4])
    # As many runs as kernels, which GPyTorch would take for a full matrix.
    torch.testing.assert_close(kernel(x[:4], diag=True), whole.diagonal(dim1=-2, dim2=-1)[:, :4])
    torch.testing.assert_close(kernel(x[:4], x[4:8], diag=True), whole[:, :4, 4:8].diagonal(dim1=-2, dim2=-1))
    torch.testing.assert_close(kernel[2](x).to_dense(), whole[2])
    torch.testing.assert_close(kernel(torch.stack([x, x]).unsqueeze(1)).to_dense(), torch.stack([whole, whole]))
    torch.testing.assert_close(kernel(x.float()).to_dense(), whole.float())


@every_kernel
def test_copies_agree(name):
    kernel, x = make(name, correlation="power"), random_runs([6], P, COUNTS)
    rebuilt = type(kernel)(**kernel.options())
    rebuilt.load_state_dict(kernel.state_dict())
    for other in (rebuilt, pickle.loads(pickle.dumps(kernel))):
        assert torch.equal(other(x).to_dense(), kernel(x).to_dense())


def test_a_matrix_built_in_blocks_is_the_same():
    kernel, x1, x2 = make("ezgp"), random_runs([300], P, COUNTS), random_runs([1000], P, COUNTS, seed=1)
    assert kernel.block_rows(len(x2), x2.device) < len(x1)
    whole = kernel.evaluate(kernels.Pairs.block(x1, x2, COUNTS))
    torch.testing.assert_close(kernel.dense(x1, x2), whole)
    with torch.no_grad():
        torch.testing.assert_close(kernel.dense(x1, x2), whole)


def test_integer_level_codes_are_taken_as_they_are():
    kernel, x = shaken(kernels.ProductKernel(0, COUNTS, "unrestricted")), random_runs([6], 0, COUNTS)
    assert torch.equal(kernel(x.long()).to_dense(), kernel(x).to_dense())


@every_kernel
@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**31),
    p=st.integers(0, 3),
    counts=st.lists(st.integers(1, 4), min_size=1, max_size=3),
    correlation=st.sampled_from(CORRELATIONS),
)
def test_positive_semidefinite(name, seed, p, counts, correlation):
    x = random_runs([24], p, counts, seed)
    x[-3:, :p] = x[:3, :p]
    kernel = shaken(BUILDERS[name](p, counts, correlation=correlation).for_runs(x[:3]), seed, size=2.0)
    with torch.no_grad():
        matrix = kernel.dense(x, x)
    torch.testing.assert_close(matrix, matrix.mT)
    assert torch.linalg.eigvalsh(matrix)[0] > -1e-12 * matrix.trace()


@every_kernel
@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_gradients_are_finite_at_coincident_runs(name, correlation):
    kernel = make(name, correlation=correlation)
    x = random_runs([6], P, COUNTS).repeat(3, 1).requires_grad_()
    gradients = torch.autograd.grad(kernel(x).to_dense().square().sum(), [x, *kernel.parameters()])
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


@every_kernel
def test_gradients_match_differences(name):
    kernel, x = make(name, correlation="matern52"), random_runs([21], P, COUNTS)

    def covariance(quantitative, *raw):
        moved = torch.cat([quantitative, x[:3, P:]], dim=-1)
        return kernel.bind(dict(zip(kernel.declared, raw, strict=True))).dense(moved, x[3:])

    arguments = (x[:3, :P].clone().requires_grad_(), *kernel.raw_values().values())
    assert torch.autograd.gradcheck(covariance, arguments, fast_mode=True)


class PlainGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean, self.kernel = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


@pytest.mark.parametrize(
    "build",
    [
        lambda: kernels.EzGPKernel(P, COUNTS),
        lambda: kernels.ProductKernel(P, COUNTS, "latent") + kernels.SEzGPKernel(P, COUNTS),
        lambda: gpytorch.kernels.ScaleKernel(kernels.AdditiveKernel(P, COUNTS, "unrestricted")),
        lambda: gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.RBFKernel(active_dims=[0, 1]) * kernels.ProductKernel(0, COUNTS, active_dims=[2, 3])
        ),
    ],
    ids=["alone", "sum", "scaled", "product"],
)
def test_trains_in_a_plain_exact_gp(build):
    x = random_runs([60], P, COUNTS)
    y = torch.sin(4 * x[:, 0]) + x[:, 1] * x[:, 2] - x[:, 3]
    model = PlainGP(x[:40], y[:40], build()).double()
    before = [raw.detach().clone() for raw in model.kernel.parameters()]
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Rprop(model.parameters(), lr=0.3)
    for _ in range(15):
        optimiser.zero_grad()
        (-likelihood(model(x[:40]), y[:40])).backward()
        optimiser.step()
    assert all((raw != old).all() for raw, old in zip(model.kernel.parameters(), before, strict=True))
    with torch.no_grad():
        prediction = model.eval()(x[40:])
    assert np.std((prediction.mean - y[40:]).numpy()) < 0.2 * y.std()
    assert (prediction.variance > 0).all()
