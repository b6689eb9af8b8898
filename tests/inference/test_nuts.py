"""NUTS on a Gaussian process: the potential, the posterior, the mixture and the emulator."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.recipe import KERNELS
from qqgp_torch.gp.runs import Runs
from qqgp_torch.inference.nuts import mixture
from qqgp_torch.inference.priors import JointPrior
from qqgp_torch.inference.program import ProcessPotential
from qqgp_torch.likelihoods.noise import NoNoise
from tests.reference import Kriging

pytestmark = pytest.mark.filterwarnings("ignore:The sampler may not")
BRIEF = qq.NUTS(chains=2, warmup=4, draws=4, max_depth=2)
X = np.array([0.0, 0.13, 0.3, 0.41, 0.55, 0.72, 0.86, 1.0])
Y = np.array([0.1, 0.9, 0.4, -0.2, 0.5, 1.4, 0.3, -1.0])


def table(n=14):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"x": generator.random(n), "z": np.resize(list("abc"), n)})
    return frame, np.sin(6 * frame.x.to_numpy()) + (frame.z == "a").to_numpy() + 0.1 * generator.standard_normal(n)


def correlation(theta, a=X, b=X):
    return np.exp(-theta * (a[:, None] - b) ** 2)


def kriging(theta):
    return Kriging(correlation(theta), np.ones((len(X), 1)), Y, restricted=True)


@pytest.mark.parametrize(
    ("kernel", "solver", "noise"),
    [(name, qq.Exact(), "estimated") for name in KERNELS] + [("ezgp", qq.Vecchia(), "known")],
)
def test_gradient_of_the_potential(kernel, solver, noise):
    frame, y = table()
    x, y = torch.tensor(qq.Space.from_data(frame).encode(frame)), torch.tensor(y)
    runs = Runs(x, y, torch.full_like(y, 0.01) if noise == "known" else None)
    process = Process.for_runs(KERNELS[kernel](1, [3]), runs)
    prior = JointPrior(process, {"theta": qq.Prior("beta", 2, 1.9)})
    potential = ProcessPotential(process, solver.objective(process, runs, Context()), prior)
    at = (process.vector + torch.linspace(-0.3, 0.3, len(process.vector))).requires_grad_()
    steps = 1e-5 * torch.eye(len(at), dtype=at.dtype)
    with torch.no_grad():
        differences = (potential(at + steps) - potential(at - steps)) / 2e-5
    np.testing.assert_allclose(torch.autograd.grad(potential(at), at)[0], differences, rtol=1e-5, atol=1e-5)


def test_posterior_and_prediction_against_quadrature():
    # The kernel's variance cancels against the scale, so θ is the one parameter that the data bear on.
    nuts = qq.NUTS(warmup=30, draws=100, predict_draws=100, priors={"theta": qq.Prior("gamma", 3, 0.06)})
    model = qq.Emulator(kernel="ec", noise=0, inference=nuts).fit(X[:, None], Y)
    grid, new = np.linspace(4, 400, 600), np.array([0.2, 0.93])
    fits = [kriging(theta) for theta in grid]
    weights = np.exp([fit.log_likelihood for fit in fits]) * stats.gamma(3, scale=1 / 0.06).pdf(grid)
    weights /= weights.sum()
    draws = model.draws()
    centre = weights @ np.log(grid)
    spread = np.sqrt(weights @ (np.log(grid) - centre) ** 2)
    assert np.log(draws["theta"]).mean() == pytest.approx(centre, abs=0.2 * spread)
    assert np.log(draws["theta"]).std() == pytest.approx(spread, rel=0.15)
    expected = weights @ [np.log(fit.scale) for fit in fits] + stats.invgamma(3.5, scale=3.5).expect(np.log)
    assert np.log(draws["variance"]).mean() == pytest.approx(expected, abs=0.1)

    parts = [
        fit.predict(correlation(theta, new), correlation(theta, new, new), np.ones((2, 1)))
        for theta, fit in zip(grid, fits, strict=True)
    ]
    mean = weights @ [own for own, _ in parts]
    std = np.sqrt(weights @ [7 / 5 * np.diag(covariance) + (own - mean) ** 2 for own, covariance in parts])
    ours = model.predict_distribution(new[:, None])
    np.testing.assert_allclose((ours.mean - mean) / std, 0, atol=0.1)
    np.testing.assert_allclose(ours.std, std, rtol=0.15)


@pytest.mark.parametrize("kept", [0, 2**28])
def test_mixture_of_student_posteriors(kept, monkeypatch):
    monkeypatch.setattr(mixture, "_KEPT_BYTES", kept)
    runs, thetas, new = Runs(torch.tensor(X[:, None]), torch.tensor(Y)), [15.0, 40.0, 200.0], np.array([0.2, 0.23, 0.9])
    process = Process.for_runs(qq.kernels.ProductKernel(1), runs, noise=NoNoise())
    process = Process(
        process.template, NoNoise(), process.trend, runs.y.new_tensor([[1, t] for t in thetas]).log(), True
    )
    posterior, x = qq.NUTS().condition(process, runs, qq.Exact(), Context()), torch.tensor(new[:, None])
    assert len(posterior.members.kept) == (3 if kept else 1)

    parts = [kriging(t).predict(correlation(t, new), correlation(t, new, new), np.ones((3, 1))) for t in thetas]
    means, covariances = map(np.array, zip(*parts, strict=True))
    mean, covariance = means.mean(0), 7 / 5 * covariances.mean(0) + np.cov(means.T, bias=True)
    np.testing.assert_allclose(posterior.mean(x), mean, atol=1e-7)
    np.testing.assert_allclose(torch.stack(posterior.moments(x)), [mean, np.diag(covariance)], atol=1e-7)
    np.testing.assert_allclose(posterior.joint(x)[1], covariance, atol=1e-7)
    deviations = posterior.deviations(x, torch.tensor(np.random.default_rng(0).standard_normal((3, 60_000))))
    np.testing.assert_allclose(deviations @ deviations.T / 60_000, covariance, atol=0.04 * covariance.max())

    left_out = [Kriging(correlation(t, X[1:], X[1:]), np.ones((7, 1)), Y[1:]) for t in thetas]
    first = [
        k.predict(correlation(t, X[:1], X[1:]), 1, np.ones((1, 1)))[0] for t, k in zip(thetas, left_out, strict=True)
    ]
    assert posterior.loo()[0][0] == pytest.approx(np.mean(first), abs=1e-6)
    assert posterior.loo_at(torch.tensor([0]))[0].item() == pytest.approx(np.mean(first), abs=1e-6)


@pytest.mark.parametrize("method", ["exact", "vecchia"])
def test_an_emulator_samples_saves_and_updates(method, tmp_path):
    frame, y = table()
    with pytest.warns(qq.QQGPWarning, match="effective sample size"), torch.device("meta"):
        model = qq.Emulator(kernel="uc", method=method, inference=BRIEF, device="cpu").fit(frame[:12], y[:12])
    draws = model.draws()
    assert {name: value.shape[2:] for name, value in draws.items()} == {
        "variance": (1,),
        "theta": (1,),
        "levels_0": (3,),
        "correlation_z": (3, 3),
        "noise_variance": (),
        "relative_variance": (1,),
        "noise_ratio": (),
    }
    assert draws["theta"].shape[:2] == (2, 4)
    assert all(word in model.summary().details() for word in ("r_hat", "effective_sample_size", "divergences"))
    assert "may not have explored" in " ".join(str(model.summary()).split())
    assert model.sample_y(frame, 3).std(1).min() > 0

    model.save(tmp_path / "m.qqgp")
    loaded = qq.load(tmp_path / "m.qqgp")
    np.testing.assert_allclose(loaded.predict(frame, return_std=True), model.predict(frame, return_std=True))
    np.testing.assert_array_equal(loaded.draws()["variance"], draws["variance"])
    assert not np.array_equal(loaded.update(frame[12:], y[12:]).draws()["theta"], draws["theta"])


def test_a_gpytorch_kernel():
    from gpytorch.kernels import RBFKernel

    model = qq.Emulator(kernel=lambda space: RBFKernel(), inference=BRIEF).fit(X[:, None], Y)
    assert np.ptp(model.draws()["raw_lengthscale"]) > 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qq.NUTS(chains=0), "chains must be"),
        (lambda: qq.NUTS(engine="pyra"), "Did you mean 'pyro'"),
        (lambda: qq.NUTS(draws=3), "at least 4"),
        (lambda: qq.NUTS(target_accept=1), "between 0 and 1"),
        (lambda: qq.Emulator(kernel="ec", method="nn", inference="nuts").fit(*table()), "method='nn' has none"),
        (lambda: qq.Emulator(kernel="ec").fit(*table()).draws(), "inference='nuts'"),
        (lambda: qq.Emulator(kernel="ec").fit(*table()).draws("w"), "one of 'y'"),
    ],
)
def test_bad_requests(make, message):
    with pytest.raises(qq.InputError, match=message):
        make()
