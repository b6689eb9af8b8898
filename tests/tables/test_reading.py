"""Every way of saving one table gives the same values; an ambiguous file gets a message."""

import gzip
import io
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from qqgp_torch.errors import InputError, MissingExtraError, QQGPWarning
from qqgp_torch.tables import ReadOptions, read_table

CLEAN = "span,material,y\n1.5,steel,1200.25\n2,chêne,-3\n4.25,steel,0.001\n"
SPAN, MATERIAL, Y = [1.5, 2, 4.25], ["steel", "chêne", "steel"], [1200.25, -3, 0.001]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
ROWS = CLEAN.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, expected=("y",), **options):
        path = tmp_path / "runs.dat"  # the name says nothing of the format
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, expected, ReadOptions(**options))

    return read


def assert_clean(table):
    assert table.numbers(table.column("span", "")).tolist() == SPAN
    assert table.labels(table.column("material", "")).tolist() == MATERIAL
    assert table.numbers(table.column("y", "")).tolist() == Y


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


SHEET = [["span", "material", "y"], *map(list, zip(SPAN, MATERIAL, Y, strict=True))]
FRAME = pd.DataFrame(SHEET[1:], columns=SHEET[0])

FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": "  span  material   y\n  1.5   steel  1200.25\n 2\t\tchêne   -3 \n 4.25 steel 0.001\n",
    "aligned with tabs": "span\tmaterial\ty\n1.5\tsteel\t\t1200.25\n2\tchêne\t\t-3\n4.25\tsteel\t\t0.001\n",
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "end-of-file mark": CLEAN + "\x1a",
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": 'span,material,y\n"1,5",steel,"1200,25"\n2,chêne,-3\n"4,25",steel,"0,001"\n',
    "sep line": "sep=;\r\n" + SEMICOLONS,
    "odd sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "thousands points": SEMICOLONS.replace("1200", "1.200"),
    "thousands spaces": SEMICOLONS.replace("1200", "1\u202f200"),
    "thousands apostrophes": CLEAN.replace("1200", "1’200"),
    "percentages": CLEAN.replace("1.5", "150%").replace("\n2,", "\n200 %,").replace("4.25", "425.0%"),
    "fortran": CLEAN.replace("1200.25", "1.20025D+03").replace("0.001", "1.0d-3").replace("1.5", "+.15E1"),
    "unicode minus and digits": CLEAN.replace("-3", "−３"),
    "title": "Beam runs, March\n\n" + CLEAN,
    "padded title": "Beam runs,,\n,,\nExported,2024,\n" + CLEAN,
    "title that names the target": "y,deflection\n" + CLEAN,
    "comments": "# made by solver 2.1, with y in mm\n% more\n" + "\n".join([*ROWS[:2], "# restart", *ROWS[2:], "#end"]),
    "long preamble": "# option = 1\n" * 900 + CLEAN,
    "commented header": "# " + CLEAN,
    "numpy header": "# runs of y today\n# " + CLEAN.replace(",", " "),
    "group names": "inputs,inputs,output\n" + CLEAN,
    "units": CLEAN.replace("y\n", "y\nm,,mm\n"),
    "bracketed units": CLEAN.replace("y\n", "y\n[m],[-],[kN/m²]\n"),
    "no units": CLEAN.replace("y\n", "y\n-,,-\n"),
    "markdown": "|span|material|y|\n|---|:--|--:|\n" + "".join(f"| {row.replace(',', ' | ')} |\n" for row in ROWS[1:]),
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,,\n   \n"),
    "empty columns": "".join(f",{row.replace(',', ',,')}\n" for row in ROWS),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": ROWS[0] + "\n" + "".join(f"{row},\n" for row in ROWS[1:]),
    "repeated header": "\n".join([*ROWS[:2], "\ufeff" + ROWS[0], *ROWS[2:]]),
    "pandas index": FRAME.to_csv(),
    "pandas printout": FRAME.to_string(),
    "write.csv": '"","span","material","y"\n"1",1.5,"steel",1200.25\n"2",2,"chêne",-3\n"3",4.25,"steel",0.001\n',
    "write.table": '"span" "material" "y"\n"1" 1.5 "steel" 1200.25\n"5" 2 "chêne" -3\n"9" 4.25 "steel" 0.001\n',
    "stray spaces": CLEAN.replace(",", " ,\xa0 "),
    "capitals": CLEAN.replace("span,material,y", "SPAN ,Material, Y"),
    "xlsx": workbook(runs=SHEET),
    "xlsx with a title": workbook(
        runs=[["Beam"], [], *([None, *r] for r in [SHEET[0], ["m", None, "mm"], *SHEET[1:]])]
    ),
    "xlsx on a later sheet": workbook(notes=[["About"], ["this"]], empty=[], runs=SHEET),
    "xlsx with numbers as text": workbook(runs=[row.split(";") for row in SEMICOLONS.splitlines()]),
    "parquet": FRAME.to_parquet(),
    "parquet with an index": FRAME.set_axis([7, 3, 9]).astype({"material": "category", "span": "float32"}).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_values(read, form):
    table = read(FORMS[form])
    assert_clean(table)
    assert len(table.cells.columns) - len(table.unnamed) == 3


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_for_prediction_too(read, form):
    assert_clean(read(FORMS[form], expected=["span", "material"]))


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(SEMICOLONS.encode()))))
    assert_clean(read_table("-", ["y"]))


