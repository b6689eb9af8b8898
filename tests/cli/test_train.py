"""`qqgp train`, `qqgp compare`, and a user's kernel on the command line."""

import json
import os
import sys
import types
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest
import yaml

import qqgp_torch as qq
from qqgp_torch.cli import main, terminal
from qqgp_torch.cli.training import jobs
from qqgp_torch.cli.training.sweeps import swept_values
from qqgp_torch.persistence.model_file import read_model, write_model
from tests.kernels.test_user_kernels import SOURCE

QUICK = "inference_options.starts=1"
QIAN = ("train", "simulator=qian", "runs=16", "tests=50", "design=lhd", QUICK)
TABLE = ("train", "data.path=runs.csv", "kernel=ec", QUICK)


@pytest.fixture
def fits(monkeypatch):
    """The jobs that were started."""
    started, train_one = [], jobs.train_one
    monkeypatch.setattr(jobs, "train_one", lambda job: started.append(job) or train_one(job))
    return started


def write_runs(path="runs.csv", n=20, seed=0, **responses):
    X, y = qq.simulators.qian().sample(n, seed=seed)
    X = X.set_axis(["x", "z"], axis=1).assign(z=lambda X: "level " + X.z.astype(str))
    X.assign(**{name: factor * y for name, factor in (responses or {"y": 1}).items()}).to_csv(path, index=False)
    return X, y


def results(folder="out"):
    return pd.read_csv(Path(folder, "results.csv"))


def scores(folder="out"):
    return json.loads(Path(folder, "scores.json").read_text())


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("ec, ezgp,ec", ["ec", "ezgp"]),
        ("choice(ec,ezgp)", ["ec", "ezgp"]),
        ("range(3)", ["0", "1", "2"]),
        ("range(0.1,0.4,0.1)", ["0.1", "0.2", "0.3"]),
        ("range(3,1,-1)", ["3", "2"]),
        ("[0,1],[0,null]", ["[0,1]", "[0,null]"]),
        ("{a: 1, b: ']'},'x,y',it's", ["{a: 1, b: ']'}", "'x,y'", "it's"]),
    ],
)
def test_hydras_spelling(text, values):
    assert swept_values("key", text) == values


def test_a_run_writes_a_config_that_repeats_it_and_scores_on_new_runs(qqgp):
    qqgp(*QIAN, "model.kernel=ec", "seed=3", "bounds=[-99,null]", "-o", "out")
    model, simulator = qq.load("out/model.qqgp"), qq.simulators.qian()
    X, y = simulator.sample(50, seed=3 + 10**6)
    assert scores()["rmse"] == pytest.approx(np.sqrt(np.mean((model.predict(X) - y) ** 2)))
    np.testing.assert_allclose(model.y_[:, 0], simulator.sample(16, seed=3)[1])
    assert model.random_state == 3 and model.metadata_["config"] == yaml.safe_load(Path("out/config.yaml").read_text())
    qqgp("train", "--config", "out/config.yaml", "-o", "again")
    assert scores("again")["rmse"] == scores()["rmse"]
    assert "would overwrite an input" in qqgp("train", "-c", "out/config.yaml", "-o", "out", code=2).stderr


def test_a_table_is_scored_as_compare_scores_it(qqgp):
    write_runs()
    qqgp(*TABLE, "target=y", "folds=2", "-o", "out")
    models = "ec,sklearn.linear_model:Ridge,nonsense"
    done = qqgp("compare", "runs.csv", "-t", "y", "-m", models, "--folds", 2, f"model.{QUICK}", "--plot", "c.png")
    assert f"{scores()['rmse']:.4g}" in done.stdout.splitlines()[1] and Path("c.png").stat().st_size
    assert "Unknown model 'nonsense'" in done.stdout
    qqgp("compare", "runs.csv", "-t", "y", "-m", "sklearn.linear_model:Ridge,nonsense", "-o", "c.csv")
    assert pd.read_csv("c.csv").rmse.notna().tolist() == [True, False]
    assert "No model could be scored" in qqgp("compare", "runs.csv", "-t", "y", "-m", "nonsense", code=2).stderr


