"""Sources beside the other options: censoring, known noise, outliers, sampling and updates that keep the parameters."""

import numpy as np
import pandas as pd
import pytest

import qqgp_torch as qq
from qqgp_torch.outputs.related.sources import SourceOutput
from tests.emulators.related.pairs import MESH, NEW, cheap, costly, rows, stacked

pytestmark = pytest.mark.filterwarnings("ignore::qqgp_torch.QQGPWarning")


def test_the_rivals_of_a_censored_response_are_compared_in_the_units_of_y():
    X, y = stacked((24, 12), (lambda X: np.exp(cheap(X)), lambda X: np.exp(costly(X) / 30)))
    fine = (X.mesh == "fine").to_numpy()
    beyond = fine & (y > 150)
    y = np.where(beyond, 150, y)
    output = qq.Emulator(fidelity=MESH, effort="quick").fit(X, y, censored=beyond).models_[0]
    assert beyond.any() and len({rival.scale.transform for rival in output.blend.rivals}) > 1
    for rival in output.blend.rivals:
        predicted = rival.scale.inverse(rival.held_out(output.design.folds[0]).mean).numpy()
        misses = np.where(beyond[fine] & (predicted > 150), 0, y[fine] - predicted)
        assert rival.error == pytest.approx(np.sqrt(np.mean(misses**2)))


def test_a_held_out_source_does_not_take_its_known_noise_for_doubt():
    """Leaving out a run with the noise v turns the function's variance s there into 1 / (1 / s - 1 / v)."""
    X = rows(30, 0)
    y = X.a + np.random.default_rng(0).normal(0, 0.3, 30)
    output = qq.Emulator(kernel="ec").fit(X, y, noise_var=np.full(30, 0.09)).models_[0]
    x, noise = output.rows.runs.x, 0.09 / output.scale.unit**2
    expected = 1 / (1 / output.model.predict(x).variance - 1 / noise)
    np.testing.assert_allclose(SourceOutput(output).without(x)[1], expected, rtol=1e-3)


def test_a_cheap_level_that_never_varied_brings_no_false_confidence():
    model = qq.Emulator(fidelity=MESH, effort="quick").fit(*stacked((24, 8), (lambda X: np.ones(len(X)), costly)))
    lower, upper = model.predict_distribution(NEW).interval()
    assert ((lower < costly(NEW)) & (costly(NEW) < upper)).mean() > 0.7


def test_a_response_that_takes_back_an_outlier_informs_others_with_it(tmp_path):
    X = pd.DataFrame({"a": np.r_[np.linspace(0, 1, 21), np.linspace(0.005, 0.995, 70), 0.99]})
    peaked = np.sin(3 * X.a) + 2 * np.exp(-(((X.a - 0.5) / 0.02) ** 2))
    Y = pd.DataFrame({"sparse": 3 * peaked, "dense": peaked})
    Y.loc[21:90, "sparse"], Y.loc[91, "dense"] = np.nan, np.nan
    few = Y["sparse"].dropna()
    assert qq.Emulator(effort="quick").fit(X.loc[few.index], few).models_[0].rows.dropped.tolist() == [10]
    model = qq.Emulator(effort="quick", related=True, noise={"dense": 0}).fit(X, Y)
    sparse, dense = model.models_
    assert not len(sparse.rows.dropped) and dense.offers[0].output is sparse.alone
    model.save(tmp_path / "model.qqgp")
    np.testing.assert_allclose(qq.load(tmp_path / "model.qqgp").predict(X, True), model.predict(X, True), atol=1e-8)


def test_a_cheap_run_beyond_a_guessed_limit_moves_no_parameter_without_a_refit():
    X, y = stacked((24, 8), (lambda X: cheap(X) + 1.5, costly))
    model = qq.Emulator(fidelity=MESH, effort="quick").fit(X, y)
    before = model.models_[0]
    after = model.update(NEW[:1].assign(mesh="coarse"), [-0.05], refit=False).models_[0]
    assert before.offers[0].output.scale.lowest == 0 > after.offers[0].output.scale.lowest
    for old, new in zip(before.blend.rivals, after.blend.rivals, strict=True):
        assert old.weight == new.weight
        assert old.model.ensemble.members[0].process.vector.equal(new.model.ensemble.members[0].process.vector)


def test_draws_have_the_correlations_between_levels():
    sampler = qq.NUTS(chains=2, warmup=3, draws=4, max_depth=1)
    model = qq.Emulator(kernel="ec", fidelity=MESH, inference=sampler).fit(*stacked((12, 6)))
    assert model.draws()["correlation_kind"].shape == (2, 4, 2, 2)
