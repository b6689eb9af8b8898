"""Each model against the thesis's formulas in plain NumPy."""

import numpy as np
import pytest
import torch
from scipy import stats

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.outputs.curves.basis import Basis
from tests.emulators.curves.cases import TIMES, covariance, curves, noise_of, quick
from tests.reference import Kriging

X, Y = curves(14, noise=0.05)
NEW = curves(3, seed=1)[0]
N, T = Y.shape


def linear(x):
    return np.column_stack([np.ones(len(x)), x[:, :2], x[:, 2] == 1, x[:, 2] == 2])


def log_likelihood(model):
    fit = model.fit_
    runs, solver = fit.model.problem(fit.process, fit.curves)
    return lambda process: float(process.log_likelihood(solver.objective(process, runs, Context())(process)))


def test_svd_predicts_by_equation_4_24():
    options = qq.SVDADGP(priors="thesis", components=2, residual_prior=(2.0, 0.5))
    model = quick(options, kernel="auto", noise=0).fit(X, Y, TIMES)
    x, new = model.x_, model.space_.encode(NEW)
    U, d, V = np.linalg.svd(Y.T, full_matrices=False)
    B, residual = U[:, :2] * d[:2], Y.T - (U[:, :2] * d[:2]) @ V[:2]
    mean, variance = np.zeros((3, T)), np.full((3, T), ((residual**2).sum() + 1) / (N * T + 4))
    for b, v, component in zip(B.T, V, model.fit_.components, strict=False):
        process = component.members[0].process
        K, k, own = covariance(process, x, x), covariance(process, new, x), covariance(process, new, new).diagonal()
        scale = (v @ np.linalg.solve(K, v) * (own - (k * np.linalg.solve(K, k.T).T).sum(1)) / N) ** 0.5
        mean += np.outer(k @ np.linalg.solve(K, v), b)
        variance += np.outer(stats.t(N, scale=scale).var(), b**2)
    prediction = model.predict_distribution(NEW)
    np.testing.assert_allclose(prediction.mean, mean, rtol=1e-6)
    np.testing.assert_allclose(prediction.std**2, variance, rtol=1e-5)


def test_svd_finds_the_mode_of_equation_4_22():
    inference = qq.MAP(starts=1, tolerance=0, steps=150, priors={"levels_0": qq.Prior("beta", 3, 3)})
    model = quick(qq.SVDADGP(priors="thesis", components=2), kernel="auto", noise=0, inference=inference).fit(X, Y)
    v, process = np.linalg.svd(Y.T)[2][1], model.fit_.components[1].members[0].process

    def log_posterior(at):
        K, raw = covariance(at, model.x_, model.x_), {name: value.numpy() for name, value in at.raw.items()}
        return (
            -np.linalg.slogdet(K)[1] / 2
            - N / 2 * np.log(v @ np.linalg.solve(K, v))
            + stats.invgamma(1, scale=0.5).logpdf(np.exp(raw["theta"])).sum()
            + stats.invgamma(0.1, scale=1).logpdf(np.exp(raw["variance"])).sum()
            + stats.beta(3, 3).logpdf(1 / (1 + np.exp(-raw["levels_0"]))).sum()
        )

    steps = 0.02 * torch.eye(len(process.vector), dtype=torch.float64)
    assert max(log_posterior(process.at(process.vector + step)) for step in [*steps, *-steps]) < log_posterior(process)


@pytest.mark.parametrize("gamma", [0.5, 0.9, 0.97, 1.0])
def test_gamma_counts_singular_values_and_the_fit_interpolates_up_to_them(gamma):
    U, d, V = np.linalg.svd(Y, full_matrices=False)
    count = next((k for k in range(1, T) if d[:k].sum() / d.sum() > gamma), T)
    model = quick(qq.SVDADGP(priors="thesis", gamma=gamma), noise=0, steps=1).fit(X, Y)
    assert model.summary().notes["components"] == count
    kept = model.fit_.kriged(model.fit_.curves.x).numpy() * model.fit_.curves.unit
    np.testing.assert_allclose(kept, (U[:, :count] * d[:count]) @ V[:count], atol=1e-6)
    np.testing.assert_allclose(model.predict(X), Y, atol=1e-6)  # a run gets back what the components leave out


