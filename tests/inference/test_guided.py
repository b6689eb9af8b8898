"""Searches that go on from the curvature of an earlier one."""

from dataclasses import replace

import numpy as np
import pytest

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.inference.point.curvature import Curvature
from qqgp_torch.inference.point.search import GuidedSearch
from qqgp_torch.likelihoods.noise import NoNoise
from qqgp_torch.solvers.exact.solver import ExactObjective
from tests.inference.test_point import problem


def test_parameters_that_are_dropped_count_as_fixed_and_more_runs_sharpen_the_rest():
    process = problem()[0]
    root = np.random.default_rng(0).normal(size=(20, len(process.vector)))
    hessian = root.T @ root
    fewer = replace(process, noise=NoNoise())
    kept = sum(parameter.size for parameter in fewer.declared.values())
    assert kept < len(hessian)
    inverse = Curvature.of(process, np.linalg.inv(hessian), 40).suited_to(fewer, 80)
    np.testing.assert_allclose(inverse, np.linalg.inv(2 * hessian[:kept, :kept]), atol=1e-12)


def test_going_on_with_more_runs_finds_the_same_mode_in_fewer_steps():
    (process, runs, whole), options, context = problem("ezgp", 120), qq.MAP(starts=1), Context()
    guided, plain = GuidedSearch(options, context), options.search(context)
    start = guided.best(process, ExactObjective(process, runs[:60]), runs=60)

    def result(search):
        calls = []
        found = search.best(start, lambda at: calls.append(at) or whole(at), runs=120)
        return float(search.loss(found, whole(found))), len(calls)

    (loss, steps), (plain_loss, plain_steps) = result(guided), result(plain)
    assert loss == pytest.approx(plain_loss, abs=0.1) and steps < 0.8 * plain_steps
