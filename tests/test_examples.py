"""The scripts in examples/ run as typed, and reach what they set out to."""

import runpy
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from qqgp_torch.cli import main

EXAMPLES = Path(__file__).parents[1] / "examples"
OUTCOMES = {
    "design_to_export": lambda own: own["mean"] == pytest.approx(own["beam"](own["X"][:1]), rel=0.02),
    "laboratory_campaign": lambda own: own["front"].table.yield_mean.max() > 75,
    "curves_with_calibration": lambda own: own["posterior"].table.lower.coat < 1.2 < own["posterior"].table.upper.coat,
}


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.stem)
def test_a_script_runs_and_draws_its_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "import onnxruntime" in script.read_text("utf-8"):
        pytest.importorskip("onnxruntime")
    assert OUTCOMES[script.stem](runpy.run_path(str(script)))
    assert (tmp_path / f"{script.stem}.png").exists() and script.with_suffix(".png").exists()


def test_the_sweep_runs_as_the_readme_gives_it(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES / "sweep", tmp_path / "sweep"))
    [command] = [line for line in (EXAMPLES / "README.md").read_text("utf-8").splitlines() if line.startswith("qqgp ")]
    assert CliRunner().invoke(main, [*shlex.split(command)[1:], "seed=0", "runs=27"]).exit_code == 0
    assert pd.read_csv("out/results.csv").rmse.notna().tolist() == [True, True]
