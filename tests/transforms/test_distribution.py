"""Each response transform against its formula in NumPy, by finite differences and adaptive quadrature."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

import qqgp_torch as qq
from qqgp_torch.transforms import Bounded, Identity, Log, Power, SinhArcsinh, Softplus
from qqgp_torch.transforms.distribution import Distribution, Scale, Tails


def box_cox(t, exponent):
    return t - 1 if t > 1 else stats.boxcox(np.array([t]), exponent)[0]


def sinh_arcsinh(y, exponent, low=-2.0, high=3.0):
    def curve(value):
        angle = np.arcsinh((value - 0.5) / 0.8)
        return 0.8 * (np.sinh(exponent * angle) / exponent if exponent else angle)

    end = np.clip(y, low, high)
    return curve(end) + (y - end) * (curve(end + 1e-6) - curve(end - 1e-6)) / 2e-6


#: The transform, z as a function of y, and the values of y that it can hold.
CASES = {
    "identity": (Identity(), lambda y: y, (-30, 30)),
    "log": (Log(), np.log, (1e-9, 1e3)),
    "power": (Power(0.3, -1.0, 4.0), lambda y: box_cox((y + 1) / 4, 0.3), (-1 + 1e-12, 60)),
    "power 0": (Power(0.0, 0.0, 3.0), lambda y: box_cox(y / 3, 0), (1e-9, 60)),
    "mirrored power": (Power(0.2, 5.0, -4.0), lambda y: -box_cox((5 - y) / 4, 0.2), (-60, 5 - 1e-12)),
    "sinh-arcsinh": (SinhArcsinh(0.4, 0.5, 0.8, -2.0, 3.0), lambda y: sinh_arcsinh(y, 0.4), (-60, 60)),
    "arcsinh": (SinhArcsinh(0.0, 0.5, 0.8, -2.0, 3.0), lambda y: sinh_arcsinh(y, 0), (-60, 60)),
    "softplus": (Softplus(1.5), lambda y: 1.5 * np.log(np.expm1(y / 1.5 + 0.05)), (-0.075 + 1e-9, 40)),
    "bounded": (Bounded(-1.0, 4.0), lambda y: np.log((y + 1) / (4 - y)), (-1 + 1e-9, 4 - 1e-9)),
}
CENTRE, SPREAD = -0.3, 0.45
each = pytest.mark.parametrize(("transform", "formula", "support"), CASES.values(), ids=CASES)


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def predicted(scale, spread=SPREAD, averaged=0.0, tails=0.0):
    parts = [Distribution(scale, tensor(CENTRE), tensor(spread), tensor(averaged), Tails(tails))]
    return qq.Prediction.of(parts, np.zeros(1, bool), flat=True)


def undone(formula, support, z):
    return optimize.brentq(lambda y: formula(y) - np.clip(z, *map(formula, support)), *support, xtol=1e-12)


def normal_average(function, centre, spread):
    return integrate.quad(lambda t: function(centre + spread * t) * stats.norm.pdf(t), -7, 7, epsabs=1e-5)[0]


@each
def test_forward_inverse_and_jacobian(transform, formula, support):
    y = tensor(0.05, 0.7, 2.0, 3.5)
    np.testing.assert_allclose(transform.forward(y), [formula(value) for value in y.tolist()], atol=1e-9)
    np.testing.assert_allclose(transform.inverse(transform.forward(y)), y, atol=1e-9)
    slopes = [(formula(value + 1e-6) - formula(value - 1e-6)) / 2e-6 for value in y.tolist()]
    np.testing.assert_allclose(transform.log_jacobian(y).exp(), slopes, rtol=1e-5)


@each
def test_moments_quantiles_and_probabilities_follow_from_the_density(transform, formula, support):
    def density(y):
        return stats.norm.pdf(formula(y), CENTRE, SPREAD) * transform.log_jacobian(tensor(y)).exp().item()

    def integral(function, high=None):
        low, top = (undone(formula, support, CENTRE + side * 6 * SPREAD) for side in (-1, 1))
        return integrate.quad(lambda y: function(y) * density(y), low, top if high is None else high, epsabs=1e-6)[0]

    prediction, mean = predicted(Scale(transform)), integral(lambda y: y)
    assert prediction.mean.item() == pytest.approx(mean, abs=1e-3)
    assert prediction.std.item() == pytest.approx(integral(lambda y: (y - mean) ** 2) ** 0.5, rel=1e-3)
    for share in (0.02, 0.6):
        quantile = prediction.quantile(share).item()
        assert integral(lambda y: 1.0, quantile) == pytest.approx(share, abs=1e-5)
        assert prediction.probability(above=quantile).item() == pytest.approx(1 - share, abs=1e-9)


@pytest.mark.parametrize("name", ["log", "power", "softplus"])
def test_the_function_is_the_average_over_the_noise(name):
    transform, formula, support = CASES[name]
    grid = np.linspace(-6, 5, 1_500)
    values = [undone(formula, support, z) for z in grid]

    def function(z):
        return np.interp(z + 0.3 * stats.norm.ppf(np.linspace(0.0002, 0.9998, 2_500)), grid, values).mean()

    prediction, mean = predicted(Scale(transform), averaged=0.3), normal_average(function, CENTRE, SPREAD)
    variance = normal_average(lambda z: (function(z) - mean) ** 2, CENTRE, SPREAD)
    assert (prediction.mean.item(), prediction.std.item()) == pytest.approx((mean, variance**0.5), rel=3e-3)


def test_a_bound_gathers_the_mass_beyond_it():
    prediction, reach = predicted(Scale(lowest=0.0)), CENTRE / SPREAD
    assert prediction.mean.item() == pytest.approx(
        CENTRE * stats.norm.cdf(reach) + SPREAD * stats.norm.pdf(reach), 5e-3
    )
    assert prediction.probability(above=0).item() == pytest.approx(stats.norm.cdf(reach))
    assert prediction.probability(below=0).item() < 1e-100 and prediction.quantile(0.5) == 0


def test_heavy_tails_follow_students_t_with_the_stated_variance():
    prediction, shares = predicted(Scale(), tails=0.25), np.array([0.6, 0.9, 0.995])
    ratios = [(prediction.quantile(share).item() - CENTRE) / stats.t.ppf(share, 4) for share in shares]
    np.testing.assert_allclose(ratios, ratios[0], rtol=0.01)
    variance = Tails(0.25)(torch.from_numpy(stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6))).square().mean().item()
    assert variance == pytest.approx(1, rel=5e-3) and prediction.std.item() == SPREAD


@pytest.mark.parametrize(
    "ask", [lambda p: p.quantile(1), lambda p: p.probability(), lambda p: p.probability(above=[1, 2])]
)
def test_bad_questions_are_refused(ask):
    with pytest.raises(qq.InputError, match=r"probability|above"):
        ask(predicted(Scale()))


@pytest.mark.parametrize("exponent", [0.0, 0.5, 1.0])
def test_sinh_arcsinh_keeps_its_digits_in_both_tails(exponent):
    transform, y = SinhArcsinh(exponent, 0.0, 1.0, -1e9, 1e9), torch.tensor([-1e8, 1e8], dtype=torch.float64)
    np.testing.assert_allclose(transform.inverse(transform.forward(y)), y, rtol=1e-9)


def test_draws_average_faint_noise_out_as_the_quantiles_do():
    mean = torch.linspace(-2, 2, 9, dtype=torch.float64)
    function = Distribution.of(
        Scale(Log(), 0.3, 1.5), mean, torch.full_like(mean, 0.2), mean.new_tensor(0.04**2), False
    )
    scores = mean.new_tensor([-2.0, 0.0, 2.0])[:, None]
    torch.testing.assert_close(
        function.draws(scores, np.random.default_rng(0)), function.value(scores), rtol=1e-5, atol=0
    )
