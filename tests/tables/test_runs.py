"""What each column is taken to be."""

import numpy as np
import pandas as pd
import pytest

from qqgp_torch.errors import InputError, QQGPWarning
from qqgp_torch.space.space import Factor, Space
from qqgp_torch.tables import read_table
from qqgp_torch.tables.inputs import read_inputs
from qqgp_torch.tables.runs import Roles, runs_from_table

N = 12
X = [f"{k}.5" for k in range(N)]


@pytest.fixture
def table(tmp_path):
    def table(**columns):
        columns = {name: np.resize(cells, N) for name, cells in columns.items()}
        pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False)
        return read_table(tmp_path / "t.csv", list(columns))

    return table


def runs_of(table, declared=None, target=("y",), **roles):
    return runs_from_table(table, Roles(target=list(target), **roles), declared)


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["NA", "None", "01"], ("01", "NA", "None")),
        (["NA", "None"], ("NA", "None")),
        (["01", "02", "10"], ("01", "02", "10")),
        (["steel", " steel ", "mild  steel", "mild steel", "mild steel"], ("mild steel", "steel")),
        (["che\u0302ne", "chêne", "pin"], ("chêne", "pin")),
        (["TRUE", "FALSE"], ("FALSE", "TRUE")),
        (["steel", "oak", "304"], ("304", "oak", "steel")),
        (["2D3", "3D2"], ("2D3", "3D2")),
    ],
)
def test_labels_stay_levels(table, cells, levels):
    runs = runs_of(table(x=X, m=cells, y=X))
    assert runs.space.factors["m"].levels == levels
    assert len(set(runs.space.encode(runs.X)[:, 1])) == len(levels)


@pytest.mark.parametrize(
    ("cells", "levels"),
    [
        (["1", "1.0", "10", "2"], (1, 2, 10)),
        (["1.000000e+00", "2.500000e+00"], (1.0, 2.5)),
        (["1", "01", "1e3"], ("01", "1", "1e3")),
        (["6061", "7075", "Ti64"], ("6061", "7075", "Ti64")),
    ],
)
def test_numbers_named_as_qualitative(table, cells, levels):
    assert runs_of(table(m=cells, y=X), qualitative=["M"]).space.factors["m"].levels == levels


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*X[:5], "oops", *X[6:]], "'oops' in row 7.*qualitative='x'"),
        ([*X[:5], "#DIV/0!", *X[6:]], "'#DIV/0!' in row 7"),
        (["1", "2", "1", "2", "1", "two"], "'two' in row 7"),
        (["0.5", "NA", "NA"], "'NA' in row 3"),
        ([f"{x} mm" for x in X], "'0.5 mm' in row 2"),
        (["a", "b", "#N/A"], "spreadsheet error '#N/A' in row 4"),
        (["a", "b", ""], "an empty cell in row 4"),
        (["1", "2", ""], "an empty cell in row 4"),
        (["Co", "CO", "Co"], "'Co' in row 2 and 'CO' in row 3.*level_case="),
    ],
)
def test_a_column_never_changes_kind_silently(table, cells, message):
    with pytest.raises(InputError, match=f"Column 'x' .*{message}"):
        runs_of(table(x=cells, w=X, y=X))


def test_letter_case_in_one_file(table):
    with pytest.warns(QQGPWarning, match="'steel' in row 3 and 'Steel' in row 2, read as one level"):
        assert runs_of(table(m=["Steel", "steel", "steel", "oak"], y=X)).space.factors["m"].levels == ("oak", "steel")
    assert runs_of(table(m=["Co", "CO"], y=X), level_case="keep").space.level_counts == (2,)
    assert runs_of(table(m=["Co", "CO"], y=X), level_case="merge").space.level_counts == (1,)


def test_a_prediction_file_may_spell_things_differently(table):
    space = Space({"load": (0, 10), "matériau": ["chêne", "mild steel"], "grade": [1, 2.5]})
    new = table(**{"GRADE": ["1.0", "2.50"], "Mate\u0301riau": ["MILD  STEEL", "Che\u0302ne"], " Load ": ["5"]})
    assert space.encode(read_inputs(new, space))[:2].tolist() == [[0.5, 1, 0], [0.5, 0, 1]]
    with pytest.raises(InputError, match="'T', 't' each need a column"):
        read_inputs(table(t=X), Space({"T": (0, 1), "t": (0, 1)}))


def test_failed_runs_are_left_out_and_named(table):
    x, y = list(X), list(X)
    x[1], y[1], y[4], y[5] = "crashed", "", "NA", "NaN"
    with pytest.warns(QQGPWarning, match="failed runs.*rows 3, 6, 7"):
        runs = runs_of(table(x=x, y=y))
    assert runs.Y["y"].tolist() == runs.X["x"].tolist() == [0.5, 2.5, 3.5, *np.arange(6.5, 12)]
    with pytest.raises(InputError, match="'#DIV/0!' in row 3"):
        runs_of(table(x=X, y=["1", "#DIV/0!"]))
    with pytest.raises(InputError, match="No run has a value for 'y'"):
        runs_of(table(x=X, y=[""]))


