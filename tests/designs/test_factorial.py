import itertools
import re

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from qqgp_torch import InputError, designs
from qqgp_torch.designs.special_arrays import has_hadamard, two_level_array
from tests.designs.helpers import is_latin, split, unit_space


def array(counts, n=None, seed=0):
    space = unit_space(1, counts)
    points, codes = split(space, designs.orthogonal_array(space, n, seed=seed))
    assert is_latin(points)
    return codes


def has_strength(codes, counts, t=2):
    for columns in itertools.combinations(range(len(counts)), min(t, len(counts))):
        tally = np.zeros([counts[k] for k in columns])
        np.add.at(tally, tuple(codes[:, columns].T), 1)
        if np.ptp(tally):
            return False
    return True


@pytest.mark.parametrize(("counts", "n"), [([3] * 7, 81), ([3] * 9, 243), ([6] * 4, 216), ([2] * 8, 16)])
def test_arrays_with_room_to_spare_have_distinct_rows_and_strength_3(counts, n):
    codes = array(counts, n)
    assert has_strength(codes, counts) and len(np.unique(codes, axis=0)) == n
    assert has_strength(codes, counts, 3)


@pytest.mark.parametrize(
    ("counts", "n"),
    [
        ([2] * 7, 8),
        ([4, 2, 2, 2, 2], 8),
        ([2] * 11, 12),
        ([4] * 5, 16),
        ([2] + [3] * 7, 18),
        ([3] * 6 + [6], 18),
        ([2] * 19, 20),
        ([3] * 13, 27),
        ([8] + [4] * 8, 32),
        ([6] * 3, 36),
        ([5] * 11 + [2], 50),
        ([8] * 9, 64),
        ([9] * 10, 81),
        ([3] * 40, 81),
        ([7] * 15, 98),
        ([6] * 7, 216),
        ([4, 1, 5], 20),
    ],
)
def test_default_size_is_that_of_the_standard_array(counts, n):
    codes = array(counts)
    assert len(codes) == n and has_strength(codes, counts)


def test_every_named_size_can_be_built_for_random_mixed_levels():
    rng = np.random.default_rng(0)
    for seed in range(60):
        counts = rng.choice([2, 2, 3, 3, 4, 4, 5, 6, 8, 9], size=rng.integers(1, 7)).tolist()
        with pytest.raises(InputError, match="nearest size") as refusal:
            array(counts, int(rng.choice([13, 101, 499])))
        for n in map(int, re.findall(r"\d+", str(refusal.value).split("nearest")[1])):
            codes = array(counts, n, seed)
            assert len(codes) == n and has_strength(codes, counts), (counts, n)


def test_hadamard_arrays_of_every_kind():
    sizes = list(filter(has_hadamard, range(1, 130)))
    assert sizes[:12] == list(range(4, 49, 4))
    for n in sizes:
        signs = np.column_stack([np.ones(n), 2 * two_level_array(n, n - 1, np.random.default_rng(0)) - 1])
        np.testing.assert_array_equal(signs.T @ signs, n * np.eye(n))


def test_refusals():
    with pytest.raises(InputError, match="sizes are 90 and 108"):
        array([3] * 7, 100)
    with pytest.raises(InputError, match="more than 100,000 runs"):
        array([7, 11, 13, 17, 19])
    with pytest.raises(InputError, match="needs more than"):
        designs.full_factorial(unit_space(1, [10] * 30))
    for design in (designs.full_factorial, designs.orthogonal_array):
        with pytest.raises(InputError, match="Give n"):
            design(unit_space(2))


def test_full_factorial_lists_each_combination_once():
    runs = designs.full_factorial(unit_space(0, [2, 3, 2]))
    assert list(runs.itertuples(index=False)) == list(itertools.product(range(2), range(3), range(2)))


@pytest.mark.parametrize("design", [designs.full_factorial, designs.orthogonal_array])
def test_maximin_option_spreads_the_ranges_and_keeps_the_levels(design):
    space = unit_space(2, [3, 3, 3])
    (random, _), (points, codes) = (split(space, design(space, 27, maximin=maximin)) for maximin in (False, True))
    assert is_latin(points) and has_strength(codes, [3, 3, 3], 3)
    assert pdist(points).min() > 2 * pdist(random).min()
