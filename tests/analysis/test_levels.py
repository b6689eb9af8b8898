import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist

import qqgp_torch as qq
from qqgp_torch.analysis import latent_map, level_correlations
from tests.analysis.helpers import curves, fitted


def test_the_map_of_lvgp_is_its_own():
    model = fitted(14, 0.4, kernel="lvgp")
    kernel = model.models_[0].ensemble.members[0].process.kernel
    with torch.no_grad():
        matrix, points = kernel.level_matrix(0), kernel.families[0].points(kernel.raw_levels_0, 3)
    np.testing.assert_allclose(level_correlations(model, "metal").table, matrix)
    result = latent_map(model, "metal")
    np.testing.assert_allclose(pdist(result.table), pdist(points), atol=1e-7)
    assert result.explained == pytest.approx(1)
    assert list(result.table.index) == ["iron", "tin", "zinc"]


def test_opposite_levels_are_far_apart():
    X = qq.designs.lhd(qq.Space({"x": (0, 1), "z": ["up", "also up", "down"]}), 18)
    y = np.sin(6 * X["x"]) * np.where(X["z"] == "down", -1, 1)
    model = qq.Emulator(kernel="uc").fit(X, y)
    assert level_correlations(model, "z").table.loc["up", "down"] < -0.8
    alike, *unlike = pdist(latent_map(model, "z").table)
    assert alike < 0.3 * min(unlike)


def test_curves_give_a_correlation_matrix():
    matrix = level_correlations(curves(), "metal").table.to_numpy()
    np.testing.assert_allclose(matrix.diagonal(), 1)
    assert 0 < np.linalg.eigvalsh(matrix).min() < 1


def test_a_range_has_no_levels():
    with pytest.raises(qq.InputError, match=r"'a' is quantitative.*'metal'"):
        latent_map(fitted(), "a")
