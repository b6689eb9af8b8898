"""Writing the page, which needs no browser."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner

import qqgp_torch as qq
from qqgp_torch.cli import main
from qqgp_torch.export.tracing import trace
from qqgp_torch.transforms.response import TRANSFORMS
from tests.emulators.tables import quick, table

ROOT = Path(__file__).parents[2]


def test_the_command_writes_the_same_page_without_the_onnx_extra(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module in ("onnx", "onnxruntime"):
        monkeypatch.setitem(sys.modules, module, None)
    quick().fit(*table()).save("m.qqgp")
    flags = ["--title", "Oak & co", "--units", "span=m", "--units", "sag = mm", "--level", "0.9"]
    assert CliRunner().invoke(main, ["explore", "m.qqgp", "-o", "m.html", *flags]).exit_code == 0
    options = {"title": "Oak & co", "units": {"span": "m", "sag": "mm"}, "level": 0.9}
    assert qq.analysis.explorer(qq.load("m.qqgp"), "same.html", **options).read_bytes() == Path("m.html").read_bytes()

    for wrong, message in [(["-o", "-"], "not to standard output"), (["-o", "m.html", "--units", "m"], "NAME=UNIT")]:
        result = CliRunner().invoke(main, ["explore", "m.qqgp", *wrong])
        assert result.exit_code and message in result.output


@pytest.mark.parametrize(
    ("options", "message"),
    [({"units": {"spam": "m"}}, "'spam'"), ({"units": ["m"]}, "must map names to text"), ({"level": 95}, "level")],
)
def test_bad_options_are_named(options, message, tmp_path):
    with pytest.raises(qq.InputError, match=message):
        qq.analysis.explorer(quick().fit(*table()), tmp_path / "m.html", **options)


def test_a_transform_that_cannot_be_recorded_replaces_no_file(tmp_path):
    class ByNumPy(qq.transforms.Transform):
        def forward(self, y):
            return y.log()

        def inverse(self, z):
            return torch.from_numpy(np.exp(z.numpy()))

    path = tmp_path / "m.html"
    path.write_text("the last page")
    with pytest.raises(qq.InputError, match="transform cannot be put on a page"):
        qq.analysis.explorer(quick(transform=ByNumPy()).fit(*table()), path)
    assert path.read_text() == "the last page"


def test_a_wheel_holds_the_sources_of_the_page(tmp_path):
    pytest.importorskip("build")
    shutil.copytree(ROOT / "qqgp_torch", tmp_path / "qqgp_torch", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--skip-dependency-check"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    sources = {path.relative_to(ROOT).as_posix() for path in (ROOT / "qqgp_torch" / "export" / "page").iterdir()}
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert len(sources) > 10 and sources <= set(wheel.namelist())


@pytest.mark.parametrize("count", [3, 16, 31, 32, 100])
def test_a_recorded_search_among_knots_is_numpys(count):
    knots = np.sort(np.random.default_rng(0).integers(40, size=count)) / 4
    values = np.r_[-1.0, knots, knots + 0.1]
    program = trace(lambda x: [torch.bucketize(x, torch.from_numpy(knots))], torch.zeros(len(values), dtype=float))
    assert program(values)[0].tolist() == knots.searchsorted(values).tolist()


FIELDS = {
    "power": (0.3, -1.0, 4.0),
    "sinh-arcsinh": (0.0, 0.4, 0.1, 0.05, 0.9),
    "softplus": (0.5,),
    "bounded": (0.0, 2.0),
    "log rate": (0.6,),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_transform_can_be_recorded_both_ways(name):
    transform, y = TRANSFORMS[name](*FIELDS.get(name, ())), torch.linspace(0.01, 0.99, 9, dtype=float)

    def both_ways(values):
        return [transform.forward(values), transform.inverse(values), values.tanh()]

    np.testing.assert_allclose(
        trace(both_ways, y.flip(0))(y.numpy()), torch.stack(both_ways(y)), rtol=1e-12, atol=1e-15
    )
