"""Tests that load the pretend device, which cannot be unloaded. `test_pretend_gpu.py` gives them a process."""

import gc

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import qqgp_torch as qq
from benchmarks.pretend_gpu import CARD, NAME
from benchmarks.speed import gpu_calls
from benchmarks.speed._families import FAMILIES, results, table
from qqgp_torch.likelihoods.dynamic import StatePrior, forward_filter
from qqgp_torch.linalg.memory import check_memory

DEVICE = torch.device(NAME)


@pytest.fixture(autouse=True)
def empty_card():
    gc.collect()
    CARD.total, CARD.limit, CARD.cached = 2**33, np.inf, CARD.live


def test_the_device_keeps_cudas_rules():
    here = torch.ones(3, device=NAME)
    for broken in (here.numpy, lambda: here + torch.ones(3), lambda: here.long() @ here.long()):
        with pytest.raises((RuntimeError, TypeError)):
            broken()
    assert torch.empty(3, device=NAME).isnan().all()


@pytest.mark.parametrize("family", FAMILIES)
def test_every_verb_equals_the_cpu_under_deterministic_algorithms(family):
    expected = results(family, "cpu")
    torch.use_deterministic_algorithms(True)
    try:
        CARD.reset()
        # The default's own search for scales is not cut short, so rounding moves its result a little.
        np.testing.assert_allclose(
            results(family, NAME), expected, rtol=1e-3 if family == "default" else 1e-5, atol=1e-6
        )
    finally:
        torch.use_deterministic_algorithms(False)
    assert CARD.calls["kernels"] > 100


@pytest.mark.parametrize(("solver", "runs"), [("exact", 700), ("vecchia", 700), ("lazy", 300), ("nuts", 250)])
def test_the_peak_stays_near_the_guards_estimate(solver, runs):
    assert 0.1 < gpu_calls.peak_share(solver, runs, 2**26) < 1.5


@pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")
@pytest.mark.parametrize("model", [qq.SVDADGP(components=1), qq.DLMADGP()], ids=["svd", "dlm"])
def test_a_model_of_curves_is_sampled_by_pyro_and_is_a_program_as_on_the_cpu(model):
    X, y = table(16)
    Y = np.sin(np.outer(y, np.linspace(0, 2, 6))) + np.random.default_rng(0).normal(0, 0.05, (16, 6))

    def numbers(device):
        nuts = qq.NUTS(chains=1, warmup=2, draws=4, max_depth=1, predict_draws=2)
        fitted = qq.CurveEmulator(model=model, kernel="ec", inference=nuts, device=device).fit(X, Y)
        program = fitted.pyro_model()
        log_joint = (
            pyro.poutine.trace(pyro.poutine.condition(program, program.initial_values)).get_trace().log_prob_sum()
        )
        assert log_joint.device.type == device
        found = [*fitted.predict(X[:3], return_std=True), *fitted.draws().values(), fitted.sample_stats()["lp"]]
        return np.concatenate([*map(np.ravel, found), [float(log_joint)]])

    np.testing.assert_allclose(numbers(NAME), numbers("cpu"), rtol=1e-4)


@pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")
def test_fidelities_and_related_responses_work_as_on_the_cpu(tmp_path):
    (X, y), new = table(24), table(3, seed=1)[0]
    X = pd.concat([X.assign(mesh="coarse"), X[:12].assign(mesh="fine")], ignore_index=True)
    y = np.r_[y, 2 * y[:12] + X.a[:12]]
    Y = pd.DataFrame({"lift": y, "drag": np.where(X.index >= 28, 1 / y, np.nan)})
    options = {"fidelity": {"mesh": {"coarse": 1, "fine": 9}}, "related": True, "kernel": "ec"}

    def numbers(device):
        model = qq.Emulator(inference=qq.MAP(starts=1, steps=1), device=device, **options).fit(X[1:], Y[1:])
        model.update(X[:1], Y[:1], refit=False).save(tmp_path / "model.qqgp")
        assert model.sample_y(new).shape == (3, 2, 1)
        assert len(qq.analysis.suggest(model, 1, response="lift", candidates=new)) == 1
        return qq.load(tmp_path / "model.qqgp", device=device).predict(new, return_std=True)

    np.testing.assert_allclose(numbers(NAME), numbers("cpu"), rtol=1e-4)


def test_the_filter_and_its_gradient_never_leave_the_card():
    y = torch.tensor(np.random.default_rng(0).standard_normal((5, 202)), device=NAME, requires_grad=True)
    prior = StatePrior(y.new_zeros(2), 10.0, 1.0, 1.0, 0.9, 0.8)
    CARD.reset()
    forward_filter(torch.stack([y[:, 1:-1], y[:, :-2]]), y[:, 2:], prior).log_density.backward()
    assert CARD.calls["waits"] == CARD.calls["uploads"] == 0 < CARD.calls["kernels"]


def test_a_likelihood_rarely_waits():
    waits = {name: gpu_calls.calls(name)["waits"] for name in gpu_calls.SOLVERS}
    assert waits["exact"] <= 2 and waits["vecchia"] <= 4 and waits["lazy"] <= 25


def test_8_gb_hold_15_000_runs_even_when_torchs_cache_fills_them():
    CARD.total = CARD.cached = 8 * 10**9
    check_memory(15_000, DEVICE, 3.5)
    with pytest.raises(qq.InputError, match="for 17,000 runs"):
        check_memory(17_000, DEVICE, 3.5)


def test_running_out_of_memory_is_retried_and_then_explained(tmp_path):
    X, y = table(120)
    model = qq.Emulator(kernel="ezgp", inference=qq.MAP(starts=12, steps=1), device=NAME)
    CARD.total = 2**30
    CARD.reset()
    expected = model.fit(X, y).predict(X[:5])
    CARD.limit = CARD.live + 0.7 * (CARD.peak - CARD.live)
    np.testing.assert_allclose(model.fit(X, y).predict(X[:5]), expected)
    model.save(tmp_path / "m")
    CARD.limit = 0
    for action in (lambda: model.fit(X, y), lambda: qq.load(tmp_path / "m", device=NAME), lambda: model.predict(X)):
        with pytest.raises(qq.FitError, match=r"ran out of memory.*device='cpu'"):
            action()


@pytest.mark.filterwarnings("ignore")
def test_vecchia_does_not_deadlock_with_workers_in_this_process():
    distributed, (X, y) = pytest.importorskip("distributed"), table(40)
    options = {"kernel": "ec", "method": qq.Vecchia(tune=False), "inference": qq.MAP(starts=1, steps=1), "device": NAME}
    with distributed.Client(
        processes=False,
        n_workers=1,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as client:
        spread = qq.Emulator(**options, cluster=client).fit(X, y).predict(X)
    np.testing.assert_allclose(spread, qq.Emulator(**options).fit(X, y).predict(X))