def test_identifiers_and_codes_are_pointed_out(table):
    count = list(map(str, range(1, N + 1)))
    columns = {"": count, "name": [f"r{k}" for k in count], "run": count, "n": count, "z": ["1", "2", "3"], "y": X}
    runs = runs_of(table(**columns))
    assert runs.space.names == ("n", "z")
    account = dict(line.split(None, 1) for line in runs.account().splitlines())
    assert "row names" in account["column"]
    assert "likely an identifier" in account["name"] and "likely an identifier" in account["run"]
    assert "ignore='n'" in account["n"] and "qualitative='z'" in account["z"]
    kept = runs_of(table(**columns), qualitative=["name"], quantitative=["run"], ignore=["n", "z*"])
    assert (kept.space.qualitative, kept.space.quantitative) == (("name",), ("run",))


@pytest.mark.parametrize(
    ("cells", "hint"),
    [
        (["oak", "oak.", "ash"], "'oak.' and 'oak' are two levels"),
        (["oak"] * 11 + ["oka"], "only one run at 'oka'"),
        (["5 mm", "8 mm"], "take the unit out"),
        (["7"], "the same in every run"),
    ],
)
def test_likely_slips_are_pointed_out(table, cells, hint):
    assert hint in runs_of(table(m=cells, y=X)).account()


def test_a_column_without_a_name_is_not_guessed(table):
    with pytest.raises(InputError, match=r"no name above column 2.*'0.5' in row 2"):
        runs_of(table(x=X, **{"": X}, y=X))
    assert runs_of(table(x=X, **{"": X}, y=X), ignore=["column 2"]).space.names == ("x",)


def test_a_row_of_sums_is_pointed_out(table):
    with pytest.warns(QQGPWarning, match="Row 13 is the sum.*footer_rows=1"):
        runs_of(table(x=[*X[:-1], "60.5"], y=["2"] * 11 + ["22"]))


def test_a_space_may_declare_some_of_the_inputs(table):
    size = Factor(["s", "m", "l", "xl"], ordered=True)
    runs = runs_of(table(x=X, Size=["L", "s", "m"], v=X, y=X), Space({"size": size}), noise_column="v")
    assert runs.space == Space({"x": (0.5, 11.5), "size": size})
    assert runs.noise_var.tolist() == runs.X["x"].tolist()
    with pytest.raises(InputError, match="'y' is given two roles: target and ignore"):
        runs_of(table(x=X, y=X), ignore=["y"])


def test_parquet_categories_are_factors(tmp_path):
    size = pd.Categorical(["small", "big"], ["small", "big"], ordered=True)
    pd.DataFrame({"size": size, "z": pd.Categorical(["1", "2"]), "y": [1, 2]}).to_parquet(tmp_path / "t")
    space = runs_of(read_table(tmp_path / "t")).space
    assert space == Space({"size": Factor(["small", "big"], ordered=True), "z": [1, 2]})


@pytest.mark.parametrize(
    ("names", "order", "times"),
    [
        (["y_10", "y_2", "y_0.5"], [2, 1, 0], [0.5, 2, 10]),
        (["y_1", "y_191", "y_191b"], [0, 1, 2], [1, 191, 191]),
        (["y_1s", "y_5s", "y_-2s"], [2, 0, 1], [-2, 1, 5]),
        (["y_start", "y_mid", "y_end"], [0, 1, 2], [0, 1, 2]),
    ],
)
def test_times_come_from_the_names(table, names, order, times):
    runs = runs_of(table(x=X, **{name: [str(k)] for k, name in enumerate(names)}), target=["y_*"])
    assert (runs.Y.iloc[0].tolist(), runs.times) == (order, times)


@pytest.mark.parametrize(("name", "pattern"), [("{}", "[0-9]*"), ("y[{}]", "y[*]"), ("y {} [mm]", "y * [mm]")])
def test_other_ways_to_name_times(table, name, pattern):
    assert runs_of(table(x=X, **{name.format(t): X for t in (0, 2.5)}), target=[pattern]).times == [0, 2.5]


def test_unclear_curves_are_refused(table):
    for odd in ("y_max", "y_1min", "y_30min"):
        with pytest.raises(InputError, match=f"matches '{odd}'"):
            runs_of(table(x=X, y_1s=X, y_2s=X, **{odd: X}), target=["y_*"])
    with pytest.raises(InputError, match=r"3 times, but .y_\*. matches 2 columns"):
        runs_of(table(x=X, y_1=X, y_2=X), target=["y_*"], times=[1, 2, 3])
