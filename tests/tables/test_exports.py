"""Columns as other programs export them: with comment marks, counters, durations, masks and Arrow's types."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq

X, Y = np.random.default_rng(0).random((2, 10))
MINUTES = 5 + 170 * np.arange(10)


@pytest.fixture
def read(tmp_path):
    def inputs(name, cells, above=""):
        path = tmp_path / "runs.csv"
        path.write_text(above + pd.DataFrame({name: cells, "x": X, "y": Y}).to_csv(index=False))
        return qq.read_runs(path, "y")[0]

    return inputs


@pytest.mark.parametrize(
    ("written", "above", "name"),
    [
        ("% f (Hz)", "", "f (Hz)"),
        ("%x1", "", "x1"),
        ("// speed", "", "speed"),
        ("! speed", "", "speed"),
        ("% speed", "% Model,motor\n", "speed"),
        ("% solids", "", "% solids"),
        ("%Cu", "", "%Cu"),
        ("# of plies", "", "# of plies"),
    ],
)
def test_a_comment_mark_is_no_part_of_a_name(read, written, above, name):
    assert list(read(written, X[::-1], above)) == [name, "x"]


@pytest.mark.parametrize("name", ["eval_id", "%eval_id", "Job No", "specimenID", "mesh id", "iter"])
def test_a_counter_is_no_input(read, name):
    with pytest.warns(qq.QQGPWarning, match="likely an identifier"):
        assert list(read(name, np.arange(1, 11))) == ["x"]


@pytest.mark.parametrize("name", ["acid", "carbon number", "count", "plies"])
def test_whole_numbers_under_another_name_are(read, name):
    assert list(read(name, np.arange(1, 11))) == [name, "x"]


def test_a_counter_in_a_data_frame_is_pointed_out():
    with pytest.warns(qq.QQGPWarning, match="'run' seems only to number the runs"):
        qq.Emulator(kernel="ec").fit({"run": np.arange(10), "x": X}, 3 * X)


@pytest.mark.parametrize(
    "spelled",
    [
        datetime.timedelta,
        pd.Timedelta,
        lambda minutes: f"PT{minutes}M",
        lambda minutes: f"{minutes // 60}:{minutes % 60:02}:00",
    ],
)
def test_a_duration_is_its_seconds(read, spelled):
    cells = [str(spelled(minutes=int(minutes))) for minutes in MINUTES]
    assert read("hold", ["300", *cells[1:]]).hold.tolist() == (60 * MINUTES).tolist()


@pytest.mark.parametrize("suffix", [".parquet", ".xlsx"])
def test_so_it_is_in_a_file_with_types_and_in_a_data_frame(suffix, tmp_path):
    frame = pd.DataFrame({"hold": pd.to_timedelta(MINUTES, "min"), "y": pd.to_timedelta(Y.round(2), "s")})
    if suffix == ".parquet":
        frame.to_parquet(tmp_path / "runs")
    else:
        book = pytest.importorskip("openpyxl").Workbook()
        for row in [list(frame), *frame.itertuples(index=False)]:
            book.active.append(row)
        book.save(tmp_path / "runs")
    inputs, y = qq.read_runs(tmp_path / "runs", "y")
    np.testing.assert_allclose(np.c_[inputs.hold, y], np.c_[60 * MINUTES, Y.round(2)])
    assert qq.Space.from_data(frame).ranges["hold"] == (300, 60 * MINUTES[-1])


def test_blends_dilutions_and_times_of_day_are_no_durations(read):
    for cells in (["70:20:10", "80:10:10"] * 5, ["1:10", "1:20"] * 5):
        assert read("mix", cells).mix.tolist() == cells
    with pytest.warns(qq.QQGPWarning, match="likely an identifier"):
        assert list(read("time", [f"{8 + k:02}:15:07" for k in range(10)])) == ["x"]


@pytest.mark.parametrize("levels", [["b", "a"], [20, 10]])
def test_a_category_is_a_factor_under_arrow_too(levels):
    arrow = pytest.importorskip("pyarrow")
    column = pd.Categorical(levels * 2, levels, ordered=True)
    frame = arrow.table({"z": column}).to_pandas(types_mapper=pd.ArrowDtype)
    space = qq.Space.from_data(frame)
    assert space.factors["z"] == qq.Factor(levels, ordered=True) and space.encode(frame).ravel().tolist() == [0, 1] * 2


def test_a_masked_value_is_a_missing_one():
    both = np.ma.array(np.c_[X, 2 * X], mask=np.c_[X < 0, X > 0.7])
    np.testing.assert_array_equal(qq.Emulator(kernel="ec").fit(X[:, None], both).y_, both.filled(np.nan))
    records = np.genfromtxt(io.StringIO("a,b\n1,2\n,3\n2,4"), delimiter=",", names=True, dtype=int, usemask=True)
    hidden = np.ma.array([[1, 2], [0, 3], [2, 4]], mask=[[0, 0], [1, 0], [0, 0]])
    for table in (records, hidden, list(hidden), {"a": hidden[:, 0]}):
        with pytest.raises(qq.InputError, match=r"missing value \(NaN\) in row 1"):
            qq.Space.from_data(table)


def test_an_input_in_a_file_may_apply_from_some_count_on(read, tmp_path):
    log = pd.DataFrame({"third": np.where(np.arange(10) % 4 > 1, X, np.nan), "layers": 1 + np.arange(10) % 4, "y": Y})
    log.to_csv(tmp_path / "log.csv", index=False)
    inputs = qq.read_runs(tmp_path / "log.csv", "y")[0]
    assert qq.Space.from_data(inputs).conditions["third"].labels == {"layers": [3, 4]}
    with pytest.raises(qq.InputError, match=r"an empty cell in row 3.*declare where it does with `when`"):
        read("third", np.where(np.arange(10) % 3 == 1, np.nan, Y))
