"""The sampler on potentials whose posteriors are known, and its diagnostics."""

import random
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyro
import pytest
import torch
from scipy import signal, stats

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.inference.nuts.convergence import diagnose, effective_size, r_hat, warn_if_poor
from qqgp_torch.inference.nuts.metric import Metric

ZERO, ONE = torch.zeros(2, dtype=torch.float64), torch.ones(2, dtype=torch.float64)
BRIEF = qq.NUTS(chains=2, warmup=5, draws=8, max_depth=2)
both_engines = pytest.mark.parametrize("engine", ["batched", "pyro"])


def normal(position):
    return position.square().sum(-1) / 2


@both_engines
def test_a_narrow_ridge_costs_no_more_than_a_ball(engine):
    root = torch.tensor([[1.0, 0], [1, 1e-3]], dtype=torch.float64)
    inverse = root.inverse()
    nuts = qq.NUTS(chains=2, warmup=40, draws=600, engine=engine)
    sample = nuts.sample(lambda at: normal(at @ inverse.T), ZERO, 3 * ONE, Context(), together=2)
    np.testing.assert_allclose(np.cov((sample.draws.flatten(0, 1) @ inverse.T).T), np.eye(2), atol=0.2)
    assert sample.diagnostics["gradients"] < 8 * 2 * 640
    assert sample.diagnostics["r_hat"] < 1.05


@pytest.mark.parametrize("dense", [True, False])
def test_the_metric_learns_a_normal_from_few_draws(dense):
    spread = torch.tensor([30.0, 0.1], dtype=torch.float64)
    draws = torch.tensor(np.random.default_rng(0).standard_normal((2, 1000 if dense else 200, 2))) * spread
    root = Metric(ONE.diag() if dense else ONE).learned(draws, draws / spread**2).root
    np.testing.assert_allclose((root @ root.T).diag().sqrt() if dense else root, spread, rtol=0.7 if dense else 0.3)


@pytest.mark.parametrize("failure", ["raise", "nan"])
@both_engines
def test_a_failed_cholesky_is_a_rejected_step(failure, engine):
    def potential(position):  # a standard normal, cut off at 1
        margin = 1 - position[..., :1, None]
        root = torch.linalg.cholesky(margin) if failure == "raise" else margin.sqrt()
        return normal(position) + 0 * root.sum((-2, -1))

    nuts = qq.NUTS(chains=2, warmup=10, draws=60, max_depth=3, engine=engine)
    sample = nuts.sample(potential, ZERO, ONE, Context(), together=2)
    assert 0.5 < sample.draws[..., 0].max() < 1
    assert sample.diagnostics["divergences"] == len(sample.diagnostics["diverged"]) > 0


@both_engines
def test_seeded_and_leaves_no_trace(engine, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)  # which Pyro's own flag is not

    def state():
        checks = torch.distributions.Distribution._validate_args
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate(), checks

    def run(seed):
        return replace(BRIEF, engine=engine).sample(normal, ZERO, ONE, Context(seed), together=2).draws

    before, threads = state(), threading.active_count()
    with pyro.poutine.trace() as tracer, torch.no_grad(), torch.device("meta"):
        first = run(1)
    assert not tracer.trace.nodes
    with ThreadPoolExecutor(3) as pool:
        again, same, other = pool.map(run, [1, 1, 2])
    assert torch.equal(first, again)
    assert torch.equal(first, same)
    assert not torch.equal(first, other)
    assert not torch.equal(first[0], first[1])
    assert state() == before
    assert threading.active_count() <= threads + 1  # tqdm's monitor


@both_engines
def test_an_interrupt_ends_every_chain(engine):
    calls = iter(range(30))

    def potential(position):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return normal(position)

    before = torch.get_rng_state()
    with pytest.raises(KeyboardInterrupt):
        replace(BRIEF, engine=engine).sample(potential, ZERO, ONE, Context(), together=2)
    assert not pyro.poutine.runtime.am_i_wrapped()
    assert torch.equal(torch.get_rng_state(), before)


