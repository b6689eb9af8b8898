"""The exact solver against plain NumPy, and its gradients against Xiao's Appendix B."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from qqgp_torch import Exact, InputError, kernels
from qqgp_torch.context import Context
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.likelihoods.noise import NoNoise
from qqgp_torch.linalg import memory
from qqgp_torch.linalg.cholesky import FIRST_NUGGET, factorise, gaussian_terms, inverse_columns
from qqgp_torch.solvers.exact import matrix
from qqgp_torch.solvers.exact import solver as exact
from qqgp_torch.solvers.exact.solver import ExactObjective, ExactPosterior
from tests import reference
from tests.kernels.cases import BUILDERS, random_runs, shaken

P, COUNTS = 3, (3, 2)
LAYOUTS = ["folded", "kept", "recomputed"]


def problem(n, noise="estimated", trend="constant", name="ezgp"):
    x, generator = random_runs([n], P, COUNTS), np.random.default_rng(1)
    y = torch.sin(5 * x[:, 0]) + x[:, 1] * x[:, 3] + 0.1 * torch.tensor(generator.standard_normal(n))
    runs = Runs(x, y, torch.tensor(generator.uniform(0.01, 0.1, n)) if noise == "known" else None)
    process = Process.for_runs(
        BUILDERS[name](P, COUNTS), runs, trend=trend, noise=NoNoise() if noise == "none" else None
    )
    return process.at(process.vector + torch.tensor(generator.uniform(0, 2, process.vector.shape))), runs


def natural(process):
    kernel = process.kernel
    return kernel.variance.numpy(), kernel.theta.numpy(), np.split(kernel.level_theta.numpy(), [COUNTS[0]])


def basis(x, trend):
    columns = [x[:, 0] ** 0, *(x[:, :P].T - 0.5), x[:, 3] == 1, x[:, 3] == 2, x[:, 4] == 1]
    return np.array(columns).T[:, : {"zero": 0, "constant": 1, "linear": None}[trend]]


def covariance_and_scale(process, runs):
    variance, x = natural(process)[0].sum(), runs.x.numpy()
    own = np.exp(process.vector[-1].item())
    noise = runs.noise_var.numpy() / own if process.known else 0 if process.noise == NoNoise() else own * variance
    diagonal = np.eye(len(x)) * (noise + FIRST_NUGGET * variance)
    return reference.ezgp_matrix(x, x, *natural(process)) + diagonal, own if process.known else None


def use_layout(layout, monkeypatch):
    """Send a small matrix the way that a large one goes, in several blocks."""
    if layout != "folded":
        monkeypatch.setattr(matrix, "_MOST_FOLDED", 0)
        monkeypatch.setattr(kernels.MixedKernel, "block_rows", lambda *_: 9)
    if layout == "recomputed":
        monkeypatch.setattr(matrix, "_MOST_KEPT", 0)
        monkeypatch.setattr(matrix, "_CACHE_BYTES", 0)


def value_and_gradient(process, runs):
    at = process.at(process.vector.clone().requires_grad_())
    value = at.log_likelihood(ExactObjective(at, runs)(at))
    return value.detach(), torch.autograd.grad(value.sum(), at.vector)[0]


def check_against_numpy(process, runs):
    x, y, new, trend = runs.x.numpy(), runs.y.numpy(), random_runs([7], P, COUNTS, seed=2), process.trend.kind
    covariance, scale = covariance_and_scale(process, runs)
    expected = reference.Kriging(covariance, basis(x, trend), y, scale, process.restricted)
    evidence = Exact().objective(process, runs, Context())(process)
    assert process.log_likelihood(evidence).item() == pytest.approx(expected.log_likelihood, rel=1e-8)

    posterior = Exact().condition(process, runs, None, Context())
    cross, own = (reference.ezgp_matrix(new.numpy(), other, *natural(process)) for other in (x, new.numpy()))
    mean, joint = expected.predict(cross, own, basis(new.numpy(), trend))
    for ours in (posterior.mean(new), posterior.moments(new)[0], posterior.joint(new)[0]):
        np.testing.assert_allclose(ours, mean, atol=1e-8)
    np.testing.assert_allclose(posterior.moments(new)[1], joint.diagonal(), rtol=1e-6)
    np.testing.assert_allclose(posterior.joint(new)[1], joint, atol=1e-6 * joint.max())
    root = posterior.deviations(new, torch.eye(7, dtype=torch.float64))
    np.testing.assert_allclose(root @ root.mT, joint, atol=1e-6 * joint.max())
    added = covariance.diagonal().mean() - natural(process)[0].sum()
    assert posterior.noise.item() == pytest.approx(expected.scale * added, rel=1e-6, abs=1e-9)

    means, variances = posterior.loo()
    torch.testing.assert_close(posterior.loo_at(torch.tensor([5, 2])), (means[[5, 2]], variances[[5, 2]]))
    for row in range(0, len(x), 7) if len(x) < 100 else [len(x) - 1]:
        rest, out = np.delete(np.arange(len(x)), row), [row]
        others = reference.Kriging(covariance[np.ix_(rest, rest)], basis(x[rest], trend), y[rest], expected.scale)
        mean, variance = others.predict(covariance[out][:, rest], covariance[row, row], basis(x[out], trend))
        assert (means[row].item(), variances[row].item()) == pytest.approx((mean.item(), variance.item()), rel=1e-6)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("noise", ["none", "estimated", "known"])
@pytest.mark.parametrize("trend", ["zero", "constant", "linear"])
def test_matches_numpy_for_each_trend_and_noise(trend, noise, restricted):
    process, runs = problem(30 + restricted, noise, trend)
    check_against_numpy(replace(process, restricted=restricted), runs)


@pytest.mark.parametrize(
    ("n", "noise", "trend", "layout"),
    [
        (512, "estimated", "constant", matrix.FoldedMatrix),
        (513, "known", "zero", matrix.BlockedMatrix),
        (800, "known", "linear", matrix.BlockedMatrix),  # GPyTorch leaves Cholesky between these two
        (801, "estimated", "constant", matrix.BlockedMatrix),
    ],
)
def test_matches_numpy_on_both_sides_of_each_switch(n, noise, trend, layout):
    process, runs = problem(n, noise, trend)
    assert isinstance(matrix.covariance_matrix(runs.x, process), layout)
    check_against_numpy(process, runs)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_autograd_gives_the_gradients_of_appendix_b(layout, monkeypatch):
    use_layout(layout, monkeypatch)
    process, runs = problem(40, "known")
    process = process.at(torch.cat([process.vector[:-1], torch.zeros(1)]))  # a scale of 1, so Φ is the paper's
    (variance, theta, level_theta), x = natural(process), runs.x.numpy()
    fit = reference.Kriging(covariance_and_scale(process, runs)[0], basis(x, "constant"), runs.y.numpy(), scale=1)
    squares = [np.subtract.outer(column, column) ** 2 for column in x[:, :P].T]
    base = np.exp(-np.tensordot(theta, squares, 1))
    levels = [
        [np.outer(z == level, z == level) * np.exp(-np.tensordot(own, squares, 1)) for level, own in enumerate(thetas)]
        for z, thetas in zip(x[:, P:].T, level_theta, strict=True)
    ]
    derivatives = [
        base,
        *(sum(parts) for parts in levels),
        *(-variance[0] * square * base for square in squares),
        *(-variance[1 + h] * square * part for h, parts in enumerate(levels) for part in parts for square in squares),
    ]
    weights = fit.inverse @ fit.residual
    expected = [(np.trace(fit.inverse @ d) - weights @ d @ weights) / -2 for d in derivatives]
    ours = value_and_gradient(process, runs)[1] / process.vector.exp()  # the stored parameters are logarithms
    np.testing.assert_allclose(ours[:-1], expected, rtol=1e-7)


@pytest.mark.parametrize("name", BUILDERS)
def test_layouts_and_batches_agree_for_every_kernel(name, monkeypatch):
    process, runs = problem(33, name=name)
    vectors = torch.stack([process.vector, process.vector * 0.9])
    alone = [value_and_gradient(process.at(vector), runs) for vector in vectors]
    for layout in LAYOUTS:
        use_layout(layout, monkeypatch)
        together = value_and_gradient(process.at(vectors), runs)
        torch.testing.assert_close(together, tuple(map(torch.stack, zip(*alone, strict=True))))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("noise", "trend"), [("none", "zero"), ("estimated", "linear"), ("known", "constant")])
def test_gradcheck_of_the_likelihood(noise, trend, layout, monkeypatch):
    use_layout(layout, monkeypatch)
    process, runs = problem(20, noise, trend, "sezgp")
    process, objective = replace(process, restricted=True), ExactObjective(process, runs)

    def likelihood(vector):
        return process.at(vector).log_likelihood(objective(process.at(vector)))

    assert torch.autograd.gradcheck(likelihood, process.vector.clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(("batch", "noise_shape"), [((), (4,)), ((), (1,)), ((2,), (4,)), ((), (2, 1))])
def test_gradcheck_of_the_gaussian_terms(batch, noise_shape):
    generator = np.random.default_rng(0)
    shapes = [(*batch, 4, 4), noise_shape, (*batch, 1), (4, 2)]
    arguments = [torch.tensor(generator.uniform(0.5, 1.5, shape), requires_grad=True) for shape in shapes]
    assert torch.autograd.gradcheck(lambda root, *rest: gaussian_terms(root @ root.mT, *rest), arguments)


def test_a_batch_of_subsets_is_each_subset():
    process, runs = problem(40, "known")
    subsets, new = torch.arange(40).reshape(2, 20), random_runs([2, 3], P, COUNTS, seed=3)
    together, values = ExactPosterior(process, runs[subsets]), value_and_gradient(process, runs[subsets])[0]
    for k, subset in enumerate(subsets):
        alone = ExactPosterior(process, runs[subset]).moments(new[k])
        torch.testing.assert_close(tuple(part[k] for part in together.moments(new)), alone)
        torch.testing.assert_close(values[k], value_and_gradient(process, runs[subset])[0])


def test_predictions_in_chunks_are_the_same(monkeypatch):
    posterior, new = ExactPosterior(*problem(20)), random_runs([1100], P, COUNTS, seed=4)
    whole = posterior.moments(new)
    monkeypatch.setattr(exact, "_CROSS_VALUES", 1)
    torch.testing.assert_close(posterior.moments(new), whole)
    torch.testing.assert_close(posterior.mean(new), whole[0])


def test_the_nugget_grows_only_as_far_as_each_matrix_needs():
    ones, eye = torch.ones(3, 3, dtype=torch.float64), torch.eye(3, dtype=torch.float64)
    matrices = 50 * torch.stack([eye, ones - 3e-8 * eye, ones - eye / 2, eye * torch.nan])
    given = matrices.clone()
    root, nugget = factorise(matrices, ones.new_zeros(1), ones.new_full((1,), 50))
    np.testing.assert_allclose(nugget[:2, 0], [1e-12, 1e-7])
    torch.testing.assert_close(root[1] @ root[1].mT, matrices[1] + 50e-7 * eye, rtol=1e-12, atol=0)
    assert root[2:].isnan().all()
    torch.testing.assert_close(matrices, given, rtol=0, atol=0, equal_nan=True)


def test_memory_kept_for_the_gradient_does_not_grow_with_the_levels():
    def saved_bytes(m):
        x, sizes = random_runs([120], 3, [m] * 3), []
        runs = Runs(x, x[:, 0])
        process = Process.for_runs(shaken(kernels.EzGPKernel(3, [m] * 3)), runs)
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.nbytes), t)[1], lambda t: t):
            value_and_gradient(process, runs)
        return sum(sizes)

    assert saved_bytes(50) < 1.02 * saved_bytes(2)


def test_refuses_before_starting_what_memory_cannot_hold(monkeypatch):
    monkeypatch.setattr(memory, "usable_memory", lambda device: 10**9)
    with pytest.raises(InputError, match=r"11.2 GB for 20,000 runs, and 1.0 GB is free. Use method='vecchia'"):
        Exact().objective(*problem(20_000), Context())


@pytest.mark.parametrize("batch", [(), (2,)])
def test_columns_of_the_inverse_factor_equal_numpys(batch):
    root = np.tril(np.random.default_rng(0).normal(size=(*batch, 600, 600))) + 30 * np.eye(600)
    columns = [599, 300, 512, 511, 300, 257]
    found = inverse_columns(torch.tensor(root), torch.tensor(columns))
    np.testing.assert_allclose(found, np.linalg.inv(root)[..., columns], atol=1e-14)
