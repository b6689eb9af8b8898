"""Each likelihood through the public interface, against importance sampling, scikit-learn and regression."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special, stats
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import qqgp_torch as qq
from benchmarks.accuracy._fixed_parameters import KINDS, LEVEL_CORRELATION, THETA, FixedNoise, Problem, product_kernel
from qqgp_torch.likelihoods import propagation

pytestmark = pytest.mark.filterwarnings("ignore:The emulator of .* is not clearly better")


def function_at(values, results, near):
    """The function's values at which the mean probability, rate or result has these."""
    grid = np.linspace(near.min() - 15, near.max() + 15, 3001)
    return np.interp(values, results.expected(grid, np.zeros(1)), grid)


@pytest.mark.parametrize(("trend", "coefficients"), [("zero", 0), ("constant", 1), ("linear", 3)])
@pytest.mark.parametrize("kind", KINDS)
def test_mean_interval_and_evidence_are_those_of_a_long_sample(kind, trend, coefficients):
    problem = Problem.drawn(kind, 14, std=1.5, seed=1)
    model, unit = problem.fit_at_truth(trend=trend)
    assert model.kernel_.variance.item() == pytest.approx(1.5**2)
    assert model.summary().noise_std == pytest.approx(problem.results.noise_std)
    exact = problem.reference(trend).sampled(20_000)
    assert exact.effective_draws > 1000

    predicted = model.predict_distribution(problem.new, include_noise=False)
    errors = (predicted.mean - exact.expected(problem.results)) / predicted.std
    assert np.abs(errors).max() < (0.15 if kind == "censored" else 0.04)
    low, high = (exact.cdf(function_at(end, problem.results, exact.mean)) for end in predicted.interval())
    assert high - low == pytest.approx(0.95, abs=0.035 if kind == "censored" else 0.015)
    # A normal law has no skew, which the posterior beyond a limit has much of.
    assert np.r_[low, 1 - high].max() < (0.08 if kind == "censored" else 0.05)
    log_evidence = model.log_likelihood_ + coefficients * np.log(unit)
    assert log_evidence == pytest.approx(exact.log_evidence, abs=0.12 if kind == "censored" else 0.04)


@pytest.mark.parametrize("std", [1.0, 4.0])
def test_closer_to_the_exact_answer_than_the_classifier_of_scikit_learn(std):
    problem = Problem.drawn("binary", 20, std, seed=2)
    reference, model = problem.reference("zero"), problem.fit_at_truth(trend="zero")[0]
    exact, laplace = reference.sampled(40_000), reference.laplace()
    kernel = ConstantKernel(std**2) * RBF((2 * np.array([THETA, -np.log(LEVEL_CORRELATION)])) ** -0.5)
    runs, new = (np.c_[rows.x, rows.z == "b"] for rows in (problem.X, problem.new))
    peer = GaussianProcessClassifier(kernel, optimizer=None).fit(runs, problem.results.y)
    chances = peer.predict_proba(new)[:, 1]
    # It uses Laplace's method, and so checks the reference too.
    assert peer.log_marginal_likelihood_value_ == pytest.approx(laplace.log_evidence, abs=1e-6)
    assert chances == pytest.approx(laplace.expected(problem.results), abs=1e-3)

    truth = exact.expected(problem.results)
    ours, theirs = (np.abs(values - truth).max() for values in (model.predict(problem.new), chances))
    assert ours < theirs / 3
    assert abs(model.log_likelihood_ - exact.log_evidence) < abs(laplace.log_evidence - exact.log_evidence) / 3


