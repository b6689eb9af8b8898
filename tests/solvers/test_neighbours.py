"""Ordering and search against all pairs of distances."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from qqgp_torch.linalg.neighbours import NeighbourSearch, earlier_neighbours, maximin_order


def cloud(n, dimensions, seed=0, grid=False):
    """With `grid`, full of ties and repeats."""
    points = np.random.default_rng(seed).random((n, dimensions))
    return torch.tensor((points * 3).round() / 3 if grid else points)


def gaps(points):
    """Each point's distance to those before it."""
    return np.where(np.tri(len(points), k=-1, dtype=bool), cdist(points, points), np.inf).min(-1)[1:]


SHAPES = pytest.mark.parametrize("dimensions, grid", [(1, False), (3, False), (3, True), (20, False), (20, True)])


def test_a_small_order_is_exactly_maximin():
    points = cloud(120, 3)
    ordered = points[maximin_order(points)].numpy()
    best = [cdist(ordered[k:], ordered[:k]).min(-1).max() for k in range(1, 120)]
    np.testing.assert_allclose(gaps(ordered), best)


def test_a_large_order_starts_far_better_spread_than_a_random_one():
    points = cloud(4000, 2)
    first = points[maximin_order(points)[:1000]]
    assert np.quantile(gaps(first)[256:], 0.1) > 1.5 * np.quantile(gaps(points[:1000])[256:], 0.1)


@pytest.mark.parametrize("n, dimensions", [(1, 2), (2, 1), (300, 0), (1500, 2)])
def test_an_order_holds_every_point_once_whatever_the_ties(n, dimensions):
    assert sorted(maximin_order(cloud(n, dimensions, grid=True)).tolist()) == list(range(n))


@SHAPES
def test_earlier_neighbours_are_the_nearest_predecessors(dimensions, grid):
    points, rows = cloud(1300, dimensions, grid=grid), np.r_[np.arange(1299, 20, -3), np.arange(10)]
    found = earlier_neighbours(points, torch.tensor(rows), 6).numpy()
    for row, near in zip(rows, found, strict=True):
        distances, real = cdist(points[row, None], points[:row])[0], near[near >= 0]
        assert len(set(real)) == min(row, 6)
        np.testing.assert_allclose(distances[real], np.sort(distances)[:6], atol=1e-9)


@SHAPES
def test_each_query_gets_its_nearest_points_in_any_company(dimensions, grid):
    points, queries = cloud(400, dimensions, grid=grid), cloud(60, dimensions, seed=1, grid=grid)
    search, distances = NeighbourSearch(points), cdist(queries, points)
    found = search.nearest(queries, 7)
    np.testing.assert_allclose(np.take_along_axis(distances, found.numpy(), 1), np.sort(distances)[:, :7], atol=1e-9)
    assert torch.equal(found, torch.cat([search.nearest(query[None], 7) for query in queries]))


def test_a_point_is_not_its_own_neighbour_even_among_its_repeats():
    rows = torch.arange(100)
    found = NeighbourSearch(cloud(100, 1, grid=True)).others(rows, 3)
    assert found.shape == (100, 3)
    assert not (found == rows[:, None]).any()
