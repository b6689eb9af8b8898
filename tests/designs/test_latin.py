import itertools
import math

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from qqgp_torch import designs
from qqgp_torch.designs.levels import balanced_levels
from tests.designs.helpers import is_latin, split, unit_space


def test_levels_and_combinations_are_balanced_for_any_size():
    rng = np.random.default_rng(0)
    for _ in range(300):
        counts, n = rng.integers(1, 7, size=rng.integers(1, 5)), rng.integers(1, 200)
        codes = balanced_levels(counts, n, rng)
        assert all(np.ptp(np.bincount(column, minlength=m)) <= 1 for column, m in zip(codes.T, counts, strict=True))
        assert np.ptp(np.bincount(np.ravel_multi_index(codes.T, counts), minlength=math.prod(counts))) <= 1


def test_astronomically_many_combinations_stay_balanced_and_unconfounded():
    space = unit_space(3, [7] * 100)
    points, codes = split(space, designs.lhd(space, 200))
    assert is_latin(points) and len(np.unique(codes, axis=0)) == 200
    assert all(set(np.bincount(column)) == {28, 29} for column in codes.T)
    assert min(len(set(7 * a + b)) for a, b in itertools.combinations(codes.T, 2)) > 40  # of 49; confounded is 7


def test_maximin_finds_the_best_of_all_small_designs():
    best = max(pdist(np.column_stack([range(7), order])).min() for order in itertools.permutations(range(7)))
    assert pdist(designs.maximin_lhd(unit_space(2), 7)).min() == pytest.approx(best / 7)


def test_maximin_beats_random_designs_as_a_whole_and_at_each_level():
    space = unit_space(3, [3, 2])

    def scores(runs):
        points, codes = split(space, runs)
        levels = [points[column == level] for column in codes.T for level in set(column)]
        return pdist(points).min(), max(qmc.discrepancy(part) for part in levels)

    distance, worst_level = scores(designs.maximin_lhd(space, 50))
    random = np.array([scores(designs.lhd(space, 50, seed=seed)) for seed in range(30)])
    assert distance > 1.5 * random[:, 0].max()
    assert worst_level < random[:, 1].min()
