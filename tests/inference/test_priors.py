"""Priors against SciPy's densities, and as options."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import qqgp_torch as qq
from qqgp_torch.gp.process import Process
from qqgp_torch.gp.runs import Runs
from qqgp_torch.inference.priors import JointPrior
from qqgp_torch.likelihoods.noise import NoNoise


def process():
    runs = Runs(torch.tensor([[0.0, 0], [1, 1]], dtype=torch.float64), torch.zeros(2, dtype=torch.float64))
    return Process.for_runs(qq.kernels.ProductKernel(1, [2], "unrestricted"), runs, noise=NoNoise())


def table():
    X = np.linspace(0, 1, 6)[:, None]
    return X, np.sin(5 * X[:, 0])


@pytest.mark.parametrize("natural", [True, False])
@pytest.mark.parametrize(
    ("name", "prior", "density"),
    [
        ("theta", ("lognormal", -1, 2), stats.lognorm(2, scale=np.exp(-1)).pdf),
        ("theta", ("gamma", 2, 3), stats.gamma(2, scale=1 / 3).pdf),
        ("theta", ("inverse_gamma", 3, 2), stats.invgamma(3, scale=2).pdf),
        ("theta", ("half_cauchy", 2), stats.halfcauchy(scale=2).pdf),
        ("theta", ("normal", 1, 2), stats.norm(1, 2).pdf),
        ("theta", ("beta", 2, 1.9), lambda theta: stats.beta(2, 1.9).pdf(np.exp(-theta / 4)) * np.exp(-theta / 4)),
        ("theta", ("flat",), np.ones_like),
        ("levels_*", ("beta", 3, 0.5), stats.beta(3, 0.5).pdf),
        ("levels_0", ("normal", 0.2, 0.4), stats.norm(0.2, 0.4).pdf),
    ],
)
def test_density(name, prior, density, natural):
    base, raw = process(), np.linspace(-3, 2, 7)
    vectors = base.vector.repeat(7, 1)
    vectors[:, 1 if name == "theta" else 2] = torch.tensor(raw)
    value = np.exp(raw) if name == "theta" else special.expit(raw)
    slope = 1 if natural else value if name == "theta" else value * (1 - value)
    ours = JointPrior(base, {name: qq.Prior(*prior)}, natural).log_density(base.at(vectors))
    np.testing.assert_allclose(np.diff(ours), np.diff(np.log(density(value) * slope)), atol=1e-10)


def test_a_name_beats_a_pattern():
    own, general = qq.Prior("gamma", 1, 1), qq.Prior("flat")
    assert JointPrior(process(), {"theta": own, "*": general}).chosen == {
        "variance": general,
        "theta": own,
        "levels_0": general,
    }


def test_map_follows_its_prior_and_saves_it(tmp_path):
    inference = qq.MAP(priors={"theta": ["gamma", 10_001, 250]})
    model = qq.Emulator(kernel="ec", inference=inference).fit(*table())
    assert model.summary().inputs.length_scale.iloc[0] == pytest.approx(80**-0.5, rel=0.01)
    model.save(tmp_path / "m.qqgp")
    assert qq.load(tmp_path / "m.qqgp").inference == qq.MAP(priors={"theta": qq.Prior("gamma", 10_001, 250)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qq.Prior("gama", 1, 1), "Did you mean 'gamma'"),
        (lambda: qq.Prior("gamma", 1), "rate of a gamma prior must be a positive"),
        (lambda: qq.Prior("normal", np.nan, 1), "mean of a normal prior"),
        (lambda: qq.Prior("half_cauchy", 1, 1), "takes scale"),
        (lambda: qq.MAP(priors=[1]), "map parameter names"),
        (lambda: qq.MAP(priors={"theta": 3}), "must be a qq.Prior"),
        (lambda: qq.NUTS(priors={"theta": "flat"}), "no posterior"),
        (lambda: JointPrior(process(), {"thta": qq.Prior("flat")}), "parameters are 'variance', 'theta'"),
        (lambda: JointPrior(process(), {"levels_0": qq.Prior("gamma", 1, 1)}), "between 0 and 1"),
    ],
)
def test_bad_priors(make, message):
    with pytest.raises(qq.InputError, match=message):
        make()
