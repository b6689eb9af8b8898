"""The loop in Python: why it stops, what it records, and how it goes on."""

import math
import os
import re
import tempfile
import threading
import time
from ast import literal_eval
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from importlib import import_module
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch.loop.attempts import FunctionCall

SPACE = qq.Space({"a": (0.0, 1.0), "b": (0.0, 1.0), "z": ["p", "q"]})
QUICK = qq.Emulator(kernel="ec", inference=qq.MAP(starts=1))
FRESH = qq.designs.lhd(SPACE, 500, seed=7)


def wave(a, b, z):
    return math.sin(4 * a) + (b if z == "p" else -b)


def bowl(a, b, z):
    return (a - 0.3) ** 2 + (b - 0.6) ** 2 + (z == "p")


@pytest.fixture(autouse=True)
def own_temporary_folder(monkeypatch, tmp_path_factory):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path_factory.mktemp("temporary")))


def counted(function, calls):
    def simulator(**inputs):
        calls.append(inputs)
        return function(**inputs)

    return simulator


def account(model):
    return model.metadata_["loop"]


def fresh_error(model, function):
    truth = [function(**row) for row in FRESH.to_dict("records")]
    return np.sqrt(np.mean((model.predict(FRESH) - truth) ** 2))


def test_it_stops_at_the_error_and_a_second_call_makes_no_run(tmp_path):
    calls, record = [], tmp_path / "runs.csv"
    options = {"budget": 80, "error": 0.01, "record": record, "model": QUICK}
    model = qq.emulate(counted(wave, calls), SPACE, **options)
    assert account(model)["stopped"] == "error" and fresh_error(model, wave) < 0.01
    assert len(calls) == len(pd.read_csv(record)) == account(model)["runs"] < 50
    assert not hasattr(QUICK, "space_") and model.kernel == "ec"

    pd.read_csv(record, dtype=str).sort_values("y").to_csv(record, index=False)
    again = qq.emulate(counted(wave, calls), SPACE, **options)
    assert len(calls) == account(model)["runs"] and account(again) == account(model)

    model.save(tmp_path / "model.qqgp")
    assert "because the error is small enough" in " ".join(str(qq.load(tmp_path / "model.qqgp").summary()).split())
    assert "loop stopped" not in str(model.update(FRESH[:1], [wave(**FRESH.iloc[0])], refit=False).summary())


def test_an_audit_finds_what_a_record_of_clustered_runs_hides(tmp_path):
    def kinked(a, b, z):
        return b + 5 * max(a - 0.5, 0) ** 2

    runs = qq.designs.lhd(SPACE, 28).assign(a=lambda table: table.a / 2)
    runs.assign(height=runs.b).to_csv(tmp_path / "runs.csv", index=False)
    model = qq.emulate(kinked, SPACE, budget=90, error=0.03, record=tmp_path / "runs.csv", model=QUICK)
    assert account(model)["stopped"] == "error" and fresh_error(model, kinked) < 0.03
    assert model.response_names_ == ["height"]


def test_a_spent_budget_is_said_with_the_error_that_was_reached(capsys):
    with pytest.warns(qq.QQGPWarning, match="budget is spent. On fresh runs the error is about"):
        model = qq.emulate(wave, SPACE, budget=14, error=1e-9, model=QUICK, progress=True)
    assert (account(model)["stopped"], len(model.x_)) == ("budget", 14)
    assert "/14" in capsys.readouterr().err


def test_noise_above_the_wanted_error_is_named():
    noise = np.random.default_rng(0).normal
    with pytest.warns(qq.QQGPWarning, match=r"noise of 0\.(0[6-9]|1[0-4]?)"):
        model = qq.emulate(lambda a, b, z: a + noise(0, 0.1), SPACE, budget=40, batch=15, error=0.02, model=QUICK)
    assert account(model)["error"]["y"] == pytest.approx(0.1, rel=0.6)


def test_a_goal_stops_at_the_best_run_within_the_limits():
    def simulator(a, b, z):
        return {"cost": bowl(a, b, z), "mass": a + b}

    options = {"goal": {"cost": "minimize"}, "subject_to": ["mass <= 0.7", "b <= 0.9"], "batch": 10}
    model = qq.emulate(simulator, SPACE, budget=70, model=QUICK, **options)
    [best] = account(model)["best"]
    assert account(model)["stopped"] == "goal" and model.x_[:, 1].max() <= 0.9
    assert best["results"] == pytest.approx(simulator(**best["inputs"]))
    assert best["results"]["mass"] <= 0.7 and best["results"]["cost"] < 0.02 + 0.005  # the least is 0.02


