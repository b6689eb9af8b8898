"""Model files saved by a release open in every later one, and give the answers that they gave then."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq

FOLDER = Path(__file__).parent / "fixtures" / "format1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text("utf-8"))


def test_every_file_has_its_answers():
    assert {path.stem for path in FOLDER.glob("*.qqgp")} == set(EXPECTED["models"])


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_a_format_1_file_opens_whole(name, tmp_path):
    model, rows, expected = qq.load(FOLDER / f"{name}.qqgp"), pd.DataFrame(EXPECTED["rows"]), EXPECTED["models"][name]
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
