"""What holds for every kind of design."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from qqgp_torch import Factor, InputError, Space, designs
from tests.designs.helpers import is_latin, split, unit_space

SPACE = Space({"wood": ["oak", "pine"], "span": (2, 12), "grade": Factor([30, 10], ordered=True), "load": (-1e-3, 0)})
EQUAL_SHARES = ["slhd", "uniform_slhd", "identical_lhd", "cslhd", "ocslhd", "full_factorial"]


@pytest.fixture(params=designs.KINDS)
def design(request):
    return designs.KINDS[request.param]


def test_kinds_are_the_public_designs():
    assert {name: getattr(designs, name) for name in designs.__all__ if name not in ("KINDS", "discrepancy")} == dict(
        designs.KINDS
    )


def test_runs_are_labelled_balanced_and_depend_only_on_the_seed(design):
    state = np.random.get_state()[1].copy()
    runs = design(SPACE, n=12, seed=1)
    assert list(runs) == ["wood", "span", "grade", "load"]
    assert runs["span"].between(2, 12).all() and runs["load"].between(-1e-3, 0).all()
    counts = runs.value_counts(["wood", "grade"]).to_dict()
    assert counts == {(wood, grade): 3 for wood in ("oak", "pine") for grade in (10, 30)}
    assert is_latin(split(SPACE, runs)[0]) == (design is not designs.identical_lhd)
    pd.testing.assert_frame_equal(runs, design(SPACE, np.int64(12), seed=np.int64(1)))
    assert not runs.equals(design(SPACE, 12, seed=2))
    np.testing.assert_array_equal(state, np.random.get_state()[1])


@pytest.mark.parametrize(
    ("p", "counts", "n"), [(2, [], 3), (2, [], 1), (2, [], 2), (0, [2, 3], 6), (0, [2], 4), (1, [1], 4), (1, [2], 2)]
)
def test_smallest_and_one_sided_spaces(design, p, counts, n):
    space = unit_space(p, counts)
    points, codes = split(space, design(space, n))
    assert len(points) == n and is_latin(np.unique(points, axis=0) if design is designs.identical_lhd else points)
    assert len(np.unique(codes, axis=0)) == np.prod(counts)


@pytest.mark.parametrize("n", [0, -4, 4.0, "4", True])
def test_bad_size(design, n):
    with pytest.raises(InputError, match="number of runs"):
        design(SPACE, n)


def test_other_bad_arguments(design):
    with pytest.raises(InputError, match="needs a Space"):
        design({"x": (0, 1)}, 4)
    with pytest.raises(InputError, match="seed"):
        design(SPACE, 4, seed=-1)
    with pytest.raises(InputError, match="at most"):
        design(SPACE, 10**12)


@pytest.mark.parametrize("kind", EQUAL_SHARES)
@pytest.mark.parametrize(
    ("counts", "n", "message"),
    [([2, 3], 20, "sizes are 18 and 24"), ([2, 3], 5, "size is 6"), ([10] * 40, 50, "1e40.*too large.*'lhd'")],
)
def test_impossible_size_names_the_nearest(kind, counts, n, message):
    with pytest.raises(InputError, match=message):
        designs.KINDS[kind](unit_space(2, counts), n)


@pytest.mark.parametrize(("kind", "nearest"), [("maximin_lhd", 10000), ("uniform_slhd", 9999), ("ocslhd", 9999)])
def test_searches_refuse_sizes_that_would_fill_memory(kind, nearest):
    with pytest.raises(InputError, match=f"limit is 10,000. The nearest size is {nearest}"):
        designs.KINDS[kind](unit_space(2, [3]), 30_000)


def test_designs_and_simulators_do_not_import_torch():
    code = "import sys, qqgp_torch.designs, qqgp_torch.simulators; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
