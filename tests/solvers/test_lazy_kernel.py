"""A stock GPyTorch model gives the dense results through `LazyKernel`, and never holds the matrix."""

from contextlib import ExitStack
from importlib.util import find_spec

import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.kernels import EzGPKernel, MixedKernel
from tests.solvers.tables import encoded
from tests.solvers.test_lazy import EveryOperation

import gpytorch  # isort: skip (after the quiet import)

RUNS = 150


class Stock(gpytorch.models.ExactGP):
    def __init__(self, runs, kernel):
        super().__init__(runs.x, runs.y, gpytorch.likelihoods.GaussianLikelihood())
        self.constant, self.kernel = gpytorch.means.ConstantMean(), gpytorch.kernels.ScaleKernel(kernel)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.constant(x), self.kernel(x))


@pytest.fixture(autouse=True)
def iterative(monkeypatch):
    """Small tiles, and the solvers that GPyTorch uses for large tables. Gives the size of each block of pairs."""
    sizes, evaluate = [], MixedKernel.evaluate

    def measured(kernel, pairs):
        block = evaluate(kernel, pairs)
        sizes.append(block.numel())
        return block

    monkeypatch.setattr(MixedKernel, "evaluate", measured)
    monkeypatch.setattr(MixedKernel, "block_rows", lambda self, columns, device: max(1, 64**2 // columns))
    settings = gpytorch.settings
    with ExitStack() as stack, torch.random.fork_rng():
        for setting in (
            *(settings.max_cholesky_size(0), settings.max_eager_kernel_size(0), settings.min_preconditioning_size(0)),
            *(settings.cg_tolerance(5e-5), settings.eval_cg_tolerance(5e-5), settings.max_preconditioner_size(30)),
        ):
            stack.enter_context(setting)
        yield sizes


def likelihood_and_gradient(kernel):
    runs = encoded(RUNS)
    model = Stock(runs, kernel).double()
    torch.manual_seed(0)  # the same probes for the log determinant
    value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(runs.x), runs.y)
    return value, torch.autograd.grad(value, list(model.parameters()))


def predictions(kernel):
    new = encoded(7, seed=1).x.requires_grad_()
    predicted = Stock(encoded(RUNS), kernel).double().eval()(new)
    slopes = torch.autograd.grad((predicted.mean + predicted.variance).sum(), new)[0]
    return predicted.mean, predicted.covariance_matrix, slopes


def test_training_equals_that_of_the_stored_matrix(iterative):
    lazy = likelihood_and_gradient(qq.LazyKernel(EzGPKernel(2, (3, 2)), backend="torch"))
    assert max(iterative) <= 64**2
    torch.testing.assert_close(lazy, likelihood_and_gradient(EzGPKernel(2, (3, 2))), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("backend", ["torch", "keops"])
def test_predictions_equal_those_by_cholesky(backend, monkeypatch):
    if backend == "keops" and not find_spec("pykeops"):
        pytest.skip("the keops extra is not installed")
    with gpytorch.settings.max_cholesky_size(RUNS):
        exact = predictions(EveryOperation())
    shapes, dense = [], MixedKernel.dense
    monkeypatch.setattr(MixedKernel, "dense", lambda k, a, b: shapes.append(len(a) * len(b)) or dense(k, a, b))
    lazy = predictions(qq.LazyKernel(EveryOperation(), backend=backend))
    assert max(shapes) == 7 * RUNS
    torch.testing.assert_close(lazy, exact, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("same", "moving"), [(True, False), (True, True), (False, True)])
@pytest.mark.parametrize("columns", [(RUNS,), (RUNS, 3), (2, RUNS, 3)])
def test_a_product_and_its_gradients_equal_the_dense_ones(same, moving, columns):
    kernel, x2 = EveryOperation(), encoded(RUNS).x.requires_grad_(moving)
    x1 = x2 if same else encoded(70, seed=1).x.requires_grad_()
    rhs = torch.randn(columns, dtype=torch.float64, requires_grad=True)
    wanted = [*kernel.parameters(), rhs, *([x1, x2] if moving else [])]
    results = []
    for matrix in (qq.LazyKernel(kernel, backend="torch")(x1, x2), kernel.dense(x1, x2)):
        product = matrix @ rhs
        results.append((product, torch.autograd.grad(product.sin().sum(), wanted)))
    torch.testing.assert_close(*results)


def test_parts_of_the_operator_are_those_of_the_matrix():
    kernel, x = EveryOperation(), encoded(20).x
    operator, matrix = qq.LazyKernel(kernel, backend="torch")(x).evaluate_kernel(), kernel.dense(x, x)
    rows = torch.tensor([3, 0, 7])
    for part in (lambda m: m[2:9, 5:].mT, lambda m: m[rows], lambda m: m[4], lambda m: m[rows, rows + 1]):
        torch.testing.assert_close(part(operator).to_dense(), part(matrix))
    torch.testing.assert_close(operator.diagonal(), matrix.diagonal())


def test_what_it_cannot_do_is_refused():
    kernel, x = EzGPKernel(2, (3, 2)), encoded(9).x
    with pytest.raises(qq.InputError, match="around the LazyKernel"):
        qq.LazyKernel(gpytorch.kernels.ScaleKernel(kernel))
    with pytest.raises(qq.InputError, match="no batch"):
        qq.LazyKernel(kernel)(x.expand(2, -1, -1)).to_dense()
    kernel.register_parameter("extra", torch.nn.Parameter(torch.ones(1)))
    with pytest.raises(qq.InputError, match="'extra' no gradient"):
        qq.LazyKernel(kernel)