@pytest.mark.parametrize("kind", KINDS)
def test_with_the_kernel_switched_off_it_is_a_glm_or_a_tobit_fit(kind):
    generator, count = np.random.default_rng(0), 150
    problem = Problem.drawn(kind, count, std=1.0, seed=0)
    basis = np.c_[np.ones(count), problem.X.x, problem.X.z == "b"]
    link, trials = basis @ [-0.5, 2.0, -0.8], problem.results.trials
    if kind == "censored":
        latent = link + 0.5 * generator.standard_normal(count)
        y = latent.clip(-0.5, 0.6)
        results = replace(problem.results, y=y, side=np.sign(latent - y).astype(int), noise_std=0.5)
    else:
        y = generator.poisson(np.exp(link)) if kind == "count" else generator.binomial(trials, special.expit(link))
        results = replace(problem.results, y=y, noise_std=0.0)

    def deviance(coefficients):
        link = basis @ coefficients
        if kind == "censored":
            law = stats.norm(link, 0.5)
            return -np.choose(results.side + 1, [law.logcdf(y), law.logpdf(y), law.logsf(y)]).sum()
        law = stats.poisson(np.exp(link)) if kind == "count" else stats.binom(trials, special.expit(link))
        pseudo_results = link if kind == "count" else special.log_expit(link) + special.log_expit(-link)
        return -(law.logpmf(y) + 3 / (2 * count) * pseudo_results).sum()

    best, steps = optimize.minimize(deviance, np.zeros(3)).x, 0.01 * np.eye(3)
    bends = [[deviance(best + a + b) - deviance(best + a - b) for a in steps] for b in steps]
    opposite = [[deviance(best - a - b) - deviance(best - a + b) for a in steps] for b in steps]
    covariance = np.linalg.inv(np.add(bends, opposite) / (4 * 0.01**2))

    model = replace(problem, results=results, std=1e-4).fit_at_truth(trend="linear")[0]
    gaps = (model.trend_coefficients_.to_numpy() - best) / covariance.diagonal() ** 0.5
    new = np.c_[np.ones(10), problem.new.x, problem.new.z == "b"]
    interval = model.predict_distribution(problem.new, include_noise=False).interval()
    low, high = {"count": np.log, "censored": np.array}.get(kind, special.logit)(interval)
    assert np.abs(gaps).max() < 0.15  # a posterior mean is not quite the mode
    assert (high - low) / (2 * 1.96) == pytest.approx((new @ covariance * new).sum(1) ** 0.5, rel=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_vecchia_with_all_neighbours_is_exact(kind):
    problem = Problem.drawn(kind, 14, std=1.5, seed=1)
    exact, vecchia = (problem.fit(kernel="ec", method=way) for way in ("exact", qq.Vecchia(m_fit=14, m_predict=14)))
    assert vecchia.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.005)
    ours, expected = (model.predict_distribution(problem.new, include_noise=False) for model in (vecchia, exact))
    assert np.abs((ours.mean - expected.mean) / expected.std).max() < 0.02
    assert ours.std == pytest.approx(expected.std, rel=0.02)


@pytest.mark.parametrize("kind", ["binomial", "count"])
def test_a_run_that_alone_fixes_a_coefficient(kind):
    problem = Problem.drawn(kind, 14, std=1.5, seed=1)
    problem.X["z"] = np.where(np.arange(14) == problem.results.y.argmax(), "b", "a")
    (model, unit), exact = problem.fit_at_truth(trend="linear"), problem.reference("linear").sampled(20_000)
    output = model.models_[0]
    link = output.scale.offset + unit * output.model.mean(output.tensor(model.space_.encode(problem.new)))
    assert link.numpy() == pytest.approx(exact.mean, abs=0.15)
    assert model.log_likelihood_ + 3 * np.log(unit) == pytest.approx(exact.log_evidence, abs=0.05)


@pytest.mark.parametrize("options", [{"kernel": "ec", "trend": "linear"}, {"kernel": "independent"}])
def test_a_level_whose_runs_are_all_censored_stays_near_its_limit(options):
    problem = Problem.drawn("censored", 30, std=1.5, seed=1)
    above = problem.results.side == 1
    problem.X["z"] = np.where(above, "b", "a")
    excess = problem.fit(**options).predict(problem.X[above]) - problem.results.y.max()
    assert excess.min() > 0 and excess.max() < 4 * problem.std


def test_stand_ins_settle_where_each_of_many_runs_has_little_say(monkeypatch):
    problem = Problem.drawn("binary", 400, std=3.0, seed=1)
    options = {"kernel": lambda space: product_kernel(3.0), "inference": qq.MAP(steps=0)}
    usual = problem.fit(**options).predict_distribution(problem.new, include_noise=False)
    monkeypatch.setattr(propagation, "_TOLERANCE", 1e-5)
    settled = problem.fit(**options).predict_distribution(problem.new, include_noise=False)
    assert usual.std == pytest.approx(settled.std, rel=0.005)


def test_a_linear_trend_needs_enough_uncensored_runs():
    problem = Problem.drawn("censored", 12, std=1.5, seed=1)
    results = replace(problem.results, side=1 * (np.arange(12) > 2))
    with pytest.raises(qq.InputError, match="more than 3 uncensored runs"):
        replace(problem, results=results).fit(kernel="ec", trend="linear")


def test_noise_with_no_parameters_is_part_of_a_new_result():
    X, y = qq.simulators.qian().sample(16)
    model = qq.Emulator(kernel="ec", noise=FixedNoise(0.1)).fit(X, y)
    result, function = (model.predict_distribution(X[:3], include_noise=noisy).std for noisy in (True, False))
    assert result**2 - function**2 == pytest.approx(0.1 * model.kernel_.variance.item())
