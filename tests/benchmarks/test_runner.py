import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import Profiles, Skip, Study, studies
from benchmarks.__main__ import main
from benchmarks.runner import run_study
from benchmarks.settings import read_overrides, resolve
from qqgp_torch import InputError


def draw(run):
    return {"value": run.scale * np.random.default_rng(run.seed).random(), "label": "NA"}


def toy(measure=draw, **options):
    settings = {"model": ["a", "b"], "scale": 1.0, "replications": Profiles(1, 2, 3), "options": {}, "rows": None}
    return Study(title="Toy", settings=settings, over=("model",), measure=measure, **options)


@pytest.fixture
def go(tmp_path):
    """Runs a toy study, and returns its rows and the jobs that it did."""

    def run(*words, measure=draw, **options):
        done = []
        study = toy(lambda job: done.append(f"{job.model}{job.replication}") or measure(job), **options)
        return run_study("toy", study, resolve(study, read_overrides([f"out={tmp_path}", *words]))), done

    return run


def test_jobs_of_a_replication_share_a_seed(go):
    rows, done = go("seed=10")
    assert done == ["a1", "b1", "a2", "b2"]
    expected = [np.random.default_rng(seed).random() for seed in (11, 11, 12, 12)]
    np.testing.assert_allclose(rows.value, expected, rtol=1e-14)
    assert set(rows.label) == {"NA"}


def test_a_stopped_study_goes_on_where_it_was(go):
    def stop(run):
        if run.replication == 2:
            raise KeyboardInterrupt
        return draw(run)

    with pytest.raises(KeyboardInterrupt):
        go(measure=stop)
    rows, done = go()
    assert done == ["a2", "b2"]
    pd.testing.assert_frame_equal(rows, go("resume=false")[0])


def test_only_what_is_new_is_run_and_only_what_was_asked_for_is_shown(go):
    go()
    rows, done = go("model=b,c", "replications=3")
    assert done == ["c1", "c2", "b3", "c3"]
    assert list(rows.model) == ["b", "c"] * 3


@pytest.mark.parametrize("change", ["scale=2", "seed=1", "options.kernel=ec", "rows=5"])
def test_results_of_other_settings_are_kept_and_not_reused(go, change):
    go()
    assert len(go(change)[1]) == 4
    assert go()[1] == []


def test_times_are_measured_afresh(go):
    go(timed=True)
    assert len(go(timed=True)[1]) == 4
    assert go("resume=true", timed=True)[1] == []
    with pytest.raises(InputError, match="one after another"):
        go("workers=2", timed=True)


def test_settings_versions_and_hardware_are_recorded(go, tmp_path):
    go("scale=1e-3")
    record = json.loads(next(tmp_path.rglob("runs.jsonl")).read_text())
    assert record["settings"]["scale"] == 0.001
    assert record["versions"]["numpy"] == np.__version__
    assert record["hardware"]["threads"] >= 1


def test_absent_data_skips_a_job_or_the_study(go, tmp_path, capsys):
    (tmp_path / "a.csv").touch()

    def read(run):
        return {"size": run.data(f"{run.model}.csv").stat().st_size}

    assert set(go(f"data_dir={tmp_path}", measure=read)[0].model) == {"a"}
    assert "b.csv is absent" in capsys.readouterr().err
    with pytest.raises(Skip, match=r"b\.csv is absent"):
        go(f"data_dir={tmp_path}", "model=b", measure=read)


def test_dask_gives_the_same_rows(tmp_path):
    distributed = pytest.importorskip("distributed")
    study = toy()
    alone = run_study("toy", study, resolve(study, {"out": str(tmp_path / "alone")}))
    options = {
        "n_workers": 2,
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(**options) as cluster:
        overrides = {"out": str(tmp_path / "spread"), "cluster": cluster.scheduler_address}
        spread = run_study("toy", study, resolve(study, overrides))
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) == len(alone)
    pd.testing.assert_frame_equal(spread, alone)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("xaio", "Did you mean 'xiao'"),
        ("xiao replication=2", "Did you mean 'replications'"),
        ("xiao profile=fast", "Unknown profile"),
        ("xiao replications=0", "at least 1"),
        ("xiao steps=many", "takes a value like 300"),
        ("xiao model=[EC", "Cannot read"),
        ("xiao model=XY", "Unknown model"),
        ("xiao example=43 model=EC", "nothing to do"),
        ("xiao steps.x=1", "has no entries"),
        ("xiao quick", "Expected key=value"),
        ("xiao device=tpu", "device must be"),
        ("cases options.kernal=ec", "Did you mean 'kernel'"),
        ("all nonsense=1", "Unknown setting"),
    ],
)
def test_a_mistake_gets_one_message(words, message, tmp_path, capsys):
    assert main([*words.split(), f"out={tmp_path}"]) == 2
    assert message in capsys.readouterr().err


def test_all_goes_on_past_a_failure_and_reports_it(monkeypatch, tmp_path, capsys):
    table = {"broken": toy(lambda run: 1 / 0), "sound": toy()}
    monkeypatch.setattr(studies, "names", lambda: list(table))
    monkeypatch.setattr(studies, "load", table.get)
    assert main(["all", "profile=smoke", f"out={tmp_path}"]) == 1
    assert "Failed: broken" in capsys.readouterr().err
    assert len(pd.read_csv(next(tmp_path.glob("sound/*/results.csv")))) == 2


def test_list_names_every_study_and_the_settings_of_one(capsys):
    assert main(["list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == studies.names()
    assert main(["list", "xiao", "profile=paper"]) == 0
    assert "replications=50" in capsys.readouterr().out