def test_rows_are_numbered_as_in_the_file(read):
    table = read('Title\n\nx,note,y\nm,,s\n1,"two\nlines",2\n\n3,,4\n')
    assert table.cells.index.tolist() == [5, 7]
    assert table.cells["note"].tolist() == ["two\nlines", ""]
    assert table.notes == [
        "The header is row 3; the text above it was skipped.",
        "Row 4 was skipped as units: 'm', 's'.",
    ]


def test_a_western_code_page_is_read_with_a_warning(read):
    with pytest.warns(QQGPWarning, match="Windows-1252, giving 'chêne' in line 3"):
        assert_clean(read(CLEAN.encode("cp1252")))


@pytest.mark.parametrize(
    ("word", "encoding"), [("сталь", "cp1251"), ("钢", "gbk"), ("表ソ", "cp932"), ("강철", "cp949")]
)
def test_another_code_page_must_be_named(read, word, encoding):
    content = f"m,y\n{word},1\n".encode(encoding)
    with pytest.raises(InputError, match=r"line 2.*`encoding`"):
        read(content)
    assert read(content, encoding=encoding).labels("m").tolist() == [word]


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ("x;y\n1.234;1\n2.500;2\n", [1.234, 2.5], [1234, 2500]),
        ("x;y\n1,234;1\n2,500;2\n", [1234, 2500], [1.234, 2.5]),
        ('x,y\n"1,234",1\n12,2\n', [1234, 12], [1.234, 12]),
        ("x\ty\tz\n1,234\t1.5\t1,5\n", [1234], [1.234]),
    ],
)
def test_an_ambiguous_mark_must_be_named(read, text, point, comma):
    with pytest.raises(InputError, match=r"'x' has '1.234' in row 2.*decimal="):
        read(text).numbers("x")
    assert read(text, decimal="point").numbers("x").tolist() == point
    assert read(text, decimal="comma").numbers("x").tolist() == comma


def test_other_columns_settle_a_mark(read):
    assert read("x;y\n1,234;0,5\n").numbers("x").tolist() == [1.234]
    assert read("x,y\n1.234,5\n").numbers("x").tolist() == [1.234]
    with pytest.warns(QQGPWarning, match="'1.234' in row 2, read as 1234"):
        assert read("x;y\n1.234;0,5\n").numbers("x").tolist() == [1234]


