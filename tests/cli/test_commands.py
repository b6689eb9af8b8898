"""The commands, from files to files."""

import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq

DATA = Path(__file__).parents[3] / "shared" / "data" / "real"
QUICK = ["model.kernel=ec", "model.inference_options.starts=1"]
STATISTICS = ["mean", "std", "lower", "upper"]


def make_runs(n=24):
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"x": rng.uniform(0, 3, n).round(4), "m": np.resize(["NA", "=oak", "01"], n)})
    runs["y"] = (np.sin(runs.x) + runs.m.str.len() + rng.normal(0, 0.05, n)).round(4)
    return runs


def parse(text):
    return pd.read_csv(io.StringIO(text), keep_default_na=False, dtype={"m": str})


@pytest.fixture(scope="module")
def reference():
    runs = make_runs()
    return qq.Emulator(kernel="ec", inference=qq.MAP(starts=1)).fit(runs[["x", "m"]], runs.y)


@pytest.fixture
def files(qqgp, reference):
    make_runs().to_csv("runs.csv", index=False)
    reference.save("m.qqgp")


def test_a_messy_file_gives_the_model_that_python_gives(qqgp, reference):
    text = "Beam runs\n\n" + make_runs().to_csv(sep=";", decimal=",") + "24;1;NA;\n"
    result = qqgp("fit", "-", "--target", "Y", "-o", "m.qqgp", *QUICK, stdin=text.encode("utf-16"))
    printed = result.stdout.replace("1 failed run is kept, so that suggestions avoid failures. ", "")
    assert printed != result.stdout and printed.split("How good")[1] == f"{reference.summary()}\n".split("How good")[1]
    assert "Warning: Left out as failed runs, having no response: row 28.\n" in result.stderr
    assert re.search(r"x +quantitative .*decimal commas\n +m +qualitative +3 levels: '01', '=oak', 'NA'", result.stderr)
    model = qq.load("m.qqgp")
    np.testing.assert_array_equal(model.predict(make_runs()), reference.predict(make_runs()))
    config = model.metadata_["config"]
    assert (config["data"]["target"], config["model"]["kernel"], config["model"]["trend"]) == (["Y"], "ec", "constant")


def test_predict_keeps_rows_and_columns(qqgp, files, reference):
    Path("new.csv").write_text("id;M ;note;X;w\n007;na;a, b;2,5;1,10\n8;'=OAK;;9;2\n9;01;@home;0,5;3\n")
    result = qqgp("predict", "m.qqgp", "new.csv", "--level", 0.5, "--flag-outside")
    assert [line.rsplit(",", 5)[0] for line in result.stdout.splitlines()] == [
        "id,M,note,X,w",
        '007,na,"a, b",2.5,1.10',
        "8,'=OAK,,9,2",
        "9,01,'@home,0.5,3",
    ]
    expected = reference.predict_distribution({"x": [2.5, 9, 0.5], "m": ["NA", "=oak", "01"]})
    found = parse(result.stdout)
    np.testing.assert_allclose(found[STATISTICS].T, [expected.mean, expected.std, *expected.interval(0.5)], rtol=1e-9)
    assert found["outside"].tolist() == [False, True, False]
    assert result.stderr.startswith("Warning: Outside the training ranges") and result.stderr.endswith(": row 3.\n")


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx", "out.parquet"])
def test_the_output_can_be_predicted_again(qqgp, files, name):
    assert qqgp("predict", "m.qqgp", "runs.csv", "-o", name).stdout == ""
    again = parse(qqgp("predict", "m.qqgp", name, "--no-noise").stdout)
    assert list(again) == ["x", "m", "y", *STATISTICS, *(f"predicted_{key}" for key in STATISTICS)]
    np.testing.assert_allclose(again["predicted_mean"], again["mean"], rtol=1e-12)
    assert (again["predicted_std"] < again["std"]).all()


