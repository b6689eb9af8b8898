"""Designs that tempt a model to claim too much. Each test bounds coverage from below and width from above."""

import itertools

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from tests.emulators.default.cases import covered, excess_width, inputs, quick, table, truth

SEEDS = range(4)


def assert_honest(results, least=0.91, widest=1.5):
    """`results` has a prediction and the observed values for each of several tables."""
    results = list(results)
    assert np.mean([covered(*result).mean() for result in results]) > least
    assert np.median([excess_width(*result) for result in results]) < widest


def noise(count, std, seed):
    return std * np.random.default_rng([seed, 7]).standard_normal(count)


def test_a_well_filled_space_is_certified_and_nothing_in_it_is_flagged():
    model, (new, y) = quick().fit(*table(90)), table(600, seed=9)
    inner = new[(new[[*"uvw"]] - 0.5).abs().max(axis=1) < 0.45]
    assert model.summary().verdict.accurate and model.summary().design == "space-filling"
    assert not model.predict_distribution(inner).outside.any()
    assert_honest([(model.predict_distribution(new), y)], widest=1.35)


def test_a_factorial_is_sure_at_its_values_and_unsure_between_them():
    def response(X):
        return 40 * X.u / (0.12 + X.u) + 10 * X.v + 4 * (X.kind == "q")

    X = pd.DataFrame(itertools.product([0, 0.5, 1], [0, 0.5, 1], "pqr"), columns=["u", "v", "kind"])
    new, between, at = inputs(500, seed=9).drop(columns="w"), [], []
    for seed in range(24):  # 27 runs tell the noise so roughly that one table's coverage ranges from 0.75 to 1
        model = qq.Emulator().fit(X, response(X) + noise(27, 0.7, seed))
        between.append((model.predict_distribution(new), response(new) + noise(500, 0.7, 99)))
        again = X.loc[X.index.repeat(20)]
        at.append((model.predict_distribution(again), response(again) + noise(540, 0.7, 99)))
    assert_honest(between, least=0.86, widest=1.8)
    assert_honest(at, widest=1.7)
    summary = model.summary()
    assert summary.design == "factorial" and not summary.verdict.accurate and "values of u" in summary.checks.index
    assert "more values of 'u'" in summary.verdict.remedy


@pytest.mark.parametrize("history", ["named kernel", "default", "updated default"])
def test_replicates_do_not_vouch_for_new_settings(history, tmp_path):
    def response(X):
        return np.sin(7 * X.u + 3 * X.v) * np.cos(5 * X.w)

    X = inputs(15).drop(columns="kind").loc[np.arange(15).repeat(5)]
    model = quick(kernel="ezgp" if history == "named kernel" else "auto").fit(X, response(X) + noise(75, 0.05, 0))
    if history == "updated default":
        model.update(X, response(X) + noise(75, 0.05, 1))
    verdict, new = model.summary().verdict, inputs(500, seed=9)
    assert model.score(new, response(new)) < 0.6
    assert verdict.r2 < 0.7 and not verdict.accurate and "new settings" in verdict.remedy
    assert qq.analysis.leave_one_out(model).r2 < 0.8 and qq.analysis.leave_one_out(model).verdict == verdict
    qq.analysis.report(model, tmp_path / "r.html")
    assert verdict.headline in (tmp_path / "r.html").read_text("utf-8")


def test_readings_of_one_specimen_are_not_new_specimens():
    def result(seed):
        X, y = table(30, seed, noise=0.4)
        model = quick().fit(X.loc[X.index.repeat(5)], y.repeat(5) + noise(150, 0.02, seed))
        return model.predict_distribution(new), observed

    new, observed = table(500, seed=9, noise=0.4)
    assert_honest(map(result, SEEDS))


def test_groups_are_held_out_whole():
    def batches(count, seed):
        """Each batch sits at nearly one setting, and has an offset of its own."""
        X = inputs(count, seed).loc[np.arange(count).repeat(5)]
        X["w"] = np.random.default_rng(seed).random(5 * count)
        return X, truth(X) + noise(count, 0.4, seed).repeat(5) + noise(5 * count, 0.03, seed + 1), X.index

    new, observed, _ = batches(150, 9)
    models = [quick().fit(X, y, groups=groups) for X, y, groups in (batches(25, seed) for seed in SEEDS)]
    assert_honest(((model.predict_distribution(new), observed) for model in models), least=0.9, widest=1.6)
    assert list(models[0].summary().checks.index) == ["groups"]
    with pytest.raises(qq.InputError, match="Give groups to `update`"):
        models[0].update(new[:5], observed[:5])


