"""Updates that edit runs or go beyond the ranges, in Python."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from tests.emulators.default.cases import table, truth

X, Y = table(30)
NEW = table(10, seed=9)[0]
BEYOND = NEW.assign(u=NEW.u + 1)


def named(**options):
    return qq.Emulator(kernel="ec", **options)


@pytest.mark.parametrize("curve", [False, True])
def test_the_whole_sheet_gives_the_model_of_a_fresh_fit(curve):
    def model():
        return qq.CurveEmulator(model="pointwise", kernel="ec") if curve else named(outliers=False)

    y, lots = np.outer(Y, [1, 2]), X.index // 3
    first = y * np.where(X.index == 4, 10, 1)[:, None]
    updated = model().fit(X[:25], first[:25], groups=lots[:25], failed=X[25:28])
    sheet = {"groups": lots[2:27], "failed": X[27:]}
    updated.update(X[2:27], y[2:27], whole=True, **sheet)
    fresh = model().fit(X[2:27], y[2:27], **sheet)
    assert updated.space_ == fresh.space_ and updated.groups_ == fresh.groups_ and updated.rows_.equals(fresh.rows_)
    np.testing.assert_allclose(updated.failed_, fresh.failed_, atol=1e-14)
    np.testing.assert_allclose(updated.predict(NEW), fresh.predict(NEW), atol=1e-4)


def test_new_rows_fill_in_failures_and_gaps():
    both = pd.DataFrame({"y": Y, "cost": X.u + 2})
    first = both[:26].assign(cost=both.cost[:20])
    model = named().fit(X[:26], first, failed=X[26:]).update(X[20:28], both[20:28])
    np.testing.assert_array_equal(model.y_, both[:28])
    assert len(model.failed_) == 2
    apart = named().fit(X[:26], first, failed=X[26:]).update(X[20:28], both[20:28], whole=False)
    assert (len(apart.y_), len(apart.failed_)) == (34, 4)


def test_a_sheet_that_is_given_as_new_rows_names_the_option():
    with pytest.warns(qq.QQGPWarning, match="repeats 25 runs.*whole=True.*whole=False"):
        assert len(named().fit(X[:25], Y[:25]).update(X, Y).x_) == 55
    with pytest.raises(qq.InputError, match="`whole` must be True, False"):
        named().fit(X, Y).update(X, Y, whole="yes")


def test_a_correction_overrides_refit_and_says_so():
    with pytest.warns(qq.QQGPWarning, match="fresh fit, in spite of refit=False"):
        assert len(named().fit(X, Y).update(X[1:], Y[1:], whole=True, refit=False).x_) == 29


@pytest.mark.parametrize("refit", [True, False])
def test_ranges_that_were_read_off_the_runs_grow_with_them(refit, tmp_path):
    def value(rows):
        return 5 * rows.u + np.sin(3 * rows.v)

    model = named().fit(X, value(X))
    encoded = model.space_.encode(NEW)
    model.update(BEYOND, value(BEYOND), refit=refit).save(tmp_path / "m")
    model = qq.load(tmp_path / "m")
    assert model.space_.ranges["u"] == (X.u.min(), BEYOND.u.max())
    assert refit or (model.space_.encode(NEW) == encoded).all()
    assert not model.predict_distribution(BEYOND).outside.any()
    best = qq.analysis.optimum(model, "maximize").table
    assert best.u.item() == pytest.approx(BEYOND.u.max(), abs=0.01) and best["mean"].item() > value(BEYOND).max() - 0.05
    np.testing.assert_allclose(model.gradient(BEYOND).u, 5, atol=0.2)
    assert qq.designs.maximin_lhd(model.space_, 40).u.max() > 0.95 * BEYOND.u.max()


def test_declared_ranges_stay_and_others_keep_the_ends_that_no_run_set():
    declared = qq.Space.from_data(X).observing(["v"])
    assert named(space=declared).fit(X, Y).update(BEYOND, truth(BEYOND)).space_.ranges["u"] == declared.ranges["u"]
    candidates = qq.Space.from_data(pd.concat([X, BEYOND]))
    assert named(space=candidates).fit(X, Y).update(X[9:], Y[9:], whole=True).space_.ranges["u"][1] == BEYOND.u.max()


def test_a_replicate_stays_one_after_the_inputs_are_encoded_anew():
    model = named().fit(X, Y).update(BEYOND, truth(BEYOND)).update(X[:15], Y[:15] + 0.01)
    assert len(np.unique(model.x_, axis=0)) == 40


def test_an_input_may_apply_only_from_some_count_on():
    def trials(count, most, seed):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame({"layers": rng.integers(1, most + 1, count), "rate": rng.random(count)})
        rows["third"] = np.where(rows.layers >= 3, rng.uniform(16, 256, count), np.nan)
        rows["gate"] = pd.Series(rng.choice(["relu", "tanh"], count)).where(rows.layers >= 2)
        return rows, rows.rate + rows.third.fillna(0) / 100

    with pytest.warns(qq.QQGPWarning, match="'third' .* only where layers is 3 or 4|'gate' .* layers is 2 to 4"):
        model = named().fit(*trials(50, 4, 0))
    assert model.score(*trials(50, 4, 1)) > 0.99
    batch = qq.analysis.suggest(model, 8)
    assert (batch.third.isna() == (batch.layers < 3)).all() and (batch.gate.isna() == (batch.layers < 2)).all()
    with pytest.warns(qq.QQGPWarning, match="only where layers is . to 5"):
        assert model.update(*trials(30, 5, 2)).score(*trials(50, 5, 3)) > 0.99


def test_empty_cells_that_no_input_explains_get_a_remedy():
    with pytest.raises(qq.InputError, match=r"'v' has a missing value.*declare where it does with `when`.*such as 0"):
        named().fit(X.assign(v=X.v.where(X.u > 0.3)), Y)


def test_an_input_may_be_fixed_a_little_beyond_the_runs():
    rows = X.assign(u=(20 + 39 * (X.u - X.u.min()) / np.ptp(X.u)).round())
    model = named().fit(rows, rows.u + np.sin(3 * rows.v))
    best = qq.analysis.optimum(model, "maximize", fixed={"u": 61}).table
    assert best.u.item() == 61 and best.outside.item() and best["mean"].item() == pytest.approx(62, abs=0.1)
    assert (qq.analysis.suggest(model, 2, fixed={"u": 18.5}).u == 18.5).all()
    with pytest.raises(qq.InputError, match="610 for 'u', but the runs cover only the range 20 to 59"):
        qq.analysis.suggest(model, fixed={"u": 610})
    declared = named(space=model.space_.observing([])).fit(rows, Y)
    with pytest.raises(qq.InputError, match="61 for 'u', but its range is declared as 20 to 59"):
        qq.analysis.suggest(declared, fixed={"u": 61})
