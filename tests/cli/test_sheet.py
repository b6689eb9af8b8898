"""The sheet is the truth: after any edits and updates, a model holds the runs of a fresh fit of the last sheet."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq

QUICK = ["model.kernel=ec", "model.outliers=false", "model.inference=map", "model.inference_options.steps=0"]
RESPONSES = ["y", "cost"]


def made(count, rng):
    """Runs with some results still to come. Now and then one has a new level, or lies beyond the others."""
    runs = pd.DataFrame(
        {
            "heat": rng.normal(50, 10, count),
            "layers": rng.integers(1, 4 + (count < 9), count),
            "z": rng.choice(["p", "q", "r", "a"][: 3 + (count < 9)], count),
        }
    )
    runs["third"] = np.where(runs.layers >= 3, rng.random(count).round(3), np.nan)
    runs[RESPONSES] = rng.normal(10, 1, (count, 2))
    runs.loc[rng.random(count) < 0.3, "cost"] = np.nan
    runs.loc[rng.random(count) < 0.15, RESPONSES] = np.nan
    return runs


def edited(sheet, rng):
    sheet = sheet.reset_index(drop=True)
    rows = rng.choice(len(sheet), rng.integers(1, 4), replace=False)
    match rng.choice(["add", "insert", "repeat", "fill", "fill", "correct", "move", "empty", "delete", "sort"]):
        case "add":
            return pd.concat([sheet, made(len(rows), rng)])
        case "insert":
            return pd.concat([sheet[: rows[0]], made(2, rng), sheet[rows[0] :]])
        case "repeat":
            return pd.concat([sheet, sheet.loc[rows].assign(y=lambda runs: runs.y + rng.integers(2))])
        case "fill":
            results = pd.DataFrame(rng.normal(10, 1, (len(sheet), 2)), columns=RESPONSES)
            return sheet.fillna(results[rng.random(len(sheet)) < 0.6])
        case "correct":
            sheet.loc[rows, rng.choice(RESPONSES)] *= 1.1
        case "move":
            sheet.loc[sheet.heat.idxmax(), "heat"] *= rng.choice([0.1, 10])
        case "empty":
            sheet.loc[rows[0], RESPONSES[rng.integers(2) :]] = np.nan
        case "delete":
            return sheet.drop(rows)
        case "sort":
            return sheet.sample(frac=1, random_state=rng)
    return sheet


def held(path):
    """The runs and the failures of a model file, in the user's units and in one order."""
    model = qq.load(path)
    runs = model.space_.decode(np.concatenate([model.x_, model.failed_])).astype({"z": str})
    runs = runs.join(pd.DataFrame(model.y_, columns=model.response_names_)).round(9)
    return runs.sort_values(list(runs), ignore_index=True)


@pytest.fixture
def update(qqgp):
    def run(sheet, *flags):
        sheet.to_csv("runs.csv", index=False)
        return qqgp("update", "m.qqgp", "runs.csv", *flags).stderr

    return run


@pytest.fixture
def fit(qqgp):
    def run(sheet, path="m.qqgp", *flags):
        sheet.to_csv("runs.csv", index=False)
        qqgp("fit", "runs.csv", "-t", ",".join(sheet.columns.intersection(RESPONSES)), "-o", path, *QUICK, *flags)
        return qq.load(path)

    return run


@pytest.mark.parametrize("seed", range(4))
def test_any_edits_leave_the_runs_of_a_fresh_fit(fit, update, seed):
    rng = np.random.default_rng(seed)
    sheet, flags = made(30, rng), ["--no-refit"] * (seed % 2)
    fit(sheet)
    for step in range(4):
        if step == 2:  # a batch that comes in a file of its own, and is then pasted into the sheet
            update(batch := made(6, rng), *flags)
            sheet = pd.concat([sheet, batch])
        sheet = edited(edited(sheet, rng), rng)
        assert "could be" not in update(sheet, *flags)
        fresh, model = fit(sheet, "fresh.qqgp"), qq.load("m.qqgp")
        pd.testing.assert_frame_equal(held("m.qqgp"), held("fresh.qqgp"))
        assert model.space_.ranges == fresh.space_.ranges and sorted(model.rows_) == sorted(fresh.rows_)
        assert set(model.space_.factors["z"].levels) == set(fresh.space_.factors["z"].levels)
        if not flags:
            np.testing.assert_array_equal(model.y_, fresh.y_)


SHEET = made(24, np.random.default_rng(10)).fillna({"y": 9.5, "cost": 9.5}).drop(columns=["third"])
MORE = made(30, np.random.default_rng(11)).dropna(subset=RESPONSES).drop(columns=["third"])


