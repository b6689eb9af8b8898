"""`qq.read_runs` gives what `qqgp fit` reads, and each of the two names its own options."""

import inspect
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import qqgp_torch as qq
from qqgp_torch.cli import main
from qqgp_torch.tables import ReadOptions
from qqgp_torch.tables.runs import Roles

RUNS = "Trial of 3 May\nx;z;notes;y;v\n0,5;oak;;1,5;0,1\n1;ash;cracked;;0,2\n2;ash;;4;0,3\n3,5;oak;;7;0,4\n"


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "runs.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / "runs.csv"

    return saved


def fit_command(path, *arguments):
    return CliRunner().invoke(main, ["fit", str(path), "-o", str(path.with_suffix(".qqgp")), *arguments])


def test_inputs_and_response_come_with_their_rows_in_the_file(saved, capsys):
    with pytest.warns(qq.QQGPWarning, match="failed runs.*row 4"):
        X, y = qq.read_runs(saved(RUNS), target="Y", ignore=["notes", "v"])
    expected = pd.DataFrame({"x": [0.5, 2, 3.5], "z": pd.Categorical(["oak", "ash", "oak"])}, index=[3, 5, 6])
    pd.testing.assert_frame_equal(X, expected)
    pd.testing.assert_series_equal(y, pd.Series([1.5, 4, 7], [3, 5, 6], name="y"))
    assert capsys.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore:Left out as failed")
def test_several_responses_noise_and_a_declared_factor(saved, capsys):
    _, Y = qq.read_runs(saved(RUNS), ["v", "y"], ignore="no*")
    np.testing.assert_array_equal(Y[["v", "y"]].T, [[0.1, 0.2, 0.3, 0.4], [1.5, np.nan, 4, 7]])
    space = qq.Space({"Z": qq.Factor(["Oak", "elm", "Ash"], ordered=True)})
    X, _, noise_var = qq.read_runs(saved(RUNS), "y", ignore="notes", noise_column="v", space=space, verbose=True)
    assert noise_var.tolist() == [0.1, 0.3, 0.4]
    assert X["Z"].tolist() == ["Oak", "Ash", "Oak"]
    assert qq.Space.from_data(X).factors == space.factors
    said = capsys.readouterr().err
    assert "The header is row 2" in said and "Read 3 runs" in said


@pytest.mark.parametrize(("target", "kind"), [("y_2", qq.Emulator), ("y_*", qq.CurveEmulator)])
def test_python_and_the_command_line_fit_the_same_model(saved, target, kind):
    x, z = np.linspace(0, 1, 14), np.arange(14) % 2
    curves = {f"y_{name}": np.sin(3 * x + t) + z for name, t in [("10", 10), ("0.5", 0.5), ("2", 2), ("2b", 2.01)]}
    path = saved(pd.DataFrame({"x": x, "z": z} | (curves if "*" in target else {target: curves[target]})).to_csv())
    X, y = qq.read_runs(path, target, qualitative="z")
    curve = {"model": "pointwise"} if "*" in target else {}
    ours = kind(kernel="ec", **curve).fit(X, y)
    settings = ["model.kernel=ec", *(f"model.curve={name}" for name in curve.values())]
    assert fit_command(path, "-t", target, "--qualitative", "z", *settings).exit_code == 0
    theirs = qq.load(path.with_suffix(".qqgp"))
    assert ours.space_ == theirs.space_
    new = X.assign(x=0.9 * X.x)
    np.testing.assert_allclose(ours.predict(new), theirs.predict(new), atol=1e-9)
    if curve:
        assert y.columns.tolist() == ours.times_.tolist() == theirs.times_.tolist() == [0.5, 2, 2, 10]


def test_given_times_follow_the_files_order(saved):
    _, Y = qq.read_runs(saved("x,y_end,y_start\n1,9,3\n2,8,4\n"), "y_*", times=np.array([5, 1]))
    assert Y.to_dict("list") == {1.0: [3, 4], 5.0: [9, 8]}


