"""`pyro_model()` under Pyro's own tools, the two engines beside each other, and the draws under ArviZ."""

import pickle
import warnings
from unittest import mock

import gpytorch
import numpy as np
import pyro
import pytest
import torch
from pyro import distributions, poutine
from pyro.infer.autoguide import AutoDelta, AutoNormal, init_to_value
from scipy import integrate, optimize, stats

import qqgp_torch as qq
from qqgp_torch.inference.nuts.convergence import effective_size
from qqgp_torch.inference.priors import read_priors
from qqgp_torch.inference.site_priors import site_prior
from qqgp_torch.kernels import Parameter
from tests.emulators.curves.cases import curves
from tests.inference.test_nuts import X, Y, kriging, table

pytestmark = pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")
SHORT = {"chains": 2, "warmup": 4, "draws": 5, "max_depth": 2}
INPUTS, CURVES = curves(14, noise=0.02)
THESIS = {"svd": qq.SVDADGP(priors="thesis", components=2), "dlm": qq.DLMADGP(priors="thesis")}
GRID = np.geomspace(2, 2000, 400)


@pytest.fixture(autouse=True)
def own_state():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def one_input():
    """A program in which the runs bear on θ alone, whose prior is Gamma(3, 0.06)."""
    inference = qq.MAP(priors={"theta": qq.Prior("gamma", 3, 0.06)})
    return qq.Emulator(kernel="ec", noise=0, inference=inference).fit(X[:, None], Y).pyro_model()


def log_theta_by_quadrature(prior):
    """Its posterior mean and standard deviation."""
    weights = np.exp([kriging(theta).log_likelihood for theta in GRID]) * prior.pdf(GRID) * GRID
    weights /= weights.sum()
    mean = weights @ np.log(GRID)
    return mean, np.sqrt(weights @ (np.log(GRID) - mean) ** 2)


def traced(program, values):
    trace = poutine.trace(poutine.condition(program, values)).get_trace()
    trace.compute_log_prob()
    return trace


