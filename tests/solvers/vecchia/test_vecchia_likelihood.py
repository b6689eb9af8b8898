"""The Vecchia likelihood against the exact one, and against its definition."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from qqgp_torch import Exact, Vecchia
from qqgp_torch.context import Context
from qqgp_torch.gp.recipe import KERNELS
from qqgp_torch.gp.runs import Runs
from qqgp_torch.likelihoods.noise import NoNoise
from qqgp_torch.likelihoods.vecchia import Conditionals
from qqgp_torch.parallel.cluster import Spread
from qqgp_torch.solvers.vecchia import blocks, objective
from tests import reference
from tests.solvers.tables import encoded, process_for, scored


def check_equal_to_exact(process, runs, rtol=1e-7):
    ours, exact = (solver.objective(process, runs, Context()) for solver in (Vecchia(m_fit=len(runs)), Exact()))
    torch.testing.assert_close(scored(ours, process), scored(exact, process), rtol=rtol, atol=10 * rtol)


@pytest.mark.parametrize("n", [11, 40], ids=["eliminated", "factorised"])
@pytest.mark.parametrize("name", KERNELS)
def test_all_predecessors_give_the_exact_likelihood_and_gradient(name, n):
    runs = encoded(n)
    check_equal_to_exact(process_for(runs, name), runs)


@pytest.mark.parametrize("trend", ["zero", "constant", "linear"])
@pytest.mark.parametrize("noise", ["estimated", "known", "none"])
def test_so_do_every_trend_and_noise_in_a_batch(trend, noise):
    runs = encoded(12, known=noise == "known")
    process = process_for(runs, trend=trend, batch=(2, 1), correlation="matern32")
    if noise == "none":
        process = replace(process, noise=NoNoise(), vector=process.vector[..., :-1])
    check_equal_to_exact(replace(process, restricted=True), runs, rtol=1e-6)


def test_so_do_one_input_ties_and_repeats():
    x = torch.arange(7, dtype=torch.float64).repeat(2)[:, None] / 6
    runs = Runs(x, torch.sin(4 * x[:, 0]) + 0.1 * torch.arange(14).cos())
    check_equal_to_exact(process_for(runs, counts=()), runs)


@pytest.mark.parametrize("neighbours", [1, 5, 20])
def test_the_likelihood_is_the_product_of_the_conditional_densities(neighbours):
    runs = encoded(90, known=True)
    process = process_for(runs, "ezgp", trend="zero")
    sets = objective.conditioning_sets(runs.x, torch.arange(0, 90, 2), neighbours, seed=0)
    kernel, x, y = process.kernel, runs.x.numpy(), runs.y.numpy()
    rates = np.split(kernel.level_theta.numpy(), [3])
    matrix = reference.ezgp_matrix(x, x, kernel.variance.numpy(), kernel.theta.numpy(), rates)
    matrix = matrix * process.vector[-1].exp().item() + np.diag(runs.noise_var.numpy())

    def density(rows):
        return stats.multivariate_normal.logpdf(y[rows], cov=matrix[np.ix_(rows, rows)]) if len(rows) else 0

    expected = sum(density(rows[rows >= 0]) - density(rows[rows >= 0][:-1]) for rows in sets.numpy())
    evidence = objective.VecchiaObjective(process, runs, sets, Spread(None))(process)
    assert process.log_likelihood(evidence).item() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("neighbours", [3, 14])
def test_the_gradient_passes_gradcheck(neighbours):
    runs = encoded(30)
    process = process_for(runs)
    score = Vecchia(m_fit=neighbours).objective(process, runs, Context())

    def terms(vector):
        evidence = score(process.at(vector))
        return evidence.log_det, evidence.gram

    assert torch.autograd.gradcheck(terms, process.vector.clone().requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("neighbours", [4, 15])
def test_the_answer_does_not_depend_on_how_the_work_is_cut_or_what_is_kept(neighbours, monkeypatch):
    runs, solver = encoded(150), Vecchia(m_fit=neighbours)
    process = process_for(runs, "ezgp")
    expected = scored(solver.objective(process, runs, Context()), process)
    monkeypatch.setattr(objective, "_GROUP_BLOCKS", 60)
    monkeypatch.setattr(objective, "_ROOM", 0)
    monkeypatch.setattr(blocks, "_CPU_CELLS", 700)
    monkeypatch.setattr(blocks, "_CPU_PAIRS", 300)
    torch.testing.assert_close(scored(solver.objective(process, runs, Context()), process), expected)


def test_a_gradient_may_be_asked_for_after_another_evaluation():
    runs = encoded(40)
    process = process_for(runs)
    score, vector = Vecchia().objective(process, runs, Context()), process.vector.clone().requires_grad_()
    value = process.at(vector).log_likelihood(score(process.at(vector)))
    score(process.at(vector + 1))
    torch.testing.assert_close(torch.autograd.grad(value, vector)[0], scored(score, process)[1])


def test_a_block_that_rounding_leaves_indefinite_gets_a_larger_nugget(monkeypatch):
    runs = encoded(40, counts=())
    process = process_for(runs, counts=())
    process = replace(process, noise=NoNoise(), vector=process.vector[:-1] - 12)
    evaluate = type(process.template).evaluate
    monkeypatch.setattr(type(process.template), "evaluate", lambda *pair: evaluate(*pair).float().double())
    assert scored(Vecchia().objective(process, runs, Context()), process)[0].isfinite()


def test_elimination_marks_an_indefinite_block():
    matrix = torch.tensor([[[1.0, 2], [2, 1]], [[1, 0.5], [0.5, 1]]]).permute(1, 2, 0).clone()
    assert Conditionals.by_elimination(matrix, torch.ones(2, 1, 2)).row[0].isfinite().tolist() == [False, True]


def test_a_sample_of_conditionals_keeps_the_rare_level_that_the_trend_needs():
    runs = encoded(2000)
    runs.x[:, 2].clamp_(min=1)
    runs.x[1234, 2] = 0
    process = process_for(runs, trend="linear")
    rows = objective.conditioned_runs(process, runs, 30, seed=0)
    assert len(rows) == 31
    assert 1234 in rows
    value, gradient = scored(Vecchia(n_fit=30).objective(process, runs, Context()), process)
    assert value.isfinite()
    assert gradient.isfinite().all()
