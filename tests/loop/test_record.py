"""The record of the loop, torn and edited, and what counts as a result."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch.loop.printed import printed_result
from qqgp_torch.loop.record import Record
from qqgp_torch.loop.results import NoResult, RunResult, result_cells

SPACE = qq.Space({"z": ["a, b", "=é", "#3", "NA"], "x": (-1.0, 1.0)})
RUNS = [
    ({"z": "a, b", "x": 0.25}, RunResult.failed('no "mesh", sorry')),
    ({"z": "#3", "x": -0.5}, RunResult({"y": "-1.625"})),
    ({"z": "NA", "x": 1.0}, RunResult({"y": "3"})),
    ({"z": "=é", "x": 0.125}, RunResult({"y": "12.375"})),
]


@pytest.fixture
def path(tmp_path):
    record = Record(SPACE, tmp_path / "runs.csv")
    for number, run in enumerate(RUNS, 1):
        record.add(number, *run)
    return record.path


def results(record):
    return record.results().y.fillna(0).tolist()


def test_it_reads_back_and_is_a_table_of_runs(path):
    record = Record(SPACE, path)
    assert record.inputs().to_dict("records") == [inputs for inputs, _ in RUNS]
    assert record.failures == {1: 'no "mesh", sorry'} and results(record) == [0, -1.625, 3, 12.375]
    with pytest.warns(qq.QQGPWarning, match="failed runs"):
        X, y = qq.read_runs(path, "y")
    assert list(X) == ["z", "x"] and y.tolist() == [-1.625, 3, 12.375]


def test_a_line_that_is_torn_anywhere_never_gives_a_wrong_number(path):
    content = path.read_bytes()
    for end in range(content.rindex(b"\n", 0, -1) + 2, len(content) - 1):
        path.write_bytes(content[:end] + b"\0" * (end % 2))
        with pytest.warns(qq.QQGPWarning, match="cut short"):
            record = Record(SPACE, path)
        assert len(record) == 3
        record.add(4, *RUNS[3])
        assert path.read_bytes() == content
    path.write_bytes(content[:-1])
    Record(SPACE, path).add(5, {"z": "NA", "x": 0.0}, RunResult({"y": "7"}))
    assert results(Record(SPACE, path)) == [0, -1.625, 3, 12.375, 7]


def test_a_spreadsheets_edits_are_kept(path):
    sheet = pd.read_csv(path, keep_default_na=False, na_values=[""])
    sheet.loc[0, "y"] = 9.5
    sheet.loc[4] = {"z": "NA", "x": 0.75, "y": 0.5}
    sheet["note"] = ["by hand", "", "", "", "from the lab"]
    sheet.drop(index=2)[::-1].to_csv(path, sep=";", decimal=",", encoding="utf-8-sig")
    Record(SPACE, path).add(6, {"z": "NA", "x": 0.0}, RunResult({"y": "7", "extra": "1"}))
    record = Record(SPACE, path)
    assert record.numbers == [1, 2, 4, 5, 6] and results(record) == [9.5, -1.625, 12.375, 0.5, 7]
    assert record.responses == ["y", "extra"] and not record.failures
    assert set(pd.read_csv(path).note.dropna()) == {"by hand", "from the lab"}


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"z": SPACE.inputs["z"]}, "the inputs 'x', which the space lacks"),
        (SPACE.inputs | {"w": (0, 1)}, "'w'"),
        (SPACE.inputs | {"x": (0, 1)}, "row 3"),
        (SPACE.inputs | {"z": ["a, b", "NA"]}, "#3"),
    ],
)
def test_another_space_is_refused_and_the_file_stays(path, inputs, words):
    content = path.read_bytes()
    with pytest.raises(qq.InputError, match=f"The record .*{words}"):
        qq.emulate(lambda **_: 0, inputs, record=path)
    assert path.read_bytes() == content


def test_a_mistyped_result_is_named_by_its_row(path):
    path.write_bytes(path.read_bytes().replace(b"12.375", b"12.3.75"))
    with pytest.raises(qq.InputError, match="row 5"):
        Record(SPACE, path)


def test_results_of_another_kind_have_failed_whichever_came_first(tmp_path):
    record = Record(SPACE, tmp_path / "runs.csv")
    for number, value in enumerate(["FAIL", 2.5, False, {"iteration": 3}, [1, 2], 4], 1):
        record.add(number, {"z": "NA", "x": number / 10}, RunResult(result_cells(value)))
    assert list(Record(SPACE, record.path).failures) == [1, 3, 4, 5]


@pytest.mark.parametrize("value", [{"lift": 1, "drag": 2}, [1, 2]])
def test_a_first_run_that_says_fail_does_not_decide_the_responses(tmp_path, value):
    for number, own in enumerate(["fail", value, "fail", value], 1):
        Record(SPACE, tmp_path / "runs.csv").add(number, {"z": "NA", "x": number / 10}, RunResult(result_cells(own)))
    record = Record(SPACE, tmp_path / "runs.csv")
    assert list(record.failures) == [1, 3] and record.results().dropna().to_numpy().tolist() == [[1, 2], [1, 2]]


def test_a_response_that_is_named_like_a_counter_is_read_back(tmp_path):
    Record(SPACE, tmp_path / "runs.csv").add(1, RUNS[1][0], RunResult({"index": "1.33"}))
    record = Record(SPACE, tmp_path / "runs.csv")
    assert record.responses == ["index"] and not record.failures


def test_a_series_keeps_its_times_however_even_or_few():
    assert result_cells(pd.Series([5, 7], range(10, 50, 20))) == {"y(10)": "5", "y(30)": "7"}
    assert result_cells(pd.Series([5, 7], [0.0, 0.5]), np.array([0.0, 1.0, 2.0])) == {"y(0)": "5"}
    assert result_cells(pd.Series([5, 7]), np.array([3.0, 4.0])) == {"y(3)": "5", "y(4)": "7"}


@pytest.mark.parametrize(
    ("text", "names", "cells"),
    [
        ("starting\n 1.5D+02 \n\n", (), {"y": "150"}),
        ("PASS", ("clear",), {"clear": "True"}),
        ("7/20", (), {"y": "7 of 20"}),
        ("7 of 20", (), {"y": "7 of 20"}),
        ("lift=1.2, drag: <0.3", (), {"lift": "1.2", "drag": "<0.3"}),
        ("lift = 1\nlift = 2 N\nuplift = 9\ndrag: 3\ndone", ("lift", "drag"), {"lift": "2", "drag": "3"}),
        ('{\n "a": 1, "b": null, "log": "x"\n}', ("a", "b"), {"a": "1"}),
        ("1 2", ("a", "b"), {"a": "1", "b": "2"}),
        ("1, 2", (), {"y(0)": "1", "y(1)": "2"}),
    ],
)
def test_printed_results(text, names, cells):
    assert result_cells(printed_result(text, names)) == cells


@pytest.mark.parametrize("text", ["", "Error: diverged", "3 warnings", "nan", "1 nan", "****", "{}", "y=inf", "9/2"])
def test_printed_nonsense(text):
    with pytest.raises(NoResult):
        result_cells(printed_result(text))


@pytest.mark.parametrize("value", [None, np.inf, 1j, [], np.ones((2, 2)), {"a": None}, object()])
def test_returned_nonsense(value):
    with pytest.raises(NoResult):
        result_cells(value)
