"""A Parquet column of any type does no harm unless it is needed, and then it is named."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner

import qqgp_torch as qq
from qqgp_torch.cli import main

X, Y = [0.5, 1.5, 2.5, 3.5], [1.0, 3.0, 4.0, 4.5]


def column(value, kind=None):
    return pa.array([value, None, value, value], kind)


EMPTY = {
    "null": pa.nulls(4),
    "text": pa.nulls(4, pa.string()),
    "numbers": pa.nulls(4, pa.float64()),
    "nan": pa.array([np.nan] * 4),
    "category": pa.nulls(4, pa.dictionary(pa.int8(), pa.string(), ordered=True)),
    "no lists": pa.nulls(4, pa.list_(pa.int64())),
}
COMPOUND = {
    "list": column([1, 2]),
    "list of text": column(["a", "b"], pa.large_list(pa.string())),
    "list of nulls": column([]),
    "list of lists": column([[1], [2]]),
    "fixed list": pa.array([[1.0, 2.0]] * 4, pa.list_(pa.float64(), 2)),
    "struct": column({"x": 1, "b": "text"}),
    "map": column([("k", 1)], pa.map_(pa.string(), pa.int64())),
    "far dates": column([2**30], pa.list_(pa.date32())),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((4, 2, 2))),
    "interval": pa.array(pd.interval_range(0, 4).array),
}
OTHER = {
    "binary": column(b"\xff\x00\xfe"),
    "fixed binary": column(b"\xff\x00", pa.binary(2)),
    "half": pa.array(np.ones(4, np.float16)),
    "decimal": column(Decimal("1.50")),
    "bool": column(True),
    "timestamp": column(1, pa.timestamp("ns", "UTC")),
    "time": column(datetime.time(1, 2)),
    "duration": column(datetime.timedelta(1)),
    "period": pa.array(pd.period_range("2020-01", periods=4, freq="M").array),
}
ALL = EMPTY | COMPOUND | OTHER


def write(path, **columns):
    pq.write_table(pa.table(columns), path, row_group_size=3)
    return path


def run(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.mark.parametrize("odd", ALL.values(), ids=ALL)
def test_an_ignored_column_does_no_harm(odd, tmp_path):
    inputs, y = qq.read_runs(write(tmp_path / "t.parquet", odd=odd, x=X, y=Y), "y", ignore="odd")
    assert (inputs.to_dict("list"), y.tolist()) == ({"x": X}, Y)


@pytest.mark.parametrize("odd", EMPTY.values(), ids=EMPTY)
def test_an_empty_column_is_left_out(odd, tmp_path):
    path = write(tmp_path / "t.parquet", odd=odd, x=X, y=Y)
    with pytest.warns(qq.QQGPWarning, match="'odd' is empty"):
        assert list(qq.read_runs(path, "y")[0]) == ["x"]
    with pytest.raises(qq.InputError, match=r"No run has a value for 'odd'\.$"):
        qq.read_runs(path, "odd")


@pytest.mark.parametrize("odd", COMPOUND.values(), ids=COMPOUND)
def test_a_column_of_lists_or_records_is_neither_input_nor_response(odd, tmp_path):
    path = write(tmp_path / "t.parquet", odd=odd, x=X, y=Y)
    with pytest.raises(qq.InputError, match=r"'odd' holds (lists|records).*ignore='odd'"):
        qq.read_runs(path, "y")
    with pytest.raises(qq.InputError, match=r"'odd' holds (lists|records).*a column of its own"):
        qq.read_runs(path, "odd")


def test_narrow_floats_and_names_with_dots_are_read(tmp_path):
    path = write(tmp_path / "t.parquet", **{"a.b": np.array(X, np.float16), "a": COMPOUND["struct"], "y": Y})
    assert qq.read_runs(path, "y", ignore="a")[0].to_dict("list") == {"a.b": X}


def test_every_command_passes_over_odd_columns(tmp_path):
    path, model = write(tmp_path / "t.parquet", **ALL, x=X, y=Y), tmp_path / "m.qqgp"
    run("fit", path, "-t", "y", "--ignore", ",".join(ALL), "-o", model, "model.kernel=ec")
    expected = qq.load(model).predict({"x": X})
    for name, read in [("p.csv", pd.read_csv), ("p.xlsx", pd.read_excel), ("p.parquet", pd.read_parquet)]:
        run("predict", model, path, "-o", tmp_path / name)
        found = read(tmp_path / name)
        assert list(found)[: len(ALL)] == list(ALL)
        assert found["list"][0] == "[1, 2]"
        np.testing.assert_allclose(found["mean"], expected)
    stock = write(tmp_path / "stock.parquet", **ALL, x=[0.6, 0.7, 3.4, 0.8])
    chosen = pd.read_csv(io.StringIO(run("suggest", model, "--goal", "maximize", "--candidates", stock).stdout))
    assert chosen[["x", "list"]].to_numpy().tolist() == [[3.4, "[1, 2]"]]
    refused = run("predict", model, write(tmp_path / "bad.parquet", x=COMPOUND["list"]), code=2)
    assert "Column 'x' holds lists" in refused.stderr
