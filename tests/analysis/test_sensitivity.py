import numpy as np
import pytest

import qqgp_torch as qq
from qqgp_torch.analysis import sobol_indices
from tests.analysis.helpers import SPACE, TIMES, curves, fitted, grid, runs

# The variances of the terms of `truth`: offsets, mean slope times u, v², and the slopes' spread times u.
METAL, A, B, BOTH = 2 / 3, 1 / 3, 4 / 45, 2 / 9
WHOLE = METAL + A + B + BOTH


@pytest.mark.parametrize(("transform", "tolerance"), [(None, 0.005), ("log", 0.02)])
def test_known_indices_of_a_mixed_function(transform, tolerance):
    result = sobol_indices(fitted(transform=transform), samples=4096)
    assert list(result.table.index) == ["metal", "a", "b"]
    np.testing.assert_allclose(result.table["first"], np.array([METAL, A, B]) / WHOLE, atol=tolerance)
    np.testing.assert_allclose(result.table["total"], np.array([METAL + BOTH, A + BOTH, B]) / WHOLE, atol=tolerance)
    assert result.pairs.index[0] == ("metal", "a")
    np.testing.assert_allclose(result.pairs, [BOTH / WHOLE, 0, 0], atol=tolerance)


def test_curves_match_an_analysis_of_variance_on_a_grid():
    values = curves().predict(grid()).reshape(3, 16, 16, len(TIMES))
    variance = values.var((0, 1, 2))
    totals = np.array([values.var(axis).mean((0, 1)) for axis in range(3)])
    result = sobol_indices(curves(), samples=2048)
    np.testing.assert_allclose(result.by_time.T, totals / variance, atol=0.01)
    np.testing.assert_allclose(result.table["total"], totals.sum(1) / variance.sum(), atol=0.01)
    np.testing.assert_allclose(sobol_indices(curves(), response=2, samples=2048).table["total"], result.by_time.loc[2])


def test_units_do_not_matter_and_a_constant_has_no_shares():
    X = runs(12)
    tables = [
        sobol_indices(qq.Emulator(kernel="ec", space=SPACE).fit(X, y), samples=256).table
        for y in (X["a"], 1e200 * X["a"], np.full(12, 7.0))
    ]
    np.testing.assert_allclose(tables[0]["total"], [0, 1, 0], atol=0.02)
    np.testing.assert_allclose(tables[1], tables[0], atol=1e-3)
    assert not tables[2].to_numpy().any()
