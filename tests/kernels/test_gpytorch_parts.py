"""Our kernels, likelihood and objectives as the users of GPyTorch and Pyro meet them."""

import pickle
import threading

import gpytorch
import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import qqgp_torch as qq
from qqgp_torch import kernels, likelihoods
from tests.kernels.cases import random_runs

X = random_runs([40], 2, [3])
NOISE = torch.tensor(np.random.default_rng(0).standard_normal(40)) * torch.tensor([0.02, 0.02, 0.5])[X[:, 2].long()]
Y = 3 + torch.sin(4 * X[:, 0]) + X[:, 1] * X[:, 2] + NOISE


class Model(gpytorch.models.ExactGP):
    def __init__(self, kernel, likelihood=None):
        super().__init__(X, Y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = kernel
        self.double()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros_like(x[..., 0]), self.kernel(x))


def log_prior(kernel):
    return sum(
        stats.norm.logpdf(raw.detach(), kernel.declared[name].centre, kernel.declared[name].spread).sum()
        for name, raw in kernel.raw_values().items()
    )


def covariance(model):
    return model.likelihood(model(X), X).covariance_matrix.detach().numpy()


def test_a_stock_objective_includes_our_priors_and_a_checkpoint_does_not():
    model = Model(kernels.EzGPKernel(2, [3]))
    model.kernel.theta = 7.0
    value = 40 * gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(X), Y).item()
    assert value == pytest.approx(stats.multivariate_normal(cov=covariance(model)).logpdf(Y) + log_prior(model.kernel))
    assert set(model.kernel.state_dict()) == {f"raw_{name}" for name in model.kernel.declared}
    assert len(list(pickle.loads(pickle.dumps(model.kernel)).named_priors())) == len(model.kernel.declared)


@pytest.mark.parametrize("own_prior", [False, True])
def test_pyro_feels_the_likelihood_through_every_parameter(own_prior):
    model = Model(kernels.ProductKernel(2, [3]))
    if own_prior:
        model.kernel.register_prior("theta_prior", gpytorch.priors.GammaPrior(2.0, 1.0), "theta")

    def program():
        drawn = model.pyro_sample_from_prior()
        pyro.sample("y", drawn.likelihood(drawn(X)), obs=Y)

    sites = {
        name: node["value"] for name, node in pyro.poutine.trace(program).get_trace().nodes.items() if "prior" in name
    }
    values = {name: torch.full_like(value, 0.5, dtype=torch.float64).requires_grad_() for name, value in sites.items()}
    observed = pyro.poutine.trace(pyro.condition(program, values)).get_trace().nodes["y"]
    slopes = torch.autograd.grad(observed["fn"].log_prob(Y), list(values.values()))
    assert len(slopes) == 3 and all(slope.abs().min() > 0 for slope in slopes)
    assert ("kernel.theta_prior" in sites) == own_prior != ("kernel.raw_theta_prior" in sites)


@pytest.mark.parametrize("wrap", [lambda kernel: kernel, gpytorch.kernels.ScaleKernel])
def test_the_profile_objective_is_the_density_at_its_estimates_and_vecchia_reaches_it(wrap):
    model = Model(wrap(kernel := kernels.SEzGPKernel(2, [3])), likelihoods.LevelLikelihood([3]))
    model.likelihood.initialize(raw_factors=torch.tensor([-4.0, -3.0, 0.0]))
    profile = likelihoods.ProfileMarginalLogLikelihood(model.likelihood, model)
    mean, scale = (value.item() for value in profile.estimates(model(X), Y, X))
    priors = log_prior(kernel) + stats.norm.logpdf([-4, -3, 0], 0, 1.5).sum()

    def density(shift=0.0, factor=1.0):
        return stats.multivariate_normal(np.full(40, mean + shift), factor * scale * covariance(model)).logpdf(Y)

    assert 40 * profile(model(X), Y, X).item() == pytest.approx(density() + priors)
    assert density() > max(density(0.05), density(-0.05), density(factor=1.05), density(factor=0.95))
    found = []
    for neighbours in (None, 39, 12):
        vecchia = likelihoods.VecchiaMarginalLogLikelihood(model.likelihood, model, neighbours=neighbours or 1)
        value = (vecchia if neighbours else profile)(model(X), Y, X)
        found.append(torch.cat([value[None], torch.autograd.grad(value, kernel.raw_theta)[0].flatten()]).detach())
    np.testing.assert_allclose(found[1], found[0], rtol=1e-6)
    assert 0 < abs(found[2][0] - found[0][0]) < 0.1


