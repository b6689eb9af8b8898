from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qqgp_torch import simulators

DATA = Path(__file__).parents[3] / "shared" / "data"
CASES = {
    "large/borehole3": simulators.borehole(),
    "large/borehole10": simulators.borehole(levels=10),
    "large/robot3": simulators.robot_arm(),
    "large/robot10": simulators.robot_arm(levels=10),
    "large/trig3": simulators.trig(),
    "large/sixfactor": simulators.six_factor(),
    "synthetic/ex41": simulators.xiao_41(),
    "synthetic/ex42": simulators.xiao_42(),
    "synthetic/holder": simulators.mixed_holder(),
    "synthetic/mccormick": simulators.mixed_mccormick(),
}


@pytest.mark.parametrize("case", CASES)
def test_stored_runs_are_reproduced(case):
    path = DATA / f"{case}_1_train.csv.gz"
    if not path.exists():
        pytest.skip(f"the stored runs {path.name} are not beside the checkout")
    runs = pd.read_csv(path)
    np.testing.assert_allclose(CASES[case](runs), runs.filter(regex="^y").to_numpy().squeeze(), rtol=1e-9, atol=1e-9)


def test_qian_table_1_follows_the_formula_to_its_printed_digits():
    X, y = simulators.qian_runs()
    assert X["z1"].tolist() == [1] * 6 + [2] * 6
    # x is printed to four decimals, and the steepest slope at these runs is about 200.
    np.testing.assert_allclose(simulators.qian()(X), y, atol=0.01)
