"""Runs that are wrong, and runs that only look so."""

import numpy as np
import pytest

import qqgp_torch as qq
from qqgp_torch.auto.outliers import penalties
from tests.emulators.default.cases import inputs, quick, rmse, table, truth

X, Y = table(80)
X.index = [f"run {k}" for k in range(80)]
WRONG = Y + np.bincount([5, 33], [7, -2], 80)
NEW, TRUTH = table(500, seed=9, noise=0)


def test_typos_are_named_once_and_do_little_harm(tmp_path):
    with pytest.warns(qq.QQGPWarning, match="Rows 'run 5', 'run 33' of 'y' are outliers") as caught:
        model = quick().fit(X, WRONG)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert rmse(model.predict(NEW), TRUTH) < 1.25 * rmse(quick().fit(X, Y).predict(NEW), TRUTH)
    model.update(NEW[:3], TRUTH[:3]).save(tmp_path / "m")  # with no second warning
    loaded = qq.load(tmp_path / "m")
    assert loaded.summary().outliers == ["run 5", "run 33"] and loaded.loo().observed[5] == WRONG[5]
    qq.analysis.report(loaded, tmp_path / "r.html")
    assert "run 33" in (tmp_path / "r.html").read_text("utf-8")


def test_a_typo_that_arrives_with_an_update_is_named():
    model = quick().fit(X[:70], Y[:70])
    with pytest.warns(qq.QQGPWarning, match="Row 'run 75' of 'y' is an outlier"):
        model.update(X[70:], Y[70:] + 6 * (X.index[70:] == "run 75"))


@pytest.mark.parametrize(
    ("options", "fate", "resisted"),
    [({"kernel": "ec"}, "still follows", False), ({"kernel": "ec", "outliers": True}, "no weight", True)],
)
def test_a_named_kernel_resists_only_on_request(options, fate, resisted):
    with pytest.warns(qq.QQGPWarning, match=f"'run 5', 'run 33'.*{fate}"):
        model = quick(**options).fit(X, WRONG)
    assert (rmse(model.predict(NEW), TRUTH) < 0.1) == resisted


def test_the_check_can_be_switched_off():
    assert quick(outliers=False).fit(X, WRONG).summary().outliers == []


@pytest.mark.filterwarnings("ignore:Rows? .* outlier")
def test_no_noise_still_interpolates():
    np.testing.assert_allclose(quick(noise=0).fit(X, WRONG).predict(X), WRONG, atol=1e-3)


@pytest.mark.parametrize("feature", ["peak", "step", "rare level"])
def test_real_features_are_no_outliers(feature):
    rows = inputs(120)
    rows.loc[:1, "kind"] = "s" if feature == "rare level" else "p"
    added = {
        "peak": 5 * np.exp(-((rows.u - 0.5) ** 2 + (rows.v - 0.5) ** 2) / 0.02),
        "step": 4.0 * (rows.u > 0.7),
        "rare level": 8.0 * (rows.kind == "s"),
    }
    assert quick().fit(rows, truth(rows) + added[feature]).summary().outliers == []


def test_a_penalty_in_one_corner_leaves_the_rest_alone():
    failed, fine = (X.u + X.v > 1.55).to_numpy(), (NEW.u + NEW.v < 1.4).to_numpy()
    with pytest.warns(qq.QQGPWarning, match="are outliers"):
        model = quick().fit(X, np.where(failed, 1000.0, Y))
    assert model.summary().outliers == list(X.index[failed])
    assert rmse(model.predict(NEW[fine]), TRUTH[fine]) < 0.06
    assert not model.summary().verdict.accurate and "outlying runs" in model.summary().verdict.headline
    outside = model.predict_distribution(NEW).outside
    assert outside[NEW.u + NEW.v > 1.7].mean() > 0.6 > 0.2 > outside[fine].mean()


@pytest.mark.filterwarnings("ignore:Rows? .* outlier")
def test_a_repeat_with_the_same_result_confirms_a_run():
    y = truth(X) + 3.0 * (X.index == "run 7")
    model = quick().fit(X, y)
    assert model.summary().outliers == ["run 7"]
    assert model.update(X[7:8], y[7:8]).summary().outliers == []


def test_a_typo_that_came_without_a_refit_is_found_by_the_next_one():
    model = quick().fit(X[:70], Y[:70]).update(X[70:71], Y[70:71] + 5, refit=False)
    with pytest.warns(qq.QQGPWarning, match="Row 'run 70' of 'y' is an outlier"):
        model.update(X[71:72], Y[71:72])


def test_a_surprise_is_no_outlier_at_a_level_whose_other_runs_miss_by_as_much():
    rows = inputs(150).assign(kind=["p"] * 130 + ["q"] * 20)
    y = truth(rows) + np.where(rows.kind == "q", 0.5, 0.005) * np.random.default_rng(0).standard_normal(150)
    assert quick().fit(rows, y).summary().outliers == []


@pytest.mark.filterwarnings("ignore:Rows? .* outlier")
@pytest.mark.parametrize("seed", range(3))
def test_a_learned_scale_does_not_bend_to_hide_typos(seed):
    rows, y = table(100, seed)
    assert qq.Emulator().fit(rows, y + np.bincount([11, 52, 90], [9, -7, 2], 100)).summary().outliers == [11, 52, 90]