def test_a_number_stored_in_a_workbook_is_never_taken_for_thousands(read):
    content = workbook(runs=[["x", "y"], [1.234, 1], ["2,5", 2]])
    with pytest.raises(InputError, match=r"'2,5' in row 3.*decimal='comma'"):
        read(content).numbers("x")
    assert read(content, decimal="comma").numbers("x").tolist() == [1.234, 2.5]


@pytest.mark.parametrize(
    "cell", ["abc", "#DIV/0!", "NaN", "inf", "1e999", "1_0", "10²", "2D3", "12 mm", "1.2.3", "<0.1", "(5)", "1 2", "5%"]
)
@pytest.mark.parametrize("row", [2, 4])
def test_a_cell_that_is_no_number_is_named(read, cell, row):
    cells = ["1.5", "2.5", "3.5"]
    cells[row - 2] = cell
    with pytest.raises(InputError, match=re.escape(f"{cell!r} in row {row}")):
        read("x,m\n" + "".join(f"{c},level {k}\n" for k, c in enumerate(cells)), ["x"]).numbers("x")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "The file is empty"),
        ("x,y\n", "no rows below the header"),
        ("1,2\n3,4\n", "row 1 holds '1', '2'.*names="),
        ("x,y\n1,5,2,5\n2,5,3\n", "Row 2 has 4 cells.*quotes"),
        ("x,y\n1,5,2\n2,5,3\n3,5,4\n", "Row 2 has 3 cells"),
        ("x,y,\n1,2,\n3,4,\n1,5,2,\n", "Row 4 has 3 cells"),
        ("x m y\n1 a 2\n3 4\n5 b 6\n", "Row 3 has 2 cells.*NaN"),
        ("x,y,x\n1,2,3\n", "Two columns are named 'x'"),
        ('m,x,y\n"a,1,2\nb,3,4\nc",5,6\nd,7,8\n', "Row 2 has a quote that is not closed"),
        ('x,y,m\n1,2,a\n3,4,"b\n5,6,c\n', "Row 3 has a quote that is not closed"),
        ("1,2\n3,4\nx,y\n5,6\n", "row 1 above it looks like a run"),
        ("m,y\na,1\nb,2\nc,3\nTotal,6\n", "Row 5 starts with 'Total'.*footer_rows=1"),
        ("m,y\né,1\n".encode() + b"\xe9,2\n", "not UTF-8 in line 3"),
        (gzip.compress(CLEAN.encode())[:-12], "gzip file is damaged or cut short"),
        (FORMS["xlsx"][:-200], "workbook is damaged or cut short"),
        (FORMS["parquet"][:-20], "Parquet file is damaged or cut short"),
        (workbook(a=SHEET, b=SHEET), "any of 'a', 'b'.*`sheet`"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", r"old \(.xls\)"),
        (b'[{"x": 1, "y": 2}]', "is JSON"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_an_unclear_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=f"Cannot read .*runs.dat: .*{message}"):
        read(content)


def test_mixed_marks_name_both_cells(read):
    with pytest.raises(InputError, match=r"'1.5' in row 2 and '2,5' in row 3"):
        read("x;y\n1.5;1\n2,5;2\n").numbers("x")


def test_flags_settle_the_layout(read):
    assert_clean(read(CLEAN.split("\n", 1)[1], names=["span", "material", "y"]))
    assert_clean(
        read("1,2,3\n" + CLEAN.replace("y\n", "y\n1,2,3\n") + "Total,,9\n", header_row=2, data_row=4, footer_rows=1)
    )
    assert_clean(read(FORMS["spaces"] + "Normal end\n\n# 2 s\n", footer_rows=1))
    assert_clean(read(CLEAN.replace(",", "~"), separator="~"))
    assert_clean(read(workbook(a=SHEET[:2], b=SHEET), sheet="B"))
    assert read("m,y\na,1\nb,2\nmean,3\n", footer_rows=0).labels("m").tolist() == ["a", "b", "mean"]


def test_a_short_row_is_padded_with_a_warning(read):
    with pytest.warns(QQGPWarning, match="differs in row 3"):
        assert read("x,m,y\n1,a,2\n3,b\n4,a,5\n").missing("y").tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("load factor\n1,5\n2,5\n", {"load factor": ["1,5", "2,5"]}),
        ("material\nmild steel\ncast iron\n", {"material": ["mild steel", "cast iron"]}),
        ("a,b\nNA,None\n01,#4\n", {"a": ["NA", "01"], "b": ["None", "#4"]}),
        ("bar,x\n#4,1\n# 5,2\n#6,\n", {"bar": ["#4", "# 5", "#6"], "x": ["1", "2", ""]}),
        ("bar,grade\n# 4,a\n#5,b\n", {"bar": ["# 4", "#5"], "grade": ["a", "b"]}),
        ("a,b\n-,-\n+,-\n-,+\n", {"a": ["-", "+", "-"], "b": ["-", "-", "+"]}),
        ("x,m\n1,a;b\n2,c;d\n", {"x": ["1", "2"], "m": ["a;b", "c;d"]}),
        ('x,m\n1,5" pipe\n2,6" pipe\n', {"x": ["1", "2"], "m": ['5" pipe', '6" pipe']}),
        ("#,# of blades\n1,3\n", {"#": ["1"], "# of blades": ["3"]}),
        ("x,0,0.5\n1,2,3\n", {"x": ["1"], "0": ["2"], "0.5": ["3"]}),
        ("coat,m\ncoat,a\nnone,b\n", {"coat": ["coat", "none"], "m": ["a", "b"]}),
        ("x,y\nNA,NA\n1,2\n", {"x": ["NA", "1"], "y": ["NA", "2"]}),
    ],
)
def test_runs_are_not_mistaken_for_anything_else(read, text, columns):
    assert read(text, list(columns)).cells.to_dict("list") == columns