def test_several_targets_with_noise_from_a_column_and_a_config(qqgp):
    runs = make_runs().eval("z = -y").assign(v=np.linspace(0.001, 0.01, 24))
    runs.to_csv("runs.csv", index=False)
    Path("c.yaml").write_text("data: {noise_column: v}\nspace:\n  m: [NA, =oak, 01, no]\nmodel: {kernel: uc}")
    qqgp("fit", "runs.csv", "--target", "y,z", "-c", "c.yaml", "-o", "m.qqgp", *QUICK)
    found = parse(qqgp("predict", "m.qqgp", "-", stdin="x,m\n1,01\n1,no\n").stdout)
    assert list(found) == ["x", "m", *(f"{name}_{key}" for name in "yz" for key in STATISTICS)]
    space = qq.Space({"x": (runs.x.min(), runs.x.max()), "m": ["NA", "=oak", "01", "no"]})
    model = qq.Emulator(kernel="ec", inference=qq.MAP(starts=1), space=space).fit(runs, runs[["y", "z"]], runs.v)
    np.testing.assert_allclose(found[["y_mean", "z_mean"]], model.predict(found), rtol=1e-9)


FIT = ["fit", "runs.csv", "--target", "y", "-o"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "none.csv", "-t", "y", "-o", "m.qqgp"], "Cannot read none.csv: No such file"),
        (["fit", "runs.csv", "-o", "m.qqgp"], "Name the response with --target"),
        (["fit", "runs.csv", "-t", "yy", "-o", "m.qqgp"], "target column 'yy' is missing. The table has 'x', 'm', 'y'"),
        (["fit", "m.qqgp", "-t", "y", "-o", "new.qqgp"], "The file is a model file"),
        ([*FIT, "./runs.csv"], "would overwrite an input"),
        ([*FIT, "no/m.qqgp"], "there is no folder no"),
        ([*FIT, "."], "it is a folder"),
        ([*FIT, "m.qqgp", "--ignore", "q"], "--ignore column 'q' is missing"),
        ([*FIT, "m.qqgp", "--ignore", "x,m"], "no input column"),
        ([*FIT, "m.qqgp", "model.kernel=ezpg"], "Did you mean 'ezgp'"),
        ([*FIT, "m.qqgp", "model.inference_options.start=2"], "Did you mean 'model.inference_options.starts'"),
        ([*FIT, "m.qqgp", "model.inference_options.starts=0"], "starts must be a whole number of at least 1"),
        ([*FIT, "m.qqgp", "model.method_options.m_fit=9"], "set model.method too"),
        ([*FIT, "m.qqgp", "space.m=[NA,01]"], "unknown level '=oak' in row 3"),
        (["predict", "runs.csv", "m.qqgp"], "runs.csv is not a qqgp model file"),
        (["predict", "m.qqgp", "runs.csv", "-o", "m.qqgp"], "Cannot write a table as .qqgp"),
        (["predict", "m.qqgp", "runs.csv", "-o", "runs.csv"], "would overwrite an input"),
        (["predict", "m.qqgp", "runs.csv", "--level", "95"], "between 0 and 1"),
        (["predict", "m.qqgp", "runs.csv", "--names", "x,q,y", "--data-row", "2"], "input column 'm' is missing"),
        (["design", "runs.csv", "-n", "4", "--kind", "lhs"], "Did you mean 'lhd'"),
        ([*FIT, "m.qqgp", "model.curve=pointwise"], "needs a curve"),
        (["report", "m.qqgp", "-o", "m.qqgp"], "would overwrite an input"),
        (["suggest", "m.qqgp", "--goal", "minimise"], "Did you mean 'minimize'"),
        (["suggest", "m.qqgp", "--sheet", "a"], "--candidates"),
        (["demo", "-o", "runs.csv"], "Cannot make the folder"),
    ],
)
def test_a_mistake_gets_one_message_and_changes_no_file(qqgp, files, arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = qqgp(*arguments, code=2)
    last = result.stderr.splitlines()[-1]
    assert last.startswith("Error: ") and message in last and result.stdout == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_design_writes_the_design_that_python_gives(qqgp):
    Path("s.yaml").write_text("x: {range: [2, 12]}\nm: [no, on, -a]\n")
    found = parse(qqgp("design", "s.yaml", "--runs", 6, "--kind", "cslhd", "--seed", 3).stdout)
    expected = qq.designs.cslhd(qq.Space({"x": (2, 12), "m": ["no", "on", "-a"]}), 6, seed=3)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-14)
    assert found.m.str.lstrip("'").tolist() == expected.m.tolist()
    assert "6" in qqgp("design", "s.yaml", "--runs", 7, "--kind", "slhd", code=2).stderr
    assert set(qq.designs.KINDS) <= set(re.findall(r"\w+", qqgp("design", "--help").stdout))


