import itertools

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from qqgp_torch import designs
from tests.designs.helpers import is_latin, split, unit_space


def slices(design, m, p, s, **options):
    """(s, m, p) the points of a design, which must list its runs slice by slice."""
    space = unit_space(p, [s])
    points, codes = split(space, design(space, m * s, **options))
    np.testing.assert_array_equal(codes[:, 0], np.arange(s).repeat(m))
    return points.reshape(s, m, p)


def is_sliced(points):
    return is_latin(np.vstack(points)) and all(is_latin(part) for part in points)


def is_clustered(points):
    s, m, p = points.shape
    return all(pdist(points[:, i]).max(initial=0) <= (1 - 1 / s) * np.sqrt(p) / m + 1e-12 for i in range(m))


def test_proposition_1():
    rng = np.random.default_rng(0)
    for seed in range(100):
        m, p, s = rng.integers(1, 9, size=3)
        points = slices(designs.cslhd, m, p, s, seed=seed)
        assert is_sliced(points) and is_clustered(points)


@pytest.mark.parametrize(("m", "p", "s"), [(5, 3, 4), (1, 2, 3), (3, 2, 1), (8, 1, 4)])
def test_annealing_keeps_proposition_1(m, p, s):
    points = slices(designs.ocslhd, m, p, s)
    assert is_sliced(points) and is_clustered(points)


def test_uncentred_runs_stay_in_their_cells():
    centred, anywhere = (slices(designs.cslhd, 6, 2, 3, centered=centered) for centered in (True, False))
    assert 0.4 < np.abs(centred - anywhere).max() * 18 <= 0.5


def test_slhd_is_sliced_but_not_clustered():
    for seed in range(20):
        points = slices(designs.slhd, 7, 3, 4, seed=seed)
        assert is_sliced(points) and not is_clustered(points)


@pytest.fixture(scope="module")
def least_discrepancy():
    """The optimum over all CSLHD(18, 2, 3). Given the bins, each cluster's best shape is independent of the rest."""
    shapes, x = list(itertools.permutations(range(3))), np.arange(18)

    def score(y):
        return qmc.discrepancy((np.column_stack([x, y]) + 0.5) / 18)

    least = np.inf
    for bins in itertools.permutations(range(6)):
        y = 3 * np.repeat(bins, 3) + x % 3
        for i, b in enumerate(bins):
            options = [np.r_[y[: 3 * i], 3 * b + np.array(shape), y[3 * i + 3 :]] for shape in shapes]
            y = min(options, key=score)
        least = min(least, score(y))
    return least


@pytest.mark.parametrize("seed", range(5))
def test_example_3_reaches_the_optimum(seed, least_discrepancy):
    value = qmc.discrepancy(np.vstack(slices(designs.ocslhd, 6, 2, 3, seed=seed)))
    assert value <= 0.0019
    assert value == pytest.approx(least_discrepancy)


def test_uniform_slhd_beats_random_ones_as_a_whole_and_in_each_slice():
    def scores(points):
        assert is_sliced(points)
        return qmc.discrepancy(np.vstack(points)), max(qmc.discrepancy(part) for part in points)

    random = np.min([scores(slices(designs.slhd, 10, 3, 3, seed=seed)) for seed in range(50)], axis=0)
    assert (scores(slices(designs.uniform_slhd, 10, 3, 3)) < random).all()


def test_identical_lhd_repeats_the_most_uniform_design():
    points = slices(designs.identical_lhd, 6, 2, 3)
    assert (points == points[0]).all() and is_latin(points[0])
    every = [(np.column_stack([range(6), order]) + 0.5) / 6 for order in itertools.permutations(range(6))]
    assert qmc.discrepancy(points[0]) == pytest.approx(min(map(qmc.discrepancy, every)))
