"""The gradient of the evidence leaves out that of the stand-ins. Finite differences move them too."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import qqgp_torch as qq
from benchmarks.accuracy._fixed_parameters import KINDS, Problem
from qqgp_torch.auto.pilot import WarpedProcess
from qqgp_torch.gp.process import Process
from qqgp_torch.inference.point.search import GuidedSearch
from qqgp_torch.likelihoods import propagation
from qqgp_torch.likelihoods.noise import ConstantNoise
from qqgp_torch.solvers.exact.solver import ExactObjective

pytestmark = pytest.mark.filterwarnings("ignore:The emulator of .* is not clearly better")
STEP = 1e-4


def value_and_gradient(process, objective, vector):
    at = process.at(vector.clone().requires_grad_())
    value = at.log_likelihood(objective(at))
    return value.detach().numpy(), torch.autograd.grad(value.sum(), at.vector)[0].numpy()


def differences(process, objective, vector):
    steps = STEP * torch.eye(len(vector), dtype=vector.dtype)
    ahead, behind = process.at(vector + steps), process.at(vector - steps)
    return (ahead.log_likelihood(objective(ahead)) - behind.log_likelihood(objective(behind))).numpy() / (2 * STEP)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_kernel_noise_and_scale_in_a_batch(kind, grouped, monkeypatch):
    fitted = Problem.drawn(kind, 18, std=1.5, seed=3).fit(kernel="ezgp", inference=qq.MAP(steps=0)).models_[0].ensemble
    runs = replace(fitted.runs, groups=torch.arange(18) // 3 if grouped else None)
    noise, trend = ConstantNoise(grouped=grouped), "constant" if grouped else "linear"
    process = Process.for_runs(fitted.members[0].process.template, runs, trend=trend, noise=noise)
    vectors = process.vector + torch.as_tensor(np.random.default_rng(0).normal(0.5, 0.5, (2, len(process.vector))))
    usual_values, usual_gradients = value_and_gradient(process, ExactObjective(process, runs), vectors)

    monkeypatch.setattr(propagation, "_TOLERANCE", 1e-6)
    values, gradients = value_and_gradient(process, ExactObjective(process, runs), vectors)
    for vector, value, gradient in zip(vectors, values, gradients, strict=True):
        objective = ExactObjective(process, runs)
        assert value_and_gradient(process, objective, vector)[0] == pytest.approx(value, abs=1e-6)
        assert gradient == pytest.approx(differences(process, objective, vector), abs=2e-4, rel=1e-3)
    assert usual_values == pytest.approx(values, abs=2e-3)
    assert usual_gradients == pytest.approx(gradients, abs=0.02, rel=0.02)


def test_the_parameters_of_a_learned_scale_under_censoring(monkeypatch):
    searches, best = [], GuidedSearch.best

    def recorded(self, process, objective, **options):
        searches.append((process, objective))
        return best(self, process, objective, **options)

    monkeypatch.setattr(GuidedSearch, "best", recorded)
    problem = Problem.drawn("censored", 18, std=1.0, seed=3)
    lifetimes = replace(problem.results, y=np.exp(problem.results.y))
    replace(problem, results=lifetimes).fit(kernel="ec", transform="power", inference=qq.MAP(steps=0))
    process, objective = next(search for search in searches if isinstance(search[0], WarpedProcess))
    assert process.family.parameters

    monkeypatch.setattr(propagation, "_TOLERANCE", 1e-6)
    vector = process.vector + 0.3
    gradient = value_and_gradient(process, objective, vector)[1]
    for index, step in enumerate(STEP * torch.eye(len(vector), dtype=vector.dtype)):
        ahead, behind = (value_and_gradient(process, objective, vector + side * step)[0] for side in (1, -1))
        assert gradient[index] == pytest.approx((ahead - behind) / (2 * STEP), abs=2e-4, rel=1e-3)
