"""Rules that are read off the runs."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch.space.inferred import with_inferred_rules


def recipes(n=30, seed=0):
    generator = np.random.default_rng(seed)
    X = pd.DataFrame(100 * generator.dirichlet([3, 3, 3], n), columns=["resin", "glass fibre", "binder"]).round(1)
    X = X.assign(
        plies=generator.integers(2, 13, n), heat=generator.random(n), filler=np.resize(["none", "talc", "clay"], n)
    )
    filled = X.filler != "none"
    return X.assign(amount=generator.uniform(1, 5, n), grind=np.resize(["fine", "coarse"], n)).assign(
        amount=lambda rows: rows.amount.where(filled), grind=lambda rows: rows.grind.where(filled)
    )


def rules(X):
    space = qq.Space.from_data(X)
    return with_inferred_rules(space, space.encode(X))


def test_suggestions_keep_what_every_run_kept(tmp_path):
    X = recipes()
    y = X.resin / 50 - (X.plies - 6.4) ** 2 / 20 + X.amount.fillna(0) / 4 + (X.grind == "fine")
    with pytest.warns(qq.QQGPWarning, match="has a value only where filler is 'clay' or 'talc'") as caught:
        qq.Emulator(kernel="ec").fit(X, y).save(tmp_path / "m")
    model = qq.load(tmp_path / "m")
    batch = pd.concat([qq.analysis.suggest(model, 4, goal=goal) for goal in ("explore", "maximize")])
    np.testing.assert_allclose(batch.iloc[:, :3].sum(axis=1), 100)
    assert batch.plies.dtype.kind == "i" and (batch.heat % 1 != 0).any() and len(caught) == 2
    assert (batch.amount.isna() == (batch.filler == "none")).all() and (batch.grind.isna() == batch.amount.isna()).all()
    said = " ".join(model.summary().inferred)
    assert "whole numbers for 'plies'" in said and "'binder' add up to 100" in said and "'grind' has a value" in said
    assert not model.predict_distribution(X[:5].assign(plies=6.5)).outside.all()  # a prediction needs no whole number
    assert (qq.analysis.suggest(model, fixed={"plies": 6.5, "grind": "fine"}).grind == "fine").all()


def test_two_blends_stay_apart_and_other_ties_are_none():
    generator = np.random.default_rng(0)
    X = pd.DataFrame(np.c_[generator.dirichlet([1, 1], 20), 5 * generator.dirichlet([1, 1, 1], 20)], columns=[*"abcde"])
    assert sorted(rules(X).constraints) == ["`a` + `b` = 1.0", "`c` + `d` + `e` = 5.0"]
    assert rules(X.assign(b=2 * X.a, e=X.e + generator.normal(0, 0.3, 20))).constraints == ()
    assert rules(X[:4]).constraints == ()


def test_a_declared_space_is_taken_as_it_is():
    X, space = pd.DataFrame({"n": np.arange(2.0, 12)}), qq.Space({"n": (2, 11)})
    assert qq.analysis.suggest(qq.Emulator(kernel="ec", space=space).fit(X, np.sin(X.n))).n[0] % 1
    with pytest.warns(qq.QQGPWarning, match="Too few runs with whole numbers"):
        assert qq.analysis.suggest(qq.Emulator(kernel="ec").fit(X, np.sin(X.n))).n[0] % 1


@pytest.mark.parametrize("row", [1, 0])
def test_any_other_empty_cell_is_an_error(row):
    X = recipes().drop(columns="grind")
    X.loc[row, "amount"] = np.nan if row else 2.0
    with pytest.raises(qq.InputError, match=r"'amount' has a missing value .* in row"):
        qq.Space.from_data(X)


def test_a_conditional_factor_in_designs_and_bans():
    grind = qq.Factor(["fine", "coarse"], when={"filler": ["talc", "clay"]})
    space = qq.Space({"x": (0, 1), "filler": ["none", "talc", "clay"], "grind": grind}, forbidden=[{"grind": "fine"}])
    X = qq.designs.maximin_lhd(qq.Space.from_dict(space.to_dict()), 12)
    assert set(X.grind[X.filler != "none"]) == {"coarse"} and X.grind[X.filler == "none"].isna().all()
    assert X.filler.nunique() == 3 and space.allows(space.encode(X)).all()
