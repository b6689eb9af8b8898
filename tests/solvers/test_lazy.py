"""The lazy solver equals the exact one above the 800 runs at which GPyTorch's own solvers change."""

import os
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.gp.process import Process
from qqgp_torch.kernels import MixedKernel, Pairs, Parameter
from qqgp_torch.kernels.foreign import ForeignKernel
from qqgp_torch.kernels.symbolic import SymbolicPairs
from qqgp_torch.solvers.exact.solver import ExactObjective, ExactPosterior
from qqgp_torch.solvers.lazy import solver as lazy
from qqgp_torch.solvers.lazy.operator import KernelOperator, uses_keops
from tests.kernels.cases import BUILDERS
from tests.solvers.tables import encoded, frame, process_for, scored

needs_keops = pytest.mark.skipif(not find_spec("pykeops"), reason="the keops extra is not installed")


class EveryOperation(MixedKernel):
    """Uses each operation of `Pairs`, so that one compilation tests them all."""

    def __init__(self):
        super().__init__(2, (3, 2), correlation="matern52")
        for name, shape in {"theta": (2,), "share": (2,), "rates": (5, 2), "heights": (5,), "root": (6, 2)}.items():
            self.declare(name, Parameter(shape, start=np.linspace(-1.5, -0.2, np.prod(shape)).reshape(shape)))

    def formula(self, pairs):
        gaps = (pairs.squares + pairs.tiny) ** pairs.constant(torch.ones_like(self.share[:1]))
        each = 1 + pairs.constant(self.share) * (pairs.constant(-self.theta) * gaps).exp()
        within = pairs.by_level(self.heights) * self.decay(pairs, pairs.level_dot(-self.rates, gaps)) * pairs.matches
        between = pairs.combined.lookup(0, self.root @ self.root.mT) * pairs.dot(-self.theta, pairs.mismatches).exp()
        return pairs.product(each) * between + pairs.dot(self.share, within)


def assert_equals_exact(solver, process, runs):
    (value, gradient), (true_value, true_gradient) = (
        scored(objective, process)
        for objective in (solver.objective(process, runs, Context()), ExactObjective(process, runs))
    )
    torch.testing.assert_close(value, true_value, rtol=0, atol=2e-3)
    torch.testing.assert_close(gradient, true_gradient, rtol=1e-5, atol=5e-3)
    ours, exact = solver.condition(process, runs, None, Context()), ExactPosterior(process, runs)
    new = encoded(20, seed=1).x
    for ask in (lambda p: (p.mean(new), p.moments(new), p.moments(new[:1]), p.noise), lambda p: p.joint(new[:5])):
        torch.testing.assert_close(ask(ours), ask(exact), rtol=1e-6, atol=1e-8)
    return ours, exact


@pytest.mark.parametrize(("name", "trend", "known"), [("ezgp", "constant", False), ("uc", "linear", True)])
def test_torch_equals_exact(name, trend, known):
    runs = encoded(850, known=known)
    ours, exact = assert_equals_exact(qq.Lazy(backend="torch"), process_for(runs, name, trend=trend), runs)
    torch.testing.assert_close(ours.loo(), exact.loo(), rtol=1e-6, atol=1e-7)


@needs_keops
def test_keops_equals_exact_and_says_nothing(capfd):
    runs = encoded(850)
    process = Process.for_runs(EveryOperation(), runs)
    ours, _ = assert_equals_exact(qq.Lazy(), process, runs)
    assert ours.system.operator.keops
    with torch.device("meta"):
        assert uses_keops("keops", process.kernel, runs.x)
    assert capfd.readouterr() == ("", "")


@needs_keops
@pytest.mark.parametrize("name", BUILDERS)
def test_every_kernel_has_a_symbolic_form(name):
    runs = encoded(9)
    kernel = BUILDERS[name](2, (3, 2))
    assert kernel.formula(SymbolicPairs.block(runs.x, runs.x[:4], (3, 2))).shape == (9, 4)


@needs_keops
def test_a_kernel_that_keops_cannot_compile_goes_to_torch():
    from gpytorch.kernels import RBFKernel

    kernel, x = ForeignKernel(RBFKernel(), 2, (3, 2)), encoded(30).x
    assert not uses_keops("auto", kernel, x)
    with pytest.raises(qq.InputError, match="KeOps cannot compute this kernel"):
        uses_keops("keops", kernel, x)