def test_curves_with_a_repeated_time(qqgp):
    runs, times = make_runs(), [1, 2, 2, 10]
    names = ["y_1", "y_2", "y_2b", "y_10"]
    Y = pd.DataFrame(np.outer(runs.pop("y"), times).round(4), columns=names)
    runs.join(Y[["y_10", "y_1", "y_2", "y_2b"]]).to_csv("runs.csv", index=False)
    settings = ["model.curve=svd_adgp", "model.curve_options.components=1", *QUICK]
    assert "4 times from 1 to 10" in qqgp("fit", "runs.csv", "-t", "y_*", "-o", "m.qqgp", *settings).stderr
    found = parse(qqgp("predict", "m.qqgp", "-", stdin="x,m\n1,01\n2,NA\n").stdout)
    assert list(found) == ["x", "m", *(f"{name}_{key}" for name in names for key in STATISTICS)]
    model = qq.CurveEmulator(model=qq.SVDADGP(components=1), kernel="ec", inference=qq.MAP(starts=1))
    expected = model.fit(runs, Y, t=times).predict(found)
    np.testing.assert_allclose(found.filter(like="_mean"), expected, rtol=1e-9)


def test_solver_options_reach_the_model(qqgp, files):
    qqgp(*FIT, "m.qqgp", "model.method=vecchia", "model.method_options.m_fit=10", *QUICK)
    assert qq.load("m.qqgp").method == qq.Vecchia(m_fit=10)


def test_suggest(qqgp, files, reference):
    found = parse(qqgp("suggest", "m.qqgp", "--runs", 2, "--goal", "contour", "--level", 4.5, "--seed", 1).stdout)
    expected = qq.analysis.suggest(reference, 2, goal="contour", level=4.5, seed=1)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-6)
    assert found.m.str.lstrip("'").tolist() == expected.m.tolist()
    Path("stock.csv").write_text("code;m;x\nA1;NA;0,1\nA2;=oak;1,5\nA3;01;1,5\n")
    best = qqgp("suggest", "m.qqgp", "--goal", "maximize", "--candidates", "stock.csv")
    assert best.stdout == "code,m,x\nA2,'=oak,1.5\n"


def test_report(qqgp, files):
    qqgp("report", "m.qqgp", "-o", "r.html", "--title", "Oak & co")
    assert "Oak &amp; co" in Path("r.html").read_text("utf-8")


def test_demo(qqgp):
    printed = qqgp("demo", "-o", "out/demo").stdout.split("held-out")[1]
    r2, _, _, coverage = map(float, re.findall(r"\d[\d.]*", printed.replace("²", "")))
    found = parse(qqgp("predict", "out/demo/beam.qqgp", "out/demo/beam_new.csv").stdout)
    assert r2 == pytest.approx(1 - np.mean((found["mean"] - found.deflection) ** 2) / found.deflection.var(), abs=1e-3)
    assert coverage == pytest.approx(found.deflection.between(found.lower, found.upper).mean())
    assert r2 > 0.99 and coverage > 0.85
    assert Path("out/demo/beam.png").read_bytes().startswith(b"\x89PNG")
    assert "load_position" in Path("out/demo/report.html").read_text("utf-8")
    assert 1e5 < Path("out/demo/beam.html").stat().st_size < 2e6


@pytest.mark.skipif(not DATA.exists(), reason="the Suzuki-Miyaura data is not at ../shared/data")
def test_real_reactions_from_250_runs(qqgp):
    header, *rows = (DATA / "reizman_suzuki.csv").read_text().splitlines()
    rows = np.random.default_rng(0).permutation(rows)
    Path("train.csv").write_text("\n".join([header, *rows[:250]]))
    Path("test.csv").write_text("\n".join([header, *rows[250:]]))
    qqgp("fit", "train.csv", "--target", "yld", "--ignore", "ton", "-o", "m.qqgp")
    here = parse(qqgp("predict", "m.qqgp", "test.csv").stdout)
    assert 1 - np.mean((here["mean"] - here.yld) ** 2) / here.yld.var(ddof=0) > 0.85
    assert here.catalyst.tolist() == [row.split(",")[1] for row in rows[250:]]
    command = [sys.executable, "-m", "qqgp_torch", "predict", "m.qqgp", "test.csv"]
    elsewhere = parse(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    pd.testing.assert_frame_equal(elsewhere, here, rtol=1e-9)
