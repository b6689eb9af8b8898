"""What is written reads back the same, and is safe to open in a spreadsheet."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from qqgp_torch.errors import InputError
from qqgp_torch.tables import read_table, write_table

FORMULAS = ["=1+1", "+x", "-up", "@sum", "+1", "'=quoted", "'plain"]
AWKWARD = [
    *FORMULAS,
    "NA",
    "None",
    "01",
    "1e3",
    "a,b",
    "a;b",
    'say "x"',
    "two\nlines",
    "#4",
    "é",
    "钢",
    "x y",
    "-",
    "%",
]

labels = st.sampled_from(AWKWARD) | st.text("aZ09 ,;|\"'=+-@#%.é钢", min_size=1, max_size=6).map(str.strip).filter(bool)
floats = st.floats(allow_nan=False, allow_infinity=False)
seeded = settings(derandomize=True, database=None, deadline=None, phases=[Phase.generate])


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".csv.gz", ".xlsx", ".parquet"])
@settings(seeded, max_examples=40)
@given(rows=st.lists(st.tuples(floats, labels, floats), min_size=1, max_size=8), order=st.permutations(["x", "m", "y"]))
def test_write_then_read(tmp_path_factory, suffix, rows, order):
    frame = pd.DataFrame(rows, columns=["x", "m", "y"]).astype({"m": "category"})[order]
    if suffix == ".xlsx":  # a workbook keeps 15 digits
        frame[["x", "y"]] = frame[["x", "y"]].clip(-1e300, 1e300).map(lambda value: float(f"{value:.15g}"))
    path = tmp_path_factory.getbasetemp() / f"table{suffix}"
    write_table(frame, path)
    table = read_table(path, ["y"])
    assert list(table.cells.columns) == order
    assert table.cells["m"].tolist() == frame["m"].tolist()
    for name in "xy":
        assert table.numbers(name).tolist() == frame[name].tolist()


@settings(seeded, max_examples=150)
@given(
    rows=st.lists(st.tuples(st.integers(-(10**9), 10**9), st.sampled_from(AWKWARD[7:])), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Runs of y"], []], [["# y", "mm"]]]),
    padding=st.sampled_from([[], [""]]),
)
def test_read_what_the_csv_module_wrote(
    tmp_path_factory, rows, separator, marks, encoding, line_end, quoting, title, padding
):
    spelling = str.maketrans({".": marks[0], ",": marks[1]})
    body = [[label, f"{cents / 100:,.2f}".translate(spelling), k] for k, (cents, label) in enumerate(rows)]
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    with path.open("w", encoding=encoding, newline="") as stream:
        writer = csv.writer(stream, delimiter=separator, lineterminator=line_end, quoting=quoting)
        writer.writerows(row + padding for row in [*title, ["m", "y", "k"], *body])
    table = read_table(path, ["y"])
    assert table.numbers("y").tolist() == [cents / 100 for cents, _ in rows]
    assert table.cells["m"].tolist() == [label for _, label in rows]
    assert table.cells.index[0] == len(title) + 2


def test_labels_cannot_run_as_formulas(tmp_path):
    frame = pd.DataFrame({"=m": pd.Categorical(FORMULAS), "note": FORMULAS[:4] + ["-2.5e3"] * 3, "y": -np.ones(7)})
    write_table(frame, tmp_path / "a.csv")
    rows = list(csv.reader((tmp_path / "a.csv").read_text().splitlines()))
    assert [row[0] for row in rows] == ["'=m", "'=1+1", "'+x", "'-up", "'@sum", "'+1", "''=quoted", "'plain"]
    assert (rows[1][1:], rows[-1][1:]) == (["'=1+1", "-1.0"], ["-2.5e3", "-1.0"])
    write_table(frame, tmp_path / "a.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(label, "s") for label in ["=m", *FORMULAS]]


def test_typed_formats_get_numbers_but_keep_codes(tmp_path):
    text = {"x": ["1.5", ""], "n": ["1", "2"], "code": ["01", "2"], "id": ["12345678901234567", "1"]}
    write_table(pd.DataFrame(text, dtype=object), tmp_path / "a.xlsx")
    assert list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.values)[1:] == [
        (1.5, 1, "01", "12345678901234567"),
        (None, 2, "2", "1"),
    ]


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Cannot write a table as \.xls\."):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / "a.xls")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "read"), [("t.csv", pd.read_csv), ("t.xlsx", pd.read_excel), ("t.parquet", pd.read_parquet)]
)
def test_infinity_is_not_written_as_a_missing_value(name, read, tmp_path):
    values = [np.inf, -np.inf, np.nan, 1.5]
    write_table(pd.DataFrame({"run": range(4), "upper": values}), tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name)["upper"], values)
