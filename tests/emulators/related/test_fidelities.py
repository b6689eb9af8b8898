"""A costly level with cheaper ones, through every verb."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import qqgp_torch as qq
from tests.emulators.related.pairs import MESH, NEW, cheap, costly, error, rows, stacked

pytestmark = pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")
COSTS = {"mesh": {"coarse": 1, "fine": 50}}


def named(**options):
    return qq.Emulator(**{"kernel": "ec", "fidelity": MESH} | options)


@pytest.fixture(scope="module")
def model():
    return qq.Emulator(fidelity=COSTS, effort="quick").fit(*stacked())


def test_cheap_runs_in_other_units_help_and_the_summary_says_so(model):
    prediction, summary = model.predict_distribution(NEW), model.summary()
    lower, upper = prediction.interval()
    assert error(prediction.mean, costly(NEW)) < 0.05
    assert ((lower < costly(NEW)) & (costly(NEW) < upper)).mean() > 0.9
    assert summary.runs == 9 and model.space_.names == ("a", "b", "kind") and model.loo().mean.shape == (9,)
    assert "The 45 runs at the fidelity 'coarse' cut the held-out error from" in " ".join(str(summary).split())
    assert summary.relations.weight["alone"] == 0 and "plain factor" in summary.relations.index
    assert prediction.outside.mean() < 0.3  # most of them are beyond the nine costly runs, but not the cheap ones


def test_a_curved_relation_is_found():
    X, y = stacked((50, 16), (cheap, lambda X: (cheap(X) - 0.5) ** 2))
    curved = qq.Emulator(fidelity=MESH, effort="quick").fit(X, y)
    assert error(curved.predict(NEW), (cheap(NEW) - 0.5) ** 2) < 0.1


@pytest.mark.parametrize("related", [True, False])
def test_a_handful_of_costly_runs_say_whether_the_levels_differ_by_a_line(related):
    def truth(a):
        return 3 * np.sin(11 * a) + 6 * a if related else np.exp(2 * a)

    coarse, new = np.linspace(0, 1, 21), np.linspace(0, 1, 50)
    fine = coarse[[0, 4, 10, 14, 20]]
    X = pd.DataFrame({"a": np.r_[coarse, fine], "mesh": ["coarse"] * 21 + ["fine"] * 5})
    model = qq.Emulator(fidelity=MESH, effort="quick").fit(X, np.r_[np.sin(11 * coarse), truth(fine)])
    assert (model.summary().relations.weight["line"] > 0.5) == related
    assert error(model.predict(pd.DataFrame({"a": new})), truth(new)) < (0.05 if related else 0.15)


def test_a_useless_cheap_level_costs_little():
    def smooth(X):
        return np.exp(X.a + X.b).to_numpy() + (X.kind == "q").to_numpy()

    X, y = stacked((40, 20), (lambda X: np.sin(23 * X.a * X.b).to_numpy(), smooth))
    fine = X.mesh == "fine"
    informed = qq.Emulator(fidelity=MESH, effort="quick").fit(X, y)
    alone = qq.Emulator(effort="quick", space=informed.space_).fit(X[fine], y[fine])
    assert error(informed.predict(NEW), smooth(NEW)) < 1.5 * error(alone.predict(NEW), smooth(NEW)) + 0.005
    assert set(qq.analysis.suggest(informed, 2).mesh) == {"fine"}


def test_rows_are_predicted_at_the_level_that_they_name(model):
    mixed = NEW[:20].assign(mesh=["coarse", "fine"] * 10)
    truth = np.where(mixed.mesh == "fine", costly(mixed), cheap(mixed))
    mean, std = model.predict(mixed, return_std=True)
    prediction, coarse = model.predict_distribution(mixed), model.fidelities_["coarse"].predict_distribution(NEW[:20])
    assert error(mean, truth) < 0.02 and model.score(mixed, truth) > 0.999
    np.testing.assert_allclose([prediction.mean, prediction.std], [mean, std], atol=1e-7)
    np.testing.assert_allclose(prediction.quantile(0.9)[::2], coarse.quantile(0.9)[::2])
    np.testing.assert_allclose(prediction.probability(below=prediction.quantile(0.3)), 0.3, atol=1e-6)
    np.testing.assert_allclose(model.predict(NEW.assign(mesh="fine")), model.predict(NEW))
    assert model.sample_y(mixed[::2], 50).mean(1) == pytest.approx(mean[::2], abs=0.1)
    with pytest.raises(qq.InputError, match="one fidelity at a time"):
        model.sample_y(mixed)


def test_draws_and_covariances_agree_with_the_moments(model):
    output, x = model.models_[0], model.space_.encode(NEW[:6])
    moments, covariance = output.model.joint(output.tensor(x))
    generator = np.random.default_rng(0)
    normals = output.model.normals(output.tensor(x), 20_000, False, generator)
    deviations = output.model.deviations(output.tensor(x), normals, False, generator).numpy()
    variance = output.model.predict(output.tensor(x)).variance.numpy()
    np.testing.assert_allclose([moments.variance.numpy(), covariance.diagonal().numpy()], [variance] * 2, rtol=1e-4)
    np.testing.assert_allclose(
        np.cov(deviations.T) / np.sqrt(np.outer(variance, variance)),
        covariance.numpy() / np.sqrt(np.outer(variance, variance)),
        atol=0.04,
    )


def test_the_gradient_follows_the_cheap_level_too(model):
    step = 1e-4
    slopes = (model.predict(NEW[:5].eval(f"a = a + {step}")) - model.predict(NEW[:5].eval(f"a = a - {step}"))) / (
        2 * step
    )
    np.testing.assert_allclose(model.gradient(NEW[:5]).a, slopes, rtol=1e-3, atol=1e-2)


def test_it_is_saved_copied_and_exported_whole(model, tmp_path):
    model.save(tmp_path / "model.qqgp")
    both = pd.concat([NEW[:9].assign(mesh=level) for level in MESH["mesh"]])
    for other in (qq.load(tmp_path / "model.qqgp"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(
            other.predict(both, return_std=True), model.predict(both, return_std=True), rtol=1e-9
        )
        assert str(other.summary()) == str(model.summary()) and clone(other).fidelity == COSTS
    pytest.importorskip("onnxruntime")
    model.export(tmp_path / "model.onnx")  # which checks the graph against the model
    assert (tmp_path / "model.onnx").exists()


def test_a_fit_keeps_the_fidelities_that_it_read(tmp_path):
    levels, (X, y) = {"mesh": ["coarse", "fine"]}, stacked()
    fitted = named(fidelity=levels).fit(X, y)
    expected = fitted.predict(X)
    levels["mesh"].reverse()
    fitted.set_params(fidelity=None).save(tmp_path / "model.qqgp")
    with pytest.raises(qq.InputError):
        fitted.fit(X, y[:-1])
    for other in (fitted, pickle.loads(pickle.dumps(fitted)), qq.load(tmp_path / "model.qqgp")):
        assert list(other.fidelities_) == ["coarse", "fine"]
        np.testing.assert_allclose(other.predict(X), expected, rtol=1e-9)
    assert fitted.fit(X, y).fidelity_name_ is None


def test_the_analyses_speak_of_the_last_level(model, tmp_path):
    best = qq.analysis.optimum(model, "minimize").table
    assert best["mean"].item() == pytest.approx(costly(best).item(), abs=2) and costly(best).item() < 75
    parts = qq.analysis.decompose(model, NEW[:3]).table
    np.testing.assert_allclose(parts.prediction, model.predict(NEW[:3]))
    assert qq.analysis.level_correlations(model, "kind").table.shape == (2, 2)
    qq.analysis.report(model, tmp_path / "report.html")
    assert "cut the held-out error" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("refit", [True, False])
def test_an_update_adds_each_run_to_its_level(model, refit):
    added = rows(5, 50).assign(
        mesh=["coarse"] * 3 + ["fine"] * 2, a=0.5 + 0.3 * (rows(5, 50).a - 0.5), b=np.linspace(0.2, 0.8, 5)
    )
    y = np.where(added.mesh == "fine", costly(added), cheap(added))
    updated = copy.deepcopy(model).update(added, y, refit=refit, failed=NEW[:1].assign(mesh="coarse"))
    levels = updated.fidelities_.values()
    assert [(len(own.x_), len(own.failed_)) for own in levels] == [(48, 1), (11, 0)]
    assert error(updated.predict(NEW), costly(NEW)) < 0.05
    assert refit or updated.summary().relations.weight.equals(model.summary().relations.weight)


def test_an_edited_sheet_gives_the_runs_of_a_fresh_fit():
    X, y = stacked((20, 6))
    edited, values = X.copy(), y.copy()
    moved = np.flatnonzero(X.mesh == "coarse")[:2]
    edited.loc[moved[0], "mesh"], values[moved] = "fine", [costly(X)[moved[0]], 0.123]
    updated = named().fit(X, y).update(edited[1:], values[1:], whole=True)
    fresh = named().fit(edited[1:], values[1:])
    for ours, theirs in zip(updated.fidelities_.values(), fresh.fidelities_.values(), strict=True):
        assert sorted(ours.y_[:, 0]) == sorted(theirs.y_[:, 0])


def test_three_levels_of_which_one_comes_later(tmp_path):
    levels = [8, 32, 128]
    X, y = stacked((30, 10, 6), (cheap, lambda X: cheap(X) + 0.1 * X.b, costly), levels)
    early = X.mesh != 32
    model = named(fidelity={"mesh": levels}).fit(X[early], y[early])
    assert list(model.fidelities_) == [8, 128]
    with pytest.raises(qq.InputError, match="fidelity 32, which has no runs"):
        model.predict(X)
    model.update(X[~early], y[~early]).save(tmp_path / "model.qqgp")
    assert [len(own.x_) for own in qq.load(tmp_path / "model.qqgp").fidelities_.values()] == [30, 10, 6]
    assert error(model.predict(NEW), costly(NEW)) < 0.2


def test_a_cheap_level_may_lack_a_response():
    X, y = stacked((25, 8))
    Y = pd.DataFrame({"lift": y, "noise": np.where(X.mesh == "fine", X.a, np.nan)})
    model = (
        named().fit(X, Y).update(NEW[:1].assign(mesh="coarse"), pd.DataFrame({"lift": cheap(NEW[:1]), "noise": np.nan}))
    )
    assert model.fidelities_["coarse"].response_names_ == ["lift"] and len(model.fidelities_["coarse"].x_) == 26
    assert error(model.predict(NEW)[:, 0], costly(NEW)) < 0.2


def test_an_array_has_the_fidelity_by_position():
    X, y = stacked((25, 8))
    array = np.column_stack([X.a, X.mesh == "fine", X.b, X.kind == "q"])
    model = named(fidelity={"x1": [0, 1]}, qualitative=[3]).fit(array, y)
    assert model.score(array, y) > 0.999
    np.testing.assert_allclose(model.predict(array[:, [0, 2, 3]])[X.mesh == "fine"], y[X.mesh == "fine"], rtol=1e-3)


def test_pass_or_fail_learns_from_a_cheap_check():
    X, y = stacked((150, 20), (lambda X: cheap(X) > 0.5, lambda X: cheap(X) > 0.6))
    chance = qq.Emulator(fidelity=MESH, effort="quick").fit(X, y).predict(NEW)
    assert np.mean((chance > 0.5) == (cheap(NEW) > 0.6)) > 0.85


def test_many_cheap_runs_take_the_large_data_solver():
    model = named(method="vecchia").fit(*stacked((300, 12)))
    assert model.fidelities_["coarse"].summary().method == "vecchia" and error(model.predict(NEW), costly(NEW)) < 0.05


def test_the_level_is_chosen_by_its_cost():
    X, y = stacked((10, 8))
    chosen = {}
    for cost in (1, 1e-3):
        model = named(fidelity={"mesh": {"coarse": cost, "fine": 1}}).fit(X, y)
        chosen[cost] = set(qq.analysis.suggest(model, 3).mesh)
    assert chosen == {1: {"fine"}, 1e-3: {"coarse"}}
    assert set(qq.analysis.suggest(model, 2, goal="minimize", fixed={"mesh": "fine"}).mesh) == {"fine"}
    assert set(qq.analysis.suggest(model, 2, goal="minimize", candidates=NEW).index) <= set(NEW.index)


def test_a_sure_improvement_is_run_at_the_last_level():
    X, y = stacked((150, 8))
    model = named(fidelity={"mesh": {"coarse": 1e-3, "fine": 1}}).fit(X, y)
    assert qq.analysis.suggest(model, 1, goal="minimize").mesh.item() == "fine"


def test_cheap_runs_that_do_not_help_stop_at_their_allowance():
    X, y = stacked((30, 12), (lambda X: np.sin(23 * X.a * X.b).to_numpy(), lambda X: (X.a + X.b**2).to_numpy()))
    model = named(fidelity={"mesh": {"coarse": 0.5, "fine": 1}}).fit(X, y)
    assert set(qq.analysis.suggest(model, 3).mesh) == {"fine"}


def test_doubt_far_from_the_runs_does_not_carry_a_positive_mean_away():
    X, y = stacked((40, 4), (lambda X: np.exp(cheap(X)), lambda X: np.exp(cheap(X)) + X.b.to_numpy() % 0.1))
    far = (
        qq.Emulator(fidelity=MESH, effort="quick", transform="log").fit(X, y).predict_distribution(NEW[:9].assign(b=30))
    )
    assert far.outside.all() and (far.mean < 1e4 * far.quantile(0.5)).all()


def test_a_comparison_scores_the_last_level():
    X, y = stacked((25, 8))
    result = qq.compare(X, y, {"factor": "ec", "levels": named()}, folds=2)
    assert set(result.folds.index) == set(X.index[X.mesh == "fine"])
    assert result.table.rmse["levels"] < result.table.rmse["factor"]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("mesh", "Name one column and list its levels"),
        ({"mesh": "fine"}, "Name one column and list its levels"),
        ({"mesh": {"coarse": 5, "fine": 1}}, "cheapest first"),
        ({"mesh": {"coarse": 0, "fine": 1}}, "positive number"),
        ({"grid": ["coarse", "fine"]}, "fidelity column 'grid' is missing"),
        ({"mesh": ["rough", "fine"]}, r"unknown level 'coarse' in row \d+"),
        ({"mesh": ["coarse", "fine", "finest"]}, "At the fidelity 'finest': A level needs at least 2 runs"),
    ],
)
def test_a_bad_declaration_is_named(option, message):
    with pytest.raises(qq.InputError, match=message):
        named(fidelity=option).fit(*stacked((8, 4)))


def test_a_bad_update_changes_nothing():
    model = named().fit(*stacked((12, 5)))
    before = model.predict(NEW)
    with pytest.raises(qq.InputError, match="fidelity column 'mesh' is missing"):
        model.update(NEW[:2], [1.0, 2.0])
    with pytest.raises(qq.InputError, match="unknown level 'finer' in row 1"):
        model.update(NEW[:2].assign(mesh=["coarse", "finer"]), [1.0, 2.0])
    with pytest.raises(qq.InputError, match="At the fidelity 'fine'"):
        model.update(*stacked((14, 1)), whole=True)
    assert [len(own.x_) for own in model.fidelities_.values()] == [12, 5]
    np.testing.assert_array_equal(model.predict(NEW), before)