def test_an_input_that_never_varied_is_named_and_doubted():
    X = inputs(60).assign(v=0.5)
    with pytest.warns(qq.QQGPWarning, match="never varied 'v'") as caught:
        model = quick().fit(X, truth(X))
    moved = model.predict_distribution(X.assign(v=0.8))
    assert caught[0].filename == __file__ and moved.outside.all() and covered(moved, truth(X.assign(v=0.8))).all()
    assert model.predict_distribution(inputs(50, seed=9).assign(v=0.5)).std.mean() < 0.1 * moved.std.mean()


def test_a_row_that_breaks_a_blend_is_outside():
    X = inputs(160)
    X[[*"uvw"]] = np.random.default_rng(0).dirichlet([2, 2, 2], 160)
    model = quick().fit(X[:100], truth(X[:100]))
    assert model.predict_distribution(X[:5].assign(u=0.5, v=0.5, w=0.5)).outside.all()
    assert model.predict_distribution(X[100:]).outside.mean() < 0.1
    assert "blends" in model.summary().design
    with pytest.warns(qq.QQGPWarning, match="'u', 'v', 'w'"):
        qq.analysis.sobol_indices(model)


def test_a_hole_in_the_runs_is_outside():
    X = inputs(600).query("u < 0.25 or v < 0.25")[:100].drop(columns="w")
    model = quick().fit(X, X.u + X.v)
    assert model.predict_distribution(X[:3].assign(u=0.9, v=0.9)).outside.all()


def parts_by_loads(parts, seed):
    """Stock parts with the sizes u and v, each run at every load w and every level."""
    crossed = inputs(parts, seed)[[*"uv"]].merge(pd.DataFrame({"w": np.linspace(0, 1, 4)}), how="cross")
    return crossed.merge(pd.DataFrame({"kind": [*"pq"]}), how="cross")


def bent(X):
    return np.sin(3 * X.u + 2 * X.v**2) * (1 + X.w)


@pytest.mark.parametrize("parts", [10, 16])
def test_a_new_part_is_no_surer_than_a_part_that_was_held_out(parts):
    def result(seed):
        X, new = parts_by_loads(parts, seed), parts_by_loads(100, seed + 50)
        model, new = quick().fit(X, bent(X)), new[new.u.between(X.u.min(), X.u.max())]
        prediction = model.predict_distribution(new)
        assert model.predict_distribution(X).std.mean() < 0.1 * prediction.std.mean()
        assert not model.summary().verdict.accurate and f"in {parts} ways" in model.summary().verdict.details
        return prediction, bent(new)

    assert_honest(map(result, range(2)), least=0.8, widest=4)


def test_the_floor_between_parts_is_saved_and_exported(tmp_path):
    X, new = parts_by_loads(14, 0), parts_by_loads(3, 9)
    model = quick().fit(X, bent(X))
    assert "In the hardest of the following checks" in " ".join(str(model.summary()).split())
    model.save(tmp_path / "parts.qqgp")
    expected = model.predict_distribution(new).std
    np.testing.assert_allclose(qq.load(tmp_path / "parts.qqgp").predict_distribution(new).std, expected, rtol=1e-6)
    np.testing.assert_allclose(model.predict_distribution(new[:1]).std, expected[:1], rtol=1e-6)
    pytest.importorskip("onnxruntime")
    model.export(tmp_path / "parts.onnx")  # which checks itself against the model


def test_one_at_a_time_says_nothing_of_interactions():
    steps = [{name: value} for name in "uvw" for value in (0, 0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9, 1)]
    X, new = pd.DataFrame([{}, *steps]).fillna(0.5), inputs(400, seed=9)
    model = quick().fit(X, (1 + X.u) * (1 + 2 * X.v) + X.w)
    assert model.summary().design == "one at a time" and not model.summary().verdict.accurate
    assert covered(model.predict_distribution(new), (1 + new.u) * (1 + 2 * new.v) + new.w).mean() > 0.9


