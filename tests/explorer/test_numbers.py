"""In a browser, the page's numbers are the model's."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch.analysis.explorer import recording, stand_in
from tests.emulators.curves import cases
from tests.emulators.curves.test_scale_and_alignment import NEW, aligned
from tests.emulators.tables import quick, table
from tests.emulators.test_predictor import case
from tests.test_fixtures import fixture

pytestmark = pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")

SAVED = [(3, name) for name in ("bounds", "factorial", "gaps_and_failures", "known_noise", "nuts")]
SAVED += [(4, name) for name in ("default", "by_response", "binomial", "count", "censored")]


def assert_same_numbers(found, model, X, level=0.95):
    observed, function = (model.predict_distribution(X, include_noise=noise) for noise in (True, False))
    for k, (name, likelihood) in enumerate(model.likelihoods_.items()):
        ends = (observed if likelihood == "gaussian" else function).interval(level)
        for column, expected in zip(("mean", "lower", "upper"), (model.predict(X), *ends), strict=True):
            tolerance = 1e-6 * np.nanstd(model.y_[:, k])
            np.testing.assert_allclose(found[f"{name}_{column}"], expected.reshape(len(X), -1)[:, k], 0, tolerance)
    assert found.outside.tolist() == observed.outside.tolist()


@pytest.mark.parametrize(("number", "name"), SAVED)
def test_predictions_and_chances_of_every_kind_of_model(number, name, explore):
    model, X, _ = fixture(number, name)
    X = pd.concat([X[:3], model.space_.decode(np.vstack([model.failed_[:1], model.x_[:1]]))], ignore_index=True)
    reader = explore(model)
    assert_same_numbers(reader.answers(X), model, X)
    if len(model.response_names_) == 1:
        prediction = model.predict_distribution(X[:1])
        low, high = prediction.quantile(0.25)[0], prediction.quantile(0.8)[0]
        reader.enter(X.iloc[0], low_0=low, high_0=high)
        expected = prediction.probability(above=low - 1e-12, below=high + 1e-12)[0]
        assert reader.table().filter(like="_chance").iloc[0, 0] == pytest.approx(expected, abs=2e-5)
        reader.page.wait_for_selector(f".chance:text-is('{expected:.0%}')")


@pytest.mark.parametrize("name", ["lvgp", "log", "cross array"])
def test_named_kernels_and_transforms(name, explore):
    model, X = case(name)
    assert_same_numbers(explore(model, level=0.8).answers(X[:3]), model, X[:3], 0.8)


@pytest.mark.parametrize("name", ["curve_svd_adgp", "curve_dlm_pyro"])
def test_curves(name, explore):
    model, X, _ = fixture(4, name)
    reader, expected = explore(model), model.predict_distribution(X[:2])
    found = reader.answers(X[:2], ".curve button")
    assert found.time.tolist() == 2 * model.times_.tolist()
    wanted = np.column_stack([values.ravel() for values in (expected.mean, *expected.interval())])
    np.testing.assert_allclose(found.iloc[:, 1:], wanted, rtol=0, atol=1e-6 * model.y_.std())

    limit = expected.quantile(0.3)[1, 2]
    reader.enter({}, time_0=model.times_[2], high_0=limit)
    assert reader.table().filter(like="_chance").iloc[0, 0] == pytest.approx(0.3, abs=1e-3)


def test_aligned_curves(explore):
    model = aligned()
    found, expected = explore(model).answers(NEW[:2], ".curve button"), model.predict_distribution(NEW[:2])
    wanted = np.column_stack([values.ravel() for values in (expected.mean, *expected.interval())])
    assert "aligned on" in model.summary().notes
    np.testing.assert_allclose(found.iloc[:, 1:], wanted, rtol=0, atol=1e-6 * model.y_.std())


def test_several_variables_with_their_own_times(explore):
    X = cases.inputs(14)
    times, lift = cases.own_times(X)
    model = qq.CurveEmulator(effort="quick").fit(X, {"lift": lift, "drag": [own**2 for own in lift]}, times)
    reader = explore(model, units={"drag": "N", "time": "s"})
    for k, (name, expected) in enumerate(model.predict(NEW[:2]).items()):
        found = reader.answers(NEW[:2], f".curve button >> nth={k}")
        np.testing.assert_allclose(found[f"{name}_mean"], expected.ravel(), rtol=0, atol=1e-6)


def test_the_chance_of_meeting_several_limits_follows_their_correlation(explore):
    (X, y), generator = table(40), np.random.default_rng(0)
    shared, own = generator.normal(0, 0.2, (2, len(X)))
    Y = pd.DataFrame({"sag": y + shared, "cost": X.span / 4 - shared + own / 2, "fit": y + shared > 5})
    model, row = quick(related=True).fit(X, Y), pd.DataFrame({"span": [8.0], "material": "steel", "load": 0.7})
    reader, mean = explore(model), model.predict(row)[0]
    reader.enter(row.iloc[0], high_0=mean[0], high_1=mean[1])
    sag, cost, fit = model.sample_y(row, 200_000)[0]
    both = np.mean((sag <= mean[0]) & (cost <= mean[1]))
    assert both < 0.17 and reader.table().chance_of_all[0] == pytest.approx(both, abs=3e-3)

    reader.enter({}, high_1="", outcome_2=2)
    found = reader.table()
    assert found.fit_chance[0] == pytest.approx(1 - mean[2], abs=1e-6)
    assert found.chance_of_all[0] == pytest.approx(np.mean((sag <= mean[0]) & (fit == 0)), abs=3e-3)


def test_fidelities_and_responses_that_inform_each_other(explore):
    (X, y), new = table(36), table(3, seed=1)[0]
    X["mesh"] = ["coarse"] * 22 + ["fine"] * 14
    fine = X.mesh == "fine"
    Y = pd.DataFrame({"stress": (y**2).where(X.index >= 28), "sag": y + fine * (0.5 * y + X.load)})
    model = qq.Emulator(fidelity={"mesh": ["coarse", "fine"]}, related=True, effort="quick").fit(X, Y)
    reader = explore(model)
    found = reader.answers(new)
    assert set(found.mesh) == {"fine"} and not reader.page.locator(".stand-in").count()
    assert_same_numbers(found, model, new)

    reader.page.click("#pin")
    reader.enter({}, fidelity=0, high_0=30, high_1=5)
    found = reader.table()
    assert found.mesh.tolist() == ["coarse", "fine"]
    assert_same_numbers(found[:1], model.fidelities_["coarse"], new[-1:])
    assert found[["stress_mean", "chance_of_all"]].isna().to_numpy().tolist() == [[True, True], [False, False]]
    assert "not run at the fidelity coarse" in reader.text(".verdict")


def test_a_solver_that_cannot_be_recorded_gets_a_stand_in_whose_error_is_stated(explore, monkeypatch):
    monkeypatch.setattr(stand_in, "STAND_IN_ROWS", 120)
    monkeypatch.setattr(stand_in, "STAND_IN_SEARCHED_ROWS", 60)
    model, X = case("vecchia")
    reader = explore(model)
    stated = float(reader.text(".stand-in").split("at most ")[1].split(",")[0])
    gaps = np.abs(reader.answers(X).sag_mean - model.predict(X))
    assert 0 < gaps.max() <= stated < 0.5 * model.y_.std()

    monkeypatch.setattr(stand_in, "STAND_IN_ERROR", 1e-6)
    with pytest.raises(qq.InputError, match=r"its solver 'vecchia' searches .* a smaller stand-in misses"):
        explore(model)


def test_a_large_model_keeps_its_own_mean(explore, monkeypatch):
    monkeypatch.setattr(recording, "PAGE_NUMBERS", 100)
    monkeypatch.setattr(stand_in, "STAND_IN_SEARCHED_ROWS", 60)
    model, X = case("ezgp")
    reader = explore(model)
    found, (lower, upper) = reader.answers(X), model.predict_distribution(X).interval()
    assert "stand-in for the intervals" in reader.text(".stand-in")
    np.testing.assert_allclose(found.sag_mean, model.predict(X), rtol=1e-8)
    np.testing.assert_allclose(found.sag_upper - found.sag_lower, upper - lower, rtol=0.5)


@pytest.mark.parametrize("columns", [["span"], ["material"], ["material", "grade"], ["held", "span"]], ids="+".join)
def test_spaces_with_little_to_slide(columns, explore):
    X, y = table(30, noise=0.1)
    X = X.assign(grade=np.resize(["a", "b"], len(X)), held=3.0)[columns]
    model = quick().fit(X, pd.DataFrame({"sag": y, "same": 2.0}))
    reader = explore(model)
    np.testing.assert_allclose(reader.answers(X[:2])[["sag_mean", "same_mean"]], model.predict(X[:2]), rtol=1e-7)
    reader.settle()
    assert reader.page.is_visible("#contour") == (len(columns) > 1)
