"""The folds that follow from the runs, and the rows that no fold speaks for."""

import itertools

import numpy as np
import pytest
import torch

from qqgp_torch.tuning import FLAGGED_FLOOR, LEVERAGE_FLOOR, LEVERAGE_MARGIN, LEVERAGE_NOISES
from qqgp_torch.validation.design import Design
from qqgp_torch.validation.groups import nominal_values, shared_settings


def grid(*counts):
    return np.array(list(itertools.product(*(np.linspace(0, 1, count) for count in counts))))


def schemes(design):
    return [(folds.scheme, folds.columns) for folds in (*design.folds, *design.column_folds)]


@pytest.mark.parametrize("inputs", [1, 2, 8])
def test_only_designs_with_shared_settings_have_folds_of_them(inputs):
    x = np.random.default_rng(0).random((400, inputs))
    assert schemes(Design(x, ())) == [("runs", ())]
    settings = shared_settings(np.tile(x, (2, 1)), inputs)
    assert settings[:400].tolist() == settings[400:].tolist() and len(np.unique(settings)) == 400


@pytest.mark.parametrize("scatter", [0, 0.003, 0.01])
def test_a_factorial_has_the_same_folds_when_its_settings_were_measured(scatter):
    x = np.tile(grid(3, 4), (3, 1))
    design = Design(x + np.random.default_rng(0).normal(0, scatter, x.shape), ())
    assert schemes(design) == [("runs", ()), ("settings", ()), ("values", (0,)), ("values", (1,))]
    np.testing.assert_array_equal(design.column_folds[0].rows, np.flatnonzero(x[:, 0] == 0.5))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("count", [8, 30, 300])
def test_continuous_inputs_and_exact_doses_keep_their_values(count, seed):
    uniform = np.random.default_rng(seed).random(count)
    for column in (uniform, 10 ** (5 * uniform), np.resize([0.001, 0.01, 0.1, 1], count)):
        np.testing.assert_array_equal(nominal_values(column), column)


def test_inputs_that_only_change_together_are_held_out_together():
    parts = np.random.default_rng(0).random((10, 2)).repeat(4, axis=0)
    assert schemes(Design(np.c_[parts, np.tile(grid(4), (10, 1))], ()))[1:] == [("values", (0, 1)), ("values", (2,))]
    assert schemes(Design(np.c_[parts, np.arange(40) % 4], (4,))) == [("runs", ()), ("settings", ())]


def test_declared_groups_and_levels_with_no_run_have_their_folds():
    x = np.c_[np.random.default_rng(0).random(40), np.arange(40) % 4]
    assert schemes(Design(x, (5,), np.arange(40) // 5)) == [("groups", ()), ("levels", (1,))]


def test_leverage_is_the_variance_of_a_bayesian_quadratic_regression():
    generator = np.random.default_rng(0)
    x = np.c_[generator.dirichlet([1, 1, 1], 80), generator.integers(3, size=80)]
    new = np.c_[generator.random((50, 3)), generator.integers(3, size=50)]
    low, high = x[:, :3].min(0), x[:, :3].max(0)

    def features(rows):
        numbers = (rows[:, :3] - (low + high) / 2) / (high - low) * 12**0.5
        u = np.c_[numbers, (np.eye(3)[rows[:, 3].astype(int)] - 1 / 3) * 1.5**0.5] / 2
        return np.c_[np.ones(len(u)), u, (u[:, :, None] * u[:, None]).reshape(len(u), -1) / 2**0.5]

    excesses = []
    for noise in LEVERAGE_NOISES:

        def variance(runs, rows, noise=noise):
            covariance = np.linalg.inv(features(runs).T @ features(runs) / noise + np.eye(43))
            return ((features(rows) @ covariance) * features(rows)).sum(1)

        left_out = [variance(np.delete(x, run, 0), x[[run]])[0] for run in range(80)]
        excesses.append(variance(x, new) - LEVERAGE_MARGIN * np.quantile(left_out, 0.8) - noise)
    expected = LEVERAGE_FLOOR * np.max(excesses, axis=0).clip(min=0)
    assert ((expected > 0) & (expected < 2)).sum() > 10
    np.testing.assert_allclose(
        Design(x, (3,)).extrapolation(torch.tensor(new)).clamp(max=2), expected.clip(max=2), atol=1e-4
    )


def unusual_designs(generator):
    """Runs, their factors' numbers of levels, the inputs to blame, and rows within the ranges that are unlike them."""
    a, b, t = generator.random((3, 90))
    z = np.arange(90) % 3
    yield np.c_[a, z, z > 0], (3, 2), {1, 2}, np.c_[b, z, z == 0]  # pairings that were never run
    yield np.c_[(z + a) / 3, b, z], (3,), {0, 2}, np.c_[0.9 + t / 20, b, 0 * z]  # a window for each level
    yield np.c_[t, t**2, np.sin(3 * t)], (), {0, 1, 2}, np.c_[0.1 + a / 10, 0.8 + b / 10, t / 2 + 0.1]  # a trajectory
    lone = np.r_[np.c_[a, b, z % 2], [[0.5, 0.5, 2]]]
    yield lone, (3,), {2}, np.c_[0.85 + a / 10, b / 2 + 0.2, 0 * z + 2]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", range(4), ids=["pairings", "windows", "trajectory", "lone run"])
def test_hidden_extrapolation_is_flagged_and_traced_to_its_inputs(case, seed):
    x, level_counts, inputs, new = list(unusual_designs(np.random.default_rng(seed)))[case]
    design = Design(x, level_counts)
    untested = set(design.untested(lambda rows: rows))
    assert design.outside(new).mean() > 0.9 and not design.outside(x).any()
    assert untested and untested <= inputs


@pytest.mark.parametrize(("count", "inputs"), [(15, 2), (30, 4), (60, 8), (200, 3), (5_000, 6)])
def test_a_space_filling_design_flags_next_to_nothing(count, inputs):
    generator = np.random.default_rng(0)
    x, new = (np.c_[generator.random((rows, inputs)), np.arange(rows) % 3] for rows in (count, 2_000))
    design = Design(x, (3,))
    assert (design.extrapolation(torch.tensor(new)) > FLAGGED_FLOOR).double().mean() < 0.04
    assert design.untested(lambda rows: rows) == []


def test_new_settings_are_like_the_runs_where_settings_were_run_at_every_level():
    generator = np.random.default_rng(0)
    settings, new = generator.random((40, 8)), generator.uniform(0.1, 0.9, (300, 8))
    design = Design(np.column_stack([settings.repeat(3, axis=0), np.tile([0, 1, 2], 40)]), (3,))
    assert not design.extrapolation(torch.from_numpy(np.column_stack([new, np.arange(300) % 3]))).any()


def test_random_rows_are_like_random_runs_of_many_inputs():
    generator = np.random.default_rng(0)
    x = np.column_stack([generator.random((750, 9)), generator.integers(3, size=(750, 9))])
    assert (Design(x[:250], (3,) * 9).extrapolation(torch.from_numpy(x[250:])) > 0).double().mean() < 0.02