def stock_draws(program, draws, **options):
    sampler = pyro.infer.MCMC(pyro.infer.NUTS(program, **options), draws, draws // 4, disable_progbar=True)
    sampler.run()
    return sampler.get_samples()


@pytest.mark.parametrize(
    ("link", "prior", "law"),
    [
        ("log", None, stats.lognorm(2)),
        ("identity", None, stats.norm(0, 2)),
        ("log", ["lognormal", -1, 0.5], stats.lognorm(0.5, scale=np.exp(-1))),
        ("log", ["gamma", 2, 3], stats.gamma(2, scale=1 / 3)),
        ("log", ["inverse_gamma", 3, 2], stats.invgamma(3, scale=2)),
        ("log", ["half_cauchy", 2], stats.halfcauchy(scale=2)),
        ("log", ["beta", 2, 1], stats.expon(scale=2)),
        ("logit", ["beta", 3, 2], stats.beta(3, 2)),
        ("log", ["normal", 1, 2], stats.truncnorm(-0.5, np.inf, 1, 2)),
        ("logit", ["normal", 0, 0.5], stats.truncnorm(0, 2, 0, 0.5)),
        ("log", torch.distributions.Uniform(-1.0, 3.0), stats.uniform(0, 3)),
    ],
)
def test_a_site_draws_from_its_prior_and_has_its_density(link, prior, law):
    chosen = prior and read_priors({"theta": prior})["theta"]
    ours = site_prior("theta", Parameter((2,), link), chosen, torch.zeros((), dtype=torch.float64))
    draws = ours.sample((1000,))
    assert ours.support.check(draws).all()
    assert stats.kstest(draws.flatten(), law.cdf).pvalue > 1e-3
    assert np.ptp(ours.log_prob(draws).numpy() - law.logpdf(draws)) < 1e-8


def test_the_thesis_prior_of_a_rate_integrates_to_one():
    law = site_prior("theta", Parameter(()), qq.Prior("beta", 2, 1.9), torch.zeros((), dtype=torch.float64))
    assert integrate.quad(lambda at: law.log_prob(law.a.new_tensor(at)).exp(), 0, np.inf)[0] == pytest.approx(1)


def test_the_factor_is_the_restricted_likelihood(one_input):
    thetas = [10.0, 40.0, 200.0]
    values = {"theta": torch.tensor(thetas).unsqueeze(-1), "relative_variance": torch.tensor([7.0])}
    ours = traced(one_input, values).nodes["likelihood"]["log_prob"]
    np.testing.assert_allclose(np.diff(ours), np.diff([kriging(theta).log_likelihood for theta in thetas]), atol=1e-6)
    with pytest.raises(qq.InputError, match=r"'theta' has the shape \(1,\), not \(3,\)"):
        traced(one_input, {"theta": torch.tensor(thetas)})


def test_stock_mcmc_with_a_prior_replaced_by_handlers(one_input):
    def changed():
        theta = pyro.sample("theta", distributions.LogNormal(torch.tensor([5.0]).double(), 0.5).to_event(1))
        fixed = poutine.condition(one_input, {"theta": theta, "relative_variance": torch.ones(1)})
        poutine.block(fixed, hide=["theta"])()

    mean, std = log_theta_by_quadrature(stats.lognorm(0.5, scale=np.exp(5)))
    assert mean - log_theta_by_quadrature(stats.gamma(3, scale=1 / 0.06))[0] > std
    draws = stock_draws(changed, 200)
    assert list(draws) == ["theta"]
    assert draws["theta"].log().mean() == pytest.approx(mean, abs=0.35 * std)
    assert draws["theta"].log().std() == pytest.approx(std, rel=0.25)


def test_stock_svi_finds_the_nearest_normal(one_input):
    guide = AutoNormal(one_input, init_loc_fn=init_to_value(values=one_input.initial_values))
    loss = pyro.infer.Trace_ELBO(num_particles=32, vectorize_particles=True, max_plate_nesting=0)
    svi = pyro.infer.SVI(one_input, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.98}), loss)
    for _ in range(120):
        svi.step()
    log_density = [kriging(theta).log_likelihood + 3 * np.log(theta) - 0.06 * theta for theta in GRID]
    scores = stats.norm.ppf((np.arange(500) + 0.5) / 500)

    def divergence(normal):
        return -np.interp(normal[0] + normal[1] * scores, np.log(GRID), log_density).mean() - np.log(normal[1])

    mean, std = optimize.minimize(divergence, [3.0, 0.5], method="Nelder-Mead").x
    assert guide.locs.theta.item() == pytest.approx(mean, abs=0.2 * std)
    assert guide.scales.theta.item() == pytest.approx(std, rel=0.2)


def registered(space):
    return gpytorch.kernels.RBFKernel(lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 3.0))


