"""Model files saved by a release open in every later one, and give the answers that they gave then."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq

FOLDERS = {number: Path(__file__).parent / "fixtures" / f"format{number}" for number in (1, 2, 3, 4, 5)}
EXPECTED = {number: json.loads((folder / "expected.json").read_text("utf-8")) for number, folder in FOLDERS.items()}


def fixture(number, name):
    """A saved model, some new rows, and what it answered for them when it was saved."""
    expected = EXPECTED[number]
    return qq.load(FOLDERS[number] / f"{name}.qqgp"), pd.DataFrame(expected["rows"]), expected["models"][name]


@pytest.mark.parametrize("number", FOLDERS)
def test_every_file_has_its_answers(number):
    assert {path.stem for path in FOLDERS[number].glob("*.qqgp")} == set(EXPECTED[number]["models"])


@pytest.mark.parametrize(
    ("number", "name"), [(number, name) for number in (2, 3, 4, 5) for name in EXPECTED[number]["models"]]
)
def test_a_later_file_opens_whole(number, name):
    model, rows, expected = fixture(number, name)
    predictions = model.predict_distribution(rows)
    if not isinstance(predictions, dict):  # as those of several variables are
        predictions, expected = {name: predictions}, {name: expected}
    assert list(predictions) == list(expected)
    for variable, prediction in predictions.items():
        answers = {"mean": prediction.mean, "std": prediction.std, "interval": prediction.interval(0.9)}
        for what, values in answers.items():
            np.testing.assert_allclose(values, expected[variable][what], rtol=1e-3, atol=1e-5, err_msg=what)
    assert model.metadata_ == {"fixture": name}


@pytest.mark.parametrize("name", EXPECTED[1]["models"])
def test_a_format_1_file_opens_whole(name, tmp_path):
    model, rows, expected = fixture(1, name)
    model.save(tmp_path / "again.qqgp")
    for opened in (model, qq.load(tmp_path / "again.qqgp")):
        mean, std = opened.predict(rows, return_std=True)
        # Local methods search again for each row, and another processor may stop them a step apart.
        np.testing.assert_allclose(mean, expected["mean"], rtol=1e-3, atol=1e-3)
        if name == "options":  # format 1 wrongly averaged known noise on the log scale
            function = opened.predict(rows, return_std=True, include_noise=False)[1]
            np.testing.assert_allclose(std, np.hypot(function, np.sqrt(model.noise_var_[0])), rtol=2e-3)
        np.testing.assert_allclose(std, expected["std"], rtol=0.1 if name == "options" else 2e-2)
        assert opened.metadata_ == {"fixture": name}
    assert model.space_.factors["kind"].levels == ("steel", "iron", "oak", "pine")
