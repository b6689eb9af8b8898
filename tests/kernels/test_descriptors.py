import numpy as np
import pandas as pd
import pytest
import torch

import qqgp_torch as qq

TABLE = pd.DataFrame({"size": [3.0, 1.0, 40.0, 2.0], "polar": [0.1, 0.5, 0.3, 0.9]}, index=[*"abcd"])


def test_the_level_correlation_is_its_formula():
    kernel = qq.kernels.ProductKernel(0, [4], descriptors=[TABLE.assign(still=1, twin=-TABLE["size"])])
    kernel.levels_0, kernel.descriptor_own_0, kernel.descriptor_rate_0, kernel.descriptor_relevance_0 = 0.7, 0.2, 3, 0.5
    ranks = np.array([[3, 1], [1, 3], [4, 2], [2, 4]]) / np.std([1, 2, 3, 4])
    expected = [
        [np.exp(-1.5 * np.abs(u - v).mean()) * (1 if r == s else 0.8 + 0.2 * np.exp(-0.7)) for s, v in enumerate(ranks)]
        for r, u in enumerate(ranks)
    ]
    np.testing.assert_allclose(kernel(torch.arange(4.0).double()[:, None]).to_dense().detach(), expected)


@pytest.mark.parametrize(
    "given", [TABLE[::-1], TABLE.reset_index(), TABLE.to_numpy(), TABLE.to_dict("index"), TABLE.T.to_dict("list")]
)
def test_any_table_is_matched_by_level(given):
    assert qq.Factor([*"abcd"], descriptors=given).descriptors == tuple(map(tuple, TABLE.to_numpy()))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (TABLE[:3], "no row for the level 'd'"),
        (pd.concat([TABLE, TABLE[:1]]), "several rows for the level 'a'"),
        (TABLE.assign(polar=[1, np.nan, 2, 3]), "'polar' has a missing value .* row b"),
        (np.ones((3, 2)), "3 rows with no labels, for 4 levels"),
        ("solvents.csv", "must be a table"),
    ],
)
def test_bad_descriptors_are_named(given, message):
    with pytest.raises(qq.InputError, match=message):
        qq.Factor([*"abcd"], descriptors=given)


@pytest.mark.parametrize("telling", [True, False])
def test_a_level_that_was_never_run_is_predicted_as_far_as_its_descriptors_tell(telling, tmp_path):
    generator = np.random.default_rng(0)
    descriptors, X = (
        generator.normal(size=(24, 6)),
        pd.DataFrame({"x": generator.random(360), "z": np.arange(360) % 24}),
    )
    effect = np.tanh(descriptors[:, 2] if telling else generator.normal(size=24))
    y, new = np.sin(3 * X.x) + effect[X.z] * (1 + X.x) + generator.normal(0, 0.05, 360), (X.z >= 16).to_numpy()
    train, errors = ~new & (X.index < 144), []
    for own in (None, descriptors):
        space = qq.Space({"x": (0, 1), "z": qq.Factor(range(24), descriptors=own)})
        qq.Emulator(effort="quick", space=space).fit(X[train], y[train]).save(tmp_path / "m")
        prediction = qq.load(tmp_path / "m").predict_distribution(X)
        errors.append([np.sqrt(np.mean((prediction.mean - y)[rows] ** 2)) for rows in (new, ~new & ~train)])
    lower, upper = prediction.interval()
    assert errors[1][0] < (0.4 if telling else 1.4) * errors[0][0] and errors[1][1] < 1.15 * errors[0][1]
    assert ((lower <= y) & (y <= upper))[new].mean() > 0.8


def test_the_priors_lean_on_descriptors_only_for_a_factor_with_a_level_that_was_never_run(tmp_path):
    space = qq.Space({"x": (0, 1)} | dict.fromkeys(["all", "some"], qq.Factor([*"abcd"], descriptors=TABLE)))
    X = pd.DataFrame({"x": np.linspace(0, 1, 12), "all": [*"abcd"] * 3, "some": [*"abc"] * 4})
    qq.Emulator(effort="quick", space=space).fit(X, np.sin(3 * X.x) + (X["all"] == "a")).save(tmp_path / "m")
    kernel = qq.load(tmp_path / "m").models_[0].ensemble.members[0].process.kernel
    all_run, one_unrun = (kernel.declared[f"descriptor_own_{factor}"].centre for factor in (0, 1))
    assert one_unrun < all_run  # the share of a level that its descriptors are expected to leave unexplained