@pytest.mark.parametrize("refit", [True, False])
def test_a_grown_table_is_calibrated_afresh(refit):
    def result(seed):
        X, y = table(150, seed)
        model = quick().fit(X[:15], y[:15]).update(X[15:], y[15:], refit=refit)
        assert model.summary().validation["of"] == 150
        return model.predict_distribution(new), observed

    new, observed = table(500, seed=9)
    assert_honest(map(result, SEEDS), widest=1.25)


def test_many_levels_and_levels_that_were_never_run():
    def rows(n, seed, levels):
        X = inputs(n, seed).assign(kind="p", lot=np.random.default_rng(seed).choice(levels, n))
        return X.drop(columns="kind"), truth(X) + offsets[X.lot] * (1 + X.u) + noise(n, 0.1, seed)

    seen, unseen = [], []
    for seed in SEEDS:
        offsets = noise(70, 0.5, 20 + seed)
        space = qq.Space({"u": (0, 1), "v": (0, 1), "w": (0, 1), "lot": list(range(70))})
        model = quick(space=space).fit(*rows(150, seed, range(40)))
        for results, levels in ((seen, range(40)), (unseen, range(40, 70))):
            new, observed = rows(400, 9, levels)
            results.append((model.predict_distribution(new), observed))
    assert_honest(seen, widest=1.35)
    assert_honest(unseen, least=0.89, widest=1.6)
    assert "levels of lot" in model.summary().checks.index


def test_a_small_noisy_table_with_two_factors():
    def rows(n, seed):
        X, y = table(n, seed, noise=0.5)
        base = np.random.default_rng([seed, 3]).integers(6, size=n)
        return X.assign(base=np.array([*"abcdef"])[base]), y + 0.4 * np.sin(2 * base) * (1 + X.w)

    new, observed = rows(500, 9)
    assert_honest(
        ((qq.Emulator().fit(*rows(60, seed)).predict_distribution(new), observed) for seed in SEEDS), 0.92, 1.3
    )


def test_a_few_groups_get_wide_intervals_and_no_certificate():
    def rows(groups, size, seed):
        X, y = table(groups * size, seed, noise=0.03)
        return X, y + noise(groups, 0.3, seed).repeat(size), np.arange(groups).repeat(size)

    new, observed, _ = rows(200, 2, 99)
    models = [quick().fit(X, y, groups=groups) for X, y, groups in (rows(4, 15, seed) for seed in range(6))]
    assert_honest(((model.predict_distribution(new), observed) for model in models), least=0.9, widest=2.5)
    assert not any(model.summary().verdict.accurate for model in models)


def test_a_group_that_alone_fixes_a_coefficient_is_really_held_out():
    X, batch = inputs(60).drop(columns="kind"), np.arange(60) // 10
    y = X.u + 2.0 * noise(6, 1, 0)[batch] + noise(60, 0.2, 1)
    model = quick(trend="linear").fit(X.assign(batch=batch.astype(str)), y, groups=batch)
    assert model.summary().verdict.r2 < 0.3 and model.predict(X.assign(batch="0"), True)[1].min() > 0.15


def test_an_update_of_a_full_grid_mixes_its_members_run_by_run():
    X = pd.DataFrame(itertools.product(np.linspace(0, 1, 12), np.linspace(0, 1, 10)), columns=[*"uv"])
    X, exact = X.sample(frac=1, random_state=0), lambda rows: np.sin(4 * rows.u) + rows.v**2
    y, again = exact(X) + noise(120, 0.1, 0), pd.concat([X] * 5)
    model = qq.Emulator().fit(X[:100], y[:100]).update(X[100:], y[100:])
    assert_honest([(model.predict_distribution(again), exact(again) + noise(600, 0.1, 1))], 0.9, 1.3)


def test_a_replicated_table_of_all_combinations_is_judged_on_new_readings():
    X = pd.DataFrame(itertools.product("abc", "wxyz", range(3)), columns=["f", "g", "reading"]).drop(columns="reading")
    summary = qq.Emulator().fit(X, noise(12, 1, 0).repeat(3) + noise(36, 0.1, 1)).summary()
    assert list(summary.checks.index) == ["runs"] and 0.95 < summary.verdict.r2 < 0.997


def test_days_that_do_not_differ_cost_little():
    (X, y), new = table(60, noise=0.2), inputs(300, seed=9)
    plain, grouped = (quick().fit(X, y, groups=days).predict(new, True)[1] for days in (None, np.arange(60) % 3))
    assert grouped.mean() < 1.4 * plain.mean()