def test_a_unit_is_not_mistaken_for_the_column_of_that_name(read):
    assert read("x,m\nm,kg\n1,20\n2,30\n", ["m"]).numbers("m").tolist() == [20, 30]
    for title in ("# y,mm", "y,deflection"):
        assert read(f"{title}\nm,y\n1,20\n2,30\n").numbers("y").tolist() == [20, 30]


def test_numeric_levels_match_in_any_notation(read):
    table = read("z;w;y\n1,0;01;1\n2,5E+00;02;1\n")
    assert table.labels("z").tolist() == table.labels("z", [1, 2.5]).tolist() == ["1", "2.5"]
    assert table.labels("w", [1, 2]).tolist() == ["01", "02"]


def test_a_workbook_that_understates_its_size_is_read_whole(read):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(FORMS["xlsx"])) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"A1:C4", b"A1:A1"))
    assert_clean(read(stream.getvalue()))


@pytest.mark.parametrize(
    ("form", "module", "extra"), [("xlsx", "openpyxl", "excel"), ("parquet", "pyarrow", "parquet")]
)
def test_a_missing_extra_says_what_to_install(read, monkeypatch, form, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(MissingExtraError, match=rf"qqgp-torch\[{extra}\]"):
        read(FORMS[form])


@pytest.mark.parametrize("form", ["decimal commas", "write.table", "utf-16", "gzip", "xlsx", "parquet"])
@pytest.mark.filterwarnings("ignore::qqgp_torch.errors.QQGPWarning")
def test_damaged_bytes_give_a_table_or_a_message(read, form):
    rng, refused = np.random.default_rng(0), 0
    whole = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    for _ in range(40):
        content = bytearray(whole)
        for position in rng.integers(len(content), size=3):
            content[position] = rng.choice([*b'",;\n 0', rng.integers(256)])
        try:
            table = read(bytes(content))
            assert np.isfinite(table.numbers(table.column("y", "target"))).all()
        except InputError:
            refused += 1
    assert refused
