"""The scripts in examples/ run as typed, and reach what they set out to."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
OUTCOMES = {
    "design_to_export": lambda own: own["mean"] == pytest.approx(own["beam"](own["X"][:1]), rel=0.02),
    "laboratory_campaign": lambda own: own["front"].table.yield_mean.max() > 75,
    "curves_with_calibration": lambda own: own["posterior"].table.lower.coat < 1.2 < own["posterior"].table.upper.coat,
    "train": lambda own: own["model"].summary().kernel == "ec" and len(own["X"]) == 54,
}


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda script: script.stem)
def test_a_script_runs_and_draws_its_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "model.kernel=ec", "runs=54"])
    if "import onnxruntime" in script.read_text("utf-8"):
        pytest.importorskip("onnxruntime")
    assert OUTCOMES[script.stem](runpy.run_path(str(script)))
    assert (tmp_path / f"{script.stem}.png").exists() and script.with_suffix(".png").exists()
