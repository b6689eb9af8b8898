"""Curves with their own times, their own lengths or gaps."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression

import qqgp_torch as qq
from qqgp_torch.gp.runs import Runs
from qqgp_torch.outputs.curves.basis import Basis
from qqgp_torch.outputs.curves.population import CurvePopulation
from qqgp_torch.outputs.curves.ragged_runs import RaggedRuns
from tests.emulators.curves.cases import GRID, inputs, own_times, quick, wave

pytestmark = pytest.mark.filterwarnings("ignore:The emulator of")

X, NEW = inputs(24), inputs(40, seed=1)
T, Y = own_times(X)


@cache
def fitted():
    return quick("auto", steps=20, effort="quick").fit(X, Y, t=T)


def test_scores_are_those_of_a_dense_normal_law():
    generator = np.random.default_rng(0)
    grid, loadings, offset = np.arange(6.0), generator.normal(size=(3, 6)), generator.normal(size=6)
    noise, seen = generator.uniform(0.1, 0.5, 6), [np.array([0, 2, 2, 5]), np.array([1]), np.arange(6)]
    values = [generator.normal(size=len(places)) for places in seen]
    runs = RaggedRuns.of(Runs(torch.zeros(3, 1).double(), torch.zeros(3)), [grid[own] for own in seen], values)
    basis = Basis(torch.tensor(offset), torch.tensor(loadings), torch.ones(3).double())
    means, variances, _ = CurvePopulation(basis, torch.tensor(noise)).scores(runs, torch.tensor(grid))
    for run, (places, y) in enumerate(zip(seen, values, strict=True)):
        cross = loadings[:, places]
        gain = cross @ np.linalg.inv(cross.T @ cross + np.diag(noise[places]))
        np.testing.assert_allclose(means[run], gain @ (y - offset[places]), atol=1e-12)
        np.testing.assert_allclose(variances[run], 1 - np.diag(gain @ cross.T), atol=1e-12)


def test_curves_with_their_own_times_are_predicted_at_any_times():
    prediction = fitted().predict_distribution(NEW, t=GRID[1:-1])
    truth, (lower, upper) = wave(NEW, GRID[1:-1]), prediction.interval()
    assert np.sqrt(np.mean((prediction.mean - truth) ** 2)) < 0.06 * truth.std()
    assert np.mean((lower < truth) & (truth < upper)) > 0.85


def test_the_order_of_the_points_does_not_matter_and_the_values_are_kept():
    model = quick("auto", steps=20, effort="quick").fit(X, [y[::-1] for y in Y], t=[t[::-1] for t in T])
    np.testing.assert_array_equal(model.predict(NEW), fitted().predict(NEW))
    kept = fitted().curves_.loc[3, "y"]
    np.testing.assert_array_equal([kept.index, kept], [np.sort(T[3]), Y[3][np.lexsort([Y[3], T[3]])]])


def test_validation_is_at_the_points_that_the_runs_have():
    loo, summary = fitted().loo(), fitted().summary()
    present = ~np.isnan(loo.observed)
    np.testing.assert_array_equal(np.sort(loo.observed[present]), np.sort(np.concatenate(Y)))
    np.testing.assert_array_equal(loo.times[5, : len(T[5])], np.sort(T[5]))
    assert summary.loo["rmse"] == pytest.approx(np.sqrt(np.mean(loo.errors[present] ** 2)))
    assert summary.points == (min(map(len, T)), max(map(len, T)))
    checks = qq.analysis.leave_one_out(fitted())
    assert len(checks.table) == present.sum()
    assert checks.rmse == pytest.approx(summary.loo["rmse"])


def test_curves_that_stop_early_are_not_held_level():
    stops = np.random.default_rng(0).integers(6, len(GRID) + 1, len(X))
    matrix = np.where(np.arange(len(GRID)) < stops[:, None], wave(X, GRID), np.nan)
    model = quick("auto", steps=20).fit(X, matrix, GRID)
    late = np.abs(model.predict(NEW) - wave(NEW, GRID))[:, -3:]
    assert late.mean() < 0.1 * wave(NEW, GRID)[:, -3:].std()
    np.testing.assert_array_equal(model.y_, matrix)
    lists = [row[:stop] for row, stop in zip(matrix, stops, strict=True)]
    same = quick("auto", steps=20).fit(X, lists, [GRID[:stop] for stop in stops])
    np.testing.assert_allclose(same.predict(NEW), model.predict(NEW))


@pytest.mark.parametrize("align", [False, True])
def test_a_run_without_noise_is_certain_only_at_the_times_that_it_has(align):
    stops = np.r_[3, np.random.default_rng(0).integers(4, len(GRID) + 1, len(X) - 1)]
    seen, truth = np.arange(len(GRID)) < stops[:, None], wave(X, GRID)
    model = quick("auto", steps=20, noise=0, align=align).fit(X, np.where(seen, truth, np.nan), GRID)
    mean, std = model.predict(X, True, include_noise=False)
    np.testing.assert_allclose(mean[seen], truth[seen], atol=1e-9)
    assert std[seen].max() < 1e-9
    beside = model.predict(X.assign(b=X.b + 1e-3), True, include_noise=False)
    np.testing.assert_allclose(mean[~seen], beside[0][~seen], atol=0.02)
    np.testing.assert_allclose(std[~seen], beside[1][~seen], rtol=0.3)


def test_intervals_widen_where_all_the_runs_stop_early():
    matrix = np.where(0.4 + X.a.to_numpy()[:, None] >= GRID, wave(X, GRID), np.nan)
    rows = pd.DataFrame({"a": [0.05, 0.8], "b": 0.5, "z": "p"})
    mean, std = quick("auto", steps=20).fit(X, matrix, GRID).predict(rows, True)
    assert std[0, -1] > 5 * max(std[0, 2], std[1, -1])
    assert abs(mean - wave(rows, GRID))[0, -1] < 4 * std[0, -1]


def test_models_are_compared_on_the_values_that_there_are():
    matrix = np.where(np.random.default_rng(0).random((len(X), len(GRID))) < 0.9, wave(X, GRID), np.nan)
    models = [quick("auto", effort="quick"), quick("auto", steps=1, effort="quick")]
    table = qq.compare(X, matrix, models, t=GRID, folds=2).table
    assert (table.rmse < 0.5 * np.nanstd(matrix)).all()
    assert np.isfinite(table.rmse_se).all()
    with pytest.raises(qq.InputError, match="one variable of curves at a time"):
        qq.compare(X, {"lift": Y, "drag": Y}, models, t=T)


@pytest.mark.parametrize("noise_var", [None, np.linspace(1e-3, 1e-1, len(X))])
def test_models_are_compared_at_each_runs_own_times(noise_var):
    model = quick("auto", effort="quick", space=qq.Space.from_data(X))
    found = qq.compare(X, Y, {"ours": model, "line": LinearRegression()}, t=T, folds=2, noise_var=noise_var)
    run = np.repeat(X.index, list(map(len, T)))
    long, y = np.c_[X.a[run], X.b[run], X.z[run] == "q", np.concatenate(T)], np.concatenate(Y)
    ours, line, inside = np.zeros((3, len(y)))
    for fold in range(2):
        kept = np.flatnonzero(found.folds != fold)
        known = None if noise_var is None else noise_var[kept]
        model.fit(X.iloc[kept], [Y[k] for k in kept], [T[k] for k in kept], noise_var=known)
        seen = np.isin(run, kept)
        line[~seen] = LinearRegression().fit(long[seen], y[seen]).predict(long[~seen])
        for k in np.flatnonzero(found.folds == fold):
            own = model.predict_distribution(X[k : k + 1], t=T[k], noise_var=None if known is None else noise_var[k])
            lower, upper = own.interval()
            ours[run == k], inside[run == k] = own.mean[0], ((lower <= Y[k]) & (Y[k] <= upper))[0]
    np.testing.assert_allclose(found.table.rmse, np.sqrt(np.mean(np.square([ours - y, line - y]), axis=1)), rtol=1e-5)
    assert found.table.coverage["ours"] == pytest.approx(inside.mean())
    assert found.table.worse.tolist() == [False, True]


def test_a_long_table_is_the_same_as_lists():
    long = X.loc[np.repeat(X.index, list(map(len, T)))].assign(t=np.concatenate(T), depth=np.concatenate(Y))
    long = long.rename_axis("id").reset_index()
    model = quick("auto", steps=20, effort="quick").fit(long[list(X)], long.depth, long.t, run=long.id)
    np.testing.assert_array_equal(model.predict(NEW), fitted().predict(NEW))
    assert list(model.curves_) == ["depth"]
    long.loc[len(T[0]) + 1, "a"] = 7.0
    with pytest.raises(qq.InputError, match=r"'a' must stay the same within a run, but run 1 has .* 7.0 in row"):
        model.fit(long[list(X)], long.depth, long.t, run=long.id)


def test_draws_have_the_predicted_moments():
    times = [0.13, 0.5, 0.77]
    mean, std = fitted().predict(NEW[:2], True, t=times)
    draws = fitted().sample_y(NEW[:2], 4000, t=times)
    assert np.abs((draws.mean(-1) - mean) / std).max() < 0.07
    np.testing.assert_allclose(draws.std(-1), std, rtol=0.1)


def test_saving_and_updating(tmp_path):
    fitted().save(tmp_path / "m.qqgp")
    model = qq.load(tmp_path / "m.qqgp")
    np.testing.assert_allclose(model.predict(NEW, True), fitted().predict(NEW, True), rtol=1e-9)
    pd.testing.assert_frame_equal(model.curves_, fitted().curves_)
    before, times = model.predict(NEW[:3], True, t=0.5, include_noise=False)[1], np.linspace(0.2, 0.8, 40)
    model.update(NEW[:3], wave(NEW[:3], times), times, refit=False)
    assert (model.predict(NEW[:3], True, t=0.5, include_noise=False)[1] < before).all()
    np.testing.assert_array_equal(model.times_, fitted().times_)
    model.update(NEW[3:4], wave(NEW[3:4], np.array([0.5, 1.2])), [[0.5, 1.2]])
    assert model.times_[-1] == 1.2
    assert len(model.curves_) == sum(map(len, T)) + 122


def test_a_model_on_a_grid_takes_runs_with_their_own_times():
    model = quick("auto", effort="quick").fit(X, wave(X, GRID), GRID)
    times, curves = own_times(NEW[:2])
    model.update(NEW[:2], curves, times)
    assert len(model.curves_) == len(X) * len(GRID) + len(times[0]) + len(times[1])
    assert model.score(NEW[:2], curves, t=times) > 0.99


def test_no_tensor_is_made_on_the_default_device():
    with torch.device("meta"), torch.inference_mode():
        model = quick("auto", steps=1, effort="quick", align=True, device="cpu").fit(X, Y, T)
        assert np.isfinite([*model.predict(NEW, True, t=[0.3]), model.sample_y(NEW, t=[0.3])[..., 0]]).all()
        assert np.isfinite(model.summary().loo["rmse"])


def replaced(lists, run, value):
    return [value if k == run else own for k, own in enumerate(lists)]


@pytest.mark.parametrize(
    ("curves", "times", "message"),
    [
        (replaced(Y, 4, Y[4][:3]), T, f"Run 4 has {len(T[4])} times but 3 values"),
        (Y, replaced(T, 2, np.r_[np.nan, T[2][1:]]), "Run 2 has a value with no time, at position 0"),
        (replaced(Y, 5, np.nan * Y[5]), T, "run 5 has no value"),
        (replaced(Y, 5, ["x", *Y[5][1:]]), T, "In Y, run 5 has 'x' at position 0"),
        (replaced(Y, 1, np.inf + Y[1]), T, "In Y, run 1 has inf"),
        (Y, T[1:], "X has 24 rows but t has 23"),
        (Y, None, "run .* ends after .* Give each run its own times"),
        ({"lift": Y, "drag": replaced(Y, 0, [1.0])}, T, "Run 0 has .* 1 values of 'drag'"),
    ],
)
def test_mistakes_name_the_run(curves, times, message):
    model = quick("auto")
    with pytest.raises(qq.InputError, match=message):
        model.fit(X, curves, times)
    assert not hasattr(model, "times_")


@pytest.mark.parametrize("name", ["svd_adgp", "dlm_adgp", "pointwise", "time_input", "separable"])
def test_the_papers_models_refuse_them(name):
    with pytest.raises(qq.InputError, match="needs whole curves on one grid, but these runs have times of their own"):
        quick(name).fit(X, Y, T)
    with pytest.raises(qq.InputError, match="only 'auto' aligns"):
        quick(name, align=True).fit(X, wave(X, GRID))