def test_an_interrupted_loop_goes_on_to_the_same_record(tmp_path):
    options = {"budget": 14, "batch": 4, "model": QUICK}
    qq.emulate(wave, SPACE, record=tmp_path / "whole.csv", **options)
    calls, record = [], tmp_path / "runs.csv"

    def interrupted(**inputs):
        assert not calls or len(pd.read_csv(record)) == len(calls)
        if len(calls) in stops:
            stops.remove(len(calls))
            raise KeyboardInterrupt
        return counted(wave, calls)(**inputs)

    stops = [3, 9]
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            qq.emulate(interrupted, SPACE, record=record, **options)
    qq.emulate(interrupted, SPACE, record=record, **options)
    assert len(calls) == 14 and record.read_text() == (tmp_path / "whole.csv").read_text()


def test_failures_are_recorded_and_their_region_is_avoided(tmp_path):
    def fragile(a, b, z):
        if a > 0.85:
            raise ValueError('the "mesh",\ncollapsed')
        return math.nan if a > 0.7 else wave(a, b, z)

    model = qq.emulate(fragile, SPACE, budget=32, batch=11, record=tmp_path / "runs.csv", model=QUICK)
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert (runs.y.isna() == (runs.a > 0.7)).all() and len(model.failed_) == runs.y.isna().sum()
    assert set(runs.failure_message.dropna()) == {
        'ValueError: the "mesh", collapsed',
        "The result for 'y' is nan, which is no finite number.",
    }
    assert runs.y[10:].isna().sum() <= 3  # of 22, where even runs would lose 6 or 7


def test_a_broken_simulator_does_not_spend_the_budget():
    calls = []
    with pytest.raises(qq.InputError, match="ZeroDivisionError"):
        qq.emulate(counted(lambda **_: 1 / 0, calls), SPACE, budget=500)
    assert len(calls) < 20
    calls.clear()
    with pytest.warns(qq.QQGPWarning, match="run after run has failed"):
        model = qq.emulate(counted(lambda **x: wave(**x) / (len(calls) < 11), calls), SPACE, batch=15, model=QUICK)
    assert account(model)["stopped"] == "failures" and len(model.x_) == 10


def test_a_run_that_hangs_is_ended():
    def spin():
        try:
            while True:
                pass
        finally:
            ended.set()

    ended = threading.Event()
    assert FunctionCall(spin, timeout=0.05)(1, {}).failure == "No result within the time limit of 0.05 s."
    assert ended.wait(30)


def test_runs_that_hang_give_their_workers_back():
    release = threading.Event()

    def hanging(a, b, z):
        return release.wait() if a > 0.5 else wave(a, b, z)

    with ThreadPoolExecutor(2) as pool:
        model = qq.emulate(hanging, SPACE, budget=10, executor=pool, timeout=0.5, model=QUICK)
    release.set()
    assert len(model.failed_) >= 3 and (model.failed_[:, 0] > 0.5).all() and (model.x_[:, 0] <= 0.5).all()


def test_the_model_does_not_depend_on_the_order_of_arrival():
    def slow(a, b, z):
        time.sleep(0.05 * a)
        return wave(a, b, z)

    with ThreadPoolExecutor(4) as pool:
        parallel = qq.emulate(slow, SPACE, budget=8, executor=pool, model=QUICK)
    assert np.array_equal(parallel.x_, qq.emulate(wave, SPACE, budget=8, model=QUICK).x_)


def test_a_pool_of_processes_makes_runs_and_its_own_faults_are_not_recorded(tmp_path):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        with pytest.raises(qq.InputError, match="top of a module"):
            qq.emulate(lambda **_: 0, SPACE, budget=4, executor=pool, record=tmp_path / "runs.csv")
        assert not list(tmp_path.iterdir())
        model = qq.emulate(partial(dict, height=1.5), SPACE, budget=4, executor=pool, model=QUICK)
    assert model.response_names_ == ["height"] and model.y_.tolist() == [[1.5]] * 4  # the inputs are no responses


