"""A space with rules, from YAML through every command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch.cli.spaces import read_space

YAML = """
space:
  amount: {range: [1, 5], when: {filler: [talc]}}
  a: (0, 1)
  b: {range: [0, 1]}
  dose: {range: [1e-4, 10], log: yes}
  plies: {range: [2, 12], step: 1}
  width: {values: [1e-3, 4, 8]}
  filler: [none, talc]
  constraints:
    - a + b = 1
    - plies - 2*amount >= 0
  forbidden:
    - {filler: talc, width: 1e-3}
"""
SPACE = qq.Space(
    {
        "amount": qq.Range(1, 5, when={"filler": ["talc"]}),
        "a": (0, 1),
        "b": (0, 1),
        "dose": qq.Range(1e-4, 10, log=True),
        "plies": qq.Range(2, 12, step=1),
        "width": qq.Range(values=[0.001, 4, 8]),
        "filler": ["none", "talc"],
    },
    constraints=["a + b = 1", "plies - 2*amount >= 0"],
    forbidden=[{"filler": "talc", "width": 0.001}],
)
FIT = ["--target", "y", "--config", "space.yaml", "-o", "m.qqgp", "model.kernel=ec", "model.inference_options.starts=1"]
WRITERS = {
    "runs.csv": lambda runs, path: runs.to_csv(path, index=False),
    "r.csv": lambda runs, path: runs.to_csv(path, index=False, sep=";", decimal=",", na_rep="NA"),
    "runs.xlsx": lambda runs, path: runs.to_excel(path, index=False),
    "runs.parquet": lambda runs, path: runs.to_parquet(path),
}


@pytest.fixture
def runs(qqgp):
    Path("space.yaml").write_text(YAML)
    runs = qq.designs.lhd(SPACE, 20).sort_values("filler", ignore_index=True)  # the first cells are empty
    return runs.assign(y=runs.a + runs.amount.fillna(0))


def test_a_design_has_empty_cells_and_whole_numbers(qqgp, runs):
    qqgp("design", "space.yaml", "--runs", 20, "--kind", "lhd", "-o", "design.csv")
    pd.testing.assert_frame_equal(pd.read_csv("design.csv"), qq.designs.lhd(SPACE, 20))
    assert "nan" not in Path("design.csv").read_text()
    assert "cannot honour" in qqgp("design", "space.yaml", "--runs", 20, "--kind", "slhd", code=2).output


@pytest.mark.parametrize("path", WRITERS)
def test_fit_predict_and_suggest(qqgp, runs, path):
    WRITERS[path](runs, path)
    assert "only where filler is 'talc'" in qqgp("fit", path, *FIT).output
    model = qq.load("m.qqgp")
    assert model.space_ == SPACE
    np.testing.assert_allclose(model.x_, SPACE.encode(runs), atol=1e-12)
    qqgp("predict", "m.qqgp", path, "-o", "out.csv")
    predicted = pd.read_csv("out.csv")
    np.testing.assert_allclose(predicted[["amount", "mean"]], np.c_[runs.amount, model.predict(runs)], atol=1e-7)
    qqgp("suggest", "m.qqgp", "--runs", 3, "--goal", "minimize", "-o", "next.csv")
    batch = pd.read_csv("next.csv")
    assert SPACE.allows(SPACE.encode(batch)).all() and np.isnan(batch.amount[0])


def test_a_conditional_column_can_be_empty_throughout(qqgp, runs):
    runs[runs.filler == "none"].to_csv("runs.csv", index=False)
    qqgp("fit", "runs.csv", *FIT)
    assert qqgp("predict", "m.qqgp", "runs.csv").stdout.splitlines()[1].startswith(",")


def test_an_empty_cell_where_the_input_applies_is_named(qqgp, runs):
    runs.loc[19, "amount"] = np.nan
    runs.to_csv("runs.csv", index=False)
    assert (
        "empty cell in row 21. It needs a value where filler is 'talc'" in qqgp("fit", "runs.csv", *FIT, code=2).output
    )


def test_inputs_may_have_the_names_of_rules(tmp_path):
    (tmp_path / "s").write_text("constraints: [loose, tight]\nforbidden: {range: [0, 1]}")
    assert read_space(tmp_path / "s") == qq.Space({"constraints": ["loose", "tight"], "forbidden": (0, 1)})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x: {range: [1, 2], log: maybe}", "'log' of input 'x' must be true or false"),
        ("x: {range: [1, 2], step: big}", "Input 'x': `step` must be a positive number, not 'big'"),
        ("x: {values: [1, two]}", "Input 'x': `values` must be a list of finite numbers"),
        ("x: {levels: [a, b], log: true}", "Input 'x' needs 'range"),
        ("x: {range: [1, 2], when: {m: a}}", "`when` of 'x': Unknown input 'm'"),
        ("x: (1, 2)\nconstraints: x >= 3", "no allowed run"),
        ("x: (1, 2)\nconstraints: [x + 1]", "compares nothing"),
        ("m: [a, b]\nforbidden: {m: c}", "'m' has no level 'c'"),
        ("space: {x: {range: [1, 2]}}\nconstraints: [x <= 2]", "belongs inside the 'space' section"),
    ],
)
def test_a_bad_space_is_named(qqgp, text, message):
    Path("space.yaml").write_text(text)
    assert message in qqgp("design", "space.yaml", "--runs", 4, code=2).output
