"""Declaring inputs, and translating between labels and codes."""

import json

import numpy as np
import pandas as pd
import pytest

from qqgp_torch.errors import InputError, QQGPWarning
from qqgp_torch.space.space import Factor, Space

SIZE = Factor(["s", "m", "l"], ordered=True, groups=[["m", "l"]])
SPACE = Space({"material": ["steel", "chêne"], "span": (2, 12), "size": SIZE, "load": (-1.0, 1.0)})
ROWS = pd.DataFrame({"material": ["chêne", "steel"], "span": [4.5, 22], "size": ["l", "s"], "load": [0, -1]})
ENCODED = [[0.25, 0.5, 1, 2], [2, 0, 0, 0]]


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        ROWS.iloc[:, ::-1].assign(extra="x"),
        ROWS.astype({"material": "category", "span": "float32", "load": "Int64"}),
        ROWS.rename(columns=lambda name: f" {name.upper()}").assign(**{" MATERIAL": ["CHE\u0302NE ", " Steel"]}),
        ROWS.to_dict("list"),
        ROWS.to_dict("records"),
        ROWS.to_numpy(),
        ROWS.to_numpy().tolist(),
    ],
)
def test_encoding_scales_ranges_and_numbers_levels(rows):
    encoded = SPACE.encode(rows)
    assert encoded.tolist() == ENCODED and encoded.dtype == np.float64


def test_decoding_undoes_encoding():
    assert SPACE.decode(np.array(ENCODED)).to_dict("list") == ROWS.to_dict("list")
    assert Space({"x": (0.3, 0.9)}).decode(np.ones((1, 1))).x[0] <= 0.9


def test_json_round_trip():
    assert Space.from_dict(json.loads(json.dumps(SPACE.to_dict()))) == SPACE
    assert Space({"b": [1], "a": [1]}) != Space({"a": [1], "b": [1]})
    assert SIZE.group_codes == (1, 0, 0)


def test_reading_a_space_off_data():
    size = pd.Categorical(["l", "s", "s"], ["s", "m", "l"], ordered=True)
    columns = {"x": [3, 1, 2.5], "m": ["Co", "CO", " Co"], "on": [True, False, True], "size": size, "z": [10, 2, 2.0]}
    expected = {"x": (1, 3), "m": ["CO", "Co"], "on": [False, True], "size": Factor(list("sml"), ordered=True)}
    for qualitative in (["z"], "Z", [-1]):
        assert Space.from_data(pd.DataFrame(columns), qualitative) == Space(expected | {"z": [2, 10]})


def test_words_that_differ_in_case_alone_are_pointed_out():
    labels = pd.Series(["Steel", "steel", "wood"])
    with pytest.warns(QQGPWarning, match="'Steel' and 'steel', taken as two levels"):
        assert Space.from_data({"m": labels}).level_counts == (3,)
    assert Space.from_data({"m": labels.astype("category")}).level_counts == (3,)


def test_numbers_as_levels():
    space = Space({"z": [1, 0.1, "01", "1e3", 0]})
    assert space.encode({"z": [1.0, "1.00", "01", "1e3", "0.10", -0.0]}).ravel().tolist() == [0, 0, 2, 3, 1, 4]
    assert space.encode(pd.DataFrame({"z": [0.1]}, dtype="float32")).item() == 1
    with pytest.raises(InputError, match="unknown level 1000"):
        space.encode({"z": [1000]})


def test_a_constant_input_has_a_usable_width():
    assert Space({"a": (5, 5), "b": (0, 0)}).encode({"a": [5, 10], "b": [0, 1]}).tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({}, "1 to 2,000 inputs"),
        ({"x": (2, 1)}, "low <= high"),
        ({"x": (0, np.inf)}, "finite range"),
        ({"x": (1, 2, 3)}, "'x' must be a tuple"),
        ({"m": "abc"}, "'m' must be a tuple"),
        ({"m": []}, "1 to 2,000 levels"),
        ({"m": range(2001)}, "1 to 2,000 levels"),
        ({"m": ["a", None]}, "cannot be None"),
        ({"m": ["a", "a"]}, "'a' is listed twice"),
        ({"m": [1, 1.0]}, "listed twice"),
        ({1: ["a"], "1": ["a"]}, "same name"),
    ],
)
def test_a_bad_declaration_is_named(inputs, message):
    with pytest.raises(InputError, match=message):
        Space(inputs)


@pytest.mark.parametrize(
    ("groups", "message"), [([["a"], ["a"]], "two groups"), ([["c"]], "not among the levels"), (["ab"], "a list")]
)
def test_bad_groups_are_named(groups, message):
    with pytest.raises(InputError, match=message):
        Factor(["a", "b"], groups=groups)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"material": ["steel", "tin"]}, "unknown level 'tin' in row 9. The known levels are 'steel', 'chêne'"),
        ({"material": ["steel", None]}, r"missing level \(NaN\) in row 9"),
        ({"span": [1, np.nan]}, r"'span' has a missing value \(NaN\) in row 9"),
        ({"span": [np.inf, 1]}, "infinity in row 7"),
        ({"span": [1, "far"]}, "row 9 has 'far'"),
        ({"span": ["1", "1_0"]}, "row 9 has '1_0'"),
        ({"span": pd.to_datetime(["2020", "2021"])}, "dates or times"),
    ],
)
def test_a_bad_cell_is_named_by_its_index_label(change, message):
    with pytest.raises(InputError, match=message):
        SPACE.encode(ROWS.set_axis([7, 9]).assign(**change))


def test_bad_tables_are_named():
    with pytest.raises(InputError, match="'span' is missing"):
        SPACE.encode(ROWS.drop(columns="span"))
    with pytest.raises(InputError, match="has 3 features"):
        SPACE.encode(np.zeros((2, 3)))
    with pytest.raises(InputError, match="unknown level 'co'"):
        Space({"m": ["Co", "CO"]}).encode({"m": ["co"]})
    with pytest.raises(InputError, match="mixes numbers with text such as 'oops' in row 1"):
        Space.from_data({"x": [1.5, "oops", 2]})