def test_a_weak_preconditioner_leaves_solves_exact_and_estimates_unbiased():
    runs = encoded(300, noise=0.3)
    process = process_for(runs, "ec", correlation="matern32")
    solver = qq.Lazy(backend="torch", rank=40, probes=60)
    true_value, true_gradient = scored(ExactObjective(process, runs), process)
    first, again, other = (scored(solver.objective(process, runs, Context(seed)), process) for seed in (0, 0, 1))
    assert first[0] == again[0] != other[0]
    torch.testing.assert_close(first[0], true_value, rtol=0, atol=1.5)
    torch.testing.assert_close(first[1], true_gradient, rtol=0, atol=2.0)
    ours, exact = solver.condition(process, runs, None, Context()), ExactPosterior(process, runs)
    torch.testing.assert_close(ours.moments(runs.x[:9]), exact.moments(runs.x[:9]), rtol=1e-6, atol=1e-7)


def test_leave_one_out_by_probes_is_close(monkeypatch):
    monkeypatch.setattr(lazy, "_EXACT_LOO_RUNS", 0)
    runs = encoded(300)
    process = process_for(runs, "ec", correlation="matern32")
    ours = qq.Lazy(backend="torch", rank=100).condition(process, runs, None, Context())
    ratio = ours.loo()[1] / ExactPosterior(process, runs).loo()[1]
    assert (ratio - 1).abs().mean() < 0.03


def test_a_solve_that_does_not_converge_warns_or_fails():
    runs = encoded(200)
    process = process_for(runs, "ec", correlation="matern32")
    with pytest.raises(qq.FitError, match="did not converge in 2 iterations"):
        qq.Lazy(backend="torch", rank=0, iterations=2).condition(process, runs, None, Context())
    with pytest.warns(qq.QQGPWarning, match="did not converge in 7 iterations"):
        qq.Lazy(backend="torch", iterations=7).condition(process, runs, None, Context())
    with pytest.raises(qq.FitError, match="the fit could not start"):
        qq.Emulator(kernel="ec", method=qq.Lazy(backend="torch", rank=0, iterations=2)).fit(*frame(60))


def test_no_block_is_as_large_as_the_matrix(monkeypatch):
    sizes, block = [], Pairs.block
    monkeypatch.setattr(Pairs, "block", lambda a, b, counts: sizes.append(len(a) * len(b)) or block(a, b, counts))
    runs = encoded(1200)
    process = process_for(runs)
    product = KernelOperator.of(process.kernel, runs.x, runs.x) @ runs.y
    assert max(sizes) < 1200**2 / 8
    torch.testing.assert_close(product, process.kernel.dense(runs.x, runs.x) @ runs.y)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_fit_agrees_with_the_exact_one(noise, monkeypatch):
    monkeypatch.setattr(lazy, "_PILOT_RUNS", 50)
    (X, y), (new, truth) = frame(120, noise=noise), frame(50, seed=1)
    state = torch.get_rng_state()
    options = {"kernel": "ec", "inference": qq.MAP(starts=1, steps=300 if noise else 20), "device": "cpu"}
    with torch.device("meta" if noise else "cpu"):
        model = qq.Emulator(method=qq.Lazy(backend="torch"), **options).fit(X, y)
        mean, std = model.predict(new, return_std=True)
    assert torch.equal(state, torch.get_rng_state())
    exact_mean, exact_std = qq.Emulator(method="exact", **options).fit(X, y).predict(new, return_std=True)
    np.testing.assert_allclose(mean, exact_mean if noise else truth, atol=5e-3)
    np.testing.assert_allclose(std, exact_std, atol=2e-3)


@pytest.mark.parametrize("options", [{"backend": "jax"}, {"rank": -1}, {"probes": 0}, {"tolerance": 1.0}])
def test_bad_options(options):
    with pytest.raises(qq.InputError, match=next(iter(options))):
        qq.Lazy(**options)


@needs_keops
def test_import_survives_a_home_that_cannot_be_written(tmp_path):
    (home := tmp_path / "file").touch()  # no folder can be made under a file, whoever asks
    script = "from qqgp_torch.solvers.lazy.operator import *; print(uses_keops('auto', None, None), KEOPS_FAULT)"
    environment = {key: value for key, value in os.environ.items() if "KEOPS" not in key} | {"HOME": str(home)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.stdout.startswith("False NotADirectoryError")
    assert done.stderr == ""
