import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from qqgp_torch import analysis
from tests.analysis.helpers import curves, fitted

CONFIG = """
distributions:
  a: {norm: {loc: 3.2, scale: 0.2}}
  metal: {iron: 0.1, zinc: 0.9}
propagate: {below: [5]}
calibrate: {noise_std: 0.1, draws: 100}
"""


@pytest.fixture
def run(qqgp):
    fitted().save("m.qqgp")
    Path("study.yaml").write_text(CONFIG)
    return lambda *words, **options: qqgp(*words, **options)


def table(result):
    return pd.read_csv(io.StringIO(result.stdout), index_col=0)


def test_propagate_equals_the_library(run):
    found = table(
        run("propagate", "m.qqgp", "-c", "study.yaml", "distributions.b=0.5", "--above", 6, "--plot", "p.png")
    )
    expected = analysis.propagate(fitted(), {"a": stats.norm(3.2, 0.2), "metal": {"iron": 0.1, "zinc": 0.9}, "b": 0.5})
    np.testing.assert_allclose(found.estimate[:7], expected.table.estimate)
    assert found.estimate["probability above 6"] == pytest.approx(expected.probability(above=6))
    assert "probability below 5" in found.index and Path("p.png").stat().st_size


def test_a_posterior_is_propagated(run):
    Path("seen.csv").write_text("note;b;gain\nfirst;0,5;5,85\n")
    found = table(run("calibrate", "m.qqgp", "seen.csv", "-c", "study.yaml", "--samples-output", "draws.csv"))
    assert (
        found["mean"]["a"] == pytest.approx(3.3, abs=0.05)
        and found.probability["metal=tin"] != found.probability["metal=zinc"]
    )
    Path("draws.csv").write_text(pd.read_csv("draws.csv").assign(b=0.5).to_csv(index=False))
    assert table(run("propagate", "m.qqgp", "--samples", "draws.csv")).estimate["mean"] == pytest.approx(5.85, abs=0.05)


def test_curves_are_propagated_by_time(run):
    curves().save("c.qqgp")
    found = table(run("propagate", "c.qqgp", "--above", 20))
    assert list(found.loc["probability above 20"].time) == [0, 1, 2, 4, 8]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("{normal: [3, 1]}", "Did you mean 'norm'"),
        ("{norm: {mean: 3}}", "has the parameters loc, scale"),
        ("{norm: [3, wide]}", "'wide' where a number belongs"),
        ("{loc: 3, scale: 1}", "one SciPy family"),
    ],
)
def test_a_bad_distribution_is_named(run, setting, message):
    assert message in run("propagate", "m.qqgp", f"distributions.a={setting}", code=2).stderr


def test_export_writes_a_file_that_the_runtime_opens(run):
    runtime = pytest.importorskip("onnxruntime")
    run("export", "m.qqgp", "-o", "m.onnx")
    assert [own.name for own in runtime.InferenceSession("m.onnx").get_inputs()] == ["a", "b", "metal"]
    assert "would overwrite" in run("export", "m.qqgp", "-o", "m.qqgp", code=2).stderr
