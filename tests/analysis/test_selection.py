import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch.analysis import normalize_slices, select_slices, slice_similarity

FOUR = qq.simulators.huang_4(seed=1)


@pytest.fixture(scope="module")
def example():
    X = qq.designs.ocslhd(FOUR.space, 64, seed=1)
    return X, FOUR(X)


@pytest.fixture(scope="module")
def selection(example):
    return select_slices(*example)


def test_normalisation(example):
    X, y = example
    table, groups = normalize_slices(X, y), pd.Series(y).groupby(X["z1"], observed=True)
    np.testing.assert_allclose(table["normalized"], (y - groups.transform("mean")) / groups.transform("std", ddof=0))
    assert list(table["slice"]) == list(X["z1"])


def test_similarity_is_the_correlation_of_the_output_vectors_in_any_row_order(example):
    X, y = example
    expected, order = np.corrcoef(y.reshape(4, 16)), np.random.default_rng(0).permutation(64)
    np.testing.assert_allclose(slice_similarity(X, y, pairing="order").table, expected)
    np.testing.assert_allclose(slice_similarity(X.iloc[order], y[order]).table, expected)
    assert slice_similarity(X[3:], y[3:]).table.loc[1, 2] < -0.8


def test_example_4_pairs_the_surfaces_and_beats_no_selection(example, selection):
    assert selection.selected == {1: [2], 2: [1], 3: [4], 4: [3]}
    new, truth = FOUR.sample(400, seed=2)
    together = qq.Emulator(kernel="uc", inference="mle", noise=0).fit(*example)
    assert np.std(selection.predict(new) - truth) < 0.8 * np.std(together.predict(new) - truth)


def test_mirrored_slices_come_back_the_right_way_up(example, selection):
    mean, std = selection.predict(example[0], return_std=True)
    np.testing.assert_allclose(mean, example[1], atol=0.05)
    assert std.max() < 0.05


def test_steps_follow_algorithm_3(example, selection):
    X, y = example
    for _, steps in selection.table.groupby("target"):
        assert steps["similarity"].abs().is_monotonic_decreasing
        assert list(steps["kept"]) == [True, *(steps["score"].diff()[1:] <= 0)]
    alone = qq.Emulator(kernel="uc", inference="mle", noise=0, space=qq.Space(FOUR.space.ranges))
    error = alone.fit(X[32:48], y[32:48]).loo().rmse / y[32:48].std()
    assert selection.table.query("target == 3")["score"].iloc[0] == pytest.approx(error**2, rel=0.05)
    assert len(selection.plot().get_yticklabels()) == len(selection.table)


@pytest.mark.parametrize("target", [(2, 2), {"z2": 2, "z1": 2}, "2, 2"], ids=str)
def test_example_5(target):
    five = qq.simulators.huang_5()
    X, new = qq.designs.ocslhd(five.space, 32), pd.DataFrame({"x1": np.linspace(0, 1, 101), "z1": 2, "z2": 2})
    model = select_slices(X, five(X), target=target)
    assert np.sqrt(np.mean((model.predict(new) - five(new)) ** 2)) <= 0.0007
    with pytest.raises(qq.InputError, match=r"Row 0 is not in a target slice.*'2, 2'"):
        model.predict(X)


def test_mistakes_are_named(example):
    X, y = example
    for call, message in [
        (lambda: select_slices(X, y, target=5), "target 5.*1, 2, 3, 4"),
        (lambda: select_slices(X[:50], y[:50]), "at least 3 runs, and 4 has 2"),
        (lambda: select_slices(X.astype(float), y), "`qualitative`"),
        (lambda: slice_similarity(X[3:], y[3:], pairing="order"), "same number of runs"),
        (lambda: normalize_slices(X, np.c_[y, y]), "one response"),
    ]:
        with pytest.raises(qq.InputError, match=message):
            call()