@pytest.mark.parametrize(("marker", "offset", "share"), [(-1, 4, 0.35), (-1, 100, 0.1), (9999, 0, 0.6)])
def test_a_marker_of_failure_is_left_out_however_near_or_common(marker, offset, share):
    failed = np.random.default_rng(0).random(80) < share
    with pytest.warns(qq.QQGPWarning, match=f"with the value {marker} count as failed"):
        model = quick().fit(X, np.where(failed, marker, 2 * offset + (1 + offset / 4) * Y))
    assert model.summary().outliers == list(X.index[failed])


@pytest.mark.filterwarnings("ignore:The emulator of")
def test_a_shared_value_that_is_fitted_is_asked_about():
    failed = np.random.default_rng(0).random(80) < 0.35
    with pytest.warns(qq.QQGPWarning, match="exactly 0 for 'y'.*failed="):
        quick(kernel="ec").fit(X, np.where(failed, 0, 15 + Y))
    with pytest.warns(qq.QQGPWarning, match="are -1 throughout.*failed="):
        qq.CurveEmulator(model="separable", kernel="ec").fit(X, np.where(failed[:, None], -1, np.outer(9 + Y, [1, 2])))
    with pytest.raises(qq.InputError, match=r"is -1 in row .* marks a failed run"):
        quick(bounds=(0, 100)).fit(X, np.where(failed, -1, 15 + Y))


@pytest.mark.filterwarnings("ignore:Rows? .* outlier", "ignore:The emulator of", "ignore:Several runs have exactly")
@pytest.mark.parametrize(("limit", "bounds"), [(100, (0, 100)), (100, None), (135, None), (0, (0, None))])
def test_neighbours_at_a_limit_are_results(limit, bounds):
    rows = inputs(50)
    rows.loc[:4, ["u", "v"]] = 0.4 + 0.02 * np.random.default_rng(0).standard_normal((5, 2))
    rows.loc[:4, ["w", "kind"]] = rows.loc[0, ["w", "kind"]].to_numpy()
    y = np.where(rows.index < 5, limit, abs(limit - 90) + truth(rows))
    assert not set(quick(bounds=bounds).fit(rows, y).summary().outliers) & set(range(5))


def shared_extreme(kind):
    """Runs (60, 2) of which a few share the value 100, more than four ranges above the others."""
    generator = np.random.default_rng(0)
    x = generator.random((200, 2))
    x = x[np.abs(x.sum(axis=1) - 1.5) > 0.06][:60]
    drive = x.sum(axis=1) - 1.5
    if kind == "crowded":
        x[:5] = 0.3 + 0.01 * generator.standard_normal((5, 2))
    steep, gentle = 100 * np.exp(10 * np.minimum(drive, 0) - 1.7) + 0.02 * x[:, 0], 5 + 2 * drive
    tied = {"crowded": np.arange(60) < 5, "band": np.abs(x[:, 0] - 0.5) < 0.08, "apart": drive < -1}.get(
        kind, drive > 0
    )
    return x, np.where(tied, 100, steep if kind in ("climbing", "apart") else gentle), tied


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (0.01, 0), (0.37, 0), (1e4, 0), (1, 273.15), (-0.01, 0), (-3, 8)])
@pytest.mark.parametrize("kind", ["climbing", "crowded", "corner", "band", "apart"])
def test_a_limit_is_told_from_a_penalty_in_any_units(kind, unit, origin):
    x, y, tied = shared_extreme(kind)
    assert tied.sum() > 2 and 100 - y[~tied].max() > 4 * np.ptp(y[~tied])
    left_out = [] if kind in ("climbing", "crowded") else np.flatnonzero(tied).tolist()
    assert penalties(x, origin + unit * y, 2, (-np.inf, np.inf)).tolist() == left_out


@pytest.mark.filterwarnings("ignore:The emulator of")
def test_a_response_that_saturates_gets_the_same_fit_in_any_units():
    x, y, tied = shared_extreme("climbing")
    predictions = []
    for unit in (1, 0.37, 1e4):
        with pytest.warns(qq.QQGPWarning, match="were fitted as results"):
            predictions.append(quick().fit(x, unit * y).predict(x) / unit)
    assert predictions[0][tied].min() > 80 and np.ptp(predictions, axis=0).max() < 0.5


@pytest.mark.filterwarnings("ignore:Rows? .* outlier", "ignore:The emulator of")
def test_a_suspect_best_run_is_made_again_once():
    rows, y = X.reset_index(drop=True), Y + 6.0 * (X.index == "run 7")
    model = quick().fit(rows, y)
    with pytest.warns(qq.QQGPWarning, match="this optimum ignores it"):
        qq.analysis.optimum(model, "maximize")
    with pytest.warns(qq.QQGPWarning, match="begins with 1 of the runs that were left out"):
        batch = qq.analysis.suggest(model, 2, goal="maximize")
        assert qq.analysis.suggest(model, goal="maximize", candidates=rows[5:9]).index.tolist() == [7]
    assert len(batch) == 2 and batch.u[0] == pytest.approx(rows.u[7]) != batch.u[1]
    for others in ({"goal": "minimize"}, {"goal": "maximize", "pending": batch[:1]}):
        assert qq.analysis.suggest(model, **others).u[0] != pytest.approx(rows.u[7])
    assert model.update(batch[:1], y[7:8] + 0.03).summary().outliers == []
    refuted = quick().fit(rows, y).update(batch[:1], Y[7:8])
    assert refuted.summary().outliers == [7]
    assert qq.analysis.suggest(refuted, goal="maximize").u[0] != pytest.approx(rows.u[7])
