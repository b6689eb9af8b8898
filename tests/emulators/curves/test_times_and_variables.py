"""Predictions at any times, grids in any order, and several variables."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.interpolate import CubicHermiteSpline

import qqgp_torch as qq
from qqgp_torch.analysis.views import joined, view_of
from qqgp_torch.outputs.curves.interpolation import Interpolation
from tests.emulators.curves.cases import GRID, MODELS, inputs, own_times, quick, wave

X, NEW = inputs(20), inputs(5, seed=1)
LIFT, DRAG = wave(X, GRID), 1e-4 * (3 + wave(X, GRID) + X.b.to_numpy()[:, None] * GRID)


@cache
def both():
    return quick("auto", steps=10, bounds={"drag": (0, None)}).fit(X, {"lift": LIFT, "drag": DRAG}, GRID)


def test_the_interpolant_is_hermite_s_with_second_order_slopes():
    grid, times = np.array([0, 0.3, 0.5, 1.1, 1.6, 2.0]), np.linspace(0, 2, 31)
    values = np.sin(3 * grid)
    expected = CubicHermiteSpline(grid, values, np.gradient(values, grid, edge_order=2))(times)
    at = Interpolation(torch.tensor(grid), torch.tensor(times))
    np.testing.assert_allclose(at.cubic(torch.tensor(values)), expected, atol=1e-14)
    np.testing.assert_allclose(at.linear(torch.tensor(values)), np.interp(times, grid, values), atol=1e-14)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_predicts_between_and_beyond_its_times(name):
    model = quick(name, steps=10).fit(X, LIFT, GRID)
    on_grid, std = model.predict(NEW, True)
    np.testing.assert_allclose(model.predict(NEW, True, t=GRID[[7, 2]]), [on_grid[:, [7, 2]], std[:, [7, 2]]])
    between = (GRID[:-1] + GRID[1:]) / 2
    error = np.abs(model.predict(NEW, t=between) - wave(NEW, between)).max()
    assert error < 1.2 * np.abs(on_grid - wave(NEW, GRID)).max() + 2e-3
    prediction = model.predict_distribution(NEW, t=[-0.1, 1.0, 1.1, 1.4])
    assert prediction.beyond.tolist() == [True, False, True, True]
    assert prediction.outside.all()
    assert (np.diff(prediction.std[:, 1:]) > 0).all()
    assert (np.abs(prediction.mean - wave(NEW, prediction.times)) < 5 * prediction.std)[:, 2:].all()
    with pytest.warns(qq.QQGPWarning, match="No run reaches the times 1.4"):
        draws = model.sample_y(NEW, 2000, t=[0.52, 1.4])
    assert draws[:, 1].std(-1) == pytest.approx(prediction.std[:, 3], rel=0.1)


def test_results_follow_the_order_of_an_unsorted_grid():
    order = np.random.default_rng(0).permutation(len(GRID))
    model, plain = quick("auto").fit(X, LIFT[:, order], GRID[order]), quick("auto").fit(X, LIFT, GRID)
    np.testing.assert_array_equal(model.times_, GRID[order])
    np.testing.assert_allclose(model.predict(NEW, True), np.array(plain.predict(NEW, True))[..., order])
    np.testing.assert_allclose(model.loo().mean, plain.loo().mean[:, order])
    np.testing.assert_allclose(model.gradient(NEW).sort_index(), plain.gradient(NEW))
    peaks = [qq.analysis.leave_one_out(own, response="integral").rmse for own in (model, plain)]
    assert peaks[0] == pytest.approx(peaks[1])


def test_each_variable_has_its_own_units_and_options():
    mean, std = both().predict(NEW, True)
    alone = quick("auto", steps=10, bounds=(0, None)).fit(X, DRAG, GRID)
    np.testing.assert_allclose([mean["drag"], std["drag"]], alone.predict(NEW, True))
    assert both().variables_ == list(mean) == list(both().loo()) == list(both().summary()) == ["lift", "drag"]
    assert both().predict_distribution(NEW)["lift"].lowest[0] == -np.inf
    assert both().sample_y(NEW, 3, t=[0.1, 0.2])["drag"].shape == (5, 2, 3)
    assert both().gradient(NEW).index.names == ["row", "variable", "time"]
    assert "the curves of drag" in str(both().summary())
    with pytest.raises(qq.InputError, match="Unknown variable 'drug'"):
        quick("auto", bounds={"drug": (0, 1)}).fit(X, {"lift": LIFT, "drag": DRAG}, GRID)


@pytest.mark.parametrize("include_noise", [True, False])
def test_draws_of_variables_move_together(include_noise):
    unexplained = np.random.default_rng(0).normal(0, 0.1, (2, len(X), 1)) * (1 + GRID)
    curves = {"lift": LIFT + unexplained[0], "sink": 5 - 3 * (LIFT + unexplained[0]), "other": unexplained[1] + GRID}
    with pytest.warns(qq.QQGPWarning, match="other"):
        model = quick("auto", steps=20).fit(X, curves, GRID)
    draws = model.sample_y(NEW[:1], 2000, t=[0.52], include_noise=include_noise)
    correlation = np.corrcoef([own[0, 0] for own in draws.values()])[0]
    assert correlation[1] < -0.85
    assert abs(correlation[2]) < 0.4
    std = model.predict(NEW[:1], True, t=[0.52], include_noise=include_noise)[1]
    assert draws["sink"].std() == pytest.approx(std["sink"].item(), rel=0.07)
    assert joined(model, [view_of(model, f"{name}.mean") for name in curves])[0, 1] < -0.85


def test_variables_are_saved_and_updated_by_name(tmp_path):
    both().save(tmp_path / "m.qqgp")
    model = qq.load(tmp_path / "m.qqgp")
    np.testing.assert_allclose(model.predict(NEW)["drag"], both().predict(NEW)["drag"])
    model.update(NEW, {"lift": wave(NEW, GRID)}, refit=False)
    assert [summary.runs for summary in model.summary().values()] == [25, 20]
    assert np.isnan(model.loo()["drag"].observed[20:]).all()
    with pytest.raises(qq.InputError, match="a dict with the keys 'lift', 'drag'"):
        model.update(NEW, wave(NEW, GRID))


def test_analyses_name_a_variable(tmp_path):
    times, lift = own_times(X)
    drag = [np.where(t < 0.8, 2 + y**2, np.nan) for t, y in zip(times, lift, strict=True)]
    model = quick("auto", effort="quick").fit(X, {"lift": lift, "drag": drag}, times)
    assert model.predict_distribution(NEW, t=[0.9])["drag"].beyond.all()
    assert len(qq.analysis.leave_one_out(model, response="drag").table) == np.isfinite(np.concatenate(drag)).sum()
    with pytest.raises(qq.InputError, match=r"Choose one .* 'lift', 'drag'"):
        qq.analysis.leave_one_out(model)
    page = qq.analysis.report(model, tmp_path / "report.html").read_text()
    assert "What matters: drag" in page
    assert ">nan<" not in page


def test_calibration_finds_inputs_from_one_of_the_variables():
    measured = pd.DataFrame(wave(NEW[:1], GRID), columns=both().response_names_[: len(GRID)])
    model = quick("auto", steps=20).fit(X, {"drag": DRAG, "lift": LIFT}, GRID)
    found = qq.analysis.calibrate(
        model, measured.assign(b=NEW.b[0], z=NEW.z[0]), unknown="a", noise_std=0.02, draws=200
    )
    assert found.table.loc["a", "mean"] == pytest.approx(NEW.a[0], abs=0.05)


def test_known_noise_goes_to_the_variable_that_it_names():
    curves = {"lift": LIFT, "drag": DRAG}
    model = quick("auto", steps=3).fit(X, curves, GRID, noise_var={"drag": 1e-12, "lift": np.full(20, 1e-4)})
    np.testing.assert_array_equal(model.noise_var_, [[1e-4, 1e-12]] * 20)
    with pytest.raises(qq.InputError, match="noise_var has the keys 'lift', but the variables are 'lift', 'drag'"):
        model.fit(X, curves, GRID, noise_var={"lift": 1e-4})
    with pytest.raises(qq.InputError, match="X has 20 rows but noise_var has 3"):
        model.fit(X, curves, GRID, noise_var={"lift": [1e-4] * 3, "drag": [1e-12] * 3})
    with pytest.raises(qq.InputError, match="Unknown variable 'drug'"):
        model.predict_distribution(NEW, noise_var={"drug": 1.0})