def test_a_column_that_is_left_out_on_a_guess_is_named(saved):
    path = saved("run,x,y\n" + "".join(f"{k},{k % 3}.5,{k}.1\n" for k in range(9)))
    with pytest.warns(qq.QQGPWarning, match="'run' was left out.*identifier; quantitative='run' keeps it"):
        assert list(qq.read_runs(path, "y")[0]) == ["x"]
    assert list(qq.read_runs(path, "y", quantitative="run")[0]) == ["run", "x"]
    assert "identifier; --quantitative 'run' keeps it" in fit_command(path, "-t", "y", "model.kernel=none").stderr


def test_every_setting_of_the_command_line_is_an_option():
    assert {item.name for item in (*fields(Roles), *fields(ReadOptions))} < set(
        inspect.signature(qq.read_runs).parameters
    )


@pytest.mark.parametrize(
    ("text", "target", "python", "typed"),
    [
        ("x;y\n1.234;1\n", "y", "decimal='point' or decimal='comma'", "--decimal point or --decimal comma"),
        ("1,2\n3,4\n", "y", "give names=['a', 'b', 'c']", "give --names a,b,c"),
        ("z,y\nCo,1\nCO,2\n", "y", "level_case='keep' if", "--level-case keep if"),
        ("x,y\n1,1\n2,2\no,3\n", "y", "give qualitative='x' if", "give --qualitative 'x' if"),
        ("it's,y\n1,1\n2,2\no,3\n", "y", 'give qualitative="it\'s" if', 'give --qualitative "it\'s" if'),
        ("z,y\na,1\nb,2\nc,3\nTotal,6\n", "y", "footer_rows=1 to skip it", "--footer-rows 1 to skip it"),
        ("1,2\nx,y\n3,4\n", "y", "header_row=2 to", "--header-row 2 to"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "y", "`header_row` or `footer_rows`", "--header-row or --footer-rows"),
        ("z,y\nсталь,1\n".encode("cp1251"), "y", "Give `encoding`", "Give --encoding"),
        ("x,y_1,y_a\n1,2,3\n", "y_*", "ignore='y_a', a narrower pattern, or times=[", "pattern, or data.times=["),
    ],
)
def test_remedies_name_options_in_python_and_flags_on_the_command_line(saved, text, target, python, typed):
    with pytest.raises(qq.InputError) as caught:
        qq.read_runs(saved(text), target)
    assert python in str(caught.value) and " --" not in str(caught.value)
    refused = fit_command(saved(text), "-t", target)
    assert refused.exit_code == 2 and typed in refused.stderr and "`" not in refused.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"path": pd.DataFrame()}, "`path` must be the name of a file, not DataFrame"),
        ({"path": "absent.csv"}, "Cannot read absent.csv: No such file"),
        ({"target": []}, "Name the response"),
        ({"target": 1}, "`target` takes the name of a column"),
        ({"ignore": "q"}, "`ignore` column 'q' is missing"),
        ({"separator": 9}, "`separator` must be text"),
        ({"sheet": 0}, "`sheet` must be text"),
        ({"header_row": 0}, "`header_row` must be a whole number of at least 1"),
        ({"times": [0, np.nan]}, "`times` must be a list of finite numbers"),
        ({"times": [0, 1]}, "`times` is for a curve"),
        ({"space": {"x": (0, 1)}}, "`space` must be a qq.Space"),
        ({"noise_column": ["v"]}, "`noise_column` must be the name"),
        ({"target": "y_*", "noise_column": "v"}, "Curves take no noise column"),
    ],
)
def test_a_bad_option_is_named(saved, options, message):
    with pytest.raises(qq.InputError, match=message):
        qq.read_runs(**{"path": saved("x,v,y_1,y_2\n1,1,2,3\n"), "target": "y_1"} | options)


def test_reading_does_not_import_torch(saved):
    code = "import sys, qqgp_torch as qq; print(qq.read_runs(sys.argv[1], 'y')[1].tolist(), 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, saved("x,y\n1,2\n3,4\n")], capture_output=True, text=True)
    assert done.stdout.strip() == "[2.0, 4.0] False", done.stderr
