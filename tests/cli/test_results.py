"""Pass or fail, successes out of trials, counts and limits, from a sheet through the commands."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import qqgp_torch as qq
from qqgp_torch.cli import main

QUICK = ["model.kernel=ec", "model.effort=quick"]
ROLES = ["-t", "lead,clear,grown,defects", "--trials", "grown=sown", "--true-word", "fail"]
KEYS = ["model.likelihood.Defects=count", "model.transform.lead=log", "model.bounds.lead=[0,null]"]


def sheet(count):
    """The first rows of one table, as a German spreadsheet saves it."""
    rng = np.random.default_rng(0)
    heat, sown = rng.random(40).round(3), rng.choice([10, 20], 40)
    lead = np.exp(2 * heat - 3 + 0.2 * rng.normal(size=40))
    columns = {
        "heat": heat,
        "salt": np.tile(["a", "b"], 20),
        "lead": [f"{value:.3f}".replace(".", ",") if value > 0.08 else "<0,08" for value in lead],
        "clear": np.where(rng.random(40) < heat, "pass", "FAIL"),
        "grown": rng.binomial(sown, 0.1 + 0.8 * heat),
        "sown": sown,
        "defects": rng.poisson(1 + 5 * heat),
    }
    return pd.DataFrame(columns)[:count]


def save(frame, path="runs.csv"):
    frame.to_csv(path, sep=";", decimal=",", index=False)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    save(sheet(30), folder / "runs.csv")
    arguments = ["fit", str(folder / "runs.csv"), *ROLES, *KEYS, *QUICK, "-o", str(folder / "model.qqgp")]
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return folder / "model.qqgp", result.stderr


def test_fit_reads_each_kind_and_says_so(fitted):
    model, runs = qq.load(fitted[0]), sheet(30)
    assert model.space_.names == ("heat", "salt")
    assert model.likelihoods_ == {"lead": "gaussian", "clear": "binary", "grown": "binomial", "defects": "count"}
    assert model.y_[:, 1:].tolist() == np.c_[runs.clear == "FAIL", runs.grown / runs.sown, runs.defects].tolist()
    assert (model.forms_[0].censored == -1).tolist() == (runs.lead == "<0,08").tolist()
    for words in ("below a limit", "'fail' counts as true", "out of 10 to 20 trials", "of 'grown'", "counts, "):
        assert words in fitted[1]


def test_predict_names_each_interval(qqgp, fitted):
    rows = pd.DataFrame({"heat": [0.2, 0.8], "salt": ["a", "b"], "sown": [5, 200]})
    save(rows, "new.csv")
    result = qqgp("predict", fitted[0], "new.csv")
    table, model = pd.read_csv(io.StringIO(result.stdout)), qq.load(fitted[0])
    function = np.array(model.predict_distribution(rows, include_noise=False).interval())
    new = np.array(model.predict_distribution(rows, trials={"grown": rows.sown}).interval())
    expected = {
        "lead": new[..., 0],
        "clear_probability": function[..., 1],
        "grown_probability": function[..., 2],
        "grown_new": new[..., 2] * [5, 200],
        "defects_rate": function[..., 3],
        "defects_new": new[..., 3],
    }
    assert [name.removesuffix("_lower") for name in table if name.endswith("_lower")] == list(expected)
    for name, ends in expected.items():
        np.testing.assert_allclose(table[[f"{name}_lower", f"{name}_upper"]].T, ends)
    np.testing.assert_allclose(table[["clear_probability", "defects_rate"]], model.predict(rows)[:, [1, 3]])
    assert "clear_probability is the chance that clear is fail" in result.stderr
    assert set(
        pd.read_csv(io.StringIO(qqgp("predict", fitted[0], "new.csv", "--trials", 7).stdout)).grown_new_trials
    ) == {7}
    assert "_new_" not in qqgp("predict", fitted[0], "new.csv", "--no-noise").stdout
    assert "'clear' was not fitted" in qqgp("predict", fitted[0], "new.csv", "--trials", "clear=3", code=2).stderr


def test_update_knows_the_earlier_runs_and_how_they_were_read(qqgp, fitted):
    runs = sheet(33)
    censored = runs[runs.lead == "<0,08"][:1]
    lookalikes = [censored.assign(lead="0,08"), censored.assign(grown=2 * censored.grown, sown=2 * censored.sown)]
    save(pd.concat([*lookalikes, runs.drop(censored.index)])[::-1])
    said = qqgp("update", fitted[0], "runs.csv", "--no-refit", "-o", "more.qqgp").stderr
    assert "Skipped 29 runs" in said and "Added 5 runs" in said
    save(runs[["heat", "salt", "clear"]][:1].assign(clear="PASS"))
    qqgp("update", "more.qqgp", "runs.csv", "--no-refit")
    np.testing.assert_equal(qq.load("more.qqgp").y_[-1], [np.nan, 0, np.nan, np.nan])
    assert "Added 0 runs" in qqgp("update", "more.qqgp", "runs.csv", "--no-refit").stderr


def test_messages_spell_the_keys(qqgp):
    Path("runs.csv").write_text("x,seeds up,b\n1,7/20,1\n2,3/20,2\n")
    assert '"model.likelihood.seeds up=binomial"' in qqgp("fit", "runs.csv", "-t", "seeds up", "-o", "m", code=2).stderr
    said = qqgp("fit", "runs.csv", "-t", "b", "-o", "m", "model.likelihood=binomial", code=2).stderr
    assert "model.likelihood=binomial needs" in said and "give --trials" in said


def test_train_scores_each_response_by_its_kind(qqgp):
    save(sheet(20))
    save(sheet(40)[20:], "test.csv")
    data = ["path=runs.csv", "test=test.csv", "target=lead,clear,grown", "data.trials=sown", "ignore=defects"]
    qqgp("train", *data, *QUICK, "-o", "out")
    scores, model = json.loads(Path("out/scores.json").read_text()), qq.load("out/model.qqgp")
    assert [key for key in scores if key.startswith("lead")] == ["lead_log_score", "lead_rmse", "lead_coverage"]
    test = sheet(40)[20:]
    assert scores["clear_brier"] == pytest.approx(np.mean((model.predict(test)[:, 1] - (test.clear == "pass")) ** 2))
    assert model.metadata_["config"]["data"]["trials"] == {"grown": "sown"}


def test_compare_takes_a_classifier(qqgp):
    save(sheet(24)[["heat", "salt", "clear"]])
    models = "ec,sklearn.linear_model:LogisticRegression"
    qqgp("compare", "runs.csv", "-t", "clear", "-m", models, "--folds", 2, "-o", "s.csv", "--plot", "s.png", QUICK[1])
    assert pd.read_csv("s.csv").log_loss.between(0.2, 1.2).all()


def test_the_other_commands_say_what_they_work_on(qqgp, fitted):
    result = qqgp("propagate", fitted[0], "--response", "Clear")
    quantiles = pd.read_csv(io.StringIO(result.stdout)).estimate[2:]
    assert "of the chance that clear is fail" in result.stderr and quantiles.between(0.001, 0.999).all()
    said = qqgp("suggest", fitted[0], "--goal", "lead=minimize", "--subject-to", "clear >= 90", code=2).stderr
    assert "'clear >= 0.9' asks for 90%" in said
    save(sheet(3).drop(columns=["heat", "lead", "grown", "defects"]))
    assert "'clear' is pass or fail. Leave it out" in qqgp("calibrate", fitted[0], "runs.csv", code=2).stderr


def test_the_report_names_what_is_drawn(qqgp, fitted):
    qqgp("report", fitted[0], "-o", "report.html")
    page = Path("report.html").read_text("utf-8")
    for words in ("predicted chance that clear is fail", "mean count of defects", "from below 0.08", "<td>binary<"):
        assert words in page


def test_a_model_from_python_may_hold_other_metadata(qqgp, fitted):
    qq.load(fitted[0]).save("own.qqgp", metadata={"config": "my own"})
    save(sheet(30))
    assert "grown_new_trials" in qqgp("predict", "own.qqgp", "runs.csv").stdout
    assert "give --trials" in qqgp("update", "own.qqgp", "runs.csv", code=2).stderr
    assert "Skipped 30" in qqgp("update", "own.qqgp", "runs.csv", "--trials", "sown").stderr


def test_every_limit_is_inside_the_plot(fitted):
    checks = qq.analysis.leave_one_out(qq.load(fitted[0]), response="lead")
    assert checks.plot().get_ylim()[0] < checks.table["mean"].min()
    assert len(checks.plot(kind="residuals").collections[0].get_offsets()) == (checks.table.z != 0).sum() < 30
