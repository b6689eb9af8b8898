import numpy as np
import pytest

import qqgp_torch as qq
from qqgp_torch.analysis import interaction, main_effect
from tests.analysis.helpers import OFFSETS, SLOPES, TIMES, curves, fitted, grid, two_responses


def test_main_effects_are_those_of_the_function():
    metal, b = main_effect(fitted(), "metal").table, main_effect(fitted(), "b").table
    assert list(metal.index) == ["iron", "tin", "zinc"]
    np.testing.assert_allclose(metal["mean"], 5 + 1 / 3 + OFFSETS, atol=0.01)
    np.testing.assert_allclose(metal["effect"], OFFSETS, atol=0.01)
    assert (b.index[0], b.index[-1], b.index.name) == (-1, 1, "b")
    np.testing.assert_allclose(b["effect"], b.index**2 - 1 / 3, atol=0.01)


def test_interactions_are_those_of_the_function():
    effect = interaction(fitted(), "metal", "a", points=5).table["effect"].unstack()
    np.testing.assert_allclose(effect, np.outer(SLOPES - 1, np.linspace(-1, 1, 5)), atol=0.01)
    assert interaction(fitted(), "a", "b", points=3).table["effect"].abs().max() < 0.01


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize(("name", "value"), [("a", 2.0), ("metal", "tin")])
def test_mean_and_band_match_direct_integration(transform, name, value):
    model, rows = fitted(14, 0.4, transform=transform), grid(**{name: value})
    row = main_effect(model, name, points=3, samples=256).table.loc[value]
    averages = model.sample_y(rows, 4000, include_noise=False).mean(0)
    assert row["mean"] == pytest.approx(model.predict(rows).mean(), abs=0.01)
    assert row["std"] == pytest.approx(averages.std(), rel=0.06)
    assert [row["lower"], row["upper"]] == pytest.approx(np.quantile(averages, [0.025, 0.975]), abs=0.25 * row["std"])


@pytest.mark.parametrize("kind", ["svd_adgp", "separable"])
def test_curves_match_direct_integration(kind):
    model, rows = curves(kind, 1.0), grid(a=4.0)
    whole = main_effect(model, "a", points=2, samples=256).table.loc[4.0]
    assert list(whole.index) == list(TIMES)
    np.testing.assert_allclose(whole["mean"], model.predict(rows).mean(0), rtol=0.01)
    spread = model.sample_y(rows, 1000, include_noise=False).mean(0).std(1)
    assert whole["std"].iloc[-1] == pytest.approx(spread[-1], rel=0.12)
    for response, expected in (
        (4, whole["mean"][4.0]),
        ("depth_8", whole["mean"][8.0]),
        ("mean", whole["mean"].mean()),
    ):
        single = main_effect(model, "a", response=response, points=2, samples=256).table
        assert single["mean"][4.0] == pytest.approx(expected)


def test_a_response_is_chosen_by_name():
    cost = main_effect(two_responses(), "b", response="cost", points=3).table["mean"]
    np.testing.assert_allclose(cost, [-100, 0, 100], atol=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: main_effect(fitted(), "c"), "no input 'c'.*'metal'"),
        (lambda: interaction(fitted(), "a", "a"), "two different"),
        (lambda: main_effect(fitted(), "a", level=95), "level"),
        (lambda: main_effect(fitted(), "a", points=1), "points"),
        (lambda: main_effect(two_responses(), "a"), "several responses.*'gain', 'cost'"),
        (lambda: main_effect(two_responses(), "a", response="loss"), "no response 'loss'"),
        (lambda: main_effect(curves(), "a", response=3.5), "nearest is 4"),
        (lambda: main_effect("model.qqgp", "a"), "fitted Emulator"),
        (lambda: main_effect(qq.Emulator(), "a"), "not fitted"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