def test_several_responses_and_curves_on_a_test_table(qqgp):
    write_runs(y_1=1, y_2=10)
    X, y = write_runs("test.csv", seed=1, y_2=10, y_1=1)
    qqgp(*TABLE, "data.test=test.csv", "target=y_1,y_2", "-o", "out")
    errors = qq.load("out/model.qqgp").predict(X) - np.outer(y, [1, 10])
    assert [scores()["y_1_rmse"], scores()["y_2_rmse"]] == pytest.approx(np.sqrt(np.mean(errors**2, axis=0)))
    qqgp(*TABLE, "data.test=test.csv", "target=y_*", "curve=separable", "-o", "out")
    errors = qq.load("out/model.qqgp").predict(X) - np.outer(y, [1, 10])
    assert scores()["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_a_simulator_of_curves_takes_its_options(qqgp):
    curves = ("simulator=mixed_holder", "simulator_options.n_times=4", "kernel=ec", "curve=separable")
    qqgp(*QIAN, *curves, "-o", "out")
    assert len(qq.load("out/model.qqgp").times_) == 4


def test_a_sweep_resumes_after_an_interruption(qqgp, fits, monkeypatch):
    counted = jobs.train_one

    def interrupted(job):
        if len(fits) == 3:
            raise KeyboardInterrupt
        return counted(job)

    with monkeypatch.context() as patch:
        patch.setattr(jobs, "train_one", interrupted)
        qqgp(*QIAN, "--multirun", "kernel=ec,uc", "seed=0,1", "-o", "out", code=130)
    early = results()
    done = qqgp(*QIAN, "-m", "model.kernel=ec,uc", "+seed=range(2)", "-o", "out")
    assert len(fits) == 4 and "3 of the 4 runs are done" in done.stderr and "[4/4] model.kernel=uc" in done.stderr
    pd.testing.assert_frame_equal(results()[:3], early, check_dtype=False)
    assert results()[["model.kernel", "seed"]].values.tolist() == [["ec", 0], ["ec", 1], ["uc", 0], ["uc", 1]]
    assert [scores(Path("out", folder))["rmse"] for folder in results().folder] == pytest.approx(list(results().rmse))


def test_a_changed_table_or_kernel_is_fitted_again(qqgp, fits):
    sweep = (*TABLE, "-m", "target=y", "data.test=runs.csv", "kernel=ec,mine.py:Rational", "-o", "out")
    Path("mine.py").write_text(SOURCE)
    write_runs()
    qqgp(*sweep)
    Path("mine.py").write_text(SOURCE.replace("** -1", "** -2"))
    qqgp(*sweep)
    assert len(fits) == 3
    write_runs(y=2)
    qqgp(*sweep)
    assert len(fits) == 5


def test_a_failed_run_stops_no_other(qqgp):
    done = qqgp(*QIAN, "-m", "kernel=ezpg,ec", "transform=log,identity", "-o", "out")
    assert results().rmse.notna().tolist() == [False, False, False, True] and "3 of the 4 runs failed" in done.stderr
    assert "Did you mean 'ezgp'" in results().error[0] and "needs positive responses" in results().error[2]
    assert "Every run failed" in qqgp(*QIAN, "-m", "transform=log", "-o", "out", code=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-m", "model.kernal=ec,uc"], "Did you mean 'model.kernel'"),
        (["-m", "seed=0,1", "inference_options.strats=2"], "Did you mean 'model.inference_options.starts'"),
        (["-m", "seed=0,1", "simulator_options.size=2"], "Unknown option of qian"),
        (["-m", "seed=0,x"], "seed must be a whole number"),
        (["-m", "seed=0,"], "lists an empty value"),
        (["-m", "seed=range(1,2,0)"], "Cannot read seed=range"),
        (["-m", "seed=range(200)", "runs=range(1,200)"], "the limit is 10,000"),
        (["kernel=ec,uc"], "add --multirun"),
        (["seed=0,1"], "add --multirun"),
        (["simulator=qain"], "Did you mean 'qian'"),
        (["simulator=null"], "one source of runs"),
        (["folds=3"], "folds does not apply to a simulator"),
        (["simulator=null", "data.path=runs.csv"], "design does not apply to a table"),
        (["--jobs", "2"], "needs --multirun"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_fitted(qqgp, fits, arguments, message):
    assert message in qqgp(*QIAN, *arguments, "-o", "out", code=2).stderr
    assert not fits and not Path("out").exists()


def test_a_sweep_on_a_cluster_gives_the_same_scores(qqgp):
    distributed = pytest.importorskip("distributed")
    Path("mine.py").write_text(SOURCE)
    sweep = (*QIAN, "-m", "kernel=mine.py:Rational,mine.py:broken,ec")
    qqgp(*sweep, "-o", "here")
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "processes": False,
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(**options) as cluster:
        qqgp(*sweep, f"cluster={cluster.scheduler_address}", "-o", "out")
    columns = ["rmse", "folder", "error"]
    pd.testing.assert_frame_equal(results()[columns], results("here")[columns])
    assert results().rmse.notna().tolist() == [True, False, True]


def test_a_model_file_never_imports_the_kernel_that_it_names(qqgp):
    Path("study").mkdir()
    Path("study/mine.py").write_text(SOURCE)
    Path("study/fit.yaml").write_text("model: {kernel: 'mine.py:Rational'}")
    write_runs()
    qqgp("fit", "runs.csv", "-t", "y", "-c", "study/fit.yaml", "-o", "m.qqgp")
    Path("study/mine.py").write_text(SOURCE + "open('imported', 'w').close()")

    content, tensors = read_model(Path("m.qqgp"))
    assert content["metadata"]["config"]["model"]["kernel"] == os.path.join("study", "mine.py:Rational")
    content["state"]["options"]["kernel"] = "study/mine.py:Rational"
    write_model("forged.qqgp", qq.Emulator, content["state"], tensors, content["metadata"])
    for command, *rest in (["summary"], ["predict", "runs.csv"], ["update", "runs.csv"], ["suggest"]):
        assert "--kernel" in qqgp(command, "m.qqgp", *rest, code=2).stderr
        assert "not describe a valid model" in qqgp(command, "forged.qqgp", *rest, code=2).stderr
    assert not Path("imported").exists()

    assert "mean" in qqgp("predict", "m.qqgp", "runs.csv", "--kernel", "study/mine.py:Rational").stdout
    assert Path("imported").exists()
    assert "--kernel: Cannot read" in qqgp("summary", "m.qqgp", "--kernel", "gone.py:Rational", code=2).stderr


def test_on_windows_a_pattern_of_columns_is_not_matched_with_files(qqgp, monkeypatch):
    windows = types.SimpleNamespace(**vars(os) | {"name": "nt"})
    monkeypatch.setattr(click.core, "os", windows)
    monkeypatch.setattr(terminal, "os", windows)
    write_runs(y_1=1, y_2=2)
    Path("y_notes.txt").touch()
    monkeypatch.setenv("HOME", os.getcwd())
    monkeypatch.setenv("USERPROFILE", os.getcwd())
    settings = ["model.kernel=ec", "model.curve=separable"]
    monkeypatch.setattr(sys, "argv", ["qqgp", "fit", "~/runs.csv", "-t", "y_*", "-o", "m.qqgp", *settings])
    assert not main(standalone_mode=False)
    assert qq.load("m.qqgp").times_.tolist() == [1, 2]