MODELS = {
    "ezgp": lambda nuts: qq.Emulator(kernel="ezgp", inference=nuts).fit(*table()),
    "known noise": lambda nuts: qq.Emulator(kernel="uc", noise=0.01, inference=nuts).fit(*table()),
    "vecchia": lambda nuts: qq.Emulator(kernel="lvgp", method="vecchia", inference=nuts).fit(*table()),
    "gpytorch": lambda nuts: qq.Emulator(kernel=registered, inference=nuts).fit(*table()),
    "default": lambda nuts: qq.Emulator(effort="quick", inference=nuts).fit(*table()),
    "svd": lambda nuts: qq.CurveEmulator(model=THESIS["svd"], inference=nuts).fit(INPUTS, CURVES),
    "dlm": lambda nuts: qq.CurveEmulator(model=THESIS["dlm"], inference=nuts).fit(INPUTS, CURVES),
    "time_input": lambda nuts: qq.CurveEmulator(model="time_input", kernel="ec", inference=nuts).fit(INPUTS, CURVES),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_program_has_the_density_that_nuts_sampled_under_the_names_of_the_draws(name):
    with mock.patch.object(pyro.infer.MCMC, "run", autospec=True, side_effect=pyro.infer.MCMC.run) as run:
        model = MODELS[name](qq.NUTS(**SHORT))
    assert run.called == (name in THESIS)
    program, draws = model.pyro_model(), model.draws()
    sites = poutine.trace(program).get_trace().stochastic_nodes
    values = {site: torch.tensor(draws[site]) for site in sites}
    nodes = traced(program, values).nodes
    log_joint = sum(node["log_prob"] for node in nodes.values() if node["type"] == "sample")
    for site, value in values.items():  # NUTS moves on the whole real line
        link = torch.distributions.biject_to(program.priors[site].support)
        log_joint = log_joint + link.log_abs_det_jacobian(link.inv(value), value)
    log_posterior = model.sample_stats()["lp"]
    assert np.ptp(log_posterior) > 0.1
    assert np.ptp(log_joint.numpy() - log_posterior) < 1e-4


@pytest.mark.parametrize("name", THESIS)
def test_stock_tools_run_on_the_thesis_models_however_they_were_fitted(name):
    program = MODELS[name](qq.MLE(starts=1, steps=5)).pyro_model()
    program = pickle.loads(pickle.dumps(program))  # as Pyro's parallel chains need
    prefix = "component_2_" if name == "svd" else ""
    prior = program.priors[f"{prefix}relative_variance"].base_dist
    assert (prior.concentration.item(), prior.rate.item()) == {"svd": (0.1, 1), "dlm": (10, 0.1)}[name]
    start = init_to_value(values=program.initial_values)
    assert set(stock_draws(program, 8, max_tree_depth=2, init_strategy=start)) == set(program.priors)
    svi = pyro.infer.SVI(program, AutoDelta(program), pyro.optim.Adam({"lr": 0.1}), pyro.infer.Trace_ELBO())
    losses = [svi.step() for _ in range(10)]
    assert losses[-1] < losses[0] - 1


@pytest.mark.parametrize("model", [qq.SVDADGP(components=1), qq.DLMADGP()], ids=["svd", "dlm"])
def test_the_engines_agree_within_monte_carlo_error(model):
    logs = {}
    for engine in ("pyro", "batched"):
        nuts = qq.NUTS(chains=2, warmup=40, draws=100, predict_draws=1, engine=engine, extensions=0)
        draws = qq.CurveEmulator(model=model, kernel="ec", inference=nuts).fit(INPUTS, CURVES).draws()
        sites = [values.reshape(2, 100, -1) for name, values in draws.items() if "variance" not in name]
        logs[engine] = np.log(np.concatenate([values for values in sites if values.shape[-1] < 9], axis=-1))
    ours, theirs = logs.values()
    error = np.sqrt(sum(values.var((0, 1)) / effective_size(values) for values in (ours, theirs)))
    assert (error < 0.25 * ours.std((0, 1))).all()
    assert (np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))) < 3.5 * error).all()
    np.testing.assert_allclose(ours.std((0, 1)), theirs.std((0, 1)), rtol=0.4)


@pytest.mark.parametrize("name", ["ezgp", *THESIS])
def test_arviz_reads_the_draws_and_the_diagnostics_of_a_saved_model(name, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
    MODELS[name](qq.NUTS(**SHORT | {"draws": 10, "target_accept": 0.01})).save(tmp_path / "m")
    model = qq.load(tmp_path / "m")
    data = arviz.from_dict(posterior=model.draws(), sample_stats=model.sample_stats())
    sites = list(model.pyro_model().priors)
    assert {row.partition("[")[0] for row in arviz.summary(data, var_names=sites, kind="stats").index} == set(sites)
    notes = model.summary().tables["Components"].loc[2] if name == "svd" else model.summary().notes
    assert data.sample_stats["component_2_diverging" if name == "svd" else "diverging"].sum() == notes["divergences"]
    assert data.sample_stats["diverging"].sum() > 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qq.Emulator(kernel="ec", method="nn").fit(*table()).pyro_model(), "has none. Use method='exact'"),
        (lambda: qq.Emulator(kernel="ec").fit(*table()).pyro_model("w"), "one of 'y'"),
        (lambda: qq.Emulator(kernel="ec").fit(*table()).sample_stats(), "inference='nuts'"),
        (lambda: MODELS["ezgp"](qq.MAP(steps=1, priors={"theta": "flat"})).pyro_model(), "flat prior on 'theta'"),
        (lambda: MODELS["dlm"](qq.MAP(steps=1)).pyro_model("y_0"), "give no response"),
    ],
)
def test_bad_requests(make, message):
    with pytest.raises(qq.InputError, match=message):
        make()
