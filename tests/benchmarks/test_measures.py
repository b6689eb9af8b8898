import multiprocessing
import time

import numpy as np
import pandas as pd
import pytest

from benchmarks import Run, TimeLimit, data, in_child, measures


def test_accuracy_by_hand():
    y, mean = np.array([0.0, 2, 4, 6]), np.array([1.0, 1, 5, 5])
    width = np.array([2, 2, 2, 0.5])
    scores = measures.accuracy(y, mean, mean - width, mean + width)
    assert scores == pytest.approx({"rmse": 1, "r2": 0.8, "coverage": 0.75})


def test_calls_take_turns_and_the_warm_up_is_left_out(monkeypatch):
    now, order = [0.0], []
    monkeypatch.setattr(measures.time, "perf_counter", lambda: now[0])

    def call(name, costs):
        def advance():
            order.append(name)
            now[0] += costs.pop(0)

        return advance

    calls = {"a": call("a", [100, 1, 3]), "b": call("b", [100, 10, 20])}
    assert measures.side_by_side(calls, repeats=2) == {"a": 2, "b": 15}
    assert order == list("ababab")


def test_a_child_reports_its_own_peak_and_not_its_parents():
    held = np.ones(50_000_000)  # 400 MB in this process
    small, large = (in_child(exec, f"b'x' * {size}").peak_mb for size in (1, 300_000_000))
    assert small < held.nbytes / 1e6
    assert large - small == pytest.approx(300, abs=30)


def test_a_child_is_stopped_at_its_limit_and_its_errors_come_back():
    before = set(multiprocessing.active_children())
    with pytest.raises(TimeLimit, match=r"over 0\.1 s"):
        in_child(time.sleep, 600, limit=0.1)
    assert set(multiprocessing.active_children()) <= before
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        in_child(divmod, 1, 0)


def test_a_split_is_a_seeded_partition_that_declares_every_level(tmp_path):
    (tmp_path / "real").mkdir()
    table = pd.DataFrame({"organic": range(120), "cation": "a", "anion": "b", "hse_gap": np.arange(120.0)})
    table.to_csv(tmp_path / "real/hoip_bandgap.csv", index=False)
    X, y, X_new, y_new = data.load(Run(data_dir=tmp_path, replication=2), "hoip")
    assert (len(X), len(X_new)) == (96, 24)
    np.testing.assert_array_equal([*y, *y_new], np.random.default_rng(2).permutation(120))
    np.testing.assert_array_equal(X_new.organic.astype(int), y_new)
    assert "hse_gap" not in X
    assert len(X.organic.cat.categories) == 120
