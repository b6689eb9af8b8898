"""The Kronecker path equals the dense one, and is taken only where it may be."""

import numpy as np
import pytest
import torch

from qqgp_torch.context import Context
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.recipe import KERNELS
from qqgp_torch.gp.runs import Runs
from qqgp_torch.linalg.kronecker import kronecker_terms
from qqgp_torch.solvers.exact.cross_array import find_cross_array
from qqgp_torch.solvers.exact.kronecker import KroneckerObjective, KroneckerPosterior
from qqgp_torch.solvers.exact.solver import Exact, ExactObjective, ExactPosterior
from tests.solvers.tables import process_for, scored


def crossed(left, right, known=None):
    rng = np.random.default_rng(0)
    x = rng.permutation([[*a, *b] for a in left for b in right])
    y = np.sin(3 * x[:, 0]) + x[:, 1] * x[:, -1] + 0.1 * rng.standard_normal(len(x))
    return Runs(torch.tensor(x), torch.tensor(y), None if known is None else torch.tensor(known + 0 * y))


def points_by_levels(known=None):
    return crossed(np.random.default_rng(1).random((18, 2)), [(a, b) for a in range(3) for b in range(2)], known)


@pytest.mark.parametrize(
    ("name", "trend", "batch", "known"),
    [("uc", "constant", (), None), ("ec", "linear", (2,), None), ("lvgp", "zero", (), 0.02)],
)
def test_equals_the_dense_solver(name, trend, batch, known):
    runs = points_by_levels(known)
    process = process_for(runs, name, trend=trend, batch=batch)
    objective = Exact().objective(process, runs, Context())
    assert isinstance(objective, KroneckerObjective)
    scores = [scored(score, process) for score in (objective, ExactObjective(process, runs))]
    torch.testing.assert_close(*scores, rtol=1e-7, atol=1e-7)

    fast, dense = Exact().condition(process, runs, None, Context()), ExactPosterior(process, runs)
    assert isinstance(fast, KroneckerPosterior)
    new = runs.x[:7] * runs.x.new_tensor([0.9, 0.8, 1, 1])
    for ask in (
        lambda p: (p.mean(new), p.moments(new), p.moments(new[:1]), p.joint(new)),
        lambda p: (p.loo(), p.precision(), p.weights, p.noise, p.scale),
    ):
        torch.testing.assert_close(ask(fast), ask(dense), rtol=1e-7, atol=1e-8)


def test_finds_time_among_the_quantitative_columns():
    rng = np.random.default_rng(3)
    runs = crossed(np.c_[rng.random(15), rng.integers(3, size=15)], np.linspace(0, 1, 8)[:, None])
    runs = Runs(runs.x[:, [0, 2, 1]], runs.y)
    cross = find_cross_array(process_for(runs, "ec", (3,)), runs)
    assert cross.shape == (15, 8)
    assert cross.on_left.tolist() == [True, False, True]
    # A Matérn correlation of the summed distance is no product over the inputs.
    assert find_cross_array(process_for(runs, "ec", (3,), correlation="matern52"), runs) is None


@pytest.mark.parametrize("name", ["ezgp", "sezgp", "ad_ec", "independent"])
def test_other_kernels_stay_dense_even_where_their_first_values_happen_to_factorise(name):
    runs = points_by_levels()
    process = Process.for_runs(KERNELS[name](2, (3, 2)), runs)
    assert find_cross_array(process, runs) is None


def test_other_runs_stay_dense():
    runs = points_by_levels()
    process, every = process_for(runs, "uc"), torch.arange(len(runs))
    assert find_cross_array(process, runs[1:]) is None
    assert find_cross_array(process, runs[every.repeat(2)]) is None
    assert find_cross_array(process, Runs(runs.x, runs.y, every.double() + 1)) is None


def test_gradient_where_eigenvalues_repeat_and_vanish():
    left, right = torch.eye(3, dtype=torch.float64), torch.ones(4, 4, dtype=torch.float64)
    targets = torch.tensor(np.random.default_rng(4).standard_normal((2, 3, 4)))
    inputs = [value.requires_grad_() for value in (left, right, left.new_tensor([0.1]), targets)]
    matrix = torch.kron(left, right) + inputs[2] * torch.eye(12, dtype=torch.float64)
    dense = matrix.logdet(), targets.flatten(1) @ torch.linalg.solve(matrix, targets.flatten(1).T)
    results = [
        (terms, torch.autograd.grad(terms[0] + terms[1].square().sum(), inputs))
        for terms in (kronecker_terms(*inputs), dense)
    ]
    torch.testing.assert_close(*results)
