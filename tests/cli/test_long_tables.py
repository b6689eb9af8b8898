"""Curves from tables with a row for each run and time, or with gaps."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from tests.emulators.curves.cases import GRID, inputs, own_times, wave

QUICK = ["model.kernel=ec", "model.effort=quick", "model.inference_options={starts: 1, steps: 15}"]
LONG = ["--run", "id", "--time", "t", "-o", "m.qqgp", *QUICK]


def long_table(count=16, seed=0):
    X = inputs(count, seed)
    times, curves = own_times(X, seed)
    table = X.loc[np.repeat(X.index, list(map(len, times)))].assign(
        t=np.concatenate(times), lift=np.concatenate(curves)
    )
    return table.rename(index=lambda run: f"r{seed}-{run}").rename_axis("id").reset_index()


def read(result):
    return pd.read_csv(io.StringIO(result.stdout))


def test_fit_predict_and_update(qqgp):
    table, more = long_table(), long_table(3, seed=1)
    table.sample(frac=1, random_state=0).to_csv("long.csv", index=False)
    assert "10 to 16 points each" in qqgp("fit", "long.csv", "-t", "lift", *LONG).stderr
    model = qq.load("m.qqgp")
    np.testing.assert_allclose(np.sort(model.curves_.loc["r0-4", "lift"]), np.sort(table.lift[table.id == "r0-4"]))

    more.to_csv("more.csv", index=False)
    found = read(qqgp("predict", "m.qqgp", "more.csv"))
    first = more[more.id == "r1-0"]
    expected = model.predict_distribution(first[:1], t=first.t)
    np.testing.assert_allclose(found[["mean", "std"]][: len(first)].T, [expected.mean[0], expected.std[0]], rtol=1e-6)
    assert np.sqrt(np.mean((found["mean"] - more.lift) ** 2)) < 0.1

    first[["a", "b", "z"]][:1].to_csv("row.csv", index=False)
    result = qqgp("predict", "m.qqgp", "row.csv", "--times", "0.5,3", "--flag-outside")
    assert read(result)[["t", "outside"]].to_numpy().tolist() == [[0.5, expected.outside[0]], [3, True]]
    assert "No run reaches the times 3" in result.stderr
    np.testing.assert_allclose(read(qqgp("predict", "m.qqgp", "row.csv")).t, model.times_)

    assert "Added 3 runs" in qqgp("update", "m.qqgp", "more.csv").stderr
    pd.concat([table, more])[:-1].to_csv("all.csv", index=False)
    assert "Skipped 18 runs" in qqgp("update", "m.qqgp", "all.csv").stderr
    assert len(qq.load("m.qqgp").curves_) == len(table) + len(more) - 1


def test_several_variables_gaps_and_a_failed_run(qqgp):
    table = long_table().assign(drag=lambda rows: (rows.lift**2).where(rows.t < 0.9))
    table.loc[table.id == "r0-2", ["lift", "drag"]] = np.nan
    table.loc[table.id.duplicated(), "z"] = ""  # as in a sheet that names a run's inputs once
    table.to_csv("long.csv", index=False)
    qqgp("fit", "long.csv", "-t", "lift,drag", *LONG, "model.bounds.drag=[0,null]")
    model = qq.load("m.qqgp")
    assert (model.variables_, len(model.x_), len(model.failed_)) == (["lift", "drag"], 15, 1)
    inputs(2).to_csv("new.csv", index=False)
    found = read(qqgp("predict", "m.qqgp", "new.csv", "--times", "0.3"))
    np.testing.assert_allclose(found.drag_mean, model.predict(inputs(2), t=0.3)["drag"][:, 0], rtol=1e-6)
    with pytest.warns(qq.QQGPWarning, match="failed runs"):
        X, Y, t = qq.read_runs("long.csv", ["lift", "drag"], run="id", time="t")
    assert X.index[2] == "r0-3"
    np.testing.assert_allclose([t[2], Y["drag"][2]], table[table.id == "r0-3"][["t", "drag"]].T)


def test_compare_holds_out_whole_runs(qqgp):
    long_table().sample(frac=1, random_state=0).to_csv("long.csv", index=False)
    flags = ["-t", "lift", "--run", "id", "--time", "t", "--folds", "2", "-o", "scores.csv", *QUICK[1:]]
    result = qqgp("compare", "long.csv", "-m", "ec,svd_adgp,sklearn.linear_model:Ridge", *flags)
    assert "holding out whole runs" in result.stderr
    scores = pd.read_csv("scores.csv", index_col="model")
    X, Y, t = qq.read_runs("long.csv", "lift", run="id", time="t")
    base = qq.CurveEmulator(effort="quick", inference=qq.MAP(starts=1, steps=15))
    expected = qq.compare(X, Y, ["ec"], t=t, folds=2, base=base)
    assert set(expected.folds.index) == set(long_table().id)
    assert scores.rmse["ec"] == pytest.approx(expected.table.rmse["ec"])
    assert scores.rmse["ec"] < scores.rmse["sklearn.linear_model:Ridge"]
    assert "needs whole curves on one grid" in scores.error["svd_adgp"]


TRAIN = ["train", "path=long.csv", "run=id", "time=t", "-o", "out", *QUICK]


def scores_of_train():
    return json.loads(Path("out/scores.json").read_text())


def test_train_fits_as_fit_does_and_scores_on_a_long_table(qqgp):
    long_table().to_csv("long.csv", index=False)
    long_table(4, seed=1).to_csv("test.csv", index=False)
    qqgp(*TRAIN, "target=lift", "test=test.csv")
    qqgp("fit", "long.csv", "-t", "lift", *LONG)
    trained, fitted = (read(qqgp("predict", path, "test.csv")) for path in ("out/model.qqgp", "m.qqgp"))
    pd.testing.assert_frame_equal(trained, fitted)
    errors = fitted["mean"] - long_table(4, seed=1).lift
    assert scores_of_train()["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)
    long_table(4, seed=1).assign(lift=np.nan).to_csv("test.csv", index=False)
    assert "no value to score" in qqgp(*TRAIN, "target=lift", "test=test.csv", code=2).stderr


def test_train_scores_each_variable_in_its_own_units(qqgp):
    table = long_table().assign(drag=lambda rows: (1000 * rows.lift).where(rows.t < 0.9))
    table.to_csv("long.csv", index=False)
    qqgp(*TRAIN, "target=[lift,drag]", "folds=2")
    scores = scores_of_train()
    assert scores["lift_rmse"] < 0.3 * table.lift.std()
    assert 300 < scores["drag_rmse"] / scores["lift_rmse"] < 3000


def test_an_accent_may_be_stored_apart_from_its_letter(qqgp):
    table = long_table().replace({"p": "\u00e9", "r0-0": "\u00e9"})
    table.loc[1, ["id", "z"]] = "e\u0301"
    table.to_csv("long.csv", index=False)
    X, _, t = qq.read_runs("long.csv", "lift", run="id", time="t")
    assert (len(X), len(t[0])) == (16, (table.a == table.a[0]).sum())


def test_a_wide_table_may_have_gaps(qqgp):
    X = inputs(16)
    curves = pd.DataFrame(wave(X, GRID)).add_prefix("y_")
    curves.iloc[3, 9:] = np.nan
    X.join(curves).to_csv("wide.csv", index=False)
    assert "6 gaps" in qqgp("fit", "wide.csv", "-t", "y_*", "-o", "m.qqgp", *QUICK).stderr
    np.testing.assert_allclose(qq.load("m.qqgp").y_, curves)


@pytest.mark.parametrize(
    ("column", "value", "flags", "message"),
    [
        ("a", 9, LONG, "Column 'a' must stay the same within a run, but run r0-0 has"),
        ("t", np.nan, LONG, "Run r0-0 has a value but no 't' in row 4"),
        ("id", "", LONG, "must name the run of every row, but has an empty cell in row 4"),
        ("lift", 0, LONG[2:], "needs both --run and --time"),
        ("lift", 0, [*LONG, "model.curve=svd_adgp"], "needs whole curves on one grid"),
    ],
)
def test_mistakes_are_named(qqgp, column, value, flags, message):
    table = long_table()
    table.loc[2, column] = value
    table.to_csv("long.csv", index=False)
    assert message in " ".join(qqgp("fit", "long.csv", "-t", "lift", *flags, code=2).stderr.split())
