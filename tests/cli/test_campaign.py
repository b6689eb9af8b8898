"""A campaign from the shell, in which some runs crash and one response is often not measured."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq

CONFIG = """
space:
  heat: {range: [0, 1]}
  plies: {range: [2, 12], step: 1}
  solvent: {descriptors: solvents.csv}
model: {kernel: ec}
search:
  goal: {strength: maximize, cost: minimize}
  subject_to: [cost <= 11]
"""


def run(X):
    strength = X.heat + np.sqrt(X.plies) + 0.5 * (X.solvent == "water")
    return X.assign(strength=strength.where(X.heat < 0.85), cost=(X.plies + X.heat).where(X.heat < 0.85))


def parse(result):
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.fixture
def started(qqgp):
    Path("study").mkdir()
    Path("study/solvents.csv").write_text("name;polarity;boils\nwater;1,0;100\nethanol;0,65;78\nhexane;0,01;69\n")
    Path("study/c.yaml").write_text(CONFIG)
    runs = run(parse(qqgp("design", "study/c.yaml", "-n", 24)))
    runs.loc[runs.cost.dropna().index[:6], "cost"] = np.nan
    runs.to_csv("runs.csv", index=False)
    return runs, qqgp("fit", "runs.csv", "-t", "strength,cost", "-c", "study/c.yaml", "-o", "m.qqgp")


def test_a_round_from_design_to_the_front(qqgp, started):
    runs, fitted = started
    model, crashed = qq.load("m.qqgp"), runs.strength.isna().sum()
    assert model.space_.factors["solvent"].descriptors[1] == (0.65, 78) and len(model.failed_) == crashed > 1
    assert [own.runs for own in model.summary().values()] == [24 - crashed, 18 - crashed]
    assert f"in {18 - crashed} of the runs" in fitted.stderr

    qqgp("suggest", "m.qqgp", "-n", 2, "-c", "study/c.yaml", "-o", "first.csv")
    second = parse(qqgp("suggest", "m.qqgp", "-n", 2, "-c", "study/c.yaml", "--pending", "first.csv"))
    batch = pd.concat([pd.read_csv("first.csv"), second])
    assert not batch.round(2).duplicated().any() and (batch.heat < 0.9).all() and (batch.plies <= 11).all()

    crash = pd.DataFrame({"heat": [0.99], "plies": 3, "solvent": "water"})
    pd.concat([runs, run(batch), crash]).to_csv("runs.csv", index=False, float_format="%.12g")
    assert f"Skipped {24 - crashed} runs" in qqgp("update", "m.qqgp", "runs.csv").stderr
    model = qq.load("m.qqgp")
    assert len(model.x_) + len(model.failed_) == 29 and model.metadata_["config"]["model"]["kernel"] == "ec"
    assert "Added 0 runs with results and 0" in qqgp("update", "m.qqgp", "runs.csv").stderr

    goals = ["--goal", "strength=maximize,cost=minimize", "--fixed", "solvent=water", "--fixed", "heat=0.5"]
    front = parse(qqgp("optimum", "m.qqgp", *goals, "--plot", "front.svg"))
    assert sorted(front.plies) == list(range(2, 13)) and Path("front.svg").stat().st_size
    np.testing.assert_allclose(front.strength_mean, run(front).strength, atol=0.05)


def test_an_update_may_hold_failed_runs_alone_or_lack_a_response(qqgp, started):
    Path("a.csv").write_text("heat,plies,solvent,strength,cost\n0.97,4,water,,\n")
    Path("b.csv").write_text("heat,plies,solvent,strength\n0.5,4,water,3\n")
    assert "0 runs with results and 1 that failed" in qqgp("update", "m.qqgp", "a.csv", "-o", "n.qqgp").stderr
    qqgp("update", "n.qqgp", "b.csv", "--no-refit")
    np.testing.assert_array_equal(qq.load("n.qqgp").y_[-1], [3, np.nan])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("suggest m.qqgp --goal maximize,minimize", "NAME=VALUE"),
        ("suggest m.qqgp --fixed heat=hot", "--fixed needs one number for 'heat'"),
        ("optimum m.qqgp", "Say what is best"),
        ("optimum m.qqgp --goal cost=3 --plot a.gif", "kind of plot file"),
        ("update m.qqgp study/solvents.csv", "'strength' is missing"),
    ],
)
def test_mistakes_get_one_message(qqgp, started, words, message):
    assert message in qqgp(*words.split(), code=2).stderr


def test_a_file_s_empty_cells_can_be_a_condition(qqgp):
    X = pd.DataFrame(
        {"amount": np.linspace(1, 5, 18), "grind": ["fine", "coarse"] * 9, "filler": ["none", "talc", "clay"] * 6}
    )
    X.loc[X.filler == "none", ["amount", "grind"]] = np.nan
    X.assign(n=np.arange(18) % 7, y=X.amount.fillna(0) + np.arange(18) % 7).to_csv("runs.csv", index=False)
    said = qqgp("fit", "runs.csv", "-t", "y", "-o", "m.qqgp", "model.kernel=ec")
    assert said.stderr.count("only where filler is 'clay' or 'talc'") == 2 and "whole numbers for 'n'" in said.stdout
    assert qq.load("m.qqgp").space_.names == ("amount", "grind", "filler", "n")
    predicted = parse(qqgp("predict", "m.qqgp", "runs.csv"))
    np.testing.assert_allclose(predicted["mean"], predicted.y, atol=0.01)
    assert predicted.grind.isna().sum() == 6 and (parse(qqgp("suggest", "m.qqgp", "-n", 3)).n % 1 == 0).all()


def test_the_options_for_untidy_tables(qqgp):
    generator = np.random.default_rng(0)
    runs = pd.DataFrame({"x": generator.random(30), "lot": np.arange(30) // 3, "v": 4.0})
    runs.assign(y=50 + 40 * np.sin(4 * runs.x) + generator.normal(0, 0.5, 30)).to_csv("runs.csv", index=False)
    options = ["model.kernel=ec", "model.bounds=[0,95]", "model.outliers=false", "model.noise=constant"]
    qqgp("fit", "runs.csv", "-t", "y", "--groups", "lot", "--ignore", "v", "-o", "m.qqgp", *options)
    model = qq.load("m.qqgp")
    assert (model.bounds, model.outliers, list(model.summary().checks.index)) == ((0, 95), False, ["groups"])
    predicted = parse(qqgp("predict", "m.qqgp", "runs.csv", "--noise-column", "v", "--level", 0.999))
    assert predicted.upper.max() == 95 and predicted["std"].between(1.9, 2.1).all()


def test_the_best_setting_with_a_given_chance(qqgp):
    X = pd.DataFrame({"heat": np.linspace(0, 1, 60)})
    Y = pd.DataFrame({"gain": X.heat, "wear": X.heat + np.random.default_rng(0).normal(0, 0.1, 60)})
    qq.Emulator(kernel="ec").fit(X, Y).save("m.qqgp")
    words = ["optimum", "m.qqgp", "--goal", "gain=maximize", "--probability", "0.95", "--subject-to"]
    best = parse(qqgp(*words, "wear <= 0.7"))
    assert best.heat[0] == pytest.approx(0.7 - 0.1645, abs=0.04) and best.probability[0] == pytest.approx(0.95, 0.01)
    assert parse(qqgp(*words, "wear <= 0.7", "--no-noise")).heat[0] > best.heat[0] + 0.08
    refusal = qqgp(*words, "wear <= 0.1", code=2).stderr
    assert "Lower --probability" in refusal and "--no-noise" in refusal


def test_a_goal_or_limit_may_be_a_feature_of_a_curve(qqgp):
    X, times = pd.DataFrame({"rate": np.linspace(0.5, 2, 12)}), np.linspace(0, 3, 16)
    qq.CurveEmulator(kernel="ec").fit(X, 1 - np.exp(-np.outer(X.rate, times)), t=times).save("m.qqgp")
    best = parse(qqgp("optimum", "m.qqgp", "--goal", "integral=minimize", "--subject-to", "crossing(0.5) <= 0.6"))
    assert best.rate[0] == pytest.approx(np.log(2) / 0.6, abs=0.02)
    pd.DataFrame({"time": [1, 2], "y": 1 - np.exp([-0.9, -1.8])}).to_csv("wanted.csv", index=False)
    run = parse(qqgp("suggest", "m.qqgp", "--runs", "1", "--goal", "target", "--target-curve", "wanted.csv"))
    assert run.rate[0] == pytest.approx(0.9, abs=0.02)
