"""The posterior of the variance and of θ, against a grid on which importance sampling gives each evidence."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import special, stats

import qqgp_torch as qq
from benchmarks.accuracy._fixed_parameters import KINDS, FixedNoise, Problem

pytestmark = pytest.mark.filterwarnings("ignore:The emulator of .* is not clearly better")
SPACE = qq.Space({"x": (0.0, 1.0)})
# The runs bear on the product of the variance and the scale alone, whose logarithm so has a standard normal prior.
PRIORS = {
    "variance": qq.Prior("lognormal", 0, 0.6),
    "scale": qq.Prior("lognormal", 0, 0.8),
    "theta": qq.Prior("lognormal", 1, 1),
}
GRID = np.array(list(itertools.product(np.linspace(-0.75, 3.75, 7), np.linspace(-1.25, 4, 8))))  # log variance, log θ


@functools.cache
def problem_of(kind):
    problem = Problem.drawn(kind, 16, std=1.5, seed=2)
    return replace(problem, X=problem.X.assign(z="a"), new=problem.new.assign(z="a"))


def fit(problem, inference, **options):
    noise = FixedNoise(0.1 * (problem.results.noise_std > 0))
    return problem.fit(space=SPACE, kernel="ec", noise=noise, inference=inference, **options)


def on_grid(problem, grid, draws):
    """The log posterior at each point, up to a constant, and the function's mean at the new rows."""
    start = fit(problem, qq.MAP(steps=0))
    unit = start.models_[0].scale.unit
    log_posterior, means = stats.norm.logpdf(grid - [0, 1]).sum(1), []
    for index, (variance, theta) in enumerate(np.exp(grid)):
        std = unit * variance**0.5
        results = replace(problem.results, noise_std=std * (0.1 * (problem.results.noise_std > 0)) ** 0.5)
        answer = replace(problem, results=results, std=std).reference(theta=theta).sampled(draws)
        log_posterior[index] += answer.log_evidence
        means.append(answer.mean)
    return log_posterior, np.array(means)


@functools.cache
def posterior_of_counts():
    log_posterior, means = on_grid(problem_of("count"), GRID, 800)
    weights = special.softmax(log_posterior)
    centre = weights @ GRID
    return centre, np.sqrt(weights @ (GRID - centre) ** 2), weights @ means


@pytest.mark.parametrize("kind", KINDS)
def test_the_density_of_the_pyro_program(kind):
    problem, points = problem_of(kind), np.array([[0.0, 1.0], [-1.5, 2.5], [1.0, 0.0], [0.8, 3.0]])
    program, densities = fit(problem, qq.MAP(steps=0, priors=PRIORS)).pyro_model(), []
    for variance, theta in torch.as_tensor(points).exp():
        values = {"relative_variance": variance[None] / 2, "relative_scale": 2.0, "theta": theta[None]}
        trace = poutine.trace(
            poutine.condition(program, {k: torch.as_tensor(v) for k, v in values.items()})
        ).get_trace()
        trace.compute_log_prob()
        densities.append(float(trace.nodes["likelihood"]["log_prob"]))
    expected = on_grid(problem, points, 4000)[0] - stats.norm.logpdf(points - [0, 1]).sum(1)
    assert np.ptp(expected) > 0.5
    assert np.diff(densities) == pytest.approx(np.diff(expected), abs=0.08)


@pytest.mark.filterwarnings("ignore:The sampler may not have explored")
@pytest.mark.parametrize(("engine", "chains", "draws"), [("batched", 4, 25), ("pyro", 1, 60)])
def test_nuts(engine, chains, draws):
    problem, (centre, spread, means) = problem_of("count"), posterior_of_counts()
    assert centre[0] > 2 * spread[0]  # so a sample of the prior would fail
    lengths = {"chains": chains, "warmup": 20, "draws": draws, "predict_draws": 30, "max_depth": 3}
    model = fit(problem, qq.NUTS(engine=engine, priors=PRIORS, **lengths))
    raw = model.models_[0].ensemble.members[0].process.raw
    sample = torch.cat([raw["variance"] + raw["scale"], raw["theta"]], dim=-1).numpy()
    assert np.abs((sample.mean(0) - centre) / spread).max() < 0.6
    assert sample.std(0) == pytest.approx(spread, rel=0.4)
    # The log rate, as the rate itself has no finite mean under a lognormal prior on the variance.
    output = model.models_[0]
    latent = output.model.predict(output.tensor(model.space_.encode(problem.new)))
    log_rate, std = output.scale.offset + output.scale.unit * latent.mean, output.scale.unit * latent.variance.sqrt()
    assert np.abs((log_rate.numpy() - means) / std.numpy()).max() < 0.3