@pytest.mark.parametrize("name", ["svd_adgp", "auto"])
def test_validation_keeps_the_signal_and_calls_the_rest_noise(name):
    times, inputs = np.linspace(0, 1, 30), curves(50)[0]
    span, load = inputs.span.to_numpy()[:, None], inputs.load.to_numpy()[:, None]
    truth = np.sin(span / 3) * np.sin(3 * times) + 2 * load * np.cos(5 * times)
    model = quick(name, steps=30).fit(inputs, truth + 0.05 * np.random.default_rng(0).standard_normal(truth.shape))
    assert 2 <= len(model.fit_.components) <= (3 if name == "svd_adgp" else 6)
    assert model.summary().by_time.noise_std.mean() == pytest.approx(0.05, rel=0.15)
    mean, std = model.predict(inputs, True, include_noise=False)
    assert np.sqrt(np.mean((mean - truth) ** 2)) < 0.025
    assert std.mean() < 0.03


def test_pointwise_is_one_emulator_for_each_time():
    inference = qq.MAP(starts=1, tolerance=1e-9)
    ours = quick("pointwise", inference=inference).fit(X, Y[:, :3]).predict(NEW, True)
    apart = qq.Emulator(kernel="ec", inference=inference).fit(X, Y[:, :3]).predict(NEW, True)
    np.testing.assert_allclose(ours, apart, rtol=1e-3)


def test_pointwise_kriges_every_time_when_most_start_from_a_neighbour():
    inputs, long = curves(14, noise=0.05, times=np.linspace(0, 2, 19))
    model = quick("pointwise").fit(inputs, long)
    x, new, mean = model.x_, model.space_.encode(NEW), model.predict(NEW)
    for k, component in enumerate(model.fit_.components):
        process = component.members[0].process
        oracle = Kriging(covariance(process, x, x) + noise_of(process) * np.eye(N), np.ones((N, 1)), long[:, k])
        expected = oracle.predict(covariance(process, new, x), covariance(process, new, new), np.ones((3, 1)))[0]
        np.testing.assert_allclose(mean[:, k], expected, rtol=1e-8)


@pytest.mark.parametrize("trend", ["constant", "linear", "zero"])
def test_time_input_is_kriging_of_all_rows(trend):
    model = quick("time_input", trend=trend).fit(X, Y, TIMES)
    process, x, new, unit = model.fit_.process, model.x_, model.space_.encode(NEW), model.fit_.curves.unit
    in_time = np.exp(-float(process.raw["time_theta"].exp()) * (np.subtract.outer(TIMES, TIMES) / 2) ** 2)

    def basis(rows):
        whole = np.column_stack([linear(rows).repeat(T, 0), np.tile(TIMES / 2, len(rows))])
        return whole[:, : {"zero": 0, "constant": 1, "linear": None}[trend]]

    scale, noise = (float(process.raw[name].exp()) for name in ("scale", "time_noise"))
    matrix = np.kron(covariance(process, x, x), in_time) + (noise + 1e-8) / scale * np.eye(N * T)
    oracle = Kriging(matrix, basis(x), Y.ravel() / unit, scale, restricted=True)
    mean, joint = oracle.predict(*(np.kron(covariance(process, new, b), in_time) for b in (x, new)), basis(new))
    assert log_likelihood(model)(process) == pytest.approx(oracle.log_likelihood, rel=1e-7)
    ours = model.predict(NEW, True, include_noise=False)
    np.testing.assert_allclose(np.reshape(ours, (2, -1)) / unit, [mean, (joint.diagonal() + 1e-8) ** 0.5], rtol=1e-6)
    draws = model.sample_y(NEW, 20_000, include_noise=False).reshape(3 * T, -1) / unit
    np.testing.assert_allclose(np.cov(draws), joint, atol=0.04 * joint.max())

    own, rest, loo = slice(0, T), slice(T, None), model.loo()
    weights = np.linalg.solve(matrix[rest, rest], matrix[rest, own]).T
    np.testing.assert_allclose(
        (Y[0] - loo.mean[0]) / unit, oracle.residual[own] - weights @ oracle.residual[rest], 1e-6
    )
    left = oracle.scale * (matrix[own, own] - weights @ matrix[rest, own]).diagonal()
    np.testing.assert_allclose((loo.std[0] / unit) ** 2, left, rtol=1e-6)


