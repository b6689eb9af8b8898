"""Binary, binomial, count and censored responses through every verb, and bad input."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from scipy.special import expit

import qqgp_torch as qq
from qqgp_torch.gp.recipe import KERNELS
from qqgp_torch.solvers import stand_ins
from tests.emulators.tables import quick, table

BRIEF = qq.MAP(starts=1, steps=3)


def sheet(n, seed=0):
    """Inputs, results of every kind as they would be typed, and the truth behind each."""
    X, sag = table(n, seed)
    generator, f = np.random.default_rng(seed), 2 * (sag.to_numpy() - 4.5)
    trials, life = generator.choice([3, 20], n), np.exp(f / 2 + 0.1 * generator.normal(size=n))
    results = {
        "clear": np.where(generator.random(n) < expit(f), "pass", "FAIL"),
        "seeds": [f"{k}/{m}" for k, m in zip(generator.binomial(trials, expit(f)), trials, strict=True)],
        "defects": generator.poisson(np.exp(1 + f / 2)),
        "life": [value if value < 4 else "> 4" for value in life],
        "yield": f + 0.1 * generator.normal(size=n),
    }
    truths = {"clear": expit(f), "seeds": expit(f), "defects": np.exp(1 + f / 2), "life": np.exp(f / 2), "yield": f}
    return X, pd.DataFrame(results), pd.DataFrame(truths)


X, Y, _ = sheet(75)
NEW, _, TRUTH = sheet(200, seed=1)
KINDS = {"clear": "binary", "seeds": "binomial", "defects": "count", "life": "gaussian"}
OPTIONS = {"likelihood": {"defects": "count"}, "transform": {"life": "log"}, "bounds": {"yield": (-9, None)}}


@pytest.fixture(scope="module")
def model():
    return quick(**OPTIONS).fit(X, Y)


def explained(model, names):
    errors = model.predict(NEW).reshape(len(NEW), -1) - TRUTH[names]
    return 1 - (errors**2).mean() / TRUTH[names].var()


def test_one_table_holds_every_kind(model):
    assert model.likelihoods_ == KINDS | {"yield": "gaussian"}
    assert (explained(model, list(Y)) > 0.7).all()
    texts = {name: " ".join(summary.choices) for name, summary in model.summary().items()}
    assert "probability of 'pass'" in texts["clear"] and "successes out of trials" in texts["seeds"]
    assert "above a limit" in texts["life"] and "plain numbers" in texts["yield"]
    assert model.score(X, Y) > 0.5


@pytest.mark.parametrize("name", KINDS)
def test_the_default_learns_each_kind(name):
    model = qq.Emulator(likelihood=KINDS[name], effort="quick").fit(X, Y[name])
    assert explained(model, [name]).item() > 0.65
    lower, upper = model.predict_distribution(NEW, include_noise=False).interval()
    assert ((lower <= TRUTH[name]) & (TRUTH[name] <= upper)).mean() > 0.8
    scores = model.summary().validation
    own = {"defects": "deviance", "life": "censored log score"}.get(name, "log loss")
    assert scores[own] < scores[f"baseline {own}"] and own in model.summary().verdict.evidence


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_named_kernel_takes_a_likelihood(kernel):
    model = quick(kernel=kernel, likelihood="count", inference=BRIEF).fit(X[:45], Y.defects[:45])
    assert explained(model, ["defects"]).item() > 0.3


def test_a_censored_scale_is_learned_and_reaches_past_the_limit():
    model = qq.Emulator(effort="quick").fit(X, Y.life)
    assert model.summary().transform == "sinh-arcsinh"
    assert np.median(model.predict(NEW)[TRUTH.life > 6]) > 6


def test_arguments_and_cells_are_the_same():
    k, n = np.array([cell.split("/") for cell in Y.seeds], float).T
    beyond = (Y.life == "> 4").to_numpy()
    plain = pd.DataFrame({"clear": Y.clear == "pass", "seeds": k, "life": np.where(beyond, 4, Y.life).astype(float)})
    given = quick(inference=BRIEF).fit(X, plain, trials={"seeds": n}, censored={"life": beyond})
    np.testing.assert_array_equal(given.predict(NEW), quick(inference=BRIEF).fit(X, Y[list(plain)]).predict(NEW))


def test_extra_dispersion_is_learned_and_can_be_switched_off():
    generator, inputs = np.random.default_rng(0), table(150)[0]
    rate = 30 * np.exp(inputs.load.to_numpy())
    found = [
        quick(likelihood="count", noise=noise)
        .fit(inputs, generator.poisson(rate * np.exp(extra * generator.normal(size=150))))
        .summary()
        for extra, noise in ((0.4, "auto"), (0.0, "auto"), (0.0, 0))
    ]
    assert 0.33 < found[0].noise_std < 0.47 and "more than the Poisson law" in str(found[0].choices)
    assert found[1].noise_std < 0.08 and found[2].noise_std == 0


@pytest.mark.parametrize("options", [{"effort": "quick"}, {"kernel": "ec", "trend": "linear"}])
def test_a_rate_stays_sane_where_nothing_is_known(options):
    inputs = X.assign(material=np.where(Y.defects == Y.defects.max(), "gold", X.material))
    model, largest = qq.Emulator(likelihood="count", **options).fit(inputs, Y.defects), Y.defects.max()
    far = NEW[:20].assign(span=40.0)
    prediction = model.predict_distribution(far)
    assert prediction.mean.max() < 30 * largest and model.summary().validation["deviance"] < 1e3
    upper = np.quantile(model.sample_y(far, 4000), 0.9, axis=1)
    np.testing.assert_allclose(prediction.quantile(0.9), upper, rtol=0.25, atol=1)
    model.update(inputs[:3], [20 * largest] * 3, refit=False)
    assert model.predict(inputs[:3]).min() > 2 * Y.defects[:3].min()


def test_each_draw_of_a_sampler_has_its_own_stand_ins():
    sampler = qq.NUTS(chains=1, warmup=10, draws=6, max_depth=2)
    with warnings.catch_warnings(action="ignore"):
        model = quick(inference=sampler).fit(X[:25], Y.clear[:25])
    ensemble, x = model.models_[0].ensemble, torch.tensor(model.space_.encode(NEW[:5]))
    member, point = ensemble.members[0], sampler.start
    alone = [replace(member, process=member.process.at(vector)) for vector in member.process.vector]
    parts = [stand_ins.settled(replace(ensemble, members=[one], inference=point)).predict(x) for one in alone]
    means, variances = (torch.stack(side) for side in list(zip(*parts, strict=True))[:2])
    torch.testing.assert_close(ensemble.predict(x).variance, variances.mean(0) + means.var(0, correction=0))


def test_new_results_are_whole_and_the_function_is_not(model):
    rows = NEW[:4]
    draws = model.sample_y(rows, 4000, trials={"seeds": 10})
    assert set(draws[:, 0].ravel()) == {0, 1} and not (draws[:, 2] % 1).any()
    np.testing.assert_allclose(10 * draws[:, 1], np.rint(10 * draws[:, 1]))
    new = model.predict_distribution(rows, trials={"seeds": 10})
    np.testing.assert_allclose(draws.mean(-1), new.mean, atol=0.04, rtol=0.04)
    np.testing.assert_allclose(draws.std(-1)[:, :3], new.std[:, :3], atol=0.03, rtol=0.06)
    np.testing.assert_allclose(new.probability(above=0.5)[:, 0], new.mean[:, 0], atol=1e-5)
    lower, upper = model.predict_distribution(rows, include_noise=False).interval()
    assert ((lower[:, :2] > 0) & (lower[:, :2] < upper[:, :2]) & (upper[:, :2] < 1)).all()


def test_files_copies_gradients_and_onnx_agree(model, tmp_path):
    expected = model.predict(NEW, return_std=True)
    model.save(tmp_path / "m")
    loaded = qq.load(tmp_path / "m")
    assert loaded.get_params() == model.get_params() and str(loaded.summary()) == str(model.summary())
    for other in (loaded, pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(other.predict(NEW, return_std=True), expected)
    rows = NEW[:3]
    steps = [model.predict(rows.assign(load=rows.load + step)) for step in (1e-5, -1e-5)]
    np.testing.assert_allclose(model.gradient(rows)["load"], ((steps[0] - steps[1]) / 2e-5).ravel(), rtol=1e-4)
    model.export(tmp_path / "m.onnx")
    feed = {name: np.array(own, object if name == "material" else float) for name, own in NEW.items()}
    mean, std, lower, _ = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, feed)
    np.testing.assert_allclose([mean, std], expected, rtol=1e-6)
    function = model.predict_distribution(NEW, include_noise=False).interval()[0]
    np.testing.assert_allclose(lower[:, :3], function[:, :3], rtol=1e-6)


@pytest.mark.parametrize("refit", [True, False])
def test_an_update_comes_near_a_fresh_fit(model, refit):
    later = Y[50:].assign(clear=Y.clear[50:].str.lower())
    updated = quick(**OPTIONS).fit(X[:50], Y[:50]).update(X[50:], later, refit=refit)
    np.testing.assert_array_equal(updated.y_, model.y_)
    assert (np.abs(updated.predict(NEW) - model.predict(NEW)).mean(0) < 0.15 * TRUTH.std()).all()


def test_the_first_censored_value_may_come_with_an_update():
    measured = (Y.life != "> 4").to_numpy()
    model = quick().fit(X[measured], Y.life[measured])
    with pytest.raises(qq.InputError, match="first censored value"):
        model.update(X[~measured], Y.life[~measured], refit=False)
    np.testing.assert_allclose(model.update(X[~measured], Y.life[~measured]).loo().censored.sum(), (~measured).sum())


@pytest.mark.parametrize("name", KINDS)
def test_a_large_table_comes_near_the_full_propagation(name, monkeypatch):
    def predicted(method):
        fixed = qq.MAP(steps=0)
        return quick(likelihood=KINDS[name], method=method, inference=fixed).fit(X, Y[name]).predict(NEW)

    exact = predicted("exact")
    monkeypatch.setattr(stand_ins, "PROPAGATED_RUNS", 30)
    monkeypatch.setattr("qqgp_torch.outputs.fitting.FIRST_RUNS", 30)
    assert 0 < np.abs(predicted(qq.Vecchia(m_predict=60)) - exact).mean() < 0.1 * TRUTH[name].std()


def test_the_search_keeps_a_chance_to_pass(model):
    aim = {"goal": {"yield": "minimize"}, "subject_to": ["clear >= 0.8"]}
    assert qq.analysis.optimum(model, **aim).table["clear_mean"].item() == pytest.approx(0.805, abs=0.005)
    assert (model.predict(qq.analysis.suggest(model, 3, **aim))[:, 0] >= 0.8).all()
    assert qq.analysis.optimum(model, response="clear").table["mean"].item() >= model.predict(NEW)[:, 0].max()
    with pytest.raises(qq.InputError, match=r"the nearest has 0\.9\d+ for 'clear'"):
        qq.analysis.optimum(model, response="yield", subject_to=["clear >= 0.99999"])


def test_effects_indices_and_the_report_speak_of_probabilities(model, tmp_path):
    effect = qq.analysis.main_effect(model, "material", response="clear").table
    assert effect.lower.min() >= 0 and effect.upper.max() <= 1 and effect["mean"].idxmax() == "wood"
    assert qq.analysis.sobol_indices(model, response="seeds", samples=256).table.total.idxmin() == "load"
    checks = qq.analysis.leave_one_out(model, response="clear")
    assert set(checks.scores) == {"log loss", "Brier score", "baseline log loss", "baseline Brier score"}
    page = qq.analysis.report(quick().fit(X[["load", "material"]], Y.clear), tmp_path / "r.html").read_text()
    assert "observed share" in page and "base rate" in page


def test_propagation_keeps_to_whole_numbers(model):
    found = qq.analysis.propagate(model, response="defects", samples=64)
    assert (found.table.lower >= 0).all() and found.table.estimate["50%"] % 1 == 0
    assert found.mean == pytest.approx(TRUTH.defects.mean(), rel=0.2)


def test_a_coin_is_no_better_than_the_base_rate():
    with pytest.warns(qq.QQGPWarning, match="not clearly better than predicting the base rate"):
        model = qq.Emulator(effort="quick").fit(X, np.random.default_rng(3).random(len(X)) < 0.5)
    assert model.summary().verdict.grade == "poor" and np.abs(model.predict(NEW) - 0.5).mean() < 0.12


@pytest.mark.parametrize("options", [{"effort": "quick"}, {"kernel": "ec", "inference": "mle", "trend": "linear"}])
def test_one_class_and_perfect_separation_stay_modest(options):
    with pytest.warns(qq.QQGPWarning, match="same outcome"):
        model = qq.Emulator(**options).fit(X[:30], ["pass"] * 30)
    assert 0.8 < np.median(model.predict(NEW)) < 0.999 and "same outcome" in str(model.summary().choices)
    with pytest.warns(qq.QQGPWarning, match="same outcome"):
        assert 0.001 < np.median(qq.Emulator(likelihood="count", **options).fit(X[:30], [0] * 30).predict(NEW)) < 0.5
    with pytest.warns(qq.QQGPWarning, match="separate the two outcomes"):
        model = qq.Emulator(**options).fit(X[:30], X.load[:30] > 0.5)
    chance = model.predict(NEW)
    assert chance.min() > 1e-4 and chance.max() < 1 - 1e-4 and ((chance > 0.5) == (NEW.load > 0.5)).mean() > 0.9


def test_numbers_keep_their_meaning():
    ones = (Y.clear == "pass").to_numpy()
    as_numbers = quick(inference=BRIEF).fit(X, 1 * ones)
    assert as_numbers.likelihoods_ == {"y": "gaussian"} and "likelihood='binary'" in as_numbers.summary().choices[0]
    assert "likelihood='count'" in quick(inference=BRIEF).fit(X, Y.defects).summary().choices[0]
    for options in ({"noise": 0.1}, {"transform": "identity"}, {"likelihood": "gaussian"}):
        fits = [quick(inference=BRIEF, **options).fit(X, y).predict(NEW) for y in (ones, 1 * ones)]
        np.testing.assert_array_equal(*fits)


def test_known_noise_and_gaps_go_by_response():
    gappy = Y[["clear", "life", "yield"]].astype(object)
    gappy.iloc[:5, 0], gappy.iloc[5:9, 1] = None, np.nan
    model = quick(noise={"life": 0.01, "yield": "constant"}, inference=BRIEF).fit(X, gappy)
    assert [summary.runs for summary in model.summary().values()] == [70, 71, 75]
    assert model.summary()["life"].noise_std == pytest.approx(0.1) and model.loo().mean.shape == (75, 3)


COUNTS = np.arange(75) % 4


@pytest.mark.parametrize(
    ("options", "y", "arguments", "message"),
    [
        ({}, COUNTS, {"trials": 2}, "cannot be more than its trials, but row 3 has 3 of 2"),
        ({"likelihood": "binomial"}, COUNTS, {}, "needs each run's number of trials"),
        ({"likelihood": "binomial"}, COUNTS / 4, {"trials": 4}, "whole number, but row 1 has 0.25"),
        ({}, COUNTS, {"trials": 0}, "Trials must be whole numbers of at least 1"),
        ({}, COUNTS, {"trials": [4, 4]}, "one value for each of the 75 rows"),
        ({"likelihood": "count"}, COUNTS, {"trials": 4}, "is for numbers of successes"),
        ({"likelihood": "count"}, COUNTS - 1, {}, "cannot be negative, but row 0 has -1"),
        ({"likelihood": "count"}, COUNTS + 0.5, {}, "whole number"),
        ({"likelihood": "binary"}, COUNTS, {}, "must be 0 or 1.*row 2 has 2"),
        ({}, ["pass", "fail"] * 37 + ["pas"], {}, "takes two words.*'pas' is in row 74"),
        ({}, ["7/20"] * 75, {}, "could be dates.*likelihood=.*'binomial'"),
        ({}, COUNTS, {"censored": True}, "Every value of 'y' is censored"),
        ({}, COUNTS, {"censored": COUNTS}, "row 2 has 2"),
        ({"likelihood": "count"}, COUNTS, {"censored": COUNTS == 3}, "is for plain numbers"),
        ({"bounds": (0, 9)}, COUNTS, {"censored": -1 * (COUNTS == 0)}, "beyond its bounds"),
        ({}, Y[["life", "yield"]], {"censored": COUNTS == 0}, "Say which of the responses"),
        ({"likelihood": "count", "transform": "log"}, COUNTS, {}, "`transform` does not apply"),
        ({"likelihood": "count", "method": "lagp"}, COUNTS, {}, "method='lagp' cannot fit"),
        ({"likelihood": "count"}, COUNTS, {"noise_var": 1.0}, "is for plain numbers"),
        ({"likelihood": "poisson"}, COUNTS, {}, "Unknown likelihood"),
        ({"likelihood": {"defect": "count"}}, Y, {}, "Did you mean 'defects'"),
        ({"bounds": {"yield": 3}}, Y, {}, "For the response 'yield': bounds must be"),
    ],
)
def test_bad_input_names_its_cause(options, y, arguments, message):
    with pytest.raises(qq.InputError, match=message):
        quick(**options).fit(X, y, **arguments)
