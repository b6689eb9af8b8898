"""Frames of other libraries are matched by column name, as pandas' are."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.space.columns import to_pandas

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

SPACE = qq.Space({"a": (0, 10), "b": (0, 100), "z": ["p", "q"]})
REORDERED = {"z": ["q", "p"], "b": [50, 25], "a": [1.0, 2.0]}
ENCODED = [[0.1, 0.5, 1], [0.2, 0.25, 0]]


def records(columns, text="U1", number="f8"):
    kinds = [(name, text if name == "z" else number) for name in columns]
    return np.array(list(zip(*columns.values(), strict=True)), dtype=kinds)


FRAMES = {
    "polars": pl.DataFrame,
    "lazy polars": pl.LazyFrame,
    "arrow": pa.table,
    "record batch": pa.record_batch,
    "batch reader": lambda columns: pa.table(columns).to_reader(),
    "structured": records,
    "recarray": lambda columns: records(columns).view(np.recarray),
    "bytes, big-endian": lambda columns: records(columns, "S1", ">f8"),
    "dict of polars series": lambda columns: pl.DataFrame(columns).to_dict(),
    "dict of mixed series": lambda c: {"z": pa.array(c["z"]), "b": pl.Series(c["b"]), "a": pd.Series(c["a"], [7, 3])},
}


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_columns_are_matched_by_name(make):
    np.testing.assert_allclose(SPACE.encode(make(REORDERED)), ENCODED)
    assert qq.Space.from_data(make(REORDERED)) == qq.Space({"z": ["p", "q"], "b": (25, 50), "a": (1, 2)})
    with pytest.raises(qq.InputError, match="'w' is missing"):
        qq.Space({"w": (0, 1), "b": (0, 1), "z": ["p", "q"]}).encode(make(REORDERED))


def test_a_model_predicts_the_same_from_any_frame():
    X = pd.DataFrame({"a": np.linspace(0, 1, 12), "b": np.arange(12) * 5 % 12 / 12, "z": ["p", "q"] * 6})
    model = qq.Emulator(kernel="ec").fit(pl.DataFrame(X.to_dict("list")), X.a - 3 * X.b)
    reordered = X[["b", "a", "z"]].to_dict("list")
    for make in (pl.DataFrame, pa.table, records):
        np.testing.assert_allclose(model.predict(make(reordered)), model.predict(X), atol=1e-12)


def test_one_record_is_one_run():
    np.testing.assert_allclose(SPACE.encode(records(REORDERED)[1]), ENCODED[1:])


def test_declared_levels_keep_their_order():
    levels = ["low", "medium", "high"]
    enum = pl.DataFrame({"z": pl.Series(["high", "low"], dtype=pl.Enum(levels))})
    dictionary = pa.table({"z": pa.DictionaryArray.from_arrays([2, 0], levels, ordered=True)})
    for frame in (enum, dictionary):
        assert qq.Space.from_data(frame).factors["z"] == qq.Factor(levels, ordered=True)
        assert to_pandas(frame)["z"].tolist() == ["high", "low"]


def test_a_polars_category_has_only_its_own_levels():
    frame = pl.DataFrame({"z": ["2", "1"], "w": ["u", "v"]}).cast(pl.Categorical)
    assert qq.Space.from_data(frame) == qq.Space({"z": ["1", "2"], "w": ["u", "v"]})


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
@pytest.mark.parametrize("cells", [[1, None], [1.5, None], ["p", None], [True, None], [Decimal("1.5"), None]])
def test_a_null_is_a_missing_value(make, cells):
    assert to_pandas(make({"x": cells}))["x"].isna().tolist() == [False, True]
    with pytest.raises(qq.InputError, match=r"'x' has a missing \w+ \(NaN\) in row 1"):
        qq.Space.from_data(make({"x": cells}))


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
@pytest.mark.parametrize("cells", [[[1, 2], [3]], [{"k": 1}, {"k": 2}], [None, None]])
def test_an_odd_column_matters_only_as_an_input(make, cells):
    frame = make(REORDERED | {"odd": cells})
    np.testing.assert_allclose(SPACE.encode(frame), ENCODED)
    with pytest.raises(qq.InputError, match="'odd'"):
        qq.Space.from_data(frame)


def test_series_keep_their_names_and_other_things_pass_through():
    pd.testing.assert_series_equal(to_pandas(pl.Series("y", [1.0, 2.0])), pd.Series([1.0, 2.0], name="y"))
    for unnamed in (pl.Series([1.0, 2.0]), pa.array([1.0, 2.0]), pa.chunked_array([[1.0], [2.0]])):
        pd.testing.assert_series_equal(to_pandas(unnamed), pd.Series([1.0, 2.0]))
    assert to_pandas(torch.ones(2, requires_grad=True)).tolist() == [1, 1]
    for value in (None, 0.5, "auto", [1, 2], {"a": 1}, np.ones(2), pd.Series([1.0]), pd.Index([1.0])):
        assert to_pandas(value) is value


def test_tables_that_cannot_be_matched_are_refused():
    with pytest.raises(qq.InputError, match=r"two columns of one name.*'a'"):
        SPACE.encode(pa.table([[1], [2]], names=["a", "a"]))
    with pytest.raises(qq.InputError, match="field 'a' must hold one value for each run"):
        SPACE.encode(np.zeros(2, dtype=[("a", "f8", 3)]))


def test_polars_needs_no_pyarrow():
    code = (
        "import sys; sys.modules['pyarrow'] = None; import polars as pl, qqgp_torch as qq;"
        "print(qq.Space.from_data(pl.LazyFrame({'a': [1, 2], 'z': pl.Series(['q', 'p'], dtype=pl.Categorical)})))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "Space({'a': (1.0, 2.0), 'z': ['p', 'q']})", done.stderr