def test_time_input_takes_20_000_rows():
    simulator = qq.simulators.mccormick()
    (inputs, Y), (new, truth) = simulator.sample(100), simulator.sample(20, seed=1)
    model = qq.CurveEmulator(model="time_input", inference=qq.MAP(starts=1, steps=25)).fit(inputs, Y, simulator.times)
    assert Y.size == 20_000
    assert np.sqrt(np.mean((model.predict(new) - truth) ** 2)) < 0.01 * truth.std()


def test_separable_is_the_multivariate_t_of_equations_2_12_and_2_13():
    model = quick("separable").fit(X, Y[:, :3])
    process, x, new = model.fit_.process, model.x_, model.space_.encode(NEW)
    H, freedom = linear(x), N - 5

    def pieces(at):
        A = covariance(at, x, x) + noise_of(at) * np.eye(N)
        inverse = np.linalg.inv(A)
        G = inverse - inverse @ H @ np.linalg.solve(H.T @ inverse @ H, H.T @ inverse)
        products = Y[:, :3].T @ G @ Y[:, :3]
        logs = [np.linalg.slogdet(matrix)[1] for matrix in (A, H.T @ inverse @ H, products)]
        return A, products, -(3 * logs[0] + 3 * logs[1] + freedom * logs[2]) / 2

    other, ours = process.at(process.vector + 0.4), log_likelihood(model)
    assert ours(other) - ours(process) == pytest.approx(pieces(other)[2] - pieces(process)[2], rel=1e-7)
    A, products, _ = pieces(process)
    blocks = covariance(process, new, x), covariance(process, new, new), linear(new)
    means, joints = zip(*(Kriging(A, H, y, scale=1.0).predict(*blocks) for y in Y[:, :3].T), strict=True)
    joint = np.kron(joints[0], products / (freedom - 2))
    mean, std = model.predict(NEW, True, include_noise=False)
    np.testing.assert_allclose(mean, np.transpose(means), rtol=1e-8)
    np.testing.assert_allclose(std.ravel() ** 2, joint.diagonal(), rtol=1e-6)
    draws = model.sample_y(NEW, 20_000, include_noise=False).reshape(9, -1)
    np.testing.assert_allclose(np.cov(draws), joint, atol=0.06 * joint.max())
    left_out = Kriging(A[1:, 1:], H[1:], Y[1:, 2]).predict(A[:1, 1:], A[:1, :1], H[:1])[0]
    assert model.loo().mean[0, 2] == pytest.approx(left_out[0], rel=1e-8)


def test_held_out_truncation_matches_that_of_new_curves():
    generator = np.random.default_rng(0)
    old, new = (torch.tensor(generator.standard_normal((n, 200)) / np.arange(1, 201) ** 0.5) for n in (30, 2000))
    basis = Basis.principal(old, centre=True)[:12]
    truth = float(basis.residuals(new).square().mean())
    assert float(basis.residuals(old).square().mean()) < 0.6 * truth
    assert float(basis.held_out_residuals(old).square().mean()) == pytest.approx(truth, rel=0.1)