def test_a_few_large_groups_fit():
    X, y = table(500, noise=0.1)
    assert list(quick().fit(X, y, groups=np.arange(500) % 3).summary().checks.index) == ["groups"]


def test_a_rare_level_is_no_one_at_a_time_design():
    X = inputs(90).assign(kind=["p"] * 83 + ["q"] * 7)[["u", "kind"]]
    model = quick().fit(X, np.sin(4 * X.u) + (X.kind == "q") + noise(90, 0.01, 0))
    assert model.summary().design == "space-filling" and model.predict(X[83:], True)[1].max() < 0.05


def test_pairings_that_were_never_run_are_flagged_and_covered():
    def response(rows):
        return truth(rows) + 1.0 * (rows.kind != "p") - 1.0 * (rows.tool == "b")

    X, new = inputs(70), inputs(200, seed=9)
    X["tool"], new["tool"] = np.where(X.kind == "p", "a", "b"), np.where(new.kind == "p", "b", "a")
    model = quick().fit(X, response(X) + noise(70, 0.04, 0))
    prediction = model.predict_distribution(new)
    assert prediction.outside.all() and covered(prediction, response(new)).mean() > 0.9
    assert not model.summary().verdict.accurate and "'tool'" in model.summary().verdict.details


@pytest.mark.parametrize("drift", [0.0, 0.5])
def test_errors_that_follow_the_run_order_are_said(drift):
    X, y = table(70)
    verdict = quick().fit(X, y + np.linspace(0, drift, 70)).summary().verdict
    assert ("order of the runs" in verdict.details) == bool(drift) and verdict.accurate == (not drift)


def test_a_weak_level_is_scored_and_named():
    X = inputs(140).assign(kind=["p"] * 120 + ["q"] * 20)
    summary = quick().fit(X, truth(X) + noise(140, 1, 0) * np.where(X.kind == "q", 0.3, 0.02)).summary()
    assert summary.by_level.rmse["kind", "q"] > 5 * summary.by_level.rmse["kind", "p"]
    assert np.average(summary.by_level.rmse**2, weights=summary.by_level.runs) == pytest.approx(
        summary.typical_error**2
    )
    assert "level 'q' of 'kind'" in summary.verdict.details and not summary.verdict.accurate


@pytest.mark.parametrize("kernel", ["auto", "ec"])
def test_the_summary_and_the_report_give_one_error(kernel, tmp_path):
    X, y = table(50)
    model = quick(kernel=kernel).fit(X, np.exp(y))
    summary, page = model.summary(), qq.analysis.report(model, tmp_path / "r.html").read_text("utf-8")
    assert float(page.split("(RMSE) is ")[1].split(",")[0]) == pytest.approx(summary.typical_error, rel=0.005)
    if kernel == "auto":
        errors = summary.loo["rmse"], model.loo().rmse, qq.analysis.leave_one_out(model).rmse
        assert errors == pytest.approx([summary.typical_error] * 3)


@pytest.mark.parametrize("refit", [True, False])
def test_an_update_of_a_large_table_is_validated_as_a_fit_is(refit):
    X, y = table(600, noise=0.1)
    fresh, grown = (
        quick().fit(X, y).summary(),
        quick().fit(X[:500], y[:500]).update(X[500:], y[500:], refit=refit).summary(),
    )
    assert [grown.validation[key] for key in ("by", "runs", "of")] == [
        fresh.validation[key] for key in ("by", "runs", "of")
    ]
    assert grown.typical_error == pytest.approx(fresh.typical_error, rel=0.05)


@pytest.mark.parametrize("case", ["another sign", "beyond the scale", "first noise"])
def test_an_update_with_no_refit_moves_no_parameter(case):
    X, y = table(40)
    options = {"another sign": {}, "beyond the scale": {"transform": "power"}, "first noise": {}}[case]
    variances = np.r_[np.zeros(39), 0.1] if case == "first noise" else None
    model = quick(**options).fit(X[:39], np.exp(y[:39]), None if variances is None else variances[:39])

    def parameters():
        members = model.models_[0].ensemble.members
        return [raw.tolist() for member in members for raw in member.process.kernel.raw_values().values()]

    before = parameters()
    model.update(X[39:], [-0.5], None if variances is None else variances[39:], refit=False)
    assert parameters() == before and model.summary().runs == 40 and np.isfinite(model.predict(X)).all()