def test_the_edits_are_named(fit, update):
    fit(SHEET.assign(y=SHEET.y.mask(SHEET.index == 0), cost=SHEET.cost.mask(SHEET.index < 2)))
    said = update(pd.concat([SHEET.drop(5).assign(y=SHEET.y + (SHEET.index == 9)), MORE[:1].assign(z="s")]))
    assert "Skipped 20 runs" in said and "Added 4 runs" in said and "filled in 2 runs and corrected 1 run" in said
    assert "Took out 1 run that the sheet no longer has (formerly row 7)" in said and "new level 's'" in said


@pytest.mark.parametrize(
    ("table", "runs"),
    [
        (pd.concat([SHEET[12:], MORE[:3]]), 27),  # half of the sheet, or new runs with some overlap
        (SHEET.assign(y=SHEET.y + 0.1), 48),  # results that were worked out again, or replicates
        (SHEET[2:].drop(columns="cost"), 24),
    ],
    ids=["overlap", "replicates", "one response"],
)
def test_a_table_that_could_be_either_drops_no_run(fit, update, table, runs):
    fit(SHEET)
    said = update(table, "-o", "either.qqgp")
    assert len(held("either.qqgp")) == runs and "give --whole." in said and "give --no-whole." in said
    update(table, "--no-whole", "-o", "new.qqgp")
    assert len(held("new.qqgp")) == 24 + len(table)
    if "cost" in table:
        assert "could be" not in update(table, "--whole")
        fit(table, "fresh.qqgp")
        pd.testing.assert_frame_equal(held("m.qqgp"), held("fresh.qqgp"))


def test_a_later_version_of_one_batch_leaves_the_other_runs_alone(fit, update):
    fit(SHEET[:5])
    assert "Warning: The table" not in update(MORE)
    said = update(MORE[1:].assign(y=MORE.y + (MORE.index == MORE.index[4])))
    assert len(held("m.qqgp")) == 4 + len(MORE) and "corrected 1 run" in said and "lacks or contradicts 5" in said


def test_a_level_that_is_renamed_in_many_rows_is_an_edit(fit, update):
    sheet = SHEET.assign(z=["p", "q"] * 12)
    fit(sheet)
    assert "Took out 12 runs" in update(sheet.replace("q", "quartz"))
    assert qq.load("m.qqgp").space_.factors["z"].levels == ("p", "quartz") and len(held("m.qqgp")) == 24


def test_a_table_of_the_rows_that_were_filled_in_is_no_whole_sheet(fit, update):
    fit(SHEET.assign(cost=SHEET.cost[:4]))
    update(SHEET[4:])
    fit(SHEET, "fresh.qqgp")
    pd.testing.assert_frame_equal(held("m.qqgp"), held("fresh.qqgp"))


def test_replicates_of_a_pass_or_fail_that_mostly_agree_replace_nothing(fit, update):
    outcomes = SHEET.drop(columns="cost").assign(y=np.where(SHEET.y > 10, "pass", "fail"))
    fit(outcomes)
    said = update(outcomes.assign(y=outcomes.y.where(outcomes.index > 7, "pass")))
    assert "--whole" in said and (qq.load("m.qqgp").y_[:24, 0] == (SHEET.y > 10)).all()


def test_a_spreadsheet_s_rounding_is_no_edit(fit, qqgp):
    before = fit(SHEET.assign(lot=SHEET.index // 4), "m.qqgp", "--groups", "lot")
    SHEET.assign(lot=SHEET.index // 4).to_csv("runs.csv", index=False, float_format="%.9g")
    assert "Skipped 24 runs" in qqgp("update", "m.qqgp", "runs.csv").stderr
    after = qq.load("m.qqgp")
    assert (after.x_ == before.x_).all() and (after.y_ == before.y_).all() and after.groups_ == before.groups_


def test_levels_with_equals_signs_and_bounds_with_one_end(fit, qqgp):
    sheet = SHEET.drop(columns="cost").assign(z="pH=" + SHEET.z).rename(columns={"heat": "heat (T=0)"})
    for text, bounds in {"[0,null]": (0, None), "None,20": (None, 20)}.items():
        assert fit(sheet, "m.qqgp", f"model.bounds={text}").bounds == bounds
    batch = qqgp("suggest", "m.qqgp", "--fixed", "z=pH=q", "--fixed", "heat (T=0)=50").stdout
    assert batch.splitlines()[1].startswith("50") and batch.splitlines()[1].endswith("pH=q")
    sheet.assign(y=np.where(SHEET.y > 10, "n=1", "n=two")).to_csv("runs.csv", index=False)
    qqgp("fit", "runs.csv", "-t", "y", "--true-word", "y=n=1", "-o", "m.qqgp", *QUICK)
    assert qq.load("m.qqgp").forms_[0].words == ("n=two", "n=1")