def test_the_level_likelihood_learns_which_level_is_loud():
    model = Model(kernels.EzGPKernel(2, [3]), likelihoods.LevelLikelihood([3]))
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Rprop(model.parameters(), lr=0.3)
    for _ in range(40):
        optimiser.zero_grad()
        (-objective(model(X), Y, X)).backward()
        optimiser.step()
    rows = torch.tensor([[0.5, 0.5, level] for level in range(3)], dtype=torch.float64)
    noise = model.likelihood.noise_at(rows).detach()
    assert noise[2] > 10 * noise[:2].max()
    function = model.eval()(rows)
    np.testing.assert_allclose((model.likelihood(function, rows).variance - function.variance).detach(), noise)
    with pytest.raises(qq.InputError, match="needs the rows"):
        model.likelihood(function)


def fit(prior, **options):
    inference = qq.MAP(priors={"theta": prior}, starts=1, tolerance=1e-6)
    return qq.Emulator(kernel="ec", qualitative=[2], inference=inference, outliers=False, **options).fit(X, Y)


def thetas(model):
    return model.models_[0].ensemble.members[0].process.kernel.theta.detach().numpy()


@pytest.mark.parametrize(
    ("given", "ours"),
    [
        (gpytorch.priors.GammaPrior(30.0, 2.0), qq.Prior("gamma", 30, 2)),
        (torch.distributions.LogNormal(2.0, 0.25), qq.Prior("lognormal", 2, 0.25)),
        (pyro.distributions.HalfCauchy(0.125), qq.Prior("half_cauchy", 0.125)),
    ],
)
def test_priors_may_be_distributions(given, ours, tmp_path):
    fit(given).save(tmp_path / "m")
    loaded = qq.load(tmp_path / "m").fit(X, Y)
    np.testing.assert_allclose(thetas(loaded), thetas(fit(ours)), rtol=1e-3)


def test_a_prior_s_support_and_shape_are_kept():
    found = thetas(fit(torch.distributions.Uniform(torch.tensor([20.0, 3.0]), torch.tensor([30.0, 4.0]))))
    assert 20 <= found[0] <= 30 and 3 <= found[1] <= 4
    np.testing.assert_allclose(thetas(fit(gpytorch.priors.SmoothedBoxPrior(9.0, 10.0, 0.01))), 9, atol=0.1)
    for wrong, message in [
        (torch.distributions.Uniform(-2.0, -1.0), "allows no such value"),
        (torch.distributions.Gamma(torch.ones(5), 1.0), "does not fit"),
        (torch.distributions.Dirichlet(torch.ones(2)), "of one number"),
    ]:
        with pytest.raises(qq.InputError, match=message):
            fit(wrong)


@pytest.mark.filterwarnings("ignore:The sampler may not")
def test_nuts_ignores_other_threads_and_an_open_trace():
    def draws():
        nuts = qq.NUTS(chains=2, warmup=6, draws=6, max_depth=2)
        return qq.Emulator(kernel="ec", qualitative=[2], inference=nuts, outliers=False).fit(X, Y).draws()["theta"]

    def disturb():
        while not done.wait(1e-4):
            torch.rand(3)

    expected, done = draws(), threading.Event()
    threading.Thread(target=disturb, daemon=True).start()
    try:
        with pyro.poutine.trace() as tracer, pyro.plate("outer", 3):
            np.testing.assert_array_equal(draws(), expected)
    finally:
        done.set()
    assert list(tracer.trace.nodes) == ["outer"]
