import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform
from scipy.stats import qmc

from qqgp_torch import InputError, Space, designs
from qqgp_torch.designs.criteria import Crowding, Discrepancy, LevelImbalance
from qqgp_torch.designs.latin import random_cells


def test_huang_example_2():
    first = [12, 4, 14, 18, 8, 1, 11, 5, 15, 17, 9, 3, 10, 6, 13, 16, 7, 2]
    second = [2, 14, 7, 11, 4, 18, 3, 13, 9, 12, 6, 17, 1, 15, 8, 10, 5, 16]
    space = Space({"a": (0.5, 18.5), "z": ["p", "q", "r"], "b": (0.5, 18.5), "fixed": (3, 3)})
    runs = pd.DataFrame({"b": second, "a": first, "z": np.repeat(["p", "q", "r"], 6), "fixed": 3})
    assert round(designs.discrepancy(space, runs), 4) == 0.0060


def test_discrepancy_refuses_what_it_cannot_measure():
    with pytest.raises(InputError, match="has none"):
        designs.discrepancy(Space({"z": ["a"]}), {"z": ["a"]})
    with pytest.raises(InputError, match="'x' has 3 in row 1, outside"):
        designs.discrepancy(Space({"x": (0, 2)}), {"x": [2, 3]})


def check_updates(criterion, oracle, size):
    """Score and make 30 random moves of `size` runs, against `oracle(cells)` computed from the start."""
    rng = np.random.default_rng(1)
    n, p = criterion.cells.shape
    for _ in range(30):
        before = oracle(criterion.cells)
        assert criterion.value == pytest.approx(before, rel=1e-8)
        column, rows = rng.integers(p), np.array([rng.permutation(n)[:size] for _ in range(3)])
        cells = np.roll(criterion.cells[rows, column], 1, axis=1)
        changes = criterion.changes(column, rows, cells)
        for k in range(3):
            moved = criterion.cells.copy()
            moved[rows[k], column] = cells[k]
            assert before + changes[k] == pytest.approx(oracle(moved), rel=1e-8, abs=1e-12 * before)
        criterion.move(column, rows[2], cells[2], changes[2])
        np.testing.assert_array_equal(criterion.cells, moved)


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize(("n", "slices"), [(15, 1), (18, 3), (300, 4)])
def test_discrepancy_updates_equal_scipy(n, slices, size):
    def oracle(cells):
        points = (cells + 0.5) / n
        parts = sum(map(qmc.discrepancy, np.split(points, slices))) / slices**2 if slices > 1 else 0
        return (qmc.discrepancy(points) + parts) * (12 / 13) ** 3

    check_updates(Discrepancy(random_cells(n, 3, np.random.default_rng(0)), slices), oracle, size)


def test_crowding_updates_equal_the_sum_over_pairs():
    crowding = Crowding(random_cells(20, 3, np.random.default_rng(0)))
    check_updates(crowding, lambda cells: 2 * (pdist(cells) ** -16).sum(), 2)
    expected = squareform(pdist(crowding.cells) ** -16).sum(1)
    np.testing.assert_allclose(crowding.by_run, expected, atol=1e-9 * crowding.value)


def test_level_imbalance_updates_equal_the_sum_over_levels():
    rng = np.random.default_rng(0)
    fixed, codes = random_cells(17, 2, rng), rng.integers(3, size=(17, 2))
    u = (fixed + 0.5) / 17 - 0.5
    kernel = (1 + (abs(u[:, None]) + abs(u) - abs(u[:, None] - u)) / 2).prod(2) * (12 / 13) ** 2 / 17**2

    def oracle(cells):
        a, b = codes[cells[:, 0]].T
        members = [labels == label for labels in (a, b, 3 * a + b) for label in set(labels)]
        return sum((member - member.mean()) @ kernel @ (member - member.mean()) for member in members)

    check_updates(LevelImbalance(fixed, codes), oracle, 2)
