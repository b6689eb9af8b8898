"""Responses that were measured in some runs alone, and runs that gave none."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from tests.emulators.default.cases import table

X, Y = table(40)
NEW = table(20, seed=9)[0]
SPACE = qq.Space.from_data(X)
BOTH = pd.DataFrame({"full": Y, "part": np.where(np.arange(40) % 2, np.nan, 5 - Y)})


def named(**options):
    return qq.Emulator(kernel="ec", **options)


def test_each_response_is_fitted_to_its_own_runs(tmp_path):
    named().fit(X, BOTH).save(tmp_path / "m")
    model, alone = qq.load(tmp_path / "m"), named(space=SPACE).fit(X[::2], BOTH.part[::2])
    np.testing.assert_allclose(model.predict(NEW), np.c_[named().fit(X, Y).predict(NEW), alone.predict(NEW)])
    assert [summary.runs for summary in model.summary().values()] == [40, 20]
    loo = model.loo()
    assert (loo.rmse[1], loo.r2[1], loo.coverage()[1]) == pytest.approx(
        (alone.loo().rmse, alone.loo().r2, alone.loo().coverage())
    )
    np.testing.assert_allclose(loo.mean[1::2, 1], alone.predict(X[1::2]))
    assert list(qq.analysis.leave_one_out(model, response="part").table.index) == list(range(0, 40, 2))


def test_an_update_changes_only_the_responses_that_it_measured():
    variances = BOTH * 0 + 0.01
    model = named().fit(X[:30], BOTH[:30], variances[:30])
    before = model.predict(NEW)
    after = model.update(X[31::2], BOTH[31::2], variances[31::2]).predict(NEW)
    assert (after[:, 1] == before[:, 1]).all() and (after[:, 0] != before[:, 0]).all()


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (BOTH.mask(BOTH.index.to_series() == 3, axis=0), "Every response has a missing value .* row 3.*failed="),
        (BOTH.part, "'part' has a missing value .* row 1, .*failed="),
        (BOTH.assign(part=[1.0] + [np.nan] * 39), "'part' was measured in 1"),
    ],
)
def test_a_run_or_a_response_with_too_little_is_refused(y, message):
    with pytest.raises(qq.InputError, match=message):
        named().fit(X, y)


@pytest.mark.parametrize("curve", [False, True])
def test_failed_runs_are_kept_and_widen_the_space(curve, tmp_path):
    model, y = (qq.CurveEmulator(model="pointwise", kernel="ec"), np.outer(Y, [1, 2])) if curve else (named(), Y)
    failed = NEW[:2].assign(u=[1.5, 0.5], kind=["p", "never worked"])
    model.fit(X, y, failed=failed).update(failed=NEW[2:3]).save(tmp_path / "m")
    loaded = qq.load(tmp_path / "m")
    kept = loaded.space_.decode(loaded.failed_)
    np.testing.assert_allclose(kept.u, [1.5, 0.5, NEW.u[2]])
    assert kept.kind[1] == "never worked" and "3 failed runs are kept" in str(loaded.summary())
    assert loaded.predict_distribution(NEW[2:3]).outside.all()
    with pytest.raises(qq.InputError, match=r"`failed`.*unknown level 'x'"):
        loaded.update(X[:1], y[:1], failed=NEW[:1].assign(kind="x"))
    assert (len(loaded.x_), len(loaded.failed_)) == (40, 3)
