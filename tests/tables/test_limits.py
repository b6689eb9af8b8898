"""Oversized files are refused in a process whose memory and CPU time are capped."""

import gzip
import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the caps need Linux")

CAPPED = """
import json, os, resource, sys
import openpyxl, psutil, pyarrow.parquet
from qqgp_torch.cli import main
from qqgp_torch.cli.commands import fit
from click.testing import CliRunner

room = psutil.Process().memory_info().data + 600 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (room, room))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
results = {}
for name in os.listdir():
    files = ["runs.csv", "--config", name] if name.endswith(".yaml") else [name]
    result = CliRunner().invoke(main, ["fit", *files, "--target", "y", "-o", "model"])
    results[name] = [result.exit_code, result.output]
json.dump([results, "torch" in sys.modules], sys.stdout)
"""
REFUSALS = {
    "huge.csv": "more than 2,000,000,000 bytes",
    "bomb.csv.gz": "more than 200 times its size",
    "rows.csv": "more than 20,000,000 rows",
    "columns.csv": "more than 20,000 columns",
    "inputs.csv": "more than 2,000 inputs",
    "line.csv": "more than 5,000,000 characters in one line",
    "cell.csv": "cell of more than 131,072 characters",
    "levels.csv": "3,000 different labels, and a factor can have 2,000 levels",
    "bomb.xlsx": "more than 200 times its size",
    "far.xlsx": "more than 1,048,576 rows",
    "sparse.xlsx": "more than 30,000,000 cells",
    "rows.parquet": "more than 20,000,000 rows",
    "repeated.parquet": "more than 2,000,000,000 bytes",
    "huge.yaml": "more than 1,000,000 bytes",
    "deep.yaml": "nested more than 20 deep",
    "deep aliases.yaml": "nested more than 20 deep",
    "aliases.yaml": "more than 200,000 values",
    "cycle.yaml": "more than 200,000 values",
}


def workbook(rows):
    """An .xlsx file with this XML as the rows of its sheet."""
    plain, changed = io.BytesIO(), io.BytesIO()
    openpyxl.Workbook().save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED, compresslevel=4) as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<sheetData/>", b"<sheetData></sheetData>")
            new.writestr(name, content.replace(b"<sheetData>", b"<sheetData>" + rows))
    return changed.getvalue()


def oversized():
    def cell(column, row):
        return b'<row r="%d"><c r="%s%d"><v>1</v></c></row>' % (row, column, row)

    yield "bomb.csv.gz", gzip.compress(b"0" * 10**7) * 80
    yield "rows.csv", b"y\n" + b"1\n" * 20_000_001
    yield "columns.csv", b"x," * 100_000 + b"y\n"
    yield "inputs.csv", b"".join(b"x%d," % k for k in range(2_100)) + b"y\n" + b"1," * 2_100 + b"1\n"
    yield "line.csv", b"x,y\n" + b"1," * 3_000_000
    yield "cell.csv", b"x,y\n1," + b"9" * 200_000
    yield "levels.csv", b"m,y\n" + b"".join(b"a%d,1\n" % (k // 2) for k in range(6_000))
    yield "bomb.xlsx", workbook(b" " * 101_000_000)
    yield "far.xlsx", workbook(cell(b"A", 1) + cell(b"A", 10**12))
    yield "sparse.xlsx", workbook(b"".join(cell(b"A", k) for k in range(1, 5_000)) + cell(b"XFD", 5_000))
    yield "huge.yaml", b"#" * 1_000_001
    yield "deep.yaml", b"a: " + b"[" * 900
    yield "deep aliases.yaml", b"a0: &a0 x\n" + b"".join(b"a%d: &a%d [*a%d]\n" % (k + 1, k + 1, k) for k in range(99))
    doubling = (b"a%d: &a%d [%s]\n" % (k + 1, k + 1, b"*a%d, " % k * 9) for k in range(15))
    yield "aliases.yaml", b"a0: &a0 x\n" + b"".join(doubling)
    yield "cycle.yaml", b"a: &a [*a]"


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oversized")
    for name, content in oversized():
        (folder / name).write_bytes(content)
    with (folder / "huge.csv").open("wb") as stream:
        stream.truncate(2_000_000_001)
    pq.write_table(pa.table({"y": pa.nulls(20_000_001, pa.bool_())}), folder / "rows.parquet")
    repeated = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int8), ["x" * 100_000])
    pq.write_table(pa.table({"y": repeated}), folder / "repeated.parquet", write_statistics=False, store_schema=False)
    done = subprocess.run([sys.executable, "-c", CAPPED], cwd=folder, capture_output=True, text=True, check=True)
    for path in folder.iterdir():
        path.unlink()
    return json.loads(done.stdout)


def test_each_refusal_names_its_limit(outcomes):
    results, loaded_torch = outcomes
    assert set(results) == set(REFUSALS)
    for name, (code, output) in results.items():
        assert code == 2 and REFUSALS[name] in output, (name, output)
    assert not loaded_torch
