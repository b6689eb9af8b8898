"""Every kernel and level correlation against loops written from the papers."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import expit

from qqgp_torch import InputError, kernels
from qqgp_torch.kernels import Pairs
from qqgp_torch.kernels.levels import LEVEL_CORRELATIONS, level_family, with_unseen
from tests import reference
from tests.kernels.cases import BUILDERS, FAMILIES, random_runs, shaken


def expected_levels(family, raw, m):
    """The meaning of the raw parameters is as each family documents it."""
    match type(family).__name__:
        case "Exchangeable":
            return reference.exchangeable(np.exp(-np.exp(raw[0])), m)
        case "Multiplicative":
            return reference.multiplicative(np.exp(raw))
        case "Unrestricted":
            return reference.unrestricted(np.pi * expit(raw), m)
        case "Latent":
            return reference.latent(raw, m, family.dimensions)
        case "Grouped":
            gamma = expit(raw[0])
            return reference.grouped(gamma + (1 - gamma) * expit(raw[1:]), gamma, family.groups)
        case "Toeplitz":
            return reference.toeplitz(np.tanh(raw))
        case "Autoregressive":
            return reference.autoregressive(np.exp(-np.exp(raw[0])), m)
        case "Monotone":
            return reference.monotone(np.exp(raw))
        case "Shrunk" if family.dimensions:
            return reference.shrunk(np.exp(raw[0]), np.ones(m), raw[1:].reshape(m, -1))
        case "Shrunk":
            return reference.shrunk(np.exp(raw[0]), np.exp(raw[1:]), np.zeros((m, 1)))


def expected_kernel(kernel):
    """A function of two runs."""
    counts, values = kernel.level_counts, {name: getattr(kernel, name).detach().numpy() for name in kernel.declared}
    r = partial(reference.correlation, kernel.correlation, power=2 * values.get("half_power", [1.0])[0])
    variance, theta, own = values["variance"], values.get("theta"), values.get("level_theta")
    tables = [
        expected_levels(family, getattr(kernel, f"raw_levels_{h}").detach().numpy(), kernel.sizes[h])
        for h, family in enumerate(getattr(kernel, "families", ()))
    ]
    ends = np.cumsum(counts, dtype=int)
    match type(kernel).__name__:
        case "EzGPKernel":
            return lambda a, b: reference.ezgp(r, a, b, variance, theta, np.split(own, ends)[:-1])
        case "EEzGPKernel":
            free = np.split(own, ends - np.arange(1, len(counts) + 1))[:-1]
            return lambda a, b: reference.eezgp(r, a, b, variance, theta, free)
        case "SEzGPKernel":
            return lambda a, b: reference.sezgp(r, a, b, variance, theta, own, counts)
        case "ProductKernel":
            return lambda a, b: reference.product(r, a, b, variance[0], theta, tables)
        case "AdditiveKernel" if not counts:
            return lambda a, b: variance[0] * r(theta[0], a, b)
        case "AdditiveKernel":
            return lambda a, b: reference.additive(r, a, b, variance, theta, tables)
        case "CombinationKernel":
            return lambda a, b: reference.over_combinations(r, a, b, variance[0], theta, tables[0], counts)
        case "NestedKernel":
            return lambda a, b: reference.nested(r, a, b, values, tables)
        case "IndependentKernel":
            return lambda a, b: reference.independent(r, a, b, variance, theta, counts)


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.parametrize(
    ("correlation", "p", "counts"),
    [
        ("gaussian", 3, (3, 2)),
        ("matern52", 2, (2, 1, 3)),
        ("matern32", 1, (4,)),
        ("power", 2, (2, 3)),
        ("gaussian", 0, (3, 2)),
        ("matern52", 2, ()),
    ],
)
def test_kernel_is_the_papers_formula(name, correlation, p, counts):
    kernel = shaken(BUILDERS[name](p, counts, correlation=correlation))
    x2 = random_runs([18], p, counts)  # wide enough for the matrix-product path, which pairs in a column avoid
    x1 = torch.cat([x2[:1], random_runs([4], p, counts, seed=1)])
    covariance = expected_kernel(kernel)
    expected = np.array([[covariance(a, b) for b in x2.tolist()] for a in x1.tolist()])
    with torch.no_grad():
        np.testing.assert_allclose(kernel(x1, x2).to_dense(), expected, rtol=1e-11, atol=1e-14)
        np.testing.assert_allclose(kernel(x2, x1).to_dense(), expected.T, rtol=1e-11, atol=1e-14)
        packed = Pairs(x1.unsqueeze(-2), x2.expand(5, -1, -1), counts)
        np.testing.assert_allclose(kernel.evaluate(packed), expected, rtol=1e-11, atol=1e-14)
        terms = sum(kernel.term(k).dense(x1, x2) for k in range(len(kernel.term_labels())))
        np.testing.assert_allclose(terms, expected, rtol=1e-11, atol=1e-14)


def test_parameter_counts_are_xiaos():
    p, counts = 3, (3, 4, 2)
    q, total = len(counts), sum(counts)
    sizes = {name: sum(raw.numel() for raw in BUILDERS[name](p, counts).parameters()) for name in BUILDERS}
    assert sizes["ezgp"] == 1 + p + q + p * total
    assert sizes["eezgp"] == 1 + p + total
    assert sizes["sezgp"] == 1 + 2 * p + q


def test_every_family_is_tested():
    assert {type(build(3)) for build in FAMILIES.values()} == set(LEVEL_CORRELATIONS.values())


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("m", [1, 2, 3, 6])
def test_level_correlation_is_the_papers_formula_and_valid_up_to_its_bounds(name, m):
    family, generator = FAMILIES[name](m), np.random.default_rng(m)
    parameter = family.parameter(m)
    raw = generator.standard_normal((3, *parameter.shape))
    expected = [expected_levels(family, member, m) for member in raw]
    np.testing.assert_allclose(family.matrix(torch.tensor(raw), m), expected, atol=1e-12)

    size = (50, *parameter.shape)
    extreme = np.concatenate([generator.uniform(*parameter.bounds, size), generator.choice(parameter.bounds, size)])
    matrices = family.matrix(torch.tensor(extreme), m)
    for matrix in (matrices, *([with_unseen(matrices, [0, m - 2])] if m > 2 else [])):
        np.testing.assert_allclose(matrix.diagonal(dim1=-2, dim2=-1), 1, atol=1e-12)
        np.testing.assert_allclose(matrix, matrix.mT, atol=1e-14)
        assert torch.linalg.eigvalsh(matrix).min() > -1e-12
    assert level_family(family.to_dict()) == family


@pytest.mark.parametrize("name", ["multiplicative", "unrestricted", "toeplitz"])
def test_richer_families_start_exactly_at_the_exchangeable_fit(name):
    kernel = kernels.ProductKernel(2, (4, 3), name)
    simpler, x = shaken(kernel.simpler()), random_runs([9], 2, (4, 3))
    torch.testing.assert_close(kernel.started_from(simpler).dense(x, x), simpler.dense(x, x))


def test_levels_with_no_run_are_a_multiple_of_the_mean_of_the_others_plus_a_part_of_their_own():
    points, unseen, seen = np.random.default_rng(0).random(6), [1, 4], [0, 2, 3, 5]
    matrix = np.exp(-3 * np.subtract.outer(points, points) ** 2)
    typical = matrix[np.ix_(seen, seen)][~np.eye(4, dtype=bool)].mean()
    mixing = np.eye(6)[:, seen]
    mixing[unseen] = typical / (1 + 3 * typical)
    expected = mixing @ matrix[np.ix_(seen, seen)] @ mixing.T
    np.fill_diagonal(expected, 1)
    np.testing.assert_allclose(with_unseen(torch.tensor(matrix), unseen), expected, atol=1e-14)


def test_a_level_with_no_run_is_exchangeable_with_the_others():
    matrix = reference.exchangeable(0.6, 4)
    arbitrary = matrix.copy()
    arbitrary[2, [0, 1, 3]] = arbitrary[[0, 1, 3], 2] = 0.1, -0.2, 0.3
    np.testing.assert_allclose(with_unseen(torch.tensor(arbitrary), [2]), matrix)
    assert 0 < with_unseen(torch.ones(2, 2), [1])[0, 1] < 0.9  # one level that was run says nothing of another


def test_parameters_are_set_in_natural_units():
    kernel = kernels.EzGPKernel(2, [2])
    kernel.theta = [3.0, 0.5]
    np.testing.assert_allclose(kernel.raw_theta.detach(), np.log([3.0, 0.5]))
    with pytest.raises(InputError, match="theta cannot be -1"):
        kernel.theta = -1.0
    with pytest.raises(InputError, match=r"theta has shape \(2,\), not \(3,\)"):
        kernel.theta = [1.0, 2.0, 3.0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.EzGPKernel(-1), "n_quantitative must be"),
        (lambda: kernels.EzGPKernel(1, [0]), "level count"),
        (lambda: kernels.EzGPKernel(1, correlation="matern"), "Did you mean 'matern"),
        (lambda: kernels.ProductKernel(1, [2], "free"), "Unknown level correlation 'free'"),
        (lambda: kernels.ProductKernel(1, [2, 2], ["latent"]), "needs 2 entries"),
        (lambda: kernels.ProductKernel(1, [3], kernels.Grouped([0, 1])), "each of the 3 levels"),
        (lambda: kernels.ProductKernel(1, [500], "unrestricted"), "124,750 parameters"),
        (lambda: kernels.IndependentKernel(1, [50, 50]), "there are 2,500"),
        (lambda: kernels.Latent(0), "dimensions must be"),
        (lambda: kernels.EzGPKernel(1, [2])(torch.zeros(3, 3)).to_dense(), "got 3 in all"),
        (lambda: kernels.EzGPKernel(1, [2])(torch.full((3, 2), 0.5)).to_dense(), "Column 1 .* not 0.5"),
        (lambda: kernels.EzGPKernel(1, [2])(torch.full((3, 2), 2.0), diag=True), "from 0 to 1, not 2"),
    ],
)
def test_bad_input_names_the_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()
