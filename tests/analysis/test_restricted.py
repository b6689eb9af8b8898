"""Suggestions, effects and indices in spaces with scales, steps, conditions and rules."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch import analysis
from tests.space.random_spaces import random_space

SPACE = qq.Space(
    {
        **dict.fromkeys("abc", (0, 1)),
        "dose": qq.Range(0.01, 100, log=True),
        "plies": qq.Range(1, 4, step=1),
        "filler": ["none", "talc"],
        "amount": qq.Range(1, 3, when={"filler": "talc"}),
        "bath": ["oil", "water"],
    },
    constraints=["a + b + c = 1", "c <= 0.5"],
    forbidden=[{"filler": "talc", "bath": "water"}],
)


def fit(space, runs, y, **options):
    return qq.Emulator(kernel="ec", space=space, inference=qq.MAP(starts=1), **options).fit(runs, y)


def truth(runs):
    return 6 * runs.a + np.log10(runs.dose) + runs.plies + runs.amount.fillna(0)


@cache
def fitted():
    runs = qq.designs.maximin_lhd(SPACE, 45)
    return fit(SPACE, runs, truth(runs) + np.random.default_rng(0).normal(0, 0.01, 45), trend="linear")


@pytest.mark.parametrize("seed", range(8))
def test_every_suggestion_lies_in_a_random_space(seed):
    space, check = random_space(seed)
    runs = qq.designs.lhd(space, 20, seed=seed)
    y = runs[list("abcde")].fillna(0).sum(axis=1) + runs.free
    model = fit(space, runs, y)
    for aim in ({"goal": "explore"}, {"goal": "maximize"}, {"goal": "contour", "level": y.median()}):
        batch = analysis.suggest(model, 4, seed=seed, **aim)
        check(batch)
        assert len(batch) == 4 and not pd.concat([runs, batch]).duplicated().any()


def test_the_search_reaches_a_corner_of_the_region():
    assert truth(analysis.suggest(fitted(), goal="maximize")).item() > 14.5  # of 15


def test_a_finite_space_is_used_up():
    space = qq.Space(dict.fromkeys("ab", qq.Range(0, 3, step=1)), constraints=["a + b <= 3"])
    runs = qq.designs.maximin_lhd(space, 7)
    model = fit(space, runs, runs.a - runs.b)
    together = pd.concat([runs, analysis.suggest(model, 3, goal="maximize")])
    assert sorted(map(tuple, together.to_numpy())) == [run for run in np.ndindex(4, 4) if sum(run) <= 3]
    with pytest.raises(qq.InputError, match="Only 3 of the 10 allowed runs"):
        analysis.suggest(model, 4)


def test_candidates_that_cannot_be_made_are_left_out():
    good = qq.designs.lhd(SPACE, 3, seed=5).assign(dose=200.0)
    bad = good.assign(a=1.0, plies=4).set_axis([7, 8, 9])
    with pytest.warns(qq.QQGPWarning, match="3 of the 6 candidates break"):
        chosen = analysis.suggest(fitted(), 3, goal="maximize", candidates=pd.concat([bad, good]))
    assert sorted(chosen.index) == [0, 1, 2]
    with pytest.raises(qq.InputError, match="nothing to suggest: 3 of the 3"):
        analysis.suggest(fitted(), candidates=bad)


def test_effects_follow_the_scales():
    dose = analysis.main_effect(fitted(), "dose", points=5)
    np.testing.assert_allclose(dose.table.index, [0.01, 0.1, 1, 10, 100])
    np.testing.assert_allclose(dose.table.effect, [-2, -1, 0, 1, 2], atol=0.05)
    assert dose.plot().get_xscale() == "log"
    plies = analysis.main_effect(fitted(), "plies").table.effect
    assert plies.to_dict() == pytest.approx({1: -1.5, 2: -0.5, 3: 0.5, 4: 1.5}, abs=0.05)


def test_effects_average_over_allowed_runs():
    effect = analysis.main_effect(fitted(), "c", points=3).table.effect  # a is half of what c leaves
    assert effect.to_dict() == pytest.approx({0: 0.75, 0.25: 0, 0.5: -0.75}, abs=0.1)
    amount = analysis.main_effect(fitted(), "amount", points=3).table.effect  # not diluted by runs with no filler
    np.testing.assert_allclose(amount, [-1, 0, 1], atol=0.05)
    pairs = analysis.interaction(fitted(), "filler", "bath")
    assert pairs.table.isna().all(axis=1).tolist() == [False, False, False, True]
    assert pairs.table["mean"]["talc", "oil"] - pairs.table["mean"]["none", "oil"] == pytest.approx(2, abs=0.1)


def test_effects_that_no_run_has_are_refused():
    exclusive = {name: qq.Range(0, 1, when={"z": name}) for name in "uv"}
    space = qq.Space({"z": ["u", "v"], "a": (0, 1), "b": (0, 1), "c": (0, 1), **exclusive})
    runs = qq.designs.lhd(space, 12)
    with pytest.raises(qq.InputError, match="u and v never apply in the same run"):
        analysis.interaction(fit(space, runs, runs.a), "u", "v")
    space = qq.Space(space.inputs, forbidden=[{"z": "u"}])
    runs = qq.designs.lhd(space, 12)
    with pytest.raises(qq.InputError, match="No allowed run has any of the values tried for u"):
        analysis.main_effect(fit(space, runs, runs.a), "u")


def test_tied_inputs_share_a_sobol_index():
    with pytest.warns(qq.QQGPWarning, match=r"not defined for single inputs.*\(a, b, c\) and for \(filler, bath\)"):
        table = analysis.sobol_indices(fitted()).table
    parts = np.random.default_rng(0).dirichlet(np.ones(3), 100_000)
    variances = {"a, b, c": 36 * parts[parts[:, 2] <= 0.5, 0].var(), "dose": 16 / 12, "plies": 15 / 12}
    variances |= {"filler, bath": 8 / 9, "amount": 1 / 27}  # talc is in one of the three allowed pairs
    whole = sum(variances.values()) + 2 / 27
    assert table["first"].to_dict() == pytest.approx({name: v / whole for name, v in variances.items()}, abs=0.03)


def test_the_report_states_the_rules(tmp_path):
    page = analysis.report(fitted(), tmp_path / "report.html").read_text("utf-8")
    for words in ("There is one index for (a, b, c)", "amount applies only where", "c &lt;= 0.5", "No run in which"):
        assert words in page
    assert "The runs cover c " not in page
