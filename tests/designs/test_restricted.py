"""Designs in spaces with scales, steps, conditions and rules."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from qqgp_torch import InputError, Range, Space, designs
from tests.space.random_spaces import random_space

SLICED = ["slhd", "uniform_slhd", "identical_lhd", "cslhd", "ocslhd"]
FACTORS = {"m": list("pqr"), "z": list("uv")}


def blend(k, **others):
    parts = [f"x{j}" for j in range(k)]
    return Space(dict.fromkeys(parts, (0, 1)) | others, constraints=[f"{' + '.join(parts)} = 1"])


@pytest.mark.parametrize("seed", range(12))
def test_every_design_lies_in_a_random_space_or_refuses(seed):
    space, check = random_space(seed)
    made = set()
    for kind, design in designs.KINDS.items():
        try:
            runs = design(space, None if kind == "full_factorial" else 12, seed=seed)
        except InputError as error:
            assert "cannot honour the constraints or forbidden combinations on" in str(error)
            continue
        check(runs)
        assert space.allows(space.encode(runs)).all() and not runs.duplicated().any()
        made.add(kind)
    assert made - {"orthogonal_array"} == {"lhd", "maximin_lhd", "full_factorial"}


@pytest.mark.parametrize("kind", designs.KINDS)
def test_every_design_is_even_on_the_scales(kind):
    ranges = {"dose": Range(1e-3, 10, log=True), "n": Range(1, 4, step=1), "w": Range(values=[1, 10, 11, 50])}
    runs = designs.KINDS[kind](Space(ranges | FACTORS | {"y": Range(1, 2, when={"z": "v"})}), 24)
    assert np.histogram(np.log10(runs.dose), range(-3, 2))[0].tolist() == [6] * 4
    assert runs.n.value_counts().to_dict() == dict.fromkeys([1, 2, 3, 4], 6)
    assert runs.w.value_counts().to_dict() == dict.fromkeys([1, 10, 11, 50], 6)
    assert (runs.y.isna() == (runs.z == "u")).all()


@pytest.mark.parametrize(
    ("inputs", "constraint", "law"),
    [
        (dict.fromkeys("abcdefghijkl", (0, 1)), " + ".join("abcdefghijkl") + " = 1", stats.beta(1, 11)),
        (dict.fromkeys("abc", (0, 1)), "0.9999 <= a + b + c <= 1", stats.beta(1, 2)),
        (dict.fromkeys("abcde", (0, 1)), "a <= b <= c <= d <= e", stats.beta(1, 5)),
        ({"a": Range(1e-9, 1, log=True)}, "1e-8 <= a <= 1e-6", stats.loguniform(1e-8, 1e-6)),
        (dict.fromkeys("ab", Range(1e-3, 1, log=True)), "a = b", stats.truncpareto(1, 1e3, scale=1e-3)),
    ],
)
def test_random_runs_are_even_over_the_region(inputs, constraint, law):
    assert stats.kstest(designs.lhd(Space(inputs, constraints=[constraint]), 2000).a, law.cdf).statistic < 0.045


def test_random_runs_reach_every_island_of_whole_numbers():
    space = Space(dict.fromkeys("abc", Range(0, 20, step=1)), constraints=["3*a + 5*b + 7*c = 40"])
    expected = {run for run in np.ndindex(21, 21, 21) if np.dot(run, [3, 5, 7]) == 40}
    counts = designs.lhd(space, 200 * len(expected)).value_counts()
    assert set(counts.index) == expected and counts.between(140, 260).all()


def test_maximin_fills_a_blend_better_than_any_of_ten_random_designs():
    space = blend(4)
    everywhere = np.random.default_rng(0).dirichlet(np.ones(4), 4000)
    ours, *others = (
        (pdist(runs).min(), -cdist(everywhere, runs).min(1).mean())
        for runs in (designs.maximin_lhd(space, 30), *(designs.lhd(space, 30, seed=seed) for seed in range(10)))
    )
    assert (np.array(ours) > np.max(others, axis=0)).all()


@pytest.mark.parametrize("design", [designs.lhd, designs.maximin_lhd])
def test_allowed_combinations_are_balanced_and_free_inputs_stay_latin(design):
    space = Space({"t": (0, 1), "free": list("abc"), **FACTORS}, forbidden=[{"m": "p", "z": "v"}])
    runs = design(space, 22, seed=1)
    assert sorted(runs.value_counts(["m", "z"])) == [4, 4, 4, 5, 5] and sorted(runs.free.value_counts()) == [7, 7, 8]
    assert sorted((22 * runs.t).astype(int)) == list(range(22))
    pd.testing.assert_frame_equal(runs, design(space, 22, seed=1))


def test_maximin_repeats_no_run_while_others_are_left():
    space = Space({"a": Range(1, 3, step=1), "b": Range(1, 4, step=1, when={"z": "v"}), "z": list("uv")})
    assert not designs.maximin_lhd(space, 15).duplicated().any()
    assert sorted(designs.maximin_lhd(space, 17).value_counts(dropna=False)) == [1] * 13 + [2] * 2


def test_too_many_combinations_to_list():
    names = [f"z{k}" for k in range(24)]
    neighbours = [{names[k]: 1, names[k + 1]: 1} for k in range(23)]
    runs = designs.lhd(Space({name: [0, 1, 2] for name in names}, forbidden=neighbours), 200).to_numpy(int)
    assert not ((runs[:, 1:] == 1) & (runs[:, :-1] == 1)).any() and (runs == 1).any(0).all()


def test_a_full_factorial_has_the_allowed_combinations():
    inputs = FACTORS | {"a": (0, 0.5), "b": Range(0, 1, when={"m": ["p", "q"]})}
    space = Space(inputs, constraints=["a + b = 1"], forbidden=[{"m": "p", "z": "u"}])  # with r, nothing makes up 1
    runs = designs.full_factorial(space, 6, maximin=True)
    assert list(runs.m + runs.z) == ["pv", "pv", "qu", "qu", "qv", "qv"] and np.allclose(runs.a + runs.b, 1)
    with pytest.raises(InputError, match="nearest sizes are 3 and 6"):
        designs.full_factorial(space, 4)


def test_an_orthogonal_array_takes_a_blend():
    runs = designs.orthogonal_array(blend(3, **FACTORS), 12)
    assert np.allclose(runs.x0 + runs.x1 + runs.x2, 1) and set(runs.value_counts(["m", "z"])) == {2}


@pytest.mark.parametrize("kind", [*SLICED, "orthogonal_array"])
def test_a_design_that_needs_every_combination_refuses(kind):
    with pytest.raises(InputError, match=r"cannot honour .* on 'm', 'z'.*Use 'maximin_lhd'"):
        designs.KINDS[kind](Space(FACTORS | {"x": (0, 1)}, forbidden=[{"m": "p", "z": "u"}]), 6)


def test_discrepancy_is_on_the_scale_and_refuses_constraints():
    logged = designs.discrepancy(Space({"x": Range(1, 1e4, log=True)}), {"x": [10, 1000]})
    assert logged == pytest.approx(designs.discrepancy(Space({"x": (0, 4)}), {"x": [1, 3]}))
    with pytest.raises(InputError, match="constraints cut down"):
        designs.discrepancy(blend(2), {"x0": [0.5], "x1": [0.5]})