@both_engines
def test_a_cluster_gives_the_same_draws(engine):
    distributed = pytest.importorskip("distributed")
    nuts = replace(BRIEF, engine=engine)
    here = nuts.sample(lambda at: at.square().sum(), ZERO, ONE, Context())
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": False,
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "scheduler_port": 0,
    }
    with distributed.Client(**options, set_as_default=False) as client:
        away = nuts.sample(lambda at: at.square().sum(), ZERO, ONE, Context(cluster=client))
    assert torch.equal(here.draws, away.draws)


def correlated(rho, shift=0.0, quantities=1):
    noise = np.random.default_rng(0).standard_normal((4, 2000, quantities))
    return signal.lfilter([1], [1, -rho], noise, axis=1) + shift * np.arange(4)[:, None, None]


@pytest.mark.parametrize("rho", [-0.3, 0, 0.8])
def test_effective_size_of_an_autoregression(rho):
    sizes = effective_size(correlated(rho, quantities=10))
    assert sizes.mean() == pytest.approx(8000 * (1 - rho) / (1 + rho), rel=0.08)


def test_diagnostics_match_arviz():
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    draws = np.exp(correlated(0.7, 0.2))[:, :501, 0]
    assert r_hat(draws) == pytest.approx(arviz.rhat(draws), rel=1e-9)
    one_wide = correlated(0.5)[:, :500, 0] * np.array([[1], [1], [1], [4]])
    assert r_hat(one_wide) == pytest.approx(arviz.rhat(one_wide), rel=1e-9)
    assert r_hat(one_wide) > 1.1
    assert effective_size(draws) == pytest.approx(arviz.ess(draws), rel=0.03)


def test_only_poor_chains_warn():
    warn_if_poor(diagnose(np.concatenate([correlated(0.5), np.ones((4, 2000, 1))], axis=-1), 0))
    with pytest.warns(qq.QQGPWarning, match="R-hat is 1.*effective sample size"):
        warn_if_poor(diagnose(correlated(0.5, 1), 0))
    with pytest.warns(qq.QQGPWarning, match="900 draws diverged. Raise `target_accept`"):
        warn_if_poor(diagnose(correlated(0.5), 900))


def test_a_long_run_has_the_quantiles_of_a_skewed_law():
    """exp(position) is Gamma(2, 1)."""
    nuts = qq.NUTS(chains=4, warmup=60, draws=1_500)
    sample = nuts.sample(lambda at: (at.exp() - 2 * at).sum(-1), ZERO, ONE, Context(), together=4)
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    shares = (sample.draws.exp().numpy().reshape(-1, 1) < stats.gamma(2).ppf(levels)).mean(0)
    np.testing.assert_allclose(shares, levels, atol=0.015)


@both_engines
def test_chains_in_different_modes_go_on_and_jump_until_they_agree(engine):
    def potential(position):  # two normals, 20 standard deviations apart, of which the right one has 3 / 4 of the mass
        near = -normal((position[..., None, :] - position.new_tensor([[-0.5], [0.5]])) / 0.05)
        return -(near + position.new_tensor([0.25, 0.75]).log()).logsumexp(-1)

    nuts = qq.NUTS(warmup=20, draws=60, max_depth=3, engine=engine)
    assert nuts.sample(potential, ZERO[:1], ONE[:1], Context(2), together=4).diagnostics["r_hat"] > 1.3
    sample = replace(nuts, extensions=5).sample(potential, ZERO[:1], ONE[:1], Context(2), together=4)
    assert sample.draws.shape == (4, 60, 1)
    assert sample.diagnostics["r_hat"] < 1.05
    assert (sample.draws > 0).double().mean() == pytest.approx(0.75, abs=0.1)
    assert (sample.draws.abs() - 0.5).std() == pytest.approx(0.05, rel=0.2)