def test_a_run_that_crashes_a_pool_has_failed_and_the_others_are_made(tmp_path, monkeypatch):
    source = "import os\ndef simulator(a, b, z):\n    return os._exit(1) if a > 0.8 else a + b\n"
    (tmp_path / "crashing.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    simulator = import_module("crashing").simulator
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        qq.emulate(simulator, SPACE, budget=8, batch=2, executor=pool, record=tmp_path / "runs.csv", model=QUICK)
    runs = pd.read_csv(tmp_path / "runs.csv")
    assert sorted(runs.run_number) == list(range(1, 9)) and (runs.y.isna() == (runs.a > 0.8)).all()
    assert set(runs.failure_message.dropna()) == {"The run ended the process that made it."}


def test_a_pool_whose_processes_cannot_start_blames_no_run(tmp_path):
    pool = ProcessPoolExecutor(1, get_context("spawn"), os._exit, (1,))
    with pool, pytest.raises(qq.InputError, match="could not make 4 runs"):
        qq.emulate(partial(dict, height=1.5), SPACE, budget=4, executor=pool, record=tmp_path / "runs.csv")
    assert not list(tmp_path.iterdir())


def test_an_interrupt_waits_for_the_runs_under_way_and_records_them(tmp_path):
    together, ended, finished = threading.Barrier(3), threading.Lock(), []
    first = threading.Semaphore(3)

    def simulator(a, b, z):
        if first.acquire(blocking=False) and together.wait(30) == 0:
            raise KeyboardInterrupt
        time.sleep(0.5)
        if ended.acquire(blocking=False):
            raise OSError("The interrupt ended the solver.")
        finished.append(a)
        return a

    with ThreadPoolExecutor(3) as pool, pytest.warns(qq.QQGPWarning, match="Waiting"), pytest.raises(KeyboardInterrupt):
        qq.emulate(simulator, SPACE, executor=pool, record=tmp_path / "runs.csv")
    assert 1 <= len(finished) < 10
    assert sorted(pd.read_csv(tmp_path / "runs.csv").y) == pytest.approx(sorted(finished))


def test_without_a_record_an_error_loses_no_run():
    calls = []
    with pytest.raises(qq.InputError, match="'hieght'") as caught:
        qq.emulate(counted(wave, calls), SPACE, budget=20, goal={"hieght": "maximize"}, model=QUICK)
    path = literal_eval(re.search(r"record=(.+)\.", caught.value.__notes__[0])[1])
    assert len(qq.emulate(counted(wave, calls), SPACE, budget=10, record=path, model=QUICK).x_) == len(calls) == 10


def test_a_model_that_cannot_be_fitted_is_said_at_once_unless_more_runs_can_help():
    calls, logarithmic = [], qq.Emulator(kernel="ec", transform="log")
    with pytest.raises(qq.InputError, match="log"):
        qq.emulate(counted(lambda a, b, z: {"y": a - 0.5, "version": 3}, calls), SPACE, model=logarithmic)
    assert len(calls) == 10
    calls.clear()
    late = counted(lambda a, b, z: f"<{2 + a}" if len(calls) <= 6 else a, calls)
    assert account(qq.emulate(late, SPACE, budget=12, model=QUICK))["runs"] == 12


@pytest.mark.filterwarnings("ignore:Rows? .* outlier", "ignore:The loop stopped")
def test_a_marker_of_failure_is_neither_the_best_run_nor_an_error():
    def marking(a, b, z):
        calls.append(a)
        return -1 if len(calls) % 5 == 0 else 10 + a + b

    calls, model = [], qq.Emulator(effort="quick")
    found = account(qq.emulate(marking, SPACE, budget=22, batch=12, goal="minimize", model=model))
    assert 10 <= found["best"][0]["results"]["y"] < 10.3 and found["error"]["y"] < 0.5


def test_a_built_in_simulator_brings_its_space():
    model = qq.emulate(qq.simulators.qian(), budget=4, model=QUICK)
    assert model.y_[:, 0] == pytest.approx(qq.simulators.qian()(model.space_.decode(model.x_)))


def test_dask_makes_runs():
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=3, processes=False, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):

        def on_a_worker(a, b, z):
            return a + b + 0 * len(distributed.get_worker().address)

        for executor in (client, client.get_executor()):
            model = qq.emulate(on_a_worker, SPACE, budget=6, executor=executor, model=QUICK)
            assert model.y_[:, 0] == pytest.approx(model.x_[:, :2].sum(axis=1)) and len(model.y_) == 6


def test_pass_or_fail():
    with pytest.warns(qq.QQGPWarning, match="separate the two outcomes"):
        model = qq.emulate(lambda a, b, z: a > 0.4, SPACE, budget=16, batch=8, model=QUICK)
    assert model.likelihoods_ == {"y": "binary"}
    assert (model.predict({"a": [0.1, 0.9], "b": [0.5, 0.5], "z": ["p", "p"]}) > 0.5).tolist() == [False, True]


