"""Ranges with options, constraints and forbidden combinations."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from qqgp_torch import InputError, Range, Space
from qqgp_torch.space.linear import parse_linear
from tests.space.random_spaces import random_space

INPUTS = {
    "a": (0, 1),
    "b": (0, 1),
    "filler": ["none", "talc"],
    "dose": Range(1e-3, 10, log=True),
    "plies": Range(2, 12, step=1),
    "width": Range(values=[0.8, 0.1, 0.2]),
    "amount": Range(1, 5, when={"filler": "talc"}),
}
SPACE = Space(INPUTS, constraints=["a + b = 1", "plies >= 2*amount"], forbidden=[{"filler": "talc", "width": [0.1]}])
RUN = {"a": 0.3, "b": 0.7, "filler": "talc", "dose": 0.1, "plies": 4, "width": 0.2, "amount": 2.0}


def test_encoding_follows_the_scale_and_skips_what_does_not_apply():
    runs = pd.DataFrame([RUN, *(RUN | {"filler": "none", "amount": cell} for cell in (None, 0, "n/a"))])
    x = SPACE.encode(runs)
    np.testing.assert_allclose(x, [[0.3, 0.7, 0.5, 0.2, 1 / 7, 0.25, 1], *[[0.3, 0.7, 0.5, 0.2, 1 / 7, 0.5, 0]] * 3])
    pd.testing.assert_frame_equal(SPACE.decode(x), runs.assign(amount=[2, np.nan, np.nan, np.nan]))


def test_steps_decode_as_they_would_be_typed():
    space = Space({"x": Range(0, 0.75, step=0.1), "n": Range(1, 9, step=2)})
    assert space.decode(np.column_stack([space.choices(0), np.zeros(8)])).x.tolist() == [k / 10 for k in range(8)]
    assert space.decode(space.encode({"x": [0.33], "n": [2.5]})).iloc[0].tolist() == pytest.approx([0.33, 2.5])


@pytest.mark.parametrize(
    ("change", "allowed"),
    [
        ({}, True),
        ({"a": np.float32(0.3), "width": np.float32(0.2)}, True),
        ({"a": 0.301}, False),
        ({"a": -0.1, "b": 1.1}, False),
        ({"dose": 9e-4}, False),
        ({"plies": 4.5}, False),
        ({"plies": 13}, False),
        ({"width": 0.3}, False),
        ({"amount": 2.1}, False),
        ({"width": 0.1}, False),
        ({"width": np.float32(0.1)}, False),
        ({"width": 0.1, "filler": "none", "amount": 99}, True),
    ],
)
def test_allows(change, allowed):
    assert SPACE.allows(SPACE.encode(RUN | change)).tolist() == [allowed]


def test_allows_can_pass_over_the_ends_and_takes_encoded_rows_only():
    x = SPACE.encode([RUN | {"dose": 50}, RUN | {"plies": 13}, RUN | {"a": 2}])
    assert SPACE.allows(x, extrapolate=True).tolist() == [True, False, False]
    assert Space({"m": ["p", "q"]}).allows([[1], [2], [0.5]]).tolist() == [True, False, False]
    with pytest.raises(InputError, match=r"space\.encode"):
        SPACE.allows(pd.DataFrame([RUN]))


@pytest.mark.parametrize("space", [SPACE, *(random_space(seed)[0] for seed in range(4))])
def test_round_trips(space):
    assert Space.from_dict(json.loads(json.dumps(space.to_dict()))) == space == pickle.loads(pickle.dumps(space))
    assert eval(repr(space)) == space != Space(space.inputs)


def test_a_plain_space_keeps_its_dict_even_with_an_input_named_like_a_rule():
    described = {"constraints": {"range": [0, 1]}, "forbidden": {"levels": ["p"], "ordered": False, "groups": None}}
    space = Space({"constraints": Range(0, 1), "forbidden": ["p"]})
    assert space.to_dict() == described and Space.from_dict(described) == space


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a + 2*b == 1", [([1, 2, 0, 0], 1, True)]),
        ("-(a - 1e-1)/2 ≥ b*3 − .5", [([0.5, 3, 0, 0], 0.55, False)]),
        ("1<=a-b<=02", [([-1, 1, 0, 0], -1, False), ([1, -1, 0, 0], 2, False)]),
        ("a rate [1/s] - a = 2*`2`", [([-1, 0, 1, -2], 0, True)]),
    ],
)
def test_parsing(text, expected):
    rules = parse_linear(text, ["a", "b", "a rate [1/s]", "2"])
    assert [(rule.weights.tolist(), rule.limit, rule.equal) for rule in rules] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a*b <= 1", "not linear"),
        ("1/a <= 1", "not linear"),
        ("a^2 <= 1", "not linear"),
        ("a + b", "compares nothing"),
        ("a < b", "Use <= or >="),
        ("2a <= 1", "Write it like"),
        ("a(b) <= 1", "Write it like"),
        ("(a <= 1) <= 1", "Write it like"),
        ("", "Write it like"),
        ("a <= 0,5", "cannot hold ','"),
        ("a + plys <= 1", "Did you mean 'plies'"),
        ("open('made', 'w') <= a", "Unknown name 'open'"),
        ("a/0 <= 1", "divides by zero"),
        ("a - a <= 1", "depends on no input"),
        pytest.param("-" * 50_000 + "a <= 1", "too many terms", id="deep"),
        ("a + filler <= 1", "names the factor 'filler'"),
        (3, "must be text"),
    ],
)
def test_a_bad_constraint_is_named(text, message):
    with pytest.raises(InputError, match=message):
        Space(INPUTS, constraints=[text])


@pytest.mark.parametrize(
    ("ends", "options", "message"),
    [
        ((), {}, "needs finite numbers"),
        ((2, 1), {}, "low <= high"),
        ((0, 1), {"log": True}, "must be above 0"),
        ((1, 2), {"log": "yes"}, "True or False"),
        ((0, 1), {"step": 0}, "positive number"),
        ((0, 1), {"step": 2}, "wider than the range"),
        ((0, 1), {"step": 1e-15}, "too fine"),
        ((0, 1), {"step": 1, "values": [0]}, "not both"),
        ((0, 1), {"values": [0, 2]}, "outside 0 to 1"),
        ((), {"values": ["low"]}, "use a Factor"),
        ((), {"values": [1, 1.0]}, "listed twice"),
        ((0, 1), {"when": "talc"}, "must map inputs to levels"),
        ((0, 1), {"when": {"filler": []}}, "needs a level"),
    ],
)
def test_a_bad_range_is_named(ends, options, message):
    with pytest.raises(InputError, match=message):
        Range(*ends, **options)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ({"filer": "talc"}, "Did you mean 'filler'"),
        ({"filler": "chalk"}, "'filler' has no level 'chalk'"),
        ({"plies": 2.5}, "'plies' has no level 2.5"),
        ({"a": 0.5}, "'a' must be a factor, or a Range with"),
        ({"coats": 1}, "'coats' has a `when` of its own"),
    ],
)
def test_bad_levels_are_named(levels, message):
    inputs = INPUTS | {"coats": Range(1, 3, step=1, when={"filler": "talc"})}
    with pytest.raises(InputError, match=f"forbidden combination: .*{message}"):
        Space(inputs, forbidden=[levels])
    with pytest.raises(InputError, match=f"`when` of 'x': .*{message}"):
        Space(inputs | {"x": Range(0, 1, when=levels)})


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"constraints": ["a <= dose", "a + b = 3"]}, r"no allowed run. No setting of a, b satisfies 'a \+ b = 3'\.$"),
        ({"constraints": ["a - b >= 0.5", "b >= a"]}, "satisfies 'a - b >= 0.5' and satisfies 'b >= a'"),
        ({"constraints": ["2*plies = 7"]}, "No setting of plies"),
        ({"constraints": ["0.3 <= width <= 0.7"]}, "No setting of width"),
        ({"forbidden": [{"filler": "none"}, {"filler": "talc"}]}, r"avoids \(filler is 'none'\) and avoids"),
        ({"constraints": "amount >= 1", "forbidden": {"filler": "talc"}}, "satisfies 'amount >= 1' and avoids"),
        ({"forbidden": ["talc"]}, "must map inputs to levels"),
        ({"constraints": 1}, "must be a list"),
    ],
)
def test_bad_rules_are_named(rules, message):
    with pytest.raises(InputError, match=message):
        Space(INPUTS, **rules)


def test_rules_and_an_input_cannot_share_a_name():
    with pytest.raises(InputError, match="Rename the input"):
        Space({"constraints": (0, 1)}, constraints=["constraints <= 1"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"amount": np.nan}, "'amount' has a missing value .* in row 8. It needs a value where filler is 'talc'"),
        ({"dose": 0}, "'dose' has 0 in row 8, but is on a log scale"),
    ],
)
def test_a_bad_cell_is_named(change, message):
    with pytest.raises(InputError, match=message):
        SPACE.encode(pd.DataFrame([RUN | {"filler": "none"}, RUN | change], [7, 8]))