def test_curves_keep_their_times_through_the_record(tmp_path):
    times = np.array([0.0, 0.5, 2.0, 3.0])
    options = {"budget": 12, "batch": 6, "record": tmp_path / "runs.csv", "goal": {"peak": "maximize"}}
    options["model"] = qq.CurveEmulator(model="separable", kernel="ec")
    model = qq.emulate(lambda a, b, z: pd.Series(a * np.sin(times) + b, times), SPACE, **options)
    assert account(model)["best"][0]["results"] == {"peak": model.y_.max()}
    again = qq.emulate(lambda **_: 1 / 0, SPACE, **options)
    assert again.times_.tolist() == times.tolist() and np.array_equal(again.y_, model.y_)
    assert qq.read_runs(tmp_path / "runs.csv", "y(*")[1].columns.tolist() == times.tolist()


def test_several_curves_with_their_own_times_are_interpolated_or_refused():
    def simulator(a, b, z):
        times = np.linspace(0, 1.5 + a, 9)
        return {"lift": pd.Series(a + b * times, times), "drag": pd.Series(b - times, times)}

    with pytest.raises(qq.InputError, match="common times"):
        qq.emulate(simulator, SPACE)
    options = {"error": {"lift": 0.1}, "t": [0, 0.5, 1, 2], "model": qq.CurveEmulator(kernel="ec", effort="quick")}
    model = qq.emulate(simulator, SPACE, budget=40, **options)
    assert account(model)["stopped"] == "error"
    assert model.predict({"a": [0.8], "b": [0.5], "z": ["p"]})["lift"][0] == pytest.approx(
        [0.8, 1.05, 1.3, 1.8], abs=0.1
    )
    with pytest.raises(qq.InputError, match="single values for 'peak'"):
        qq.emulate(lambda a, b, z: {"lift": [a, b], "peak": a}, SPACE)


def test_fidelities_reach_the_simulator_and_the_budget_is_their_cost(tmp_path):
    def simulator(a, b, z, mesh):
        return wave(a, b, z) if mesh == "fine" else 0.8 * wave(a, b, z) + 0.1 * a

    calls, costs = [], {"coarse": 1, "fine": 20}
    options = {
        "budget": 200,
        "record": tmp_path / "runs.csv",
        "model": qq.Emulator(fidelity={"mesh": costs}, effort="quick"),
    }
    model = qq.emulate(counted(simulator, calls), SPACE, batch=30, **options)
    spent = pd.read_csv(tmp_path / "runs.csv").mesh.map(costs)
    assert 180 < spent.sum() == account(model)["cost"] <= 200 and (spent == 1).sum() >= 30
    assert fresh_error(model, wave) < 0.05 and "runs that cost" in str(model.summary())
    assert len(spent) == len(calls) == account(qq.emulate(counted(simulator, calls), SPACE, **options))["runs"]


def test_a_small_space_is_run_once_and_an_input_that_does_not_apply_is_none():
    calls, plies = [], qq.Range(1, 4, step=1, when={"kind": "laminate"})
    space = qq.Space({"kind": ["laminate", "#2", "=solid"], "plies": plies})
    model = qq.emulate(counted(lambda kind, plies: plies or len(kind), calls), space, error=1e-6, model=QUICK)
    assert account(model)["stopped"] == "space" and len(calls) == len({str(call) for call in calls}) == 6
    assert {type(call["plies"]) for call in calls} == {int, type(None)}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"budget": 2}, "at least 4"),
        ({"error": 0}, "above 0"),
        ({"goal": "minimise"}, "Did you mean"),
        ({"goal": "target"}, "level"),
        ({"timeout": -1}, "seconds"),
        ({"executor": 4}, "concurrent.futures"),
        ({"record": "runs.xlsx"}, ".csv"),
        ({"record": "no/such/folder.csv"}, "Cannot write"),
        ({"model": qq.Emulator(kernel="ez")}, "kernel"),
        ({"model": qq.Emulator(fidelity={"z": ["p", "q"]})}, "cost of each fidelity"),
        ({"model": qq.Emulator(fidelity={"z": {"p": 1, "q": 50}}), "budget": 100}, "at least 204"),
        ({"space": {"a": (0, 1)}}, "cannot take"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, words):
    def never(a, b, z):
        raise KeyboardInterrupt

    with pytest.raises(qq.InputError, match=words):
        qq.emulate(never, **({"space": SPACE} | options))
